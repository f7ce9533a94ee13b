"""Assign a likely cause to each false or missed beat.

The first rule that fits decides; docs/errors.md lists the rules.
"""

import numpy as np
import pyarrow as pa

from gpuqrs.analysis.beat_lists import BeatBatch
from gpuqrs.analysis.waveform_features import WaveformFeatures
from gpuqrs.results.schemas import FN, FP
from gpuqrs.scoring.annotations import QUALITY, RHYTHM, SYMBOLS

_HIGH_NOISE_LEVEL = 0.15  # from this level, noise is blamed before the ECG's own waves are
_MODERATE_NOISE_LEVEL = 0.05  # from this level, noise is blamed when nothing else fits
_EDGE_S = 0.5  # an error this close to an end of the record is due to the edge
_SETTLING_S = 2.0  # so is a miss this close to an end, if it lies beyond the outermost detection
_MISTIMED_S = 0.3  # a false and a missed beat this close together are one misplaced detection
_SAME_COMPLEX_BEFORE_S = 0.1  # how far a QRS complex extends before its reference beat
_SAME_COMPLEX_AFTER_S = 0.16  # and how far after it
_TYPICAL_PR_S = 0.16
_MAX_PR_S = 0.32
# The T wave's delay after a beat when RR is 1 s. It scales with the square root of RR.
_TYPICAL_T_DELAY_S = 0.3
_MAX_T_DELAY_S = 0.5
_SMALL_AMPLITUDE_RATIO = 0.5  # to a typical beat's amplitude
_WIDE_WIDTH_RATIO = 1.5  # to a typical beat's width
_WIDE_BEAT_CODES = [SYMBOLS.index(symbol) for symbol in "VrEF/f"]  # ventricular, fusion and paced beats
_HEART_BLOCK_RHYTHMS = ("BII", "BIII", "B2", "B3")  # rhythms in which P waves stand alone
OTHER_CAUSE = "other"
CAUSE_PHRASES = {  # how a sentence of the report names each cause
    "edge": "the record's edge",
    "lost-signal": "lost signal",
    "pacing-spike": "pacing spikes",
    "noise": "noise",
    "mistimed": "mistimed marks",
    "double-detection": "double detections",
    "t-wave": "T waves",
    "p-wave": "P waves",
    "small-beat": "small beats",
    "wide-beat": "wide beats",
    OTHER_CAUSE: "other causes",
}


def _distances_to_events(keys: np.ndarray, event_keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how long after the previous event and before the next each time lies; infinity if its list has none.

    Both arguments are from `BeatBatch.time_keys`.
    """
    padded = np.concatenate([[-np.inf], np.sort(event_keys, kind="stable"), [np.inf]])
    following = np.searchsorted(padded, keys)
    since, until = keys - padded[following - 1], padded[following] - keys
    return np.where(since.real == 0, since.imag, np.inf), np.where(until.real == 0, until.imag, np.inf)


def assign_causes(
    beats: BeatBatch, episodes: dict[str, pa.Array], bpm: np.ndarray, waveform: WaveformFeatures, time_scale: float
) -> np.ndarray:
    """Return the name of the likely cause of each error in a batch.

    The names of the `episodes`, `bpm` and `waveform` have one value for each of `beats.error_rows`. An animal's times
    are multiplied by `time_scale`, which makes them comparable with a human's.
    """
    keys, is_false = beats.time_keys(beats.error_rows, time_scale), beats.outcome[beats.error_rows] == FP
    times = keys.imag
    duration = (beats.signals["samples"].to_numpy() / beats.fs * time_scale)[beats.list_index[beats.error_rows]]
    rhythm, quality = (episodes[kind].to_numpy(zero_copy_only=False) for kind in (RHYTHM, QUALITY))
    since_beat, until_beat = _distances_to_events(keys, beats.time_keys(beats.reference_rows, time_scale))
    to_missed, to_false = (np.minimum(*_distances_to_events(keys, keys[mask])) for mask in (~is_false, is_false))
    since_detection, until_detection = _distances_to_events(keys, beats.time_keys(beats.outcome != FN, time_scale))
    is_before_first = np.isinf(since_detection) & (times < _SETTLING_S)
    is_after_last = np.isinf(until_detection) & (times > duration - _SETTLING_S)
    sqrt_rr = np.sqrt(np.nan_to_num(60 * time_scale / bpm, nan=1))
    fits_t_wave, fits_p_wave = since_beat <= _MAX_T_DELAY_S * sqrt_rr, until_beat <= _MAX_PR_S
    with np.errstate(invalid="ignore"):
        is_nearer_t_wave = np.abs(since_beat - _TYPICAL_T_DELAY_S * sqrt_rr) < np.abs(until_beat - _TYPICAL_PR_S)
    is_in_complex = (since_beat <= _SAME_COMPLEX_AFTER_S) | (until_beat <= _SAME_COMPLEX_BEFORE_S)
    has_wide_label = np.isin(beats.reference_label[beats.error_rows], _WIDE_BEAT_CODES)
    rules = {
        "edge": (np.minimum(times, duration - times) < _EDGE_S) | (~is_false & (is_before_first ^ is_after_last)),
        "lost-signal": waveform.is_lost,
        "pacing-spike": is_false & waveform.is_spike & (np.minimum(since_beat, until_beat) > _SAME_COMPLEX_BEFORE_S),
        "noise": (waveform.noise_level >= _HIGH_NOISE_LEVEL) | (quality == "unreadable"),
        "mistimed": np.where(is_false, to_missed, to_false) <= _MISTIMED_S,
        "double-detection": is_false & is_in_complex,
        "t-wave": is_false & fits_t_wave & (is_nearer_t_wave | ~fits_p_wave),
        "p-wave": is_false & (fits_p_wave | np.isin(rhythm, _HEART_BLOCK_RHYTHMS)),
        "small-beat": ~is_false & (waveform.amplitude_ratio < _SMALL_AMPLITUDE_RATIO),
        "wide-beat": ~is_false & ((waveform.width_ratio > _WIDE_WIDTH_RATIO) | has_wide_label),
    }
    is_moderately_noisy = (waveform.noise_level >= _MODERATE_NOISE_LEVEL) | (quality == "noisy")
    return np.select([*rules.values(), is_moderately_noisy], [*rules, "noise"], OTHER_CAUSE)
