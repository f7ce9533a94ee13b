"""Measure where each thread's time goes.

At any moment a thread's time counts towards one category: "backend" (work that CUDA would do on the device), "compile",
or by default "host".
"""

import contextlib
import functools
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


class _Clock(threading.local):
    """Hold one thread's total seconds in each category, the current category, and when that began."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {"host": 0.0, "backend": 0.0, "compile": 0.0}
        self.category, self.last_switch_s = "host", time.perf_counter()
        self.is_measuring = False

    def switch(self, category: str) -> str:
        """Add the elapsed time to the current category, start timing `category`, and return the previous one."""
        now, previous = time.perf_counter(), self.category
        self.seconds[previous] += now - self.last_switch_s
        self.category, self.last_switch_s = category, now
        return previous


_clock = _Clock()


@contextlib.contextmanager
def spent_on(category: str) -> Iterator[None]:
    """Count the time inside the `with` block towards `category`, and then return to the previous category."""
    previous = _clock.switch(category)
    try:
        yield
    finally:
        _clock.switch(previous)


def timed_as_backend(function: F) -> F:
    """Decorate a function so that, inside `measuring`, its time counts as work that CUDA does on the device."""

    @functools.wraps(function)
    def timed(*args: Any, **keywords: Any) -> Any:
        """Call the function, and time it if this thread is being measured."""
        if not _clock.is_measuring:
            return function(*args, **keywords)
        previous = _clock.switch("backend")
        try:
            return function(*args, **keywords)
        finally:
            _clock.switch(previous)

    return cast(F, timed)


@contextlib.contextmanager
def measuring() -> Iterator[dict[str, float]]:
    """Measure how this thread's time inside the `with` block divides among the categories.

    The dictionary that is yielded is filled with each category's seconds when the block ends. They add up to the time
    inside the block.
    """
    elapsed_s: dict[str, float] = {}
    _clock.switch(_clock.category)
    at_start = Counter(_clock.seconds)
    was_measuring, _clock.is_measuring = _clock.is_measuring, True
    try:
        yield elapsed_s
    finally:
        _clock.is_measuring = was_measuring
    _clock.switch(_clock.category)
    elapsed_s.update({category: seconds - at_start[category] for category, seconds in _clock.seconds.items()})


@contextlib.contextmanager
def phase(seconds: dict[str, float], name: str) -> Iterator[None]:
    """Add the duration of the `with` block to `seconds[name]`.

    Phases, such as "read" and "detect", divide the same time as the categories do, but by its purpose.
    """
    start = time.perf_counter()
    yield
    seconds[name] = seconds.get(name, 0) + time.perf_counter() - start


def work_seconds() -> float:
    """Return this thread's elapsed seconds from an arbitrary origin, without those spent on compiling."""
    _clock.switch(_clock.category)
    return _clock.seconds["host"] + _clock.seconds["backend"]
