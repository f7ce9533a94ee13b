"""Prepare on the host to mix noise into a signal: the length of the noise, and the signal's power for an SNR."""

import numpy as np

from gpuqrs._util.signals import LazySignal, Signal
from gpuqrs.errors import InputError
from gpuqrs.scoring.annotations import CLASS_OF_CODE, Annotations, N, Q, S
from gpuqrs.synthetic.noise import signal_power

_CALIBRATION_BEATS = 300
_MAX_NOISE_S = 3600.0
_MAX_NOISE_SAMPLES = 1 << 23


def noise_length(length: int, fs: float) -> int:
    """Return how many samples of noise to generate or read for a signal. A longer signal reuses the noise."""
    return min(length, round(_MAX_NOISE_S * fs), _MAX_NOISE_SAMPLES)


def loop_noise(noise: np.ndarray, length: int) -> Signal:
    """Extend noise lazily to `length` samples by repeating it backwards and forwards, which leaves no step."""

    def read(start: int, stop: int) -> np.ndarray:
        """Return the samples from `start` to `stop` of the extended noise."""
        if stop <= noise.size:
            return noise[start:stop]
        index = np.arange(start, stop) % (2 * noise.size)
        return noise[np.minimum(index, 2 * noise.size - 1 - index)]

    return LazySignal(length, read)


def calibrated_power(clean: Signal, reference: Annotations, fs: float) -> float:
    """Return a signal's power as WFDB's `nst` measures it, on the first 300 beats that are not ventricular or fused.

    Raise `InputError` if there is no such beat, or if the signal is flat at them.
    """
    annotations = reference.at_rate(fs)
    beat_class = CLASS_OF_CODE[annotations.code]
    is_usable = ((beat_class == N) | (beat_class == S) | (beat_class == Q)) & (annotations.sample < len(clean))
    if not is_usable.any():
        raise InputError("no SNR can be set, since none of its reference beats is normal")
    power = signal_power(clean, fs, annotations.sample[is_usable][:_CALIBRATION_BEATS])
    if not power:
        raise InputError("no SNR can be set, since the signal at its beats is flat")
    return power
