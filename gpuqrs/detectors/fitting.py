"""Recognise by their content the recordings that a detector was fitted on.

A *fingerprint* is a hash of one second's pattern of rises and falls. That pattern survives renaming, another file
format, another gain or offset, and cutting; it does not survive filtering, resampling or added noise.
"""

import functools
import io
import threading
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import MISSING_INT16, Backend
from gpuqrs.engine.signals import Segments, Signals
from gpuqrs.kernels import (
    BoolMatrix,
    Float64Array,
    Int64Array,
    SampleArray,
    UInt64,
    UInt64Array,
    device_function,
    kernel,
)

SEARCH_WINDOW_S = 30.0  # fingerprints are sought in this many seconds at the start of a signal
_STRIDE_S = 8  # between fingerprints, so that any ten seconds hold a whole one
_MIN_DIRECTION_CHANGES = 8  # a second with fewer may occur in any recording
_HASH_BASE = np.uint64(0x9E3779B97F4A7C15)
_BUCKET_BITS = 15  # the top bits of a hash that choose its bucket
_FIRST_BLOOM_SHIFT, _SECOND_BLOOM_SHIFT = 36, 42  # six bits from each of these choose a bit of the bucket's filter
_GPU_THREADS_PER_SECOND = 5  # each first hashes a whole window, so a CPU does better with one for each signal


def _step_directions(values: np.ndarray) -> np.ndarray:
    """Encode each step between samples as 1 for a rise, 2 for a fall, and 0 for no change."""
    before, after = values[:-1], values[1:]
    return (after > before) + np.uint8(2) * (after < before)


def _window_hashes(directions: np.ndarray, window_samples: int) -> np.ndarray:
    """Return a polynomial hash, modulo 2⁶⁴, of each run of `window_samples` steps from the second step on."""
    runs = np.lib.stride_tricks.sliding_window_view(directions[1:].astype(np.uint64), window_samples)
    return runs @ np.cumprod(np.full(window_samples + 1, _HASH_BASE))[1:]


def compute_fingerprints(values: np.ndarray, fs: float) -> list[int]:
    """Compute a signal's fingerprints, one every eight seconds, skipping any second that is flat or periodic."""
    window_samples, fingerprints = round(fs), []
    for start in range(0, values.size - window_samples - 1, _STRIDE_S * window_samples):
        directions = _step_directions(values[start : start + 2 * window_samples])
        hashes = _window_hashes(directions, window_samples)
        direction_changes = np.count_nonzero(np.diff(directions[1 : window_samples + 1]))
        if direction_changes >= _MIN_DIRECTION_CHANGES and hashes[0] not in hashes[1:]:
            fingerprints.append(int(hashes[0]))
    return fingerprints


class _FingerprintTable(NamedTuple):
    """Hold sorted fingerprints on the backend, indexed for quick look-up.

    Those whose top bits are k lie at bucket_offsets[k]:bucket_offsets[k + 1]. Each of them sets two bits in
    `bloom_filters[k]`, which so rules out nearly all other hashes with one read.
    """

    hashes: UInt64Array
    bucket_offsets: Int64Array
    bloom_filters: UInt64Array


class _SearchedSignals(NamedTuple):
    """Hold the samples to search: signal k is `lengths[k]` of `data` from `starts[k]`, with its gain's sign."""

    data: SampleArray
    starts: Int64Array
    lengths: Int64Array
    polarities: Float64Array


@device_function
def _step_direction(values: SampleArray, i: int, polarity: float) -> UInt64:
    """Encode the step from sample i to i + 1 as 1 for a rise, 2 for a fall, and 0 for none or a missing sample."""
    before, after = values[i], values[i + 1]
    rise_code, fall_code = (polarity > 0) + 2 * (polarity < 0), 2 * (polarity > 0) + (polarity < 0)
    is_recorded = values.itemsize != 2 or min(before, after) != MISSING_INT16
    return np.uint64(is_recorded * ((after > before) * rise_code + (after < before) * fall_code))


@device_function
def _is_in_table(table: _FingerprintTable, fingerprint: UInt64) -> bool:
    """Return whether a fingerprint is in the table."""
    bucket, is_found = np.int64(fingerprint >> np.uint64(64 - _BUCKET_BITS)), False
    bloom_filter, mask = table.bloom_filters[bucket], np.uint64(63)
    first_bit = bloom_filter >> (fingerprint >> np.uint64(_FIRST_BLOOM_SHIFT) & mask)
    second_bit = bloom_filter >> (fingerprint >> np.uint64(_SECOND_BLOOM_SHIFT) & mask)
    if first_bit & second_bit & np.uint64(1):
        for k in range(table.bucket_offsets[bucket], table.bucket_offsets[bucket + 1]):
            is_found = is_found or table.hashes[k] == fingerprint
    return is_found


