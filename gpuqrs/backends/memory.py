"""Divide work into slices that fit in a backend's memory."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from gpuqrs.backends.base import Backend

T = TypeVar("T")


def map_slices(backend: Backend, work: Callable[[slice], T], count: int, at_once: int) -> Iterator[T]:
    """Yield the results of `work` on consecutive slices that cover `count` items, with up to `at_once` in each.

    If a slice runs out of memory, it and all later ones are halved, so `work` must be safe to repeat. The error is
    raised only for a single item.
    """
    start = 0
    while start < count:
        size = min(max(at_once, 1), count - start)
        try:
            result = work(slice(start, start + size))
        except MemoryError:
            if size == 1:
                raise
        else:
            yield result
            del result  # before the next slice needs its memory
            start += size
            continue
        backend.shrink()  # outside the handler, whose traceback would keep the arrays alive
        at_once = (size + 1) // 2
