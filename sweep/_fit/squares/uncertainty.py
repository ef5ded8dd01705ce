"""How well the data fix the parameters of a fit. The errors are those of SciPy's `curve_fit`."""

import numpy as np
from scipy import special

from ..._bounded.box import Box
from ..._bounded.curvature import Curvature
from ..findings import Finding, as_flags
from .minimum import Minimum, Residuals

# Two parameters trade off if they are correlated beyond this, and each error exceeds its estimate.
_CORRELATED = 0.999

# Two descents to one minimum agree to far better than this share of a parameter. For a parameter
# near 0, they agree to far better than would change the model by the second share of the data.
_SAME_PLACE, _SAME_VALUES = 1e-4, 1e-9

# A model is said not to fit if a right one would give so large a χ² less often than this.
_UNLIKELY = 1e-3


def assess(
    minima: list[Minimum], residuals: Residuals, box: Box, on_kink: np.ndarray | bool
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance at the first of some minima, and the findings about each parameter."""
    best = minima[0]
    x = best.x[None]
    sample = residuals.sample(x, np.zeros(1, int))
    (has_effect,) = residuals.has_effect(x, sample)
    curvature = Curvature.of_jacobian(sample.jacobian, residuals.weights, has_effect[None])
    is_free = curvature.is_flat[0] | ~has_effect
    freedom = residuals.observed.size - int(curvature.root[0].any(0).sum())
    scale = 1 / residuals.size**2 if residuals.has_sigma else best.squares / max(freedom, 1)
    has_no_scale = not residuals.has_sigma and freedom == 0
    covariance = np.where(
        is_free | is_free[:, None] | has_no_scale, np.inf, curvature.covariance[0] * scale
    )

    errors = np.sqrt(covariance.diagonal())
    is_vague = errors > abs(best.x)
    are_correlated = abs(covariance / errors / errors[:, None]) > _CORRELATED
    trades_off = is_free | ((are_correlated & is_vague & is_vague[:, None]).sum(0) > 1)
    distance = np.max([abs(other.x - best.x) * other.converged for other in minima], 0)
    resolution = np.max([errors, _SAME_PLACE * abs(best.x), _SAME_VALUES / curvature.norms[0]], 0)
    affected = {
        Finding.NOT_CONVERGED: not best.converged,
        Finding.NO_EFFECT: ~has_effect,
        Finding.TRADES_OFF: trades_off & has_effect,
        Finding.OTHER_MINIMA: ~trades_off & (distance > resolution),
        Finding.ON_BOUND: box.is_on_bound(best.x),
        Finding.AT_EDGE_OF_MODEL: best.at_edge,
        Finding.NO_DEGREE_OF_FREEDOM: ~trades_off & has_no_scale,
        Finding.ON_KINK: on_kink,
        Finding.POOR_FIT: residuals.has_sigma and _is_too_large(best, residuals, freedom),
    }
    return covariance, as_flags(affected, best.x.size)


def _is_too_large(best: Minimum, residuals: Residuals, freedom: int) -> bool:
    return freedom > 0 and special.chdtrc(freedom, best.squares * residuals.size**2) < _UNLIKELY
