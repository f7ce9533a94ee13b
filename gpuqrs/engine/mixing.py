"""Add noise to signals on the backend, a batch at a time, for stress tests.

The noise is either continuous, or in bursts on the schedule of the WFDB program `nst`. In the device functions,
`sample` is an index into the whole clean signal.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import MISSING_INT16, Array, Backend, put_structs
from gpuqrs.engine.signals import Segments, Signals
from gpuqrs.kernels import (
    Float32Array,
    Float64Array,
    Float64Matrix,
    Int64Array,
    SampleArray,
    block_range,
    device_function,
    kernel,
)
from gpuqrs.kernels.library import list_containing

_CHUNK_SAMPLES = 8192  # one block of threads mixes this many

# The `nst` schedule, in seconds
_FIRST_BURST_S = 300.0
_BURST_DURATION_S = 120.0
_BURST_PERIOD_S = 240.0


class NoiseAssignment(NamedTuple):
    """Say which noise one signal gets.

    Its channel begins at index `channel_start` of the noise's samples. It is played from `skip` samples into that
    channel, and multiplied by `gain` for an SNR of 0 dB.
    """

    channel_start: float
    skip: float
    gain: float


class _ScheduledNoise(NamedTuple):
    """Hold a noise's channels end to end in `data`, with each signal's assignment and the schedule of bursts.

    Lengths are in samples. Burst k begins at first_burst + k * period; with a period of 0 the noise never stops.
    Between bursts the added value stays where the last burst left it, so that there is no step. For signal i before
    burst k, that value is hold_levels[i, k].
    """

    data: Float32Array
    channel_length: int
    assignments: Sequence[NoiseAssignment]
    first_burst: int
    burst_length: int
    period: int
    hold_levels: Float64Matrix


class _MixPlan(NamedTuple):
    """Describe the segments to mix.

    Segment k is signal number `signal[k]` from its sample `start[k]` on, and lies at `source[k]` in the clean buffer.
    It goes to offsets[k]:offsets[k + 1] of the output, and is mixed as chunks chunk_offsets[k]:chunk_offsets[k + 1].
    """

    signal: Int64Array
    start: Int64Array
    source: Int64Array
    offsets: Int64Array
    chunk_offsets: Int64Array


class _MixOutput(NamedTuple):
    """Hold the noisy samples: in `doubles` for a float64 signal and in `singles` otherwise; the other is empty."""

    singles: Float32Array
    doubles: Float64Array


@device_function
def _noise_index(noise: _ScheduledNoise, assignment: NoiseAssignment, sample: int) -> int:
    """Return the index in `noise.data` that plays at one sample of a signal.

    Noise that is too short is played back and forth, which leaves no step.
    """
    position = int(assignment.skip) + sample
    if position >= 2 * noise.channel_length:
        position %= 2 * noise.channel_length
    return int(assignment.channel_start) + min(position, 2 * noise.channel_length - 1 - position)


@device_function
def _noise_value(noise: _ScheduledNoise, assignment: NoiseAssignment, sample: int) -> float:
    """Return the noise's value, before any gain, at one sample of a signal."""
    return noise.data[_noise_index(noise, assignment, sample)]


@kernel
def _measure_burst(thread: int, noise: _ScheduledNoise, changes: Float64Matrix) -> None:
    """Write by how much the noise changes over one burst, into a table of (signals, bursts)."""
    signal, burst = thread // changes[0].size, thread % changes[0].size
    assignment, before_burst = noise.assignments[signal], noise.first_burst + burst * noise.period - 1
    at_end = _noise_value(noise, assignment, before_burst + noise.burst_length)
    changes[signal, burst] = at_end - _noise_value(noise, assignment, before_burst)


