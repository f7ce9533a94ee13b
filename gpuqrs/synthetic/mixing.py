"""What mixing noise into a signal needs from the host: how much noise, and the signal's size as `nst` takes it."""

import numpy as np

from gpuqrs._util.signals import Lazy, Signal
from gpuqrs.errors import InputError
from gpuqrs.scoring.annotations import CLASS_OF_CODE, Annotations, N, Q, S
from gpuqrs.synthetic.noise import signal_power

_CALIBRATION_BEATS = 300
_LONGEST_NOISE, _MOST_NOISE_SAMPLES = 3600.0, 1 << 23


def noise_length(length: int, fs: float) -> int:
    """How much noise is made or read for a signal. A longer signal hears it again."""
    return min(length, round(_LONGEST_NOISE * fs), _MOST_NOISE_SAMPLES)


def looped(noise: np.ndarray, length: int) -> Signal:
    """Noise that is too short is played back and forth, which leaves no step."""

    def play(start: int, stop: int) -> np.ndarray:
        if stop <= noise.size:
            return noise[start:stop]
        place = np.arange(start, stop) % (2 * noise.size)
        return noise[np.minimum(place, 2 * noise.size - 1 - place)]

    return Lazy(length, play)


def calibrated_power(clean: Signal, reference: Annotations, fs: float) -> float:
    """Of a signal's first 300 beats that are not ventricular or fused."""
    marks = reference.at_rate(fs)
    kind = CLASS_OF_CODE[marks.code]
    normal = ((kind == N) | (kind == S) | (kind == Q)) & (marks.sample < len(clean))
    if not normal.any():
        raise InputError("no SNR can be set, since none of its reference beats is normal")
    power = signal_power(clean, fs, marks.sample[normal][:_CALIBRATION_BEATS])
    if not power:
        raise InputError("no SNR can be set, since the signal at its beats is flat")
    return power
