"""Adding noise to a signal of any length, at an SNR as the WFDB program `nst` sets it."""

import numpy as np

from gpuqrs._signals import Lazy, Signal
from gpuqrs.errors import InputError
from gpuqrs.scoring.annotations import CLASS_OF_CODE, Annotations, N, Q, S
from gpuqrs.synthetic.noise import gain_for

_CALIBRATION_BEATS, _CALIBRATION_SECONDS = 300, 300
_FIRST_NOISE, _NOISY, _PERIOD = 300.0, 120.0, 240.0  # seconds, in the `nst` schedule
_LONGEST_NOISE, _MOST_NOISE_SAMPLES = 3600.0, 1 << 23


def noise_length(length: int, fs: float) -> int:
    """How much noise is made or read for a signal. A longer signal hears it again."""
    return min(length, round(_LONGEST_NOISE * fs), _MOST_NOISE_SAMPLES)


def looped(noise: np.ndarray, first: int, length: int) -> Signal:
    """From sample `first` on. Noise that is too short is played back and forth, which leaves no step."""

    def play(start: int, stop: int) -> np.ndarray:
        if first + stop <= noise.size:
            return noise[first + start : first + stop]
        place = np.arange(first + start, first + stop) % (2 * noise.size)
        return noise[np.minimum(place, 2 * noise.size - 1 - place)]

    return Lazy(length, play)


def on_nst_schedule(noise: Signal, fs: float) -> Signal:
    """Audible from 5:00 on, for two minutes in every four. In between it holds its level, so there is no step."""
    starts = np.rint(np.arange(_FIRST_NOISE, len(noise) / fs, _PERIOD) * fs).astype(np.int64)
    if not starts.size:
        raise InputError("it ends before 5:00, when the nst schedule begins to add noise")
    stops = np.minimum(starts + round(_NOISY * fs), len(noise))
    before, last = (np.array([noise[at - 1 : at][0] for at in ends]) for ends in (starts, stops))
    held = np.append(0, np.cumsum(last - before))  # the level in the quiet before each burst, and after the last

    def play(start: int, stop: int) -> np.ndarray:
        sample = np.arange(start, stop)
        ended = np.searchsorted(stops, sample, "right")
        burst = np.minimum(ended, starts.size - 1)
        audible = (sample >= starts[burst]) & (sample < stops[burst])
        return held[ended] + audible * (noise[start:stop] - before[burst])

    return Lazy(len(noise), play)


def gain_at_0_db(clean: Signal, reference: Annotations, noise: np.ndarray, fs: float) -> float:
    """From the signal's first 300 beats that are not ventricular or fused, and the noise's first 300 seconds."""
    marks = reference.at_rate(fs)
    normal = np.isin(CLASS_OF_CODE[marks.code], (N, S, Q)) & (marks.sample < len(clean))
    if not normal.any():
        raise InputError("no SNR can be set, since none of its reference beats is normal")
    beats = marks.sample[normal][:_CALIBRATION_BEATS]
    return gain_for(clean, noise[: _CALIBRATION_SECONDS * round(fs)], fs, beats, 0)
