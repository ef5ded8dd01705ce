"""The test of rank: the directions in which a cost curves upwards, and those that are flat."""

from typing import NamedTuple, Self

import numpy as np

from .quadratic import finite, times

# Once each parameter is scaled to 1, a curvature or a singular value below this is the error of the
# derivatives that it comes from. A curvature below the second number is no error, but a saddle.
_SINGULAR, _SADDLE = 1e-7, -1e-4

# A parameter takes part in a flat direction if its share of it is above this.
_FLAT_SHARE = 3e-4


def _rank(jacobian: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(jacobian, axis=1, keepdims=True)
    singular = np.linalg.svd(jacobian / np.where(norms > 0, norms, 1.0), compute_uv=False)
    return (singular > _SINGULAR * singular[:, :1]).sum(1, keepdims=True)


class Curvature(NamedTuple):
    """Of a batch of Hessians, within the directions that are allowed. Columns are directions."""

    norms: np.ndarray  # [row, parameter]: the factor that scales each to a curvature of 1
    root: np.ndarray  # the curved directions, each as long as makes the cost rise by 1/2
    flat: np.ndarray  # the others, of unit length in the scaled parameters
    is_saddle: np.ndarray

    @classmethod
    def of_hessian(
        cls,
        hessian: np.ndarray,
        steps: np.ndarray,
        among: np.ndarray,
        normals: np.ndarray | None = None,
    ) -> Self:
        """Only the parameters `among` may move, and only at right angles to the `normals`.

        `steps` give a scale to any parameter along which nothing curves.
        """
        eye = np.eye(among.shape[1])
        norms = np.sqrt(abs(np.einsum("rii->ri", hessian))) * among
        largest = (norms * steps).max(1, keepdims=True, initial=0)
        norms = np.where(norms > 0, norms, np.where(largest > 0, largest, 1.0) / steps)
        allowed = eye * among[:, None]
        if normals is not None and normals.size:
            scaled = normals * (among / norms)[:, None]
            lengths = np.linalg.norm(scaled, axis=2, keepdims=True)
            scaled /= np.where(lengths > 0, lengths, 1.0)
            allowed = allowed - np.linalg.pinv(finite(scaled), _SINGULAR**1.5) @ scaled
        scaled = finite(hessian / norms[:, None] / norms[..., None])
        # The directions that are not allowed are given a curvature, and then taken out again.
        values, vectors = np.linalg.eigh(finite(allowed @ scaled @ allowed + (eye - allowed)))
        vectors, is_curved = allowed @ vectors, (values > _SINGULAR)[:, None]
        root = vectors / np.sqrt(np.where(is_curved, values[:, None], np.inf)) / norms[..., None]
        return cls(norms, root, vectors * ~is_curved, values.min(1) < _SADDLE)

    @classmethod
    def of_jacobian(cls, jacobian: np.ndarray, weights: np.ndarray, among: np.ndarray) -> Self:
        """For half a sum of squares, with the Hessian JᵀJ, whose terms have these weights."""
        jacobian, count = jacobian * among[:, None], among.shape[1]
        norms = np.linalg.norm(jacobian, axis=1)
        norms = np.where(norms > 0, norms, 1.0)
        square = np.pad(jacobian / norms[:, None], ((0, 0), (0, count), (0, 0)))
        _, singular, vectors = np.linalg.svd(square, full_matrices=False)
        # One very precise point makes the columns look alike, though the other points part them.
        rank = np.maximum(_rank(jacobian), _rank(jacobian / np.reshape(weights, (-1, 1))))
        vectors, is_curved = vectors.transpose(0, 2, 1), (np.arange(count) < rank)[:, None]
        root = vectors / np.where(is_curved, singular[:, None], np.inf) / norms[..., None]
        return cls(
            norms,
            root * among[..., None],
            vectors * ~is_curved * among[..., None],
            np.zeros(len(norms), bool),
        )

    @property
    def covariance(self) -> np.ndarray:
        """The inverse of the Hessian, within the curved directions."""
        return self.root @ self.root.transpose(0, 2, 1)

    @property
    def is_flat(self) -> np.ndarray:
        """Whether each parameter takes part in a flat direction."""
        return np.linalg.norm(self.flat, axis=2) > _FLAT_SHARE

    def pulls(self, gradient: np.ndarray) -> np.ndarray:
        """The slope along each curved direction. Newton's step gains half their sum of squares."""
        return times(self.root.transpose(0, 2, 1), gradient)

    def flat_part(self, gradient: np.ndarray) -> np.ndarray:
        """The part of a gradient that no Newton's step can remove."""
        along = times(self.flat.transpose(0, 2, 1), gradient / self.norms)
        return times(self.flat, along) * self.norms
