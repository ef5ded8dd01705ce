"""Importing what only an extra installs, or what is slow to load."""

import functools
import importlib
import threading
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ValueError(
            f"{purpose} needs the package {error.name or module}: install clogsweep with its "
            f"`{extra}` extra, as in pip install '.[{extra}]'"
        ) from None


@functools.cache
def preload(module: str) -> None:
    """Import in the background, for a caller that is about to wait on something else."""
    threading.Thread(target=importlib.import_module, args=[module]).start()
