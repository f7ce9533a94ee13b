"""All the examples on one time axis, with their peaks, so that each stage of the fit can work on them at once."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Points
from gpuqrs.detectors.learned.morphology import shape
from gpuqrs.engine import scanning
from training.example import Example, within
from training.network import packed

_SLOT = 1000.0  # seconds of the axis for each example, of which none fills half
_WILD_WEIGHT = 0.3
_ON_BEAT, _NEAR_BEAT = 0.085, 0.14  # seconds


class Described(NamedTuple):
    """An example without its samples: its peaks, and the shape network's inputs for each."""

    example: Example
    seconds: float
    peaks: Points
    inputs: np.ndarray

    @classmethod
    def of(cls, example: Example) -> Self:
        peaks, inputs = shape.describe(scanning.one_row(example.signal, example.fs, get_backend("cpu")))
        seconds, example.signal = example.seconds, np.empty(0)
        return cls(example, seconds, Points(*(column.copy() for column in peaks)), packed(inputs))


class Targets(NamedTuple):
    """For each peak or candidate: its nearest beat, whether it is the best for that, and whether it is to be learnt."""

    beat: np.ndarray
    is_beat: np.ndarray
    used: np.ndarray


@dataclass(frozen=True)
class Reel:
    """A peak's `row` is its example. The marks are `Example`'s, on the common axis."""

    peaks: Points
    inputs: np.ndarray
    beats: np.ndarray
    classes: np.ndarray
    spikes: np.ndarray
    skipped: np.ndarray
    fibrillation: np.ndarray
    # One for each example
    seconds: np.ndarray
    natural: np.ndarray
    noisy: np.ndarray
    has_unknown_spikes: np.ndarray

    @classmethod
    def of(cls, described: list[Described]) -> Self:
        def marks(name: str) -> np.ndarray:
            own = (np.clip(getattr(one.example, name), -1, one.seconds + 1) for one in described)
            return np.concatenate([on_axis(row, times) for row, times in enumerate(own)])

        def flags(name: str) -> np.ndarray:
            return np.array([getattr(one.example, name) for one in described], bool)

        _, time, value = map(np.concatenate, zip(*(one.peaks for one in described), strict=True))
        row = np.repeat(np.arange(len(described), dtype=np.int32), [len(one.inputs) for one in described])
        return cls(
            peaks=Points(row, time, value),
            inputs=np.concatenate([one.inputs for one in described]),
            classes=np.concatenate([one.example.classes for one in described]),
            seconds=np.array([one.seconds for one in described]),
            **{name: marks(name) for name in ("beats", "spikes", "skipped", "fibrillation")},
            **{name: flags(name) for name in ("natural", "noisy", "has_unknown_spikes")},
        )

    def weights_by_rhythm(self) -> np.ndarray:
        """For each example. Half have a very fast or uneven rhythm, and a network that expected that would take noise
        for beats."""
        row, intervals = np.rint(self.beats / _SLOT).astype(int), np.diff(self.beats)
        is_uneven = np.abs(np.diff(intervals)) > 0.25 * intervals[1:]
        beats = np.bincount(row, minlength=self.seconds.size)
        uneven = np.bincount(row[2:], is_uneven & (row[2:] == row[:-2]), self.seconds.size)
        return np.where((uneven > beats / 3) | (beats > 2.2 * self.seconds), _WILD_WEIGHT, 1)

    def targets(self, time: np.ndarray, merit: np.ndarray) -> Targets:
        """Of those that are close to a beat, the one with the most merit stands for it."""
        after = np.clip(np.searchsorted(self.beats, time), 1, self.beats.size - 1)
        nearest = after - (time - self.beats[after - 1] < self.beats[after] - time)
        distance = np.abs(time - self.beats[nearest])
        near = np.flatnonzero(distance < _NEAR_BEAT)
        rank = np.where(distance < _ON_BEAT, merit, -100 - distance)[near]
        order = near[np.lexsort((-rank, nearest[near]))]
        is_beat = np.zeros(time.size, bool)
        is_beat[order[np.diff(nearest[order], prepend=-1) > 0]] = True
        return Targets(nearest, is_beat, ~within(time, self.skipped))


def on_axis(row: np.ndarray | int, time: np.ndarray) -> np.ndarray:
    return _SLOT * row + time.astype(np.float64)
