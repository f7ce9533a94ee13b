"""Noise models, and the signal-to-noise ratio as the MIT-BIH Noise Stress Test database defines it."""

from collections.abc import Callable

import numpy as np

from gpuqrs._util.signals import PIECE, Signal
from gpuqrs.backends.base import MISSING_INT16
from gpuqrs.errors import InputError

Model = Callable[[int, float, np.random.Generator], np.ndarray]
Response = Callable[[np.ndarray], np.ndarray]  # of frequencies in hertz
KNEE, JOLTS = 6.0, 2.0  # of electrode motion: in hertz, and how many a second
_QRS_HALF_WINDOW = 0.05
_TRIM = 0.05


def shaped(x: np.ndarray, fs: float, response: Response) -> np.ndarray:
    """`x` through a filter given as a function of frequency."""
    from scipy import fft

    size = fft.next_fast_len(max(x.size, 2), real=True)
    return fft.irfft(fft.rfft(x, size) * response(fft.rfftfreq(size, 1 / fs)), size)[: x.size]


def swell(length: int, fs: float, seconds: float, depth: float, rng: np.random.Generator) -> np.ndarray:
    """A log-normal gain that changes about every `seconds`."""
    knots = np.exp(depth * rng.standard_normal(int(length / fs / seconds) + 2))
    return np.interp(np.arange(length) / (fs * seconds), np.arange(knots.size), knots)


def muscle_response(f: np.ndarray) -> np.ndarray:
    return f / np.hypot(f, 20) / np.hypot(1, (f / 150) ** 2)


def baseline_response(f: np.ndarray) -> np.ndarray:
    return f / np.hypot(f, 0.05) / (1 + (f / 0.5) ** 2)


def swing_response(f: np.ndarray, corner: float, knee: float) -> np.ndarray:
    return 1 / (1 + 1j * f / corner) / (1 + (f / knee) ** 2)


def draw_jolt_response(corner: float, knee: float, rng: np.random.Generator) -> Response:
    edge, decay, damping = knee * rng.uniform(0.5, 2), corner * rng.uniform(0.5, 4), rng.uniform(0.4, 1)
    return lambda f: 1 / (1 + 1j * f / decay) / (1 + 2j * damping * f / edge - (f / edge) ** 2) / (1 + 0.5j * f / edge)


def white(length: int, fs: float, rng: np.random.Generator) -> np.ndarray:
    """White Gaussian noise."""
    return rng.standard_normal(length)


def mains(length: int, fs: float, rng: np.random.Generator, frequency: float = 50.0) -> np.ndarray:
    """A 50 Hz sine at a random phase."""
    return np.sin(2 * np.pi * (frequency * np.arange(length) / fs + rng.random()))


def mains60(length: int, fs: float, rng: np.random.Generator) -> np.ndarray:
    """A 60 Hz sine at a random phase."""
    return mains(length, fs, rng, 60.0)


def muscle(length: int, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Bursts of Gaussian noise, mostly between 20 and 150 Hz."""
    band = shaped(rng.standard_normal(length), fs, muscle_response)
    return band * swell(length, fs, 1.0, 0.5, rng)


def baseline(length: int, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Baseline wander, mostly below 0.5 Hz."""
    return shaped(rng.standard_normal(length), fs, baseline_response)


def motion(length: int, fs: float, rng: np.random.Generator, knee: float = KNEE, jolts: float = JOLTS) -> np.ndarray:
    """Electrode motion: slow swings, and steps and bumps, some as brief as a QRS."""
    corner = rng.uniform(0.3, 2)
    total = shaped(rng.standard_normal(length), fs, lambda f: swing_response(f, corner, knee))
    total *= rng.uniform(0.3, 1) / (total.std() + 1e-30)
    for _ in range(3):
        response, events = draw_jolt_response(corner, knee, rng), np.zeros(length)
        count = rng.poisson(jolts * length / fs / 3) + 1
        events[rng.integers(length, size=count)] = rng.laplace(size=count)
        part = shaped(events, fs, response)
        total += part * rng.uniform(0.2, 1) / (part.std() + 1e-30)
    return (total - total.mean()) * swell(length, fs, rng.uniform(0.5, 3), 0.4, rng)


MODELS: dict[str, Model] = {
    "white": white,
    "mains": mains,
    "mains60": mains60,
    "muscle": muscle,
    "baseline": baseline,
    "motion": motion,
}


def trimmed_mean(values: np.ndarray) -> float:
    values = np.sort(values[np.isfinite(values)])
    cut = int(_TRIM * values.size)
    return float(values[cut : values.size - cut].mean()) if values.size else 0.0


def signal_power(signal: Signal, fs: float, beats: np.ndarray) -> float:
    """The squared peak-to-peak QRS amplitude over 8."""
    half = round(_QRS_HALF_WINDOW * fs)
    places = np.clip(beats[:, None] + np.arange(-half, half + 1), 0, len(signal) - 1)
    if places.max(initial=0) < PIECE:
        windows = signal[: places.max(initial=0) + 1][places]
    else:
        windows = np.array([signal[own[0] : own[-1] + 1][own - own[0]] for own in places])
    highest, lowest = windows.max(axis=1).astype(float), windows.min(axis=1)
    is_whole = (lowest != MISSING_INT16) | (windows.dtype != np.int16)
    return trimmed_mean((highest - lowest)[is_whole]) ** 2 / 8


def noise_power(noise: np.ndarray, fs: float) -> float:
    """The squared RMS of one-second stretches, each about its own mean."""
    second = min(round(fs), noise.size)
    return trimmed_mean(noise[: noise.size // second * second].reshape(-1, second).std(axis=1)) ** 2


def gain_for(signal: Signal, noise: np.ndarray, fs: float, beats: np.ndarray, snr_db: float) -> float:
    """What to multiply `noise` by for this signal-to-noise ratio."""
    above, below = signal_power(signal, fs, beats), noise_power(noise, fs)
    if not above or not below:
        raise InputError(f"no SNR can be set, since the {'noise' if above else 'signal at its beats'} is flat")
    return float(np.sqrt(above / below / 10 ** (snr_db / 10)))
