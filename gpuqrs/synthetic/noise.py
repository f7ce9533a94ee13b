"""Generate noise in NumPy, and measure signal-to-noise ratios as the MIT-BIH Noise Stress Test database does."""

from collections.abc import Callable

import numpy as np

from gpuqrs._util.signals import PIECE_SAMPLES, Signal
from gpuqrs.backends.base import MISSING_INT16
from gpuqrs.errors import InputError

Model = Callable[[int, float, np.random.Generator], np.ndarray]  # takes the length in samples, fs and a generator
Response = Callable[[np.ndarray], np.ndarray]  # a filter's gain, real or complex, at frequencies in hertz
MOTION_KNEE_HZ = 6.0  # above this the spectrum of electrode motion falls steeply
MOTION_TRANSIENTS_PER_S = 2.0  # the mean rate of steps and bumps in electrode motion
_QRS_HALF_WINDOW_S = 0.05
_TRIM_FRACTION = 0.05  # of the values at each end, which a trimmed mean leaves out


def apply_response(x: np.ndarray, fs: float, response: Response) -> np.ndarray:
    """Filter `x` by multiplying its spectrum by a frequency response. The convolution is circular."""
    from scipy import fft

    size = fft.next_fast_len(max(x.size, 2), real=True)
    return fft.irfft(fft.rfft(x, size) * response(fft.rfftfreq(size, 1 / fs)), size)[: x.size]


def random_envelope(length: int, fs: float, interval_s: float, depth: float, rng: np.random.Generator) -> np.ndarray:
    """Draw a slowly varying log-normal gain for each of `length` samples.

    It is interpolated between independent values `interval_s` apart, whose logarithms have a standard deviation of
    `depth`.
    """
    knots = np.exp(depth * rng.standard_normal(int(length / fs / interval_s) + 2))
    return np.interp(np.arange(length) / (fs * interval_s), np.arange(knots.size), knots)


def muscle_response(f: np.ndarray) -> np.ndarray:
    """Return the gain of muscle noise at the frequencies `f`: a band-pass from 20 to 150 Hz."""
    return f / np.hypot(f, 20) / np.hypot(1, (f / 150) ** 2)


def baseline_response(f: np.ndarray) -> np.ndarray:
    """Return the gain of baseline wander at the frequencies `f`: a band-pass from 0.05 to 0.5 Hz."""
    return f / np.hypot(f, 0.05) / (1 + (f / 0.5) ** 2)


def drift_response(f: np.ndarray, corner_hz: float, knee_hz: float) -> np.ndarray:
    """Return the gain of slow electrode drift at the frequencies `f`.

    It is a first-order low-pass at `corner_hz`, which steepens to third order above `knee_hz`.
    """
    return 1 / (1 + 1j * f / corner_hz) / (1 + (f / knee_hz) ** 2)


def draw_transient_response(corner_hz: float, knee_hz: float, rng: np.random.Generator) -> Response:
    """Draw the frequency response that turns an impulse into an electrode transient: a fast edge and a slow decay."""
    edge_hz, decay_hz, damping = knee_hz * rng.uniform(0.5, 2), corner_hz * rng.uniform(0.5, 4), rng.uniform(0.4, 1)
    return lambda f: (
        1 / (1 + 1j * f / decay_hz) / (1 + 2j * damping * f / edge_hz - (f / edge_hz) ** 2) / (1 + 0.5j * f / edge_hz)
    )


