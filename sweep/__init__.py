"""Sweeps of particle streams subject to blocking, over dense grids, into xarray and Zarr."""

import importlib
import importlib.metadata
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import kernels
    from ._catalogue import models
    from ._define import define
    from ._fit import fit
    from ._fit.predict import predict
    from ._generator import generator
    from ._optimize import optimize
    from ._pictures import plot
    from ._run import run
    from ._schedule import Schedule
    from ._store.reading import open
    from .kernels._chain import Chain

__all__ = [
    "Chain",
    "Schedule",
    "define",
    "fit",
    "generator",
    "kernels",
    "models",
    "open",
    "optimize",
    "plot",
    "predict",
    "run",
]
__version__ = importlib.metadata.version("clogsweep")

# Names load on first use, so that `clogsweep --help` does not wait for JAX.
_HOMES = {
    "Chain": ".kernels._chain",
    "Schedule": "._schedule",
    "define": "._define",
    "fit": "._fit",
    "generator": "._generator",
    "models": "._catalogue",
    "open": "._store.reading",
    "optimize": "._optimize",
    "plot": "._pictures",
    "predict": "._fit.predict",
    "run": "._run",
}


def __getattr__(name: str) -> Any:
    if name == "kernels":
        return importlib.import_module(".kernels", __name__)
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
