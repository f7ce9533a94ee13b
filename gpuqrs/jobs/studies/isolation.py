"""Run a user's optimiser or problem in a child process, so that a crash or a hang fails only the runs concerned."""

import functools
import pickle
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from gpuqrs._util.text import describe_error
from gpuqrs.errors import InputError
from gpuqrs.plugins import sandbox
from gpuqrs.plugins.loading import LoadSpec, wrap_user_errors
from gpuqrs.plugins.outputs import DetectorError
from gpuqrs.plugins.questions import Question

_MAX_HEARTBEAT_INTERVAL_S = 1.0
# The sandbox and the loader call every user's code a detector.
_DETECTOR_IN_MESSAGE = re.compile(r"^(cannot load )?the detector ")


class Parent:
    """Represent the parent process to a function that runs in a child.

    `timeout` is the seconds that the function may take between two messages, or 0 for the time allowed for loading.
    """

    def __init__(self, ask: Callable[[Question], Any]) -> None:
        self._ask, self.timeout, self._next_heartbeat_s = ask, 0.0, 0.0

    def ask(self, content: Any) -> Any:
        """Send something to the parent and return its answer. The time that the parent takes does not count."""
        answer = self._ask(Question(content, self.timeout))
        self._next_heartbeat_s = time.monotonic() + min(self.timeout / 100, _MAX_HEARTBEAT_INTERVAL_S)
        return answer

    def heartbeat(self) -> None:
        """Tell the parent that the function is making progress, unless it has just been told."""
        if time.monotonic() >= self._next_heartbeat_s:
            self.ask(None)

    def set_timeout(self, timeout: float) -> None:
        """Allow the function `timeout` seconds between messages from here on."""
        self.timeout = timeout
        self.ask(None)


def _run_in_child(paths: list[str], payload: bytes, ask: Callable[[Question], Any]) -> Any:
    """Unpickle a function and call it with the `Parent`, with the client's import paths."""
    sys.path += [path for path in paths if path not in sys.path]
    with wrap_user_errors(""):
        return pickle.loads(payload)(Parent(ask))


class Isolation(NamedTuple):
    """Tell any process how to run functions in a child, with the client's working folder and import paths."""

    child: LoadSpec
    paths: list[str]

    @classmethod
    def for_client(cls, run_id: str) -> "Isolation":
        """Return the isolation for this process's code. Calls with the same `run_id` may share a child."""
        paths = [str(Path(folder).absolute()) for folder in sys.path]
        return cls(LoadSpec(f"{__name__}:{_run_in_child.__name__}", run_id), paths)

    def run(
        self, function: Callable[[Parent], Any], subject: str, answer: Callable[[Any], Any] = lambda _: None
    ) -> Any:
        """Call a function in a child and return its result, with `answer` replying to whatever it asks.

        Raise `DetectorError` if it raises, crashes or hangs. The message of the last two starts with `subject`.
        """
        try:
            task = functools.partial(_run_in_child, self.paths, cloudpickle.dumps(function))
        except Exception as error:  # a setting may be any object, and raise anything when pickled
            raise InputError(f"{subject} cannot be sent to the process that runs it: {describe_error(error)}") from None
        try:
            return sandbox.run_task(self.child, task, lambda content: None if content is None else answer(content))
        except DetectorError as error:
            message = _DETECTOR_IN_MESSAGE.sub(lambda match: match[1] or f"{subject} ", str(error))
            raise DetectorError(message, error.details) from None