def _compute_hold_levels(backend: Backend, noise: _ScheduledNoise, lengths: np.ndarray) -> Array:
    """Return the constant that is added to each signal before each burst.

    The host adds up the bursts' changes, one number for every four minutes, so that they round alike on every backend.
    """
    changes = backend.empty((lengths.size, int(lengths.max(initial=0)) // noise.period + 1), np.float64)
    _measure_burst.on(backend, changes.size)(noise, changes)
    return backend.put(np.pad(backend.download([changes])[0].cumsum(axis=1), ((0, 0), (1, 0))))


@device_function
def _phase_at(noise: _ScheduledNoise, sample: int) -> int:
    """Return the schedule's phase at a sample: how often the noise has been switched, so it is odd in a burst."""
    if sample < noise.first_burst:
        return 0
    burst = int((sample - noise.first_burst) / noise.period)
    return 2 * burst + 1 + (sample >= noise.first_burst + burst * noise.period + noise.burst_length)


@device_function
def _phase_offset(noise: _ScheduledNoise, signal: int, phase: int) -> float:
    """Return the constant that is added to a signal throughout one phase, besides the noise itself in a burst."""
    burst = phase // 2
    level, burst_start = noise.hold_levels[signal, burst], noise.first_burst + burst * noise.period
    return level - _noise_value(noise, noise.assignments[signal], burst_start - 1) if phase % 2 == 1 else level


@device_function
def _phase_end(noise: _ScheduledNoise, phase: int) -> int:
    """Return the first sample after one phase of the schedule."""
    return noise.first_burst + phase // 2 * noise.period + phase % 2 * noise.burst_length


@device_function
def _store_sum(clean: SampleArray, j: int, added: float, singles: Float32Array, doubles: Float64Array) -> None:
    """Write clean[j] + added to `doubles` for a float64 signal, or else to `singles`, with NaN for a missing sample."""
    if clean.itemsize == 8:
        doubles[j] = clean[j] + added
    else:
        is_missing = clean.itemsize == 2 and clean[j] == MISSING_INT16
        singles[j] = np.float32(math.nan) if is_missing else np.float32(clean[j]) + np.float32(added)


@device_function
def _samples_until_change(noise: _ScheduledNoise, assignment: NoiseAssignment, sample: int) -> int:
    """Return the number of samples from `sample` until the noise reverses direction or is switched on or off."""
    until_turn = noise.channel_length - (int(assignment.skip) + sample) % noise.channel_length
    return min(until_turn, _phase_end(noise, _phase_at(noise, sample)) - sample) if noise.period > 0 else until_turn


@kernel
def _mix(
    chunk: int, clean_buffer: SampleArray, plan: _MixPlan, noise: _ScheduledNoise, scale: float, out: _MixOutput
) -> None:
    """Add noise to one chunk of a segment, in runs over which the noise keeps its direction and its phase."""
    segment = list_containing(plan.chunk_offsets, chunk)
    signal, position = plan.signal[segment], (chunk - plan.chunk_offsets[segment]) * _CHUNK_SAMPLES
    assignment = noise.assignments[signal]
    stop = min(plan.offsets[segment + 1] - plan.offsets[segment], position + _CHUNK_SAMPLES)
    while position < stop:
        target, sample = plan.offsets[segment] + position, plan.start[segment] + position
        clean, gain = clean_buffer[plan.source[segment] + position :], scale * assignment.gain
        singles, doubles = out.singles[min(target, out.singles.size) :], out.doubles[min(target, out.doubles.size) :]
        count = min(stop - position, _samples_until_change(noise, assignment, sample))
        first = _noise_index(noise, assignment, sample)
        step = _noise_index(noise, assignment, sample + 1) - first
        if noise.period > 0:
            phase = _phase_at(noise, sample)
            offset, is_on = _phase_offset(noise, signal, phase), float(phase % 2)
            for j in block_range(count):
                _store_sum(clean, j, gain * (offset + is_on * noise.data[first + step * j]), singles, doubles)
        elif step > 0:  # the usual case, in a form that vectorises
            for j in block_range(count):
                _store_sum(clean, j, np.float64(np.float32(gain) * noise.data[first + j]), singles, doubles)
        else:
            for j in block_range(count):
                _store_sum(clean, j, np.float64(np.float32(gain) * noise.data[first - j]), singles, doubles)
        position += count


def is_too_short_for_bursts(length: int, fs: float) -> bool:
    """Return whether a signal of `length` samples ends before the `nst` schedule's first burst."""
    return length <= round(_FIRST_BURST_S * fs)


class NoiseSetup:
    """Pair clean signals with one noise on the backend, ready to be mixed at any SNR.

    `data` holds the noise's channels end to end, and there is one assignment for each signal. The noise plays
    throughout, or `in_bursts`: from 5:00 on, for two minutes in every four.
    """

    def __init__(
        self,
        backend: Backend,
        clean: Signals,
        data: Array,
        channel_length: int,
        assignments: list[NoiseAssignment],
        in_bursts: bool,
    ) -> None:
        first_burst, burst_length, period = (
            round(seconds * clean.fs) for seconds in (_FIRST_BURST_S, _BURST_DURATION_S, _BURST_PERIOD_S)
        )
        table = put_structs(backend, assignments)
        self.clean = clean
        self.noise = _ScheduledNoise(
            data,
            channel_length,
            table,
            first_burst,
            burst_length,
            period if in_bursts else 0,
            backend.empty((0, 0), np.float64),
        )
        if in_bursts:
            self.noise = self.noise._replace(hold_levels=_compute_hold_levels(backend, self.noise, clean.lengths))


class NoisySignals(Signals):
    """Represent signals with noise added at one signal-to-noise ratio, in the clean signals' stored units."""

    def __init__(self, setup: NoiseSetup, snr_db: float) -> None:
        clean = setup.clean
        super().__init__(clean.lengths, clean.buffer_keys, clean.fs, clean.zeros)
        self._setup, self._scale = setup, 10 ** (-snr_db / 20)

    def fetch(self, backend: Backend, segments: Segments) -> tuple[Array, np.ndarray]:
        """Mix the segments into a new buffer on the backend, and return it and each segment's start in it."""
        clean, source = self._setup.clean.fetch(backend, segments)
        counts = np.zeros((2, segments.length.size + 1), np.int64)  # each segment's samples and chunks, after a zero
        counts[0, 1:], counts[1, 1:] = segments.length, (segments.length + (_CHUNK_SAMPLES - 1)) // _CHUNK_SAMPLES
        offsets, chunk_offsets = counts.cumsum(axis=1)
        plan = _MixPlan(*map(backend.put, (segments.signal, segments.start, source, offsets, chunk_offsets)))
        is_double = clean.dtype == np.float64
        singles = backend.empty(0 if is_double else int(offsets[-1]), np.float32)
        doubles = backend.empty(int(offsets[-1]) if is_double else 0, np.float64)
        launch = _mix.on(backend, int(chunk_offsets[-1]))
        launch(clean, plan, self._setup.noise, self._scale, _MixOutput(singles, doubles))
        return doubles if is_double else singles, offsets[:-1]
