"""Many small quadratic programs at once. The first axis of every array is the problem.

SciPy's solvers take one problem a call, which on a grid costs far more than the model does.
"""

import numpy as np

# Added to a diagonal of ones, so that a singular matrix can be solved. A further round of the
# search takes out what this changes.
_RIDGE = 1e-12

# A slope of this share of the largest is rounding, and frees no variable.
_ROUNDING = 1e-13


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("rij,rj->ri", matrices, vectors)


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ri,ri->r", first, second)


def _scaled(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrices with ones on the diagonal, and the factor on each variable that does that."""
    norms = np.sqrt(np.einsum("rii->ri", matrices))
    norms = np.where(norms > 0, norms, 1.0)
    return matrices / norms[:, None] / norms[..., None], norms


def finite(x: np.ndarray) -> np.ndarray:
    """With 0 for whatever has overflowed, on which factorising would fail for the whole batch."""
    return np.nan_to_num(x, posinf=0, neginf=0)


def _solved(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:  # one of them is singular, which must not stop the others
        return np.linalg.pinv(finite(matrices)) @ sides


def _newton(matrices: np.ndarray, slopes: np.ndarray, held: np.ndarray) -> np.ndarray:
    eye = np.eye(held.shape[1])
    system = np.where(held[:, None] | held[..., None], eye, matrices + _RIDGE * eye)
    return _solved(system, np.where(held, 0.0, -slopes)[..., None])[..., 0]


def box_minimum(
    matrices: np.ndarray,
    slopes: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    exactly: bool = False,
) -> np.ndarray:
    """The least of x M x / 2 + slopes · x, for low ≤ 0 ≤ high and M with no negative eigenvalue.

    This is the active-set method (Nocedal and Wright 2006, section 16.5). A variable that ends on a
    bound is exactly on it. `exactly` asks for the further round that takes out the ridge.
    """
    matrices, norms = _scaled(matrices)
    slopes, lowest, highest = slopes / norms, low * norms, high * norms
    x = np.zeros_like(slopes)
    held = ((lowest >= 0) & (slopes >= 0)) | ((highest <= 0) & (slopes <= 0))
    rows = np.arange(len(x))
    for _ in range(3 * x.shape[1] + 1):  # which is enough unless it cycles
        own, at, bottom, top = matrices[rows], x[rows], lowest[rows], highest[rows]
        step = _newton(own, times(own, at) + slopes[rows], held[rows])
        ends = np.where(step > 0, top, bottom)
        room = np.where(step != 0, (ends - at) / step, np.inf)
        share = np.minimum(room.min(1, keepdims=True), 1)
        is_blocked = room <= share
        x[rows] = at = np.where(is_blocked, ends, at + share * step)
        held[rows] |= is_blocked

        # After a whole step, the variable that pulls hardest away from its bound is set free.
        gradient = times(own, at) + slopes[rows]
        pull = np.where(at <= bottom, -gradient, gradient) * (held[rows] & (bottom < top))
        is_whole = share[:, 0] >= 1
        frees = is_whole & (pull.max(1) > _ROUNDING * abs(slopes[rows]).max(1))
        held[rows[frees], pull[frees].argmax(1)] = False
        rows = rows[frees | (share[:, 0] < 1)]
        if not rows.size:
            break
    if exactly:
        x += _newton(matrices, times(matrices, x) + slopes, held)
    return np.where(x <= lowest, low, np.where(x >= highest, high, x / norms))


def constrained_minimum(
    matrices: np.ndarray,
    slopes: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    margins: np.ndarray,
    normals: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The same where margins + normals x ≥ 0, and the multipliers, for M with positive eigenvalues.

    The multipliers stay within `limits`. A negative lower one makes a constraint an equality, and
    finite ones let it be broken where it cannot be kept. With A its normals and the bounds',
    x = M⁻¹ (Aᵀ y - slopes), and y solves the dual problem, which has only bounds.
    """
    (low, high), (count, size) = bounds, normals.shape[1:]
    eye = np.broadcast_to(np.eye(size), matrices.shape)
    sides = np.concatenate([normals, eye, -eye], 1)
    scaled, norms = _scaled(matrices)
    inverses = _solved(scaled + _RIDGE * eye, eye) / norms[:, None] / norms[..., None]
    free_step, moves = -times(inverses, slopes), sides @ inverses
    at_free_step = np.concatenate([margins, -low, high], 1) + times(sides, free_step)
    least = np.concatenate([limits[0], 0 * low, 0 * low], 1)
    most = np.concatenate([limits[1], 0 * low + np.inf, 0 * low + np.inf], 1)
    y = box_minimum(moves @ sides.transpose(0, 2, 1), at_free_step, least, most, exactly=True)
    x = np.clip(free_step + np.einsum("rc,rcp->rp", y, moves), low, high)
    multipliers, on_low, on_high = np.split(y, [count, count + size], 1)
    return np.where(on_low > 0, low, np.where(on_high > 0, high, x)), multipliers
