"""A child process that runs someone else's detector, so that a crash or a hang costs one record.

This guards against accidents. It is no security boundary: the function runs with the user's rights.
"""

import atexit
import contextlib
import importlib
import importlib.util
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuqrs.errors import InputError, describe

_START_TIMEOUT = 120.0  # importing is not charged to the first record
_MOST_KEPT = 16  # functions with a waiting child
_idle: dict[tuple[str, str], list["subprocess.Popen[bytes]"]] = {}


class Loading(NamedTuple):
    """How a child finds the function: as `module:name` or `file.py:name`, or pickled in `payload`."""

    target: str
    version: str = ""
    payload: bytes = b""
    paths: tuple[str, ...] = ()


def _load(target: str, payload: bytes, paths: tuple[str, ...]) -> Callable[..., Any]:
    if payload:
        sys.path[:0] = paths
        return pickle.loads(payload)
    place, _, name = target.rpartition(":")
    if place.endswith(".py"):
        sys.path.insert(0, str(Path(place).parent))
        spec = importlib.util.spec_from_file_location(Path(place).stem, place)
        assert spec and spec.loader
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    else:
        module = importlib.import_module(place)
    function: Any = reduce(getattr, name.split("."), module)
    if not callable(function):
        raise TypeError(f"{name} is not a function")
    return function


def _stop(child: "subprocess.Popen[bytes]") -> None:
    child.kill()
    with contextlib.suppress(OSError), child:
        pass


def _exchange(child: "subprocess.Popen[bytes]", message: Any, timeout: float) -> tuple[bool, Any]:
    assert child.stdin and child.stdout
    timer, started = threading.Timer(timeout, child.kill), time.monotonic()
    timer.daemon = True
    timer.start()
    try:
        pickle.dump(message, child.stdin, pickle.HIGHEST_PROTOCOL)
        child.stdin.flush()
        return pickle.load(child.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        late = time.monotonic() - started >= timeout
        _stop(child)
        problem = f"gave no answer within {timeout:g} s" if late else f"crashed with status {child.returncode}"
        raise InputError(f"the detector {problem}") from None
    finally:
        timer.cancel()


def _start(loading: Loading) -> "subprocess.Popen[bytes]":
    child = subprocess.Popen([sys.executable, "-m", __name__], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    loaded, problem = _exchange(child, (loading.target, loading.payload, loading.paths), _START_TIMEOUT)
    if not loaded:
        _stop(child)
        raise InputError(f"cannot load the detector {loading.target}: {problem}")
    return child


def check(loading: Loading) -> None:
    """Raise unless the function can be imported."""
    _stop(_start(loading))


def call(loading: Loading, signal: np.ndarray, fs: float, timeout: float) -> np.ndarray:
    """Children are kept for the next call, but not for another `version` of the function."""
    key = (loading.target, loading.version)
    idle = _idle[key] = _idle.pop(key, [])  # the most recently used comes last
    try:
        child = idle.pop()
    except IndexError:
        child = _start(loading)
    succeeded, answer = _exchange(child, (signal, fs), timeout)
    idle.append(child)
    for other in list(_idle)[:-_MOST_KEPT]:  # a notebook makes a new version with every edit
        _stop_idle(other)
    if not succeeded:
        raise InputError(f"the detector raised {answer}")
    return answer


def _stop_idle(key: tuple[str, str]) -> None:
    children = _idle.pop(key, [])
    while children:
        _stop(children.pop())


@atexit.register
def _stop_all() -> None:
    for key in list(_idle):
        _stop_idle(key)


def _exit_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _serve() -> None:
    threading.Thread(target=_exit_with_parent, args=(os.getppid(),), daemon=True).start()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the function prints must not reach the pipe
    function = None
    with contextlib.suppress(EOFError, KeyboardInterrupt):
        while True:
            message, answer = pickle.load(sys.stdin.buffer), None
            try:
                if function is None:
                    function = _load(*message)
                else:
                    answer = np.asarray(function(*message), np.float64)
                reply: tuple[bool, Any] = (True, answer)
            except Exception as error:
                reply = (False, describe(error))
            pickle.dump(reply, answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
