"""A child process that runs someone else's detector, so that a crash or a hang costs one record.

This guards against accidents. It is no security boundary: the function runs with the user's rights.
"""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time
from typing import Any

from gpuqrs.plugins.answers import Answer, DetectorError
from gpuqrs.plugins.loading import Description, Loaded, Loading, Request
from gpuqrs.plugins.watching import spare_libraries

_START_TIMEOUT = 120.0  # importing is not charged to the first record
_MOST_KEPT = 16  # functions with a waiting child
_idle: dict[tuple[str, str], list["subprocess.Popen[bytes]"]] = {}


def _stop(child: "subprocess.Popen[bytes]") -> None:
    child.kill()
    with contextlib.suppress(OSError), child:
        pass


def _exchange(child: "subprocess.Popen[bytes]", message: Any, timeout: float) -> Any:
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
        raise DetectorError(f"the detector {problem}") from None
    finally:
        timer.cancel()


def _widen(pipe: Any) -> None:
    """Where the system allows it, so that a batch passes in fewer turns."""
    with contextlib.suppress(AttributeError, ImportError, OSError):
        import fcntl

        fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 1 << 20)


def _start(loading: Loading) -> tuple["subprocess.Popen[bytes]", Description]:
    child = subprocess.Popen([sys.executable, "-m", __name__], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    _widen(child.stdin)
    reply = _exchange(child, loading, _START_TIMEOUT)
    if isinstance(reply, DetectorError):
        _stop(child)
        raise reply
    return child, reply


def _keep(loading: Loading, child: "subprocess.Popen[bytes]") -> None:
    """For this run's next call. The same function's children from earlier runs go, and so do the longest unused."""
    key = (loading.target, loading.run)
    _idle[key] = [*_idle.pop(key, []), child]
    earlier = [other for other in list(_idle) if other[0] == loading.target and other != key]
    for other in (*earlier, *list(_idle)[:-_MOST_KEPT]):
        _stop_idle(other)


def describe(loading: Loading) -> Description:
    """Raises unless the function can be imported."""
    child, description = _start(loading)
    _stop(child)
    return description


def call(loading: Loading, request: Request, timeout: float) -> Answer:
    try:
        child = _idle.get((loading.target, loading.run), []).pop()
    except IndexError:
        child, _ = _start(loading)
    reply = _exchange(child, request, timeout)
    _keep(loading, child)
    if isinstance(reply, DetectorError):
        raise reply
    return reply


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
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the function prints must not reach the pipe
    spare_libraries()
    loaded = None
    with contextlib.suppress(EOFError, KeyboardInterrupt):
        while True:
            message = pickle.load(questions)
            try:
                if loaded is None:
                    loaded = Loaded(message)
                reply: Any = loaded.description if isinstance(message, Loading) else loaded.call(message)
            except DetectorError as error:
                reply = error
            pickle.dump(reply, answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()


if __name__ == "__main__":
    _serve()