@kernel
def _find_fingerprint(
    thread: int,
    signals: _SearchedSignals,
    windows_per_thread: int,
    window_samples: int,
    leaving_weight: UInt64,
    table: _FingerprintTable,
    is_found: BoolMatrix,
) -> None:
    """Flag one segment of a signal's windows, in a table of (signals, segments), if any has a known hash.

    The hash is that of `_window_hashes`, rolled from the segment's last window back to its first. `leaving_weight` is
    the hash's base to the power of `window_samples`.
    """
    signal, segment = thread // is_found[0].size, thread % is_found[0].size
    values = signals.data[signals.starts[signal] : signals.starts[signal] + signals.lengths[signal]]
    first, polarity = 1 + segment * windows_per_thread, signals.polarities[signal]
    last = min(first + windows_per_thread, values.size - window_samples) - 1
    is_found[signal, segment] = False
    if last < first:
        return
    rolling_hash = np.uint64(0)
    for i in range(last + window_samples - 1, last - 1, -1):
        rolling_hash = rolling_hash * _HASH_BASE + _step_direction(values, i, polarity)
    for i in range(last - 1, first - 2, -1):
        if _is_in_table(table, rolling_hash * _HASH_BASE * _HASH_BASE):
            is_found[signal, segment] = True
            return
        leaving = _step_direction(values, i + window_samples, polarity) * leaving_weight
        rolling_hash = rolling_hash * _HASH_BASE + (_step_direction(values, i, polarity) - leaving)


class Fingerprints:
    """Hold the fingerprints of some recordings, and recognise signals that come from them.

    If the recordings' sampling `rates` are given, signals at any other rate are not even read.
    """

    def __init__(self, hashes: Sequence[int], rates: Sequence[float] = ()) -> None:
        self.hashes, self.rates = np.sort(np.asarray(hashes, np.uint64)), list(rates)
        buckets = (self.hashes >> (64 - _BUCKET_BITS)).astype(np.int64)
        bucket_offsets = np.searchsorted(buckets, np.arange((1 << _BUCKET_BITS) + 1))
        bloom_filters = np.zeros(1 << _BUCKET_BITS, np.uint64)
        for shift in (_FIRST_BLOOM_SHIFT, _SECOND_BLOOM_SHIFT):
            np.bitwise_or.at(bloom_filters, buckets, np.uint64(1) << (self.hashes >> shift & 63))
        self._table_on = functools.cache(
            lambda backend, _thread_id: _FingerprintTable(
                *map(backend.put, (self.hashes, bucket_offsets, bloom_filters))
            )
        )

    def has_rate(self, fs: float) -> bool:
        """Return whether a signal at this sampling rate could be one of the recordings."""
        return not self.rates or round(fs) in self.rates

    def recognise(self, backend: Backend, signals: Signals, gains: np.ndarray) -> np.ndarray:
        """Return, for each signal, whether its first 30 s hold one of the fingerprints.

        Only the sign of each signal's gain matters.
        """
        is_recognised, window_samples = np.zeros(gains.size, bool), round(signals.fs)
        leaving_weight = np.uint64(pow(int(_HASH_BASE), window_samples, 2**64))
        for key in np.unique(signals.buffer_keys) if self.has_rate(signals.fs) else ():
            indices = np.flatnonzero(signals.buffer_keys == key)
            lengths = np.minimum(signals.lengths[indices], round(SEARCH_WINDOW_S * signals.fs))
            data, starts = signals.fetch(backend, Segments(indices, np.zeros_like(indices), lengths))
            searched = _SearchedSignals(data, *map(backend.put, (starts, lengths, np.sign(gains[indices]))))
            longest = int(lengths.max())
            windows_per_thread = longest + 1 if backend.shares_memory else window_samples // _GPU_THREADS_PER_SECOND
            is_found = backend.empty((indices.size, longest // windows_per_thread + 1), np.bool_)
            _find_fingerprint.on(backend, is_found.size)(
                searched,
                windows_per_thread,
                window_samples,
                leaving_weight,
                self._table_on(backend, threading.get_ident()),
                is_found,
            )
            is_recognised[indices] = backend.download([is_found])[0].any(axis=1)
        return is_recognised

    def save(self, path: Path) -> None:
        """Write the fingerprints and sampling rates to an npz file."""
        np.savez(path, marks=self.hashes, rates=self.rates)


@functools.cache
def shipped_fingerprints() -> Fingerprints:
    """Load the fingerprints of the records and noise recordings that the built-in detectors were fitted on."""
    arrays = np.load(io.BytesIO((resources.files("gpuqrs.detectors") / "data" / "fitted.npz").read_bytes()))
    return Fingerprints(arrays["marks"], arrays["rates"].tolist())


@functools.lru_cache(maxsize=8)
def _tuning_fingerprints(hashes: tuple[int, ...]) -> Fingerprints:
    """Index the fingerprints of the records that a detector was tuned on, once for all batches."""
    return Fingerprints(hashes)


def fingerprints_seen_by(is_fitted: bool, tuned_on: tuple[int, ...] | None) -> list[Fingerprints]:
    """Return the fingerprints of all the data that a detector is known to have been fitted or tuned on.

    `is_fitted` says that it has seen the built-in detectors' fitting data, and `tuned_on` holds the fingerprints of
    any records that it was tuned on besides.
    """
    return ([shipped_fingerprints()] if is_fitted else []) + ([_tuning_fingerprints(tuned_on)] if tuned_on else [])
