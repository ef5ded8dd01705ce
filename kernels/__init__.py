"""The mathematics, as pure JAX functions: a module for each model, and some closed forms.

Kernels broadcast, and work under jit, vmap, grad, jacfwd and hessian. They need 64-bit floats.
"""

from . import (
    birth_death,
    bundle,
    circular,
    circular_n2,
    erlang,
    fixed_time,
    irreversible,
    irreversible_forms,
)

__all__ = [
    "birth_death",
    "bundle",
    "circular",
    "circular_n2",
    "erlang",
    "fixed_time",
    "irreversible",
    "irreversible_forms",
]

_MODELS = {m.MODEL.name: m.MODEL for m in (circular, erlang, fixed_time, irreversible, bundle)}
