"""The mathematics, as pure JAX functions: a module for each model, and some closed forms.

Kernels broadcast, and work under jit, vmap, grad, jacfwd and hessian. They need 64-bit floats.
"""

import importlib as _importlib

from . import (
    birth_death,
    bundle,
    circular,
    circular_n2,
    erlang,
    fixed_time,
    gamma_time,
    irreversible,
    irreversible_forms,
    power_law,
)

__all__ = [
    "birth_death",
    "bundle",
    "circular",
    "circular_n2",
    "erlang",
    "fixed_time",
    "gamma_time",
    "irreversible",
    "irreversible_forms",
    "power_law",
]

# The modules that have a MODEL, in the order in which they are listed.
_MODULES = ["circular", "erlang", "fixed_time", "irreversible", "bundle", "power_law", "gamma_time"]
_MODELS = {name: _importlib.import_module(f".{name}", __name__).MODEL for name in _MODULES}
