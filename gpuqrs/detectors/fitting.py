"""Recognise by their content the recordings that a detector was fitted on.

A *fingerprint* is a hash of one second's pattern of rises and falls. That pattern survives renaming, another file
format, another gain or offset, and cutting; it does not survive filtering, resampling or added noise.
"""

import functools
import io
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import MISSING_INT16, Backend
from gpuqrs.engine.signals import Segments, Signals
from gpuqrs.kernels import (
    BoolArray,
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
_BITMAP_BITS = 20  # the top bits of a hash that index the bitmap
_BUCKET_BITS = 14  # the top bits of a hash that choose its bucket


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

    Those whose top bits are k lie at bucket_offsets[k]:bucket_offsets[k + 1]. `bitmap` is true at the top bits of
    each fingerprint, and so rules out most other hashes with one read.
    """

    hashes: UInt64Array
    bucket_offsets: Int64Array
    bitmap: BoolArray


@device_function
def _step_direction(values: SampleArray, i: int, polarity: float) -> UInt64:
    """Encode the step from sample i to i + 1 as 1 for a rise, 2 for a fall, and 0 for none or a missing sample."""
    if values.itemsize == 2 and min(values[i], values[i + 1]) == MISSING_INT16:
        return np.uint64(0)
    before, after = polarity * values[i], polarity * values[i + 1]
    return np.uint64((after > before) + 2 * (after < before))


@device_function
def _is_in_table(table: _FingerprintTable, fingerprint: UInt64) -> bool:
    """Return whether a fingerprint is in the table."""
    if not table.bitmap[np.int64(fingerprint >> np.uint64(64 - _BITMAP_BITS))]:
        return False
    bucket, is_found = np.int64(fingerprint >> np.uint64(64 - _BUCKET_BITS)), False
    for k in range(table.bucket_offsets[bucket], table.bucket_offsets[bucket + 1]):
        is_found = is_found or table.hashes[k] == fingerprint
    return is_found


@kernel
def _find_fingerprint(
    signal: int,
    data: SampleArray,
    starts: Int64Array,
    lengths: Int64Array,
    polarities: Float64Array,
    window_samples: int,
    table: _FingerprintTable,
    is_found: BoolArray,
) -> None:
    """Flag one signal if the hash of any of its windows is in the table.

    The hash is that of `_window_hashes`, rolled from the last window back to the first.
    """
    values, rolling_hash = data[starts[signal] : starts[signal] + lengths[signal]], np.uint64(0)
    leaving_weight = _HASH_BASE * _HASH_BASE  # becomes the weight of the step that has just left the window
    for _ in range(window_samples):
        leaving_weight *= _HASH_BASE
    is_found[signal] = False
    for i in range(values.size - 2, 0, -1):
        rolling_hash = (
            rolling_hash * _HASH_BASE + _step_direction(values, i, polarities[signal]) * _HASH_BASE * _HASH_BASE
        )
        if i + window_samples < values.size - 1:
            rolling_hash -= _step_direction(values, i + window_samples, polarities[signal]) * leaving_weight
        if i + window_samples < values.size and _is_in_table(table, rolling_hash):
            is_found[signal] = True
            return


class Fingerprints:
    """Hold the fingerprints of some recordings, and recognise signals that come from them.

    If the recordings' sampling `rates` are given, signals at any other rate are not even read.
    """

    def __init__(self, hashes: Sequence[int], rates: Sequence[float] = ()) -> None:
        self.hashes, self.rates = np.sort(np.asarray(hashes, np.uint64)), list(rates)
        bitmap = np.zeros(1 << _BITMAP_BITS, bool)
        bitmap[self.hashes >> (64 - _BITMAP_BITS)] = True
        bucket_offsets = np.searchsorted(
            self.hashes >> (64 - _BUCKET_BITS), np.arange((1 << _BUCKET_BITS) + 1, dtype=np.uint64)
        )
        self._table_on = functools.cache(
            lambda backend: _FingerprintTable(*map(backend.put, (self.hashes, bucket_offsets, bitmap)))
        )

    def has_rate(self, fs: float) -> bool:
        """Return whether a signal at this sampling rate could be one of the recordings."""
        return not self.rates or round(fs) in self.rates

    def recognise(self, backend: Backend, signals: Signals, gains: np.ndarray) -> np.ndarray:
        """Return, for each signal, whether its first 30 s hold one of the fingerprints.

        Only the sign of each signal's gain matters.
        """
        is_recognised = np.zeros(gains.size, bool)
        for key in np.unique(signals.buffer_keys) if self.has_rate(signals.fs) else ():
            indices = np.flatnonzero(signals.buffer_keys == key)
            lengths = np.minimum(signals.lengths[indices], round(SEARCH_WINDOW_S * signals.fs))
            data, starts = signals.fetch(backend, Segments(indices, np.zeros_like(indices), lengths))
            starts, lengths, polarities = map(backend.put, (starts, lengths, np.sign(gains[indices])))
            is_found = backend.empty(indices.size, np.bool_)
            _find_fingerprint.on(backend, indices.size)(
                data, starts, lengths, polarities, round(signals.fs), self._table_on(backend), is_found
            )
            (is_recognised[indices],) = backend.download([is_found])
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
