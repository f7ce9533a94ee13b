"""Lay all the examples and their peaks on one time axis, so that each stage of the fit can work on them at once.

On this *shared axis*, example k starts at k times `_SLOT_S` seconds.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Points
from gpuqrs.detectors.learned.morphology import shape
from gpuqrs.engine import scanning
from training.example import Example, within
from training.network import quantise

_SLOT_S = 1000.0  # the length of the shared time axis that each example gets; none fills half of it
_IRREGULAR_WEIGHT = 0.3  # the weight of an example with a very fast or irregular rhythm
_ON_BEAT_S = 0.085  # peaks this close to a beat compete for it by their score
_NEAR_BEAT_S = 0.14  # failing those, the nearest peak within this distance stands for the beat


class PreparedExample(NamedTuple):
    """Hold an example without its samples: its labels, its peaks, and the shape network's int16 input for each peak."""

    example: Example
    duration_s: float
    peaks: Points
    inputs: np.ndarray

    @classmethod
    def from_example(cls, example: Example) -> Self:
        """Find an example's peaks and their network inputs, and discard its signal to save memory."""
        peaks, inputs = shape.extract_peak_patches(
            scanning.single_row_batch(example.signal, example.fs, get_backend("cpu"))
        )
        duration_s, example.signal = example.duration_s, np.empty(0)
        return cls(example, duration_s, Points(*(column.copy() for column in peaks)), quantise(inputs))


class Targets(NamedTuple):
    """Hold the training targets of peaks or candidates.

    `beat` is the index of the nearest reference beat, and `is_beat` says whether this is the peak that stands for it.
    `used` is false in stretches from which nothing is to be learnt.
    """

    beat: np.ndarray
    is_beat: np.ndarray
    used: np.ndarray


@dataclass(frozen=True)
class Dataset:
    """Hold the peaks, network inputs and labels of all the examples.

    A peak's `row` is the index of its example, and its `time` counts from that example's start. The labels are those of
    `Example`, with their times on the shared axis.
    """

    peaks: Points
    inputs: np.ndarray
    beats: np.ndarray
    classes: np.ndarray
    spikes: np.ndarray
    skipped: np.ndarray
    fibrillation: np.ndarray
    # These have one entry for each example.
    duration_s: np.ndarray
    has_valid_classes: np.ndarray
    noisy: np.ndarray
    has_unknown_spikes: np.ndarray

    @classmethod
    def from_examples(cls, prepared: list[PreparedExample]) -> Self:
        """Join prepared examples into one dataset."""

        def join_times(name: str) -> np.ndarray:
            """Concatenate one field of times from every example, on the shared axis."""
            clipped = (np.clip(getattr(item.example, name), -1, item.duration_s + 1) for item in prepared)
            return np.concatenate([to_shared_axis(row, times) for row, times in enumerate(clipped)])

        def join_flags(name: str) -> np.ndarray:
            """Return one Boolean field of every example as an array."""
            return np.array([getattr(item.example, name) for item in prepared], bool)

        _, time, value = map(np.concatenate, zip(*(item.peaks for item in prepared), strict=True))
        row = np.repeat(np.arange(len(prepared), dtype=np.int32), [len(item.inputs) for item in prepared])
        return cls(
            peaks=Points(row, time, value),
            inputs=np.concatenate([item.inputs for item in prepared]),
            classes=np.concatenate([item.example.classes for item in prepared]),
            duration_s=np.array([item.duration_s for item in prepared]),
            **{name: join_times(name) for name in ("beats", "spikes", "skipped", "fibrillation")},
            **{name: join_flags(name) for name in ("has_valid_classes", "noisy", "has_unknown_spikes")},
        )

    def weights_by_rhythm(self) -> np.ndarray:
        """Return a weight for each example, which is lower if its rhythm is very fast or irregular.

        Half of the examples have such a rhythm, and a network that expected that would take noise for beats.
        """
        row, intervals = np.rint(self.beats / _SLOT_S).astype(int), np.diff(self.beats)
        is_uneven = np.abs(np.diff(intervals)) > 0.25 * intervals[1:]
        beats = np.bincount(row, minlength=self.duration_s.size)
        uneven = np.bincount(row[2:], is_uneven & (row[2:] == row[:-2]), self.duration_s.size)
        return np.where((uneven > beats / 3) | (beats > 2.2 * self.duration_s), _IRREGULAR_WEIGHT, 1)

    def targets(self, time: np.ndarray, score: np.ndarray) -> Targets:
        """Match peaks to the reference beats, given their times on the shared axis and their scores.

        Of the peaks that are close to a beat, the one with the highest score stands for it.
        """
        after = np.clip(np.searchsorted(self.beats, time), 1, self.beats.size - 1)
        nearest = after - (time - self.beats[after - 1] < self.beats[after] - time)
        distance = np.abs(time - self.beats[nearest])
        near = np.flatnonzero(distance < _NEAR_BEAT_S)
        rank = np.where(distance < _ON_BEAT_S, score, -100 - distance)[near]
        order = near[np.lexsort((-rank, nearest[near]))]
        is_beat = np.zeros(time.size, bool)
        is_beat[order[np.diff(nearest[order], prepend=-1) > 0]] = True
        return Targets(nearest, is_beat, ~within(time, self.skipped))


def to_shared_axis(row: np.ndarray | int, time: np.ndarray) -> np.ndarray:
    """Convert times in seconds within the examples numbered `row` to times on the shared axis."""
    return _SLOT_S * row + time.astype(np.float64)
