"""Measures of the ECG itself around given moments. Times are a human's: for an animal the rate is scaled."""

import functools
from typing import NamedTuple

import numpy as np

from gpuqrs._util.signals import Signal

_PIECE, _MARGIN, _BLOCK = 300.0, 4.0, 2.0  # seconds
_RATE = 120.0  # Hz, about, at which slopes are taken
_HALF_QRS, _AROUND_QRS, _CYCLE = 0.06, 0.1, 0.6
_SPIKE_BASE, _SPIKE_REACH, _SPIKE_CONTEXT = 0.008, 0.03, 0.3
_FEWEST_FOR_A_TEMPLATE, _MOST_KEPT = 5, 8


class Look(NamedTuple):
    """Of some moments. `size` and `width` are against the typical beat's in the same five minutes."""

    noise: np.ndarray
    size: np.ndarray
    width: np.ndarray
    is_spike: np.ndarray
    is_lost: np.ndarray

    @classmethod
    def unknown(cls, count: int) -> "Look":
        return cls(*np.full((3, count), np.nan), *np.zeros((2, count), bool))


def _around(values: np.ndarray, rate: float, times: np.ndarray, reach: float) -> np.ndarray:
    span = max(round(reach * rate), 1)
    return values[np.clip(np.rint(times * rate).astype(int)[:, None] + np.arange(-span, span + 1), 0, values.size - 1)]


def _without_template(slope: np.ndarray, phase: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Take off what recurs at the same distance from a beat, such as the T wave."""
    phase = np.where(is_used, phase, 0)
    counts = np.bincount(phase)
    template = np.bincount(phase, slope) / np.maximum(counts, 1) * (counts >= _FEWEST_FOR_A_TEMPLATE)
    return slope - template[phase] * is_used


class _Piece:
    """Five minutes and their margins. Times count from its first sample."""

    def __init__(self, samples: np.ndarray, fs: float, beats: np.ndarray) -> None:
        self.is_missing, step = ~np.isfinite(samples), max(round(fs / _RATE), 1)
        present = np.flatnonzero(~self.is_missing)
        if present.size < samples.size:
            samples = (
                np.interp(np.arange(samples.size), present, samples[present]) if present.size else 0 * self.is_missing
            )
        self.samples, self.fs, self.beats, self.rate = samples, fs, beats, fs / step
        padded = np.pad(samples, (step // 2, 2 * step), "edge")
        self.wave = np.mean([padded[k::step][: samples.size // step + 2] for k in range(step)], axis=0)
        self.slope = np.gradient(self.wave)
        sizes, slopes = self._size_and_slope(beats)
        self.usual_size, self.usual_slope = (
            np.median(own) or np.nan if own.size else np.nan for own in (sizes, slopes)
        )

    def _size_and_slope(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.ptp(_around(self.wave, self.rate, times, _AROUND_QRS), axis=1)
        return sizes, np.abs(_around(self.slope, self.rate, times, _HALF_QRS)).max(axis=1)

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """For each block: the RMS slope between complexes, less what recurs, over a typical complex's steepest."""
        place, far = np.arange(self.slope.size), 1 << 40
        beats = np.concatenate([[-far], np.rint(self.beats * self.rate).astype(int), [far]])
        following = np.searchsorted(beats, place, "right")
        since, until = place - beats[following - 1], beats[following] - place
        is_between = np.minimum(since, until) > _AROUND_QRS * self.rate
        rest = _without_template(self.slope, since, since < _CYCLE * self.rate)
        rest = _without_template(rest, until, until < _CYCLE / 2 * self.rate)
        block = (place / (_BLOCK * self.rate)).astype(int)
        power = np.bincount(block, rest**2 * is_between) / np.maximum(np.bincount(block, is_between), 1)
        return np.sqrt(power) / self.usual_slope

    def noise(self, times: np.ndarray) -> np.ndarray:
        return self.levels[np.minimum((times / _BLOCK).astype(int), self.levels.size - 1)]

    def _is_spike(self, times: np.ndarray) -> np.ndarray:
        """Most of the deflection is over within 16 ms, it is not tiny, and it stands out of what is around it."""
        base, near = max(round(_SPIKE_BASE * self.fs), 1), _around(self.samples, self.fs, times, _SPIKE_CONTEXT)
        sharp = np.abs(near[:, base:-base] - (near[:, : -2 * base] + near[:, 2 * base :]) / 2)
        middle, span = sharp.shape[1] // 2, max(round(_SPIKE_REACH * self.fs), 1)
        height = sharp[:, middle - span : middle + span + 1].max(axis=1)
        whole = np.ptp(_around(self.samples, self.fs, times, _SPIKE_REACH), axis=1)
        stands_out = height > 4 * np.quantile(sharp, 0.8, axis=1)
        return stands_out & (height > 0.7 * whole) & (height > 0.2 * self.usual_size)

    def look(self, times: np.ndarray) -> Look:
        sizes, slopes = self._size_and_slope(times)
        is_lost = _around(self.is_missing, self.fs, times, _HALF_QRS).any(axis=1) | (sizes == 0)
        width = sizes / np.where(slopes > 0, slopes, np.nan) / (self.usual_size / self.usual_slope)
        return Look(self.noise(times), sizes / self.usual_size, width, self._is_spike(times), is_lost)


class Waves:
    """One signal, read only where it is asked about. `beats` are the times of its true beats."""

    def __init__(self, signal: Signal, fs: float, beats: np.ndarray) -> None:
        self.signal, self.fs, self.beats = signal, fs, beats
        self._pieces: dict[int, tuple[float, _Piece]] = {}

    def _piece(self, number: int) -> tuple[float, _Piece]:
        """With its origin. The last few are kept, for the next detector's errors."""
        if number not in self._pieces:
            if len(self._pieces) == _MOST_KEPT:
                del self._pieces[next(iter(self._pieces))]
            self._pieces[number] = self._read(number)
        return self._pieces[number]

    def _read(self, number: int) -> tuple[float, _Piece]:
        first, stop = (
            round(max(time, 0) * self.fs) for time in (number * _PIECE - _MARGIN, (number + 1) * _PIECE + _MARGIN)
        )
        origin, samples = first / self.fs, self.signal[first:stop]
        low, high = np.searchsorted(self.beats, [origin, origin + samples.size / self.fs])
        return origin, _Piece(samples, self.fs, self.beats[low:high] - origin)

    def look(self, times: np.ndarray, noise_only: bool = False) -> Look:
        times = np.clip(times, 0, (len(self.signal) - 1) / self.fs)
        out, numbers = Look.unknown(times.size), (times // _PIECE).astype(int)
        order = np.argsort(numbers, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if times.size else ():
            origin, piece = self._piece(int(numbers[rows[0]]))
            own = times[rows] - origin
            for column, values in zip(out, [piece.noise(own)] if noise_only else piece.look(own), strict=False):
                column[rows] = values
        return out
