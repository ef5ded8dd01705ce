"""Seeing whether a user's functions may have changed, without calling them.

They change when a variable does that they close over, or a global or an attribute that they name.
"""

import contextlib
import hashlib
import inspect
import pickle
import sys
import sysconfig
import types
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

_LIBRARIES = tuple(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib"))

Variables = Iterator[tuple[Hashable, Any]]


def _is_users(code: Any) -> bool:
    module = code.__name__ if inspect.ismodule(code) else getattr(code, "__module__", None) or ""
    top, file = module.partition(".")[0], getattr(sys.modules.get(module), "__file__", None) or ""
    return top not in ("clogsweep", *sys.stdlib_module_names) and not file.startswith(_LIBRARIES)


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*inner)


def _named(scope: dict[str, Any], names: set[str], seen: set[int]) -> Variables:
    seen.add(id(scope))
    for name in sorted(names & scope.keys()):
        yield (id(scope), name), (value := scope[name])
        if inspect.ismodule(value) and _is_users(value) and id(vars(value)) not in seen:
            yield from _named(vars(value), names, seen)


def _variables(code: Any) -> Variables:
    if inspect.isclass(code):
        own = {k: x for k, x in vars(code).items() if not k.startswith("__") or callable(x)}
        yield from (((id(code), name), x) for name, x in own.items())
        yield id(code), code.__bases__
    elif inspect.isfunction(code):
        yield id(code), (code.__defaults__, code.__kwdefaults__, id(code.__code__))
        names = _names(code.__code__)
        for cell in code.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet assigned
                yield id(cell), (value := cell.cell_contents)
                yield from _named(vars(value), names, set()) if inspect.ismodule(value) else ()
        if _is_users(code):
            yield from _named(code.__globals__, names, set())


class _Hasher(pickle.Pickler):
    """Walks a value as pickle does, into a hash. Nothing is kept, and nothing is ever loaded."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.found: list[Any] = []  # functions and classes
        super().__init__(types.SimpleNamespace(write=self.hash.update), protocol=5)

    def reducer_override(self, value: Any) -> Any:
        if value is int:
            return NotImplemented
        if isinstance(value, types.FunctionType | type | types.ModuleType):
            self.found += [value] * (isinstance(value, types.FunctionType) or _is_users(value))
        elif isinstance(value, property):
            self.found.append(value.fget)
        elif callable(value) and hasattr(value, "__wrapped__"):
            self.found.append(value.__wrapped__)
        elif isinstance(value, types.MappingProxyType):
            return int, (dict(value),)
        else:
            with contextlib.suppress(Exception):
                return value.__reduce_ex__(4)
        return int, (id(value),)


def snapshot(parts: Iterable[Any]) -> dict[Hashable, tuple[type, bytes]]:
    """The type and a hash of each variable."""
    state: dict[Hashable, tuple[type, bytes]] = {}
    waiting: list[tuple[Hashable, Any]] = list(enumerate(parts))
    while waiting:
        key, value = waiting.pop()
        if key not in state:
            hasher = _Hasher()
            with contextlib.suppress(Exception):
                hasher.dump(value)
            state[key] = type(value), hasher.hash.digest()
            waiting += (variable for code in hasher.found for variable in _variables(code))
    return state