def white(length: int, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Generate white Gaussian noise."""
    return rng.standard_normal(length)


def mains(length: int, fs: float, rng: np.random.Generator, frequency_hz: float = 50.0) -> np.ndarray:
    """Generate mains hum: a 50 Hz sine at a random phase."""
    return np.sin(2 * np.pi * (frequency_hz * np.arange(length) / fs + rng.random()))


def mains60(length: int, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Generate mains hum: a 60 Hz sine at a random phase."""
    return mains(length, fs, rng, 60.0)


def muscle(length: int, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Generate muscle noise: Gaussian bursts, mostly between 20 and 150 Hz."""
    band = apply_response(rng.standard_normal(length), fs, muscle_response)
    return band * random_envelope(length, fs, 1.0, 0.5, rng)


def baseline(length: int, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Generate baseline wander, mostly below 0.5 Hz."""
    return apply_response(rng.standard_normal(length), fs, baseline_response)


def motion(
    length: int,
    fs: float,
    rng: np.random.Generator,
    knee_hz: float = MOTION_KNEE_HZ,
    transients_per_s: float = MOTION_TRANSIENTS_PER_S,
) -> np.ndarray:
    """Generate electrode motion: slow drift, and steps and bumps, some as brief as a QRS."""
    corner_hz = rng.uniform(0.3, 2)
    total = apply_response(rng.standard_normal(length), fs, lambda f: drift_response(f, corner_hz, knee_hz))
    total *= rng.uniform(0.3, 1) / (total.std() + 1e-30)
    for _ in range(3):
        response, impulses = draw_transient_response(corner_hz, knee_hz, rng), np.zeros(length)
        count = rng.poisson(transients_per_s * length / fs / 3) + 1
        impulses[rng.integers(length, size=count)] = rng.laplace(size=count)
        transients = apply_response(impulses, fs, response)
        total += transients * rng.uniform(0.2, 1) / (transients.std() + 1e-30)
    return (total - total.mean()) * random_envelope(length, fs, rng.uniform(0.5, 3), 0.4, rng)


# `gpuqrs list` prints the first line of each function's docstring.
MODELS: dict[str, Model] = {
    "white": white,
    "mains": mains,
    "mains60": mains60,
    "muscle": muscle,
    "baseline": baseline,
    "motion": motion,
}


def trimmed_mean(values: np.ndarray) -> float:
    """Return the mean of the finite values without the lowest and highest 5%, or 0 if none is finite."""
    values = np.sort(values[np.isfinite(values)])
    cut = int(_TRIM_FRACTION * values.size)
    return float(values[cut : values.size - cut].mean()) if values.size else 0.0


def signal_power(signal: Signal, fs: float, beats: np.ndarray) -> float:
    """Return a signal's power for an SNR: the square of its trimmed mean peak-to-peak QRS amplitude, divided by 8.

    `beats` holds sample indices. Beats that have a missing sample nearby are left out.
    """
    half_window = round(_QRS_HALF_WINDOW_S * fs)
    indices = np.clip(beats[:, None] + np.arange(-half_window, half_window + 1), 0, len(signal) - 1)
    if indices.max(initial=0) < PIECE_SAMPLES:
        windows = signal[: indices.max(initial=0) + 1][indices]
    else:
        windows = np.array([signal[window[0] : window[-1] + 1][window - window[0]] for window in indices])
    highest, lowest = windows.max(axis=1).astype(float), windows.min(axis=1)
    is_complete = (lowest != MISSING_INT16) | (windows.dtype != np.int16)
    return trimmed_mean((highest - lowest)[is_complete]) ** 2 / 8


def noise_power(noise: np.ndarray, fs: float) -> float:
    """Return a noise's power for an SNR: the squared trimmed mean of the standard deviation in each second."""
    samples_per_second = min(round(fs), noise.size)
    return (
        trimmed_mean(
            noise[: noise.size // samples_per_second * samples_per_second].reshape(-1, samples_per_second).std(axis=1)
        )
        ** 2
    )


def gain_for_snr(signal: Signal, noise: np.ndarray, fs: float, beats: np.ndarray, snr_db: float) -> float:
    """Return the factor by which to multiply `noise` so that adding it to `signal` gives this SNR in decibels."""
    qrs_power, unscaled_power = signal_power(signal, fs, beats), noise_power(noise, fs)
    if not qrs_power or not unscaled_power:
        raise InputError(f"no SNR can be set, since the {'noise' if qrs_power else 'signal at its beats'} is flat")
    return float(np.sqrt(qrs_power / unscaled_power / 10 ** (snr_db / 10)))
