"""Run a user's detector in a child process, so that a crash or a hang fails only one record.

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

from gpuqrs.plugins.dependencies import disable_tracing_of_library_imports
from gpuqrs.plugins.loading import Description, DetectorRequest, LoadedFunction, LoadSpec
from gpuqrs.plugins.outputs import DetectorError, DetectorOutput

_START_TIMEOUT_S = 120.0  # for loading the function, which does not count against the first record's timeout
_MAX_IDLE_FUNCTIONS = 16  # the most functions for which idle children are kept
_idle_children: dict[
    tuple[str, str], list["subprocess.Popen[bytes]"]
] = {}  # by target and run ID, least recently used first
_idle_lock = threading.Lock()  # or two threads could take the same child


def _kill_child(child: "subprocess.Popen[bytes]") -> None:
    """Kill a child process, close its pipes and wait for it to end."""
    child.kill()
    with contextlib.suppress(OSError), child:
        pass


def _exchange(child: "subprocess.Popen[bytes]", message: Any, timeout: float) -> Any:
    """Send a message to a child and return its reply.

    Raise `DetectorError` if the child crashes, or is killed because it gives no reply within `timeout` seconds.
    """
    assert child.stdin and child.stdout
    timer, started = threading.Timer(timeout, child.kill), time.monotonic()
    timer.daemon = True
    timer.start()
    try:
        pickle.dump(message, child.stdin, pickle.HIGHEST_PROTOCOL)
        child.stdin.flush()
        return pickle.load(child.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        timed_out = time.monotonic() - started >= timeout
        _kill_child(child)
        problem = f"gave no answer within {timeout:g} s" if timed_out else f"crashed with status {child.returncode}"
        raise DetectorError(f"the detector {problem}") from None
    finally:
        timer.cancel()


def _enlarge_pipe(pipe: Any) -> None:
    """Enlarge a pipe's buffer to 1 MiB where the system allows it, so that a batch passes in fewer writes."""
    with contextlib.suppress(AttributeError, ImportError, OSError):
        import fcntl

        fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 1 << 20)


def _start_child(load_spec: LoadSpec) -> tuple["subprocess.Popen[bytes]", Description]:
    """Start a child process that loads a function, and return the child and the function's description."""
    child = subprocess.Popen([sys.executable, "-m", __name__], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    _enlarge_pipe(child.stdin)
    reply = _exchange(child, load_spec, _START_TIMEOUT_S)
    if isinstance(reply, DetectorError):
        _kill_child(child)
        raise reply
    return child, reply


def _keep_idle(load_spec: LoadSpec, child: "subprocess.Popen[bytes]") -> None:
    """Keep a child for the next call in this run.

    Children that loaded the same function under another `run_id` are killed, and so are those of the least recently
    used functions beyond `_MAX_IDLE_FUNCTIONS`.
    """
    key = (load_spec.target, load_spec.run_id)
    _idle_children[key] = [*_idle_children.pop(key, []), child]
    earlier_runs = [
        other_key for other_key in list(_idle_children) if other_key[0] == load_spec.target and other_key != key
    ]
    for other_key in (*earlier_runs, *list(_idle_children)[:-_MAX_IDLE_FUNCTIONS]):
        _kill_idle(other_key)


def describe(load_spec: LoadSpec) -> Description:
    """Load a function in a short-lived child and return its description, or raise `DetectorError` if it cannot load."""
    child, description = _start_child(load_spec)
    _kill_child(child)
    return description


def call(load_spec: LoadSpec, request: DetectorRequest, timeout: float) -> DetectorOutput:
    """Run a function on a signal or a batch in an idle or new child, allowing it `timeout` seconds.

    Raise `DetectorError` if the function raises, crashes, runs out of time or returns invalid beats.
    """
    try:
        with _idle_lock:
            child = _idle_children.get((load_spec.target, load_spec.run_id), []).pop()
    except IndexError:
        child, _ = _start_child(load_spec)
    reply = _exchange(child, request, timeout)
    with _idle_lock:
        _keep_idle(load_spec, child)
    if isinstance(reply, DetectorError):
        raise reply
    return reply


def _kill_idle(key: tuple[str, str]) -> None:
    """Kill the idle children of one target and run."""
    children = _idle_children.pop(key, [])
    while children:
        _kill_child(children.pop())


@atexit.register
def _kill_all_idle() -> None:
    """Kill every idle child when the interpreter exits."""
    for key in list(_idle_children):
        _kill_idle(key)


def _exit_with_parent(parent_pid: int) -> None:
    """Wait until the parent process has ended, and then end this one."""
    while os.getppid() == parent_pid:
        time.sleep(1)
    os._exit(1)


def _serve() -> None:
    """Run the child's main loop: load the function that the first message names, and call it for each later one.

    Messages and replies are pickled, and pass through the original stdin and stdout.
    """
    threading.Thread(target=_exit_with_parent, args=(os.getppid(),), daemon=True).start()
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the function prints must not reach the pipe
    disable_tracing_of_library_imports()
    loaded = None
    with contextlib.suppress(EOFError, KeyboardInterrupt):
        while True:
            message = pickle.load(requests)
            try:
                if loaded is None:
                    loaded = LoadedFunction(message)
                reply: Any = loaded.description if isinstance(message, LoadSpec) else loaded.call(message)
            except DetectorError as error:
                reply = error
            pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()


if __name__ == "__main__":
    _serve()
