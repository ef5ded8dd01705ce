"""Weights that turn a few values of a Laplace transform F into f(t), and a bound on their error.

If F has no poles outside a sector about the negative axis, f(t) is a mixture of exp(z t) for z on
the sector's edge, with weights F(z) dz. So any rule that is right for those exponentials is right
for f. The nodes lie on a hyperbola (Weideman and Trefethen 2007). Their weights are fitted by
least squares, which needs fewer nodes than the trapezoidal rule. All of this runs on the host,
once for a set of times.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

# One set of nodes serves the times from 1 / SPAN to 1. A wider window needs more nodes.
SPAN = 4.2

# The sector's tip is rounded to this radius. A steeply rising f has a large F any nearer to 0.
TIP = 2.0


@dataclass(frozen=True)
class Contour:
    """Nodes on the hyperbola scale × (1 + sin(i u - tilt)), for 0 < u < length."""

    angle: float  # degrees between the sector's edge and the negative axis
    count: int
    scale: float
    tilt: float
    length: float
    chebyshev_points: int  # in log t, between which f is interpolated
    states: int  # the edge reaches far enough for so many, so that one program serves them all
    order: int = 0  # 0 for a rule that gives f, and 1 for one that gives t f'

    @functools.cached_property
    def for_slopes(self) -> "Contour":
        return replace(self, order=1)

    def _exact(self, z: np.ndarray, t: np.ndarray) -> np.ndarray:
        return (z[:, None] * t) ** self.order * np.exp(z[:, None] * t)

    @property
    def nodes(self) -> np.ndarray:
        u = (np.arange(self.count) + 0.5) * self.length / self.count
        return self.scale * (1 + np.sin(1j * u - self.tilt))

    @property
    def spacing(self) -> float:
        """The step in log |z| that resolves F along the edge: three times that of the nodes."""
        return 3 * self.length / self.count

    def edge(self, radii: np.ndarray) -> np.ndarray:
        return -radii * np.exp(-1j * math.radians(self.angle))

    def edge_radii(self, states: int) -> np.ndarray:
        """The values of |z| at which a pole could matter, and more to make a multiple of 4.

        The poles of a chain with n states have Re z < -|z| sin(π / n), so those further out have
        died away by the earliest time, to exp(-12π) or 4e-17. The least n keeps them clear of the
        nodes too.
        """
        least, most = 0.99 * TIP, 12 * max(states, self.states) * SPAN
        count = 4 * math.ceil(math.log(most / least) / self.spacing / 4)
        return least * np.exp(self.spacing * np.arange(count))

    @property
    def _tip(self) -> np.ndarray:
        return TIP * np.exp(1j * np.radians(np.linspace(0, 180 - self.angle, self.count // 2)))

    def _basis(self, z: np.ndarray) -> np.ndarray:
        """What the real and imaginary parts of s F(s) stand for where F = 1 / (s - z)."""
        above, below = (s / (s - z[:, None]) for s in (self.nodes, self.nodes.conj()))
        return np.hstack([(above + below) / 2, (above - below) / 2j])

    @property
    def _chebyshev(self) -> np.ndarray:
        return np.cos(np.pi * (np.arange(self.chebyshev_points) + 0.5) / self.chebyshev_points)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """[part, point]: from the real and then the imaginary parts of s F(s) to f."""
        # Four samples for each node, out to where exp(z t) is 0 to any precision.
        z = np.append(self._tip, self.edge(np.geomspace(TIP, 1e3 * SPAN, 4 * self.count)))
        basis = _parts(self._basis(z))
        wanted = _parts(self._exact(z, SPAN ** ((self._chebyshev - 1) / 2)))
        left, sizes, right = np.linalg.svd(basis, full_matrices=False)
        # Damping keeps the weights small, and with them the rounding errors of the sum.
        right = right.T * sizes / (sizes**2 + (1e-15 * sizes[0]) ** 2)
        rough = right @ (left.T @ wanted)
        return rough + right @ (left.T @ (wanted - basis @ rough))

    def weights_at(self, t: np.ndarray) -> np.ndarray:
        """[part, time], by barycentric interpolation (Berrut and Trefethen 2004)."""
        x = self._chebyshev[:, None]
        gaps = 1 + 2 * np.log(t) / math.log(SPAN) - x
        terms = np.resize([1, -1], x.shape) * np.sqrt(1 - x**2) / np.where(gaps, gaps, 1e-100)
        return self.weights @ (terms / terms.sum(0))

    @functools.cached_property
    def series(self) -> np.ndarray:
        """[part, term]: to the coefficients of f's Chebyshev series in log t."""
        terms = np.polynomial.chebyshev.chebvander(self._chebyshev, self.chebyshev_points - 1)
        return self.weights @ (terms / (terms**2).sum(0))

    def error(self, z: np.ndarray) -> np.ndarray:
        """The rule's worst error for exp(z t), rounding included."""
        t = np.geomspace(1 / SPAN, 1, 32)
        found = self._basis(z) @ self.weights_at(t)
        return abs(found - self._exact(z, t)).max(1)

    @functools.cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray, float]:
        # The error oscillates along the edge, so this takes the worst of each run of 32 samples.
        radii = np.geomspace(TIP, 1e5, 1024)
        along = self.error(self.edge(radii)).reshape(-1, 32).max(1)
        return radii[16::32], along, self.error(self._tip).max()

    def bound(self, radii: np.ndarray) -> np.ndarray:
        """Times |z F(z)| at radii that rise by `spacing`, this bounds the error.

        It is the integral of |F| times the rule's error along the edge. The point next to the tip
        stands for all of that. The last one stands for all beyond, where an early burst of f acts
        as an impulse: F is flat there, and the rule's error falls as 1 / z.
        """
        known, along, tip = self._errors
        errors = np.interp(np.log(radii), np.log(known), along) * np.minimum(1, known[-1] / radii)
        outside = radii > TIP
        bound = outside * errors * self.spacing / math.pi
        bound[~outside & np.roll(outside, -1, 0)] = tip * (1 - self.angle / 180)
        bound[-1] += (known * along).max() / radii[-1]
        return bound


def _parts(x: np.ndarray) -> np.ndarray:
    return np.vstack([x.real, x.imag])


# By whether the sector is wide, and whether the rule is the finer one that slopes need.
# benchmarks/contours.py finds these hyperbolas, by a search for the least bound on the error.
CONTOURS = {
    (False, False): Contour(55, 36, 10.463, 0.316, 4.072, 40, 32),
    (False, True): Contour(55, 40, 11.214, 0.35, 4.118, 44, 32),
    (True, False): Contour(75, 96, 8.467, 0.123, 5.101, 80, 208),
    (True, True): Contour(75, 112, 8.111, 0.143, 5.155, 88, 208),
}

# For a second try. Its sector holds the poles of any cycle of up to 36 states.
WIDEST = Contour(85, 384, 6.0, 0.034, 6.4, 256, 208)
