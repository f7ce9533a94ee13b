"""Run a user's detector in a child process, so that a crash or a hang fails only one record.

The child runs in the client's working folder, and whatever it starts is ended with it.
This guards against accidents. It is no security boundary: the function runs with the user's rights.
"""

import atexit
import contextlib
import functools
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import psutil

from gpuqrs.plugins import questions
from gpuqrs.plugins.dependencies import disable_tracing_of_library_imports
from gpuqrs.plugins.loading import Description, DetectorRequest, LoadedFunction, LoadSpec
from gpuqrs.plugins.outputs import DetectorError, DetectorOutput
from gpuqrs.plugins.processes import ProcessTree, check_working_folder, kill_descendants

_START_TIMEOUT_S = 120.0  # for loading the function, which does not count against the first record's timeout
_MAX_IDLE_FUNCTIONS = 16  # the most functions for which idle children are kept
_ALLOWED_GROWTH_BYTES = 1 << 29  # a child may grow by this much after its first call, or double if that is more


class _Child(ProcessTree):
    """Represent a child that serves one function. `memory_limit_bytes` is 0 until its first call has ended."""

    memory_limit_bytes = 0

    def has_outgrown_limit(self) -> bool:
        """Return whether the memory in use has grown too much since the first time that this was asked."""
        used = self.memory_bytes(scan=not self.memory_limit_bytes)
        self.memory_limit_bytes = self.memory_limit_bytes or used + max(used, _ALLOWED_GROWTH_BYTES)
        return used > self.memory_limit_bytes


_idle_children: dict[tuple[str, str], list[_Child]] = {}  # by target and run ID, least recently used first
_idle_lock = threading.Lock()  # or two threads could take the same child


def _kill_child(child: _Child) -> None:
    """Kill a child process and its descendants, close its pipes and wait for it to end."""
    child.kill()
    with contextlib.suppress(OSError), child:
        pass


def _exchange(child: _Child, message: Any, timeout: float) -> Any:
    """Send a message to a child and return its reply.

    Raise `DetectorError` if the child crashes, or is killed because it gives no reply within `timeout` seconds.
    """
    assert child.stdin and child.stdout
    try:
        with child.watched("the detector", timeout):
            pickle.dump(message, child.stdin, pickle.HIGHEST_PROTOCOL)
            child.stdin.flush()
            reply = pickle.load(child.stdout)
        if child.problem:  # the reply came just as the time ran out
            raise child.problem
    except (EOFError, OSError, pickle.UnpicklingError):
        _kill_child(child)
        raise child.problem or DetectorError(f"the detector crashed with status {child.returncode}") from None
    except BaseException:  # such as Ctrl-C, which does not reach the child
        _kill_child(child)
        raise
    return reply


def _enlarge_pipe(pipe: Any) -> None:
    """Enlarge a pipe's buffer to 1 MiB where the system allows it, so that a batch passes in fewer writes."""
    with contextlib.suppress(AttributeError, ImportError, OSError):
        import fcntl

        fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 1 << 20)


def _start_child(load_spec: LoadSpec) -> tuple[_Child, Description]:
    """Start a child process that loads a function, and return the child and the function's description."""
    if load_spec.folder:
        check_working_folder(load_spec.folder)
    child = _Child([sys.executable, "-m", __name__], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    _enlarge_pipe(child.stdin)
    reply = _exchange(child, load_spec, _START_TIMEOUT_S)
    if isinstance(reply, DetectorError):
        _kill_child(child)
        raise reply
    return child, reply


def _keep_idle(load_spec: LoadSpec, child: _Child) -> None:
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


def _take_child(load_spec: LoadSpec) -> _Child:
    """Return an idle child that has loaded a function, or start one."""
    with _idle_lock:
        if idle := _idle_children.get((load_spec.target, load_spec.run_id)):
            return idle.pop()
    return _start_child(load_spec)[0]


def _finish_call(load_spec: LoadSpec, child: _Child, reply: Any) -> Any:
    """Keep a child for the next call unless its memory keeps growing, and return its reply or raise it as an error."""
    if child.has_outgrown_limit():
        _kill_child(child)
    else:
        with _idle_lock:
            _keep_idle(load_spec, child)
    if isinstance(reply, DetectorError):
        raise reply
    return reply


def call(load_spec: LoadSpec, request: DetectorRequest, timeout: float) -> DetectorOutput:
    """Run a function on a signal or a batch in an idle or new child, allowing it `timeout` seconds.

    Raise `DetectorError` if the function raises, crashes, runs out of time or returns invalid beats.
    """
    child = _take_child(load_spec)
    return _finish_call(load_spec, child, _exchange(child, request, timeout))


def run_task(load_spec: LoadSpec, task: Callable[..., Any], answer: Callable[[Any], Any]) -> Any:
    """Run a long task in an idle or new child, and return its result or raise `DetectorError`.

    The task is passed a function with which to ask a `Question`, and `answer` gives the reply to its content.
    """
    child = _take_child(load_spec)
    try:
        reply = _exchange(child, task, _START_TIMEOUT_S)
        while isinstance(reply, questions.Question):
            reply = _exchange(child, answer(reply.content), reply.timeout or _START_TIMEOUT_S)
    except BaseException:
        _kill_child(child)
        raise
    return _finish_call(load_spec, child, reply)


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


def _exit_with_descendants() -> None:
    """End this process, which is a child, and every process that it has started."""
    kill_descendants([psutil.Process()])
    if hasattr(os, "killpg") and os.getpgrp() == os.getpid():
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)


def _exit_with_parent(parent: psutil.Process) -> None:
    """Wait until the parent process has ended, and then end this one."""
    while os.getppid() == parent.pid and parent.is_running():  # on Windows, an orphan keeps its parent's ID
        time.sleep(1)
    _exit_with_descendants()


def _hide_from_forks(*descriptors: int) -> None:
    """Make forked processes let go of some pipes, or they would keep them open after this process has ended."""
    pending = list(descriptors)

    def release() -> None:
        """Point the descriptors at the null device, once, since a fork may reuse their numbers."""
        with open(os.devnull, "r+b") as null:  # noqa: PTH123
            while pending:
                os.dup2(null.fileno(), pending.pop(), inheritable=False)

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=release)


def _enter_folder(folder: str) -> None:
    """Move this process to a working folder, as if it had been started there."""
    os.chdir(folder)
    os.environ["PWD"] = folder
    if not sys.flags.safe_path:
        sys.path[0] = folder


def _serve() -> None:
    """Run the child's main loop: load the function that the first message names, and call it for each later one.

    Messages and replies are pickled, and pass through the original stdin and stdout.
    """
    threading.Thread(target=_exit_with_parent, args=(psutil.Process(os.getppid()),), daemon=True).start()
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    _hide_from_forks(requests.fileno(), replies.fileno())
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the function prints must not reach the pipe
    disable_tracing_of_library_imports()
    loaded = None
    with contextlib.suppress(BrokenPipeError, EOFError, KeyboardInterrupt):
        while True:
            message = pickle.load(requests)
            if isinstance(message, LoadSpec) and message.folder:
                _enter_folder(message.folder)
            try:
                if loaded is None:
                    loaded = LoadedFunction(message)
                if callable(message):  # a task from `run_task`
                    reply: Any = message(functools.partial(questions.ask_parent, requests, replies))
                else:
                    reply = loaded.description if isinstance(message, LoadSpec) else loaded.call(message)
            except DetectorError as error:
                reply = error
            pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
    _exit_with_descendants()


if __name__ == "__main__":
    _serve()
