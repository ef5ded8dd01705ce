"""Learning about a chain by calling its functions: which parameters are whole, and what it is."""

import contextlib
import hashlib
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .._core.digest import Digest
from .._core.kernel import standard_settings
from .._core.parameters import Count, is_traced
from .._markov.limits import MOST_STATES
from .definition import REQUIRED, Definition, call, is_single, parameters

Grid = Mapping[str, np.ndarray]

# Also tried for each real parameter, since a maximum is sought beyond the grid.
_PROBES = np.array([0.013, 0.37, 1.0, 29.0])
_MOST_POINTS = 4096


def _values(definition: Definition, grid: Grid) -> dict[str, np.ndarray]:
    return {
        name: np.ravel(grid.get(name, 2 if default is REQUIRED else default))
        for name, default in definition.defaults.items()
    }


def sample(definition: Definition, grid: Grid) -> dict[str, int]:
    """Values that serve whether or not a parameter turns out to be whole."""
    return {
        name: int(np.clip(np.nan_to_num(np.ceil(x.max())), 1, MOST_STATES))
        for name, x in _values(definition, grid).items()
    }


def _raises(function: Callable[..., Any], *arguments: Any) -> bool:
    try:
        function(*arguments)
    except Exception:
        return True
    return False


def find_whole(definition: Definition, grid: Grid) -> frozenset[str]:
    """The parameters that work as plain numbers but cannot be traced."""
    plain = sample(definition, grid)

    def needs_number(name: str, part: Any) -> bool:
        def trial(x: Any) -> None:
            result = call(part, plain | {name: x})
            moves = result if part is definition.transitions else []
            states = [move[:2] for move in moves if len(move) == 3]
            if is_traced([result] if part is definition.initial and is_single(result) else states):
                raise TypeError("a state depends on it")

        return _raises(jax.eval_shape, trial, 1.0) and not _raises(trial, plain[name])

    parts = definition.parts
    return frozenset(name for p in parts for name in parameters(p) if needs_number(name, p))


def trace(definition: Definition, whole: frozenset[str], grid: Grid) -> str:
    """A digest of the chain's program, which changes if a variable that it closes over does."""
    plain, digest = sample(definition, grid), hashlib.sha256()
    real = {name: 1.0 for name in plain if name not in whole}
    for reward in definition.rewards or [None]:
        with contextlib.suppress(Exception):  # the checks will say what is wrong
            program = jax.make_jaxpr(lambda x, r=reward: definition.evaluate(r, plain | x))(real)
            digest.update(str(program).encode())
            for constant in program.consts:
                digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()


def identity(definition: Definition, whole: frozenset[str], grid: Grid) -> dict[str, Digest]:
    """For a store: a digest of each part's numbers, at points that cover the grid's values."""
    values, digests = _values(definition, grid), {}
    for reward in (None, *definition.rewards):
        names, parts = sorted(definition.names(reward)), []
        real = {name: np.append(values[name], _PROBES) for name in names if name not in whole}
        count = min(max([256, *map(len, real.values())]), _MOST_POINTS)
        random = np.random.RandomState(0)  # whose stream is frozen across NumPy versions
        given: dict[str, Any] = {
            name: x[random.permutation(np.linspace(0, x.size - 1, count).round().astype(int))]
            for name, x in real.items()
        }
        sizing = [name for name in names if name in whole]
        for counts in itertools.product(*(np.unique(values[name]).tolist() for name in sizing)):
            given |= {name: Count(int(n), int(n)) for name, n in zip(sizing, counts, strict=True)}
            with standard_settings():
                edges, numbers = definition.batch(reward, given)
            found = [numbers["reward"]] if reward else [edges, *numbers.values()]
            parts += [np.asarray(part, float) + 0.0 for part in found]
        digests[f"reward {reward}" if reward else "transitions or start"] = Digest.of(parts)
    return digests
