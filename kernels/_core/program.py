"""A function that is compiled once for each kind of arguments, and kept in memory and on disk."""

import contextlib
import functools
import pickle
import re
import secrets
import threading
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from . import cache, hardware, toolchain
from .identity import fingerprint, of_program
from .memory import Recent, return_freed_memory
from .parameters import is_traced

# The programs that are loaded, by what they compute, so that equal ones are one. A program takes
# up to one memory map for each 2 kB of its saved form, and Linux ends a process at 65,530 maps.
# This bound is a quarter of those. A few stay whatever their size, since one run may need several.
LOADED = Recent[Any](capacity=2**25, fewest=8)

# Even an empty program takes as many maps as one of this many bytes.
_LEAST_BYTES = 2**16

# The kinds of arguments for which a `Program` remembers the key. It finds any other anew.
_MOST_KINDS = 256

# Threads that need the same program wait for one compilation.
_locks: weakref.WeakValueDictionary[Hashable, Any] = weakref.WeakValueDictionary()
_finding_lock = threading.Lock()


class _Kind(NamedTuple):
    """All that a program depends on, of its arguments and of where it runs."""

    structure: Any
    shapes: tuple[tuple[tuple[int, ...], Any], ...]
    device: Any
    memory: int


def _flattened(arguments: tuple[Any, ...]) -> tuple[list[Any], _Kind]:
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [x if hasattr(x, "dtype") else np.asarray(x) for x in leaves]
    shapes = tuple((x.shape, x.dtype) for x in leaves)
    kind = _Kind(structure, shapes, hardware.current_device(), hardware.accelerator_memory())
    return leaves, kind


@functools.cache
def _exists(option: str, value: Any) -> bool:
    """XLA drops and renames its options from one release to the next."""
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except RuntimeError:
        return False
    return True


def _unpacked(content: bytes, device: Any) -> Any:
    """The program in an entry of the private cache."""
    if b"lapack" in content:
        # JAX sets up LAPACK when it first lowers a call to it, and crashes if it has not.
        jax.jit(jnp.linalg.eigh).lower(np.eye(2))
    code, inputs, outputs = pickle.loads(content)
    return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])


def _packed(compiled: Any) -> bytes | None:
    """None for a program that cannot be saved, or that calls back into Python."""
    with contextlib.suppress(Exception):  # JAX has no one error for that
        content = pickle.dumps(serialize_executable.serialize(compiled))
        return None if re.search(rb"python_\w+_callback", content) else content
    return None


class Program:
    """Like `jax.jit`, which it is for traced arguments.

    `key` takes the arguments, and gives a text that together with their shapes fixes all that
    the function computes. With that, a program from the disk is not even traced. If it gives None,
    the function is traced to find out. `options` are XLA's, and `compiling` is entered around that.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        key: Callable[..., str | None] = lambda *_: None,
        options: Mapping[str, Any] | None = None,
        compiling: Callable[[], contextlib.AbstractContextManager[Any]] = contextlib.nullcontext,
    ) -> None:
        self._function, self._own_key, self._options = function, key, dict(options or {})
        self._compiling, self._for_tracers = compiling, jax.jit(function)
        self._keys = Recent[str](_MOST_KINDS)

    def __call__(self, *arguments: Any) -> Any:
        if is_traced(arguments):
            return self._for_tracers(*arguments)
        leaves, kind = _flattened(arguments)
        compiled = self._loaded(self._keys.get(kind)) or self._found(arguments, kind)
        return compiled(*leaves)

    def key(self, *arguments: Any) -> str:
        """That of the program for such arguments, which is the name of its entry in the cache."""
        return self._key_of(arguments, _flattened(arguments)[1])

    def prepare(self, *arguments: Any) -> None:
        """Have the program for such arguments ready, without running it."""
        self._found(arguments, _flattened(arguments)[1])

    def _key_of(self, arguments: tuple[Any, ...], kind: _Kind) -> str:
        with jax.core.eval_context():
            return self._keys.get(kind) or self._keys.keep(kind, self._key(arguments, kind))

    def _found(self, arguments: tuple[Any, ...], kind: _Kind) -> Any:
        key = self._key_of(arguments, kind)
        with _finding_lock:
            lock = _locks.setdefault(key, threading.RLock())
        with lock, jax.core.eval_context():
            return self._loaded(key) or self._load_or_compile(key, kind)

    def _loaded(self, key: str | None) -> Any:
        return LOADED.get(key) or LOADED.get((key, self))

    def _trace(self, kind: _Kind, suffix: str = "") -> Any:
        """The function of the leaves alone, since their structure could not be pickled."""

        def flat(*leaves: Any) -> Any:
            return self._function(*jax.tree.unflatten(kind.structure, leaves))

        flat.__name__ = self._function.__name__ + suffix  # by which JAX's logs know it
        return jax.jit(flat).trace(*(jax.ShapeDtypeStruct(*x) for x in kind.shapes))

    def _key(self, arguments: tuple[Any, ...], kind: _Kind) -> str:
        computed = self._own_key(*arguments)
        if computed is None:
            traced = self._trace(kind)
            computed = f"{of_program(traced.jaxpr)} {traced.out_tree}"
        details = kind.structure, kind.shapes, kind.memory, sorted(self._options.items())
        return fingerprint([computed, *map(str, details), *toolchain.describe(kind.device)])

    def _compile(self, kind: _Kind) -> Any:
        # What JAX takes from a cache of its own is saved without its machine code, and fails when
        # it is run. A name that JAX has never seen makes it compile.
        has_own_cache = jax.config.values["jax_compilation_cache_dir"] and cache.location()
        suffix = f"_{secrets.token_hex(8)}" if has_own_cache else ""
        with self._compiling():
            options = {key: x for key, x in self._options.items() if _exists(key, x)}
            return self._trace(kind, suffix).lower().compile(options)

    def _load_or_compile(self, key: str, kind: _Kind) -> Any:
        folder = cache.usable_folder() if toolchain.source_is_as_imported() else None
        content = cache.read(folder, key) if folder else None
        # JAX has no one error for a program that it cannot load, which costs only time.
        with contextlib.suppress(Exception):
            if content:
                size = max(len(content), _LEAST_BYTES)
                return LOADED.keep(key, _unpacked(content, kind.device), size)
        compiled = self._compile(kind)
        content = _packed(compiled)
        return_freed_memory()
        if content is None:  # its key does not fix the Python that it calls, so it is not shared
            return LOADED.keep((key, self), compiled, LOADED.capacity // LOADED.fewest)
        if folder and toolchain.source_is_as_imported():
            cache.write(folder, key, content)
        return LOADED.keep(key, compiled, max(len(content), _LEAST_BYTES))
