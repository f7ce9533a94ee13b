"""Carry a warning from a task to the process that started the job, wherever the task runs."""

import contextlib
import sys
import warnings
from typing import Any

from gpuqrs.errors import IgnoredInputWarning

_TOPIC = "gpuqrs-warnings"  # of Dask's events


def warn_client(text: str) -> None:
    """Give an `IgnoredInputWarning` in the client if this is a task on a Dask worker, and otherwise here."""
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):  # this is no worker
            sys.modules["distributed"].get_worker().log_event(_TOPIC, text)
            return
    warnings.warn(text, IgnoredInputWarning, stacklevel=2)


def receive_warnings(client: Any) -> None:
    """Make a Dask client give the warnings that tasks pass to `warn_client`."""
    client.subscribe_topic(_TOPIC, lambda event: warnings.warn(event[1], IgnoredInputWarning, stacklevel=1))
