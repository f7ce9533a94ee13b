"""Define the source that holds an ECG in memory instead of in a file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # `--help` imports this module, and must not wait for NumPy
    from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """Hold an ECG in memory, as a source for `evaluate` and the other jobs.

    Parameters
    ----------
    signal : array_like
        One lead, or a matrix or data frame of several; the longer axis is time. NaN is a missing sample.
    fs : float
        The sampling rate in hertz.
    beats : array_like of int, optional
        The reference beats' sample indices. Without them beats are found but not scored.
    name : str, optional
        The record's name in the results. By default it comes from the samples, so that two calls never confuse two
        signals.
    database : str, optional
        The database that the results list the record under.
    leads : sequence of str, optional
        The leads' names. By default they are a data frame's column names, or ch1, ch2 and so on.
    labels : sequence of str, optional
        Each reference beat's WFDB symbol, such as N, A or V. By default all are N.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> gpuqrs.Recording(np.zeros(2500), 250, beats=[125, 375], name="bed 4")
    Recording('memory/bed 4', 250 Hz)
    """

    signal: ArrayLike
    fs: float
    beats: ArrayLike | None = None
    name: str = ""
    database: str = "memory"
    leads: Sequence[str] = ()
    labels: Sequence[str] | None = None

    def __repr__(self) -> str:
        return f"Recording('{self.database}/{self.name or '?'}', {self.fs} Hz)"
