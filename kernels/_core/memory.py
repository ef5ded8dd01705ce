"""What a process remembers, and for how long. Nothing here grows without a bound."""

import ctypes
import functools
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


def return_freed_memory() -> None:
    """glibc keeps what the compiler has freed, in pieces that add up over hundreds of programs."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    if trim:
        trim(0)


class Recent(Generic[T]):
    """The values that were used last, up to a total size. The `fewest` newest always stay."""

    def __init__(self, capacity: int, fewest: int = 1) -> None:
        self.capacity, self.fewest = capacity, fewest
        self._kept: OrderedDict[Hashable, tuple[T, int]] = OrderedDict()
        self._total, self._lock = 0, threading.Lock()

    def get(self, key: Hashable) -> T | None:
        with self._lock:
            if key not in self._kept:
                return None
            self._kept.move_to_end(key)
            return self._kept[key][0]

    def keep(self, key: Hashable, value: T, size: int = 1) -> T:
        """Returns the value under the key, which another thread may have put there first."""
        with self._lock:
            if key in self._kept:
                return self._kept[key][0]
            self._kept[key] = value, size
            self._total += size
            while self._total > self.capacity and len(self._kept) > self.fewest:
                _, (_, freed) = self._kept.popitem(last=False)
                self._total -= freed
            return value

    def clear(self) -> None:
        with self._lock:
            self._kept.clear()
            self._total = 0


def kept_with_first_argument(most: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Like `functools.lru_cache`, but the first argument holds the results, and they go with it.

    A cache of the function's own would keep every large chain that it had ever been given alive.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        attribute = f"results of {function.__module__}.{function.__name__}"

        @functools.wraps(function)
        def remembering(owner: Any, *others: Hashable) -> T:
            results = vars(owner).get(attribute) or vars(owner).setdefault(attribute, Recent(most))
            found = results.get(others)
            return results.keep(others, function(owner, *others)) if found is None else found

        return remembering

    return decorate
