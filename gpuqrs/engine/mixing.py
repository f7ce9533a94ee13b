"""Signals with noise added on the backend, a batch at a time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import MISSING_INT16, Array, Backend, table_of
from gpuqrs.engine.signals import Pieces, Signals
from gpuqrs.kernels import Float32Array, Float64Array, Int64Array, SampleArray, block_range, device_function, kernel
from gpuqrs.kernels.library import list_containing

_SHARE = 8192  # samples that one block of threads mixes
_FIRST_BURST, _BURST, _PERIOD = 300.0, 120.0, 240.0  # seconds, in the `nst` schedule


class Hearing(NamedTuple):
    """A signal hears the noise's samples from `channel_start` on, beginning `skip` into them, times `gain`."""

    channel_start: float
    skip: float
    gain: float


class _Noise(NamedTuple):
    """Each channel has `length` samples. Burst k begins at first + k * period; with no period it never stops.

    Between bursts the noise holds its level, so that there is no step: signal s before burst k is at
    held[held_offsets[s] + k].
    """

    data: Float32Array
    length: int
    hearings: Sequence[Hearing]
    first: int
    burst: int
    period: int
    held_offsets: Int64Array
    held: Float64Array


class _Copying(NamedTuple):
    """Piece k is `signal[k]` from its sample `start[k]`, at source[k]. It goes to offsets[k]:offsets[k + 1]."""

    signal: Int64Array
    start: Int64Array
    source: Int64Array
    offsets: Int64Array
    share_offsets: Int64Array


class _Mixed(NamedTuple):
    """One of them is empty."""

    singles: Float32Array
    doubles: Float64Array


@device_function
def _place(noise: _Noise, hearing: Hearing, t: int) -> int:
    """Noise that is too short is played back and forth, which leaves no step."""
    place = int(hearing.skip) + t
    if place >= 2 * noise.length:
        place %= 2 * noise.length
    return int(hearing.channel_start) + min(place, 2 * noise.length - 1 - place)


@device_function
def _sound(noise: _Noise, hearing: Hearing, t: int) -> float:
    return noise.data[_place(noise, hearing, t)]


@kernel
def _hold_levels(s: int, noise: _Noise) -> None:
    held, hearing = noise.held[noise.held_offsets[s] : noise.held_offsets[s + 1]], noise.hearings[s]
    held[0] = 0
    for k in range(held.size - 1):
        before = noise.first + k * noise.period - 1
        held[k + 1] = held[k] + _sound(noise, hearing, before + noise.burst) - _sound(noise, hearing, before)


@device_function
def _phase(noise: _Noise, t: int) -> int:
    """How often the noise has been switched on or off, so it is on when this is odd."""
    if t < noise.first:
        return 0
    k = int((t - noise.first) / noise.period)
    return 2 * k + 1 + (t >= noise.first + k * noise.period + noise.burst)


@device_function
def _level(noise: _Noise, s: int, phase: int) -> float:
    """What is heard throughout a phase, apart from the noise itself while that is on."""
    k = phase // 2
    held, began = noise.held[noise.held_offsets[s] + k], noise.first + k * noise.period
    return held - _sound(noise, noise.hearings[s], began - 1) if phase % 2 == 1 else held


@device_function
def _end_of(noise: _Noise, phase: int) -> int:
    return noise.first + phase // 2 * noise.period + phase % 2 * noise.burst


@device_function
def _store(clean: SampleArray, j: int, sound: float, singles: Float32Array, doubles: Float64Array) -> None:
    """Float64 signals go to `doubles`, and the others to `singles`."""
    if clean.itemsize == 8:
        doubles[j] = clean[j] + sound
    else:
        is_missing = clean.itemsize == 2 and clean[j] == MISSING_INT16
        singles[j] = np.float32(math.nan) if is_missing else np.float32(clean[j]) + np.float32(sound)


