"""The distribution of a blockage's duration, by which measured ones are fitted."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import Times
from ..laws import law_of


def _or_limit(t: Times, finite: Array, limit: Any) -> Array:
    """Only times that the host has not seen can be negative."""
    return jnp.where(t.value == jnp.inf, limit, jnp.where(t.value >= 0, finite, jnp.nan))


def log_survival(t: Times, **given: Any) -> Array:
    law = law_of(given)
    return _or_limit(t, law.log_survival(t.or_zero), jnp.where(law.never_ends, 0.0, -jnp.inf))


def log_pdf(t: Times, **given: Any) -> Array:
    return _or_limit(t, law_of(given).log_pdf(t.or_zero), -jnp.inf)


def blockage_survival(t: Times, **given: Any) -> Array:
    """The chance that a blockage lasts longer than t."""
    return jnp.exp(log_survival(t, **given))


def blockage_pdf(t: Times, **given: Any) -> Array:
    """The density of a blockage's duration at t."""
    return _or_limit(t, law_of(given).pdf(t.or_zero), 0.0)
