"""Importing what only an extra installs."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ValueError(
            f"{purpose} needs the package {error.name or module}: install clogsweep with its "
            f"`{extra}` extra, as in pip install '.[{extra}]'"
        ) from None