@device_function
def _unchanged_for(noise: _Noise, hearing: Hearing, t: int) -> int:
    """The samples from t on, until the noise turns back or is switched."""
    until_turn = noise.length - (int(hearing.skip) + t) % noise.length
    return min(until_turn, _end_of(noise, _phase(noise, t)) - t) if noise.period > 0 else until_turn


@kernel
def _mix(share: int, every: SampleArray, copying: _Copying, noise: _Noise, scale: float, out: _Mixed) -> None:
    piece = list_containing(copying.share_offsets, share)
    s, done = copying.signal[piece], (share - copying.share_offsets[piece]) * _SHARE
    hearing, stop = noise.hearings[s], min(copying.offsets[piece + 1] - copying.offsets[piece], done + _SHARE)
    while done < stop:
        into, t = copying.offsets[piece] + done, copying.start[piece] + done
        clean, gain = every[copying.source[piece] + done :], scale * hearing.gain
        singles, doubles = out.singles[min(into, out.singles.size) :], out.doubles[min(into, out.doubles.size) :]
        count, first = min(stop - done, _unchanged_for(noise, hearing, t)), _place(noise, hearing, t)
        step = _place(noise, hearing, t + 1) - first
        if noise.period > 0:
            phase = _phase(noise, t)
            level, is_on = _level(noise, s, phase), float(phase % 2)
            for j in block_range(count):
                _store(clean, j, gain * (level + is_on * noise.data[first + step * j]), singles, doubles)
        elif step > 0:  # the usual case, in a form that vectorises
            for j in block_range(count):
                _store(clean, j, np.float32(gain) * noise.data[first + j], singles, doubles)
        else:
            for j in block_range(count):
                _store(clean, j, np.float32(gain) * noise.data[first - j], singles, doubles)
        done += count


def is_too_short_for_bursts(length: int, fs: float) -> bool:
    return length <= round(_FIRST_BURST * fs)


class Playing:
    """One noise as some signals hear it: throughout, or `in_bursts` from 5:00 on, for two minutes in every four."""

    def __init__(
        self, backend: Backend, clean: Signals, data: Array, length: int, hearings: list[Hearing], in_bursts: bool
    ) -> None:
        first, burst, period = (round(seconds * clean.fs) for seconds in (_FIRST_BURST, _BURST, _PERIOD))
        offsets = np.append(0, np.cumsum(clean.lengths // period + 2))
        held = backend.empty(int(offsets[-1]), np.float64)
        table = table_of(backend, hearings)
        self.clean = clean
        self.noise = _Noise(data, length, table, first, burst, period * in_bursts, backend.put(offsets), held)
        if in_bursts:
            _hold_levels.on(backend, len(hearings))(self.noise)


class Noisy(Signals):
    """At a signal-to-noise ratio, where the hearings' gains are for 0 dB. The values are in the stored units."""

    def __init__(self, playing: Playing, snr_db: float) -> None:
        clean = playing.clean
        super().__init__(clean.lengths, clean.kinds, clean.fs, clean.zeros)
        self._playing, self._scale = playing, 10 ** (-snr_db / 20)

    def fetch(self, backend: Backend, pieces: Pieces) -> tuple[Array, np.ndarray]:
        clean, source = self._playing.clean.fetch(backend, pieces)
        ends = np.zeros((2, pieces.length.size + 1), np.int64)
        ends[0, 1:], ends[1, 1:] = pieces.length, (pieces.length + (_SHARE - 1)) // _SHARE
        offsets, shares = ends.cumsum(axis=1)
        copying = _Copying(*map(backend.put, (pieces.signal, pieces.start, source, offsets, shares)))
        is_double = clean.dtype == np.float64
        singles = backend.empty(0 if is_double else int(offsets[-1]), np.float32)
        doubles = backend.empty(int(offsets[-1]) if is_double else 0, np.float64)
        _mix.on(backend, int(shares[-1]))(clean, copying, self._playing.noise, self._scale, _Mixed(singles, doubles))
        return doubles if is_double else singles, offsets[:-1]
