"""The exponential law, which has no memory."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..quantities import FlushRate
from .law import Law, Phases


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Exponential(Law):
    mu_star: FlushRate

    PHASES = 1

    @property
    def rate(self) -> Any:
        return self.mu_star

    @property
    def variation(self) -> float:
        return 1.0

    def log_survival(self, t: Array) -> Array:
        return -self.mu_star * t

    def log_pdf(self, t: Array) -> Array:
        return jnp.log(self.mu_star) - self.mu_star * t

    def pdf(self, t: Array) -> Array:
        return self.mu_star * jnp.exp(-self.mu_star * t)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.exponential(key, shape) / self.mu_star

    def flushing(self, s: Array) -> Array:
        return self.rate

    def phases(self) -> Phases:
        return Phases(onward=np.zeros((1, 1)), ending=jnp.reshape(self.mu_star, (1, -1)))
