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
from typing import Any

import numpy as np

from gpuqrs.errors import InputError, describe

_START_TIMEOUT = 120.0  # importing is not charged to the first record
_idle: dict[tuple[str, str], list["subprocess.Popen[bytes]"]] = {}


def load(target: str) -> Callable[..., Any]:
    """The function that `module:name` or `file.py:name` stands for."""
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


def _start(target: str) -> "subprocess.Popen[bytes]":
    child = subprocess.Popen([sys.executable, "-m", __name__], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    loaded, problem = _exchange(child, target, _START_TIMEOUT)
    if not loaded:
        _stop(child)
        raise InputError(f"cannot load the detector {target}: {problem}")
    return child


def check(target: str) -> None:
    """Raise unless the function can be imported."""
    _stop(_start(target))


def call(target: str, version: str, signal: np.ndarray, fs: float, timeout: float) -> np.ndarray:
    """Children are kept for the next call, but not for another `version` of the function."""
    idle = _idle.setdefault((target, version), [])
    try:
        child = idle.pop()
    except IndexError:
        child = _start(target)
    succeeded, answer = _exchange(child, (signal, fs), timeout)
    idle.append(child)
    if not succeeded:
        raise InputError(f"the detector raised {answer}")
    return answer


@atexit.register
def _stop_all() -> None:
    for children in _idle.values():
        while children:
            _stop(children.pop())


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
                    function = load(message)
                else:
                    answer = np.asarray(function(*message), np.float64)
                reply: tuple[bool, Any] = (True, answer)
            except Exception as error:
                reply = (False, describe(error))
            pickle.dump(reply, answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
