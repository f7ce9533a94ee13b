"""Generate signals with no QRS complex, of the kinds that are recorded beside an ECG or in its place."""

import numpy as np

from gpuqrs.synthetic import noise
from training.example import Example, log_uniform
from training.recording import draw_noise


def _draw_cycle_times(duration_s: float, period_s: float, rng: np.random.Generator) -> np.ndarray:
    """Draw the times of cycles that recur about every `period_s`, enough of them to cover `duration_s`."""
    jitter = rng.choice([0.02, 0.05, 0.2])
    return np.cumsum(period_s * np.exp(jitter * rng.standard_normal(int(1.3 * duration_s / period_s) + 2)))


def _make_pulse_wave(example: Example, rng: np.random.Generator) -> None:
    """Add a blood pressure wave or photoplethysmogram: a rise of about 0.1 s, a notch, and a slow fall."""
    period_s, lags = log_uniform(rng, 0.38, 1.5), np.arange(0, 2.5, 0.004)
    rise_s, order = rng.uniform(0.09, 0.24) * min(period_s / 0.7, 1) ** 0.5, rng.uniform(2, 6)
    wave = (lags / rise_s * np.exp(1 - lags / rise_s)) ** order
    for _ in range(2):
        echo_s, width_s = rise_s + rng.uniform(0.1, 0.32), rng.uniform(0.03, 0.09)
        wave += rng.uniform(0, 0.4) * np.exp(-0.5 * ((lags - echo_s) / width_s) ** 2)
    wave += rng.uniform(0, 0.8) * (1 - np.exp(-((lags / rise_s) ** 3))) * np.exp(-lags / rng.uniform(0.2, 0.5))
    times = _draw_cycle_times(example.duration_s, period_s, rng)
    example.add_wave(times, lags, wave, np.exp(rng.uniform(0.02, 0.3) * rng.standard_normal(times.size)))


def _make_oscillation(example: Example, rng: np.random.Generator) -> None:
    """Replace the signal with narrow-band noise at the frequency of breathing or of an EEG rhythm."""
    frequency_hz = log_uniform(rng, 0.15, 1.2) if rng.random() < 0.5 else log_uniform(rng, 6, 25)
    bandwidth_hz, white = frequency_hz * log_uniform(rng, 0.02, 0.5), rng.standard_normal(example.signal.size)
    waves = noise.apply_response(white, example.fs, lambda f: 1 / (1 + ((f - frequency_hz) / bandwidth_hz) ** 2))
    example.signal = 0.3 * waves / waves.std()


def _make_p_waves(example: Example, rng: np.random.Generator) -> None:
    """Replace the signal with P waves that no QRS complex follows, in white noise."""
    times, width_s = _draw_cycle_times(example.duration_s, log_uniform(rng, 0.45, 1.3), rng), rng.uniform(0.019, 0.032)
    example.signal = example.gaussians(times, width_s) + example.gaussians(
        times + 1.6 * width_s, width_s, rng.uniform(-0.5, 0.5)
    )
    example.signal += log_uniform(rng, 0.005, 0.1) * rng.standard_normal(example.signal.size)


def draw_example(duration_s: float, recorded_noise: list[np.ndarray], rng: np.random.Generator) -> Example:
    """Draw an example with no beats: a pulse wave, an oscillation, lone P waves or noise.

    It is then either quantised or given faint white noise.
    """
    fs, chance = float(rng.choice([100, 125, 250, 360, 500])), rng.random()
    example = Example(np.zeros(round(duration_s * fs)), fs, np.empty(0), np.empty(0, np.uint8))
    if chance < 0.3:
        _make_pulse_wave(example, rng)
    elif chance < 0.42:
        _make_oscillation(example, rng)
    elif chance < 0.55:
        _make_p_waves(example, rng)
    else:
        exponent, white = rng.choice([0, 0, 0.5, 1]), rng.standard_normal(example.signal.size)
        coloured = noise.apply_response(white, fs, lambda f: (f + 0.1) ** -exponent)
        example.signal = coloured if chance < 0.8 else draw_noise(white.size, fs, recorded_noise, rng)
        example.signal /= example.signal.std()
    noise_floor = log_uniform(rng, 1e-4, 0.03)
    if rng.random() < 0.5:
        example.signal = np.rint(example.signal / noise_floor) * noise_floor
    else:
        example.signal += noise_floor * rng.standard_normal(example.signal.size)
    return example
