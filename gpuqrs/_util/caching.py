"""Cache results that must be made only once, even if several threads ask for them at the same time."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class LockedCache(Generic[T]):
    """Decorate a function as `functools.cache` does, but make other threads wait while a result is computed."""

    def __init__(self, function: Callable[..., T]) -> None:
        self._cached, self._lock = functools.cache(function), threading.RLock()
        self.cache_clear = self._cached.cache_clear
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Hashable, **keywords: Hashable) -> T:
        """Return the function's result for these arguments, computing it on the first call only."""
        with self._lock:
            return self._cached(*arguments, **keywords)

    def __reduce__(self) -> str:
        """Pickle the function by its name."""
        return self._cached.__qualname__
