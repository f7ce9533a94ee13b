"""Where a thread's time goes: to the backend, to compiling, or by default to the host."""

import contextlib
import functools
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


class _Clock(threading.local):
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {"host": 0.0, "backend": 0.0, "compile": 0.0}
        self.account, self.since = "host", time.perf_counter()
        self.is_measuring = False

    def switch(self, account: str) -> str:
        """Gives the account that was running."""
        now, before = time.perf_counter(), self.account
        self.seconds[before] += now - self.since
        self.account, self.since = account, now
        return before


_clock = _Clock()


@contextlib.contextmanager
def spent_on(account: str) -> Iterator[None]:
    before = _clock.switch(account)
    try:
        yield
    finally:
        _clock.switch(before)


def on_backend(function: F) -> F:
    """While `measuring`, book a function's time as work that CUDA does on the device."""

    @functools.wraps(function)
    def timed(*args: Any, **keywords: Any) -> Any:
        if not _clock.is_measuring:
            return function(*args, **keywords)
        before = _clock.switch("backend")
        try:
            return function(*args, **keywords)
        finally:
            _clock.switch(before)

    return cast(F, timed)


@contextlib.contextmanager
def measuring() -> Iterator[dict[str, float]]:
    """On leaving, what this yields holds each account's seconds in this thread. They add up to the time within."""
    spent: dict[str, float] = {}
    _clock.switch(_clock.account)
    before = Counter(_clock.seconds)
    was_measuring, _clock.is_measuring = _clock.is_measuring, True
    try:
        yield spent
    finally:
        _clock.is_measuring = was_measuring
    _clock.switch(_clock.account)
    spent.update({account: seconds - before[account] for account, seconds in _clock.seconds.items()})


@contextlib.contextmanager
def phase(seconds: dict[str, float], name: str) -> Iterator[None]:
    """The same time divided another way: by what it was spent for."""
    start = time.perf_counter()
    yield
    seconds[name] = seconds.get(name, 0) + time.perf_counter() - start


def work_seconds() -> float:
    """This thread's seconds from some moment on, without those spent on compiling."""
    _clock.switch(_clock.account)
    return _clock.seconds["host"] + _clock.seconds["backend"]
