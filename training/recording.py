"""Simulate what electrodes, amplifiers and converters do to an example."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import resample_poly

from gpuqrs.synthetic import noise
from training.example import Example, log_uniform


def _tremor(length: int, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Generate the tremor of hands or of a nearby machine: a few cycles a second, with harmonics."""
    frequency_hz = log_uniform(rng, 2.5, 14) * noise.random_envelope(length, fs, 1, log_uniform(rng, 0.005, 0.15), rng)
    phase = 2 * np.pi * np.cumsum(frequency_hz) / fs
    harmonics = sum(rng.uniform(0, 0.9) / k * np.sin(k * phase + rng.uniform(0, 2 * np.pi)) for k in (2, 3, 4))
    waves = (np.sin(phase) + harmonics) * noise.random_envelope(length, fs, 1, rng.uniform(0.05, 0.5), rng)
    return waves + log_uniform(rng, 0.02, 0.3) * rng.standard_normal(length)


def draw_noise(length: int, fs: float, recorded_noise: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Draw `length` samples of one kind of noise, at an arbitrary level.

    It is tremor, electrode motion, a recording played at a random speed, or white, muscle or mains noise.
    `recorded_noise` holds channels at 360 Hz, of which the first two are baseline wander.
    """
    chance = rng.random()
    if chance < 0.05:
        return _tremor(length, fs, rng)
    if chance < 0.45:
        return noise.motion(length, fs, rng, log_uniform(rng, 2.5, 16), log_uniform(rng, 0.3, 8))
    if chance < 0.8:  # recorded noise; played fast, baseline wander resembles electrode motion
        channel = int(rng.integers(len(recorded_noise)))
        speed = log_uniform(rng, 1, 12) if channel < 2 else log_uniform(rng, 0.3, 1.5)
        positions = (rng.uniform(0, recorded_noise[channel].size) + np.arange(length) * speed * 360 / fs) % (
            recorded_noise[channel].size - 1
        )
        index = positions.astype(int)
        return recorded_noise[channel][index] + (positions - index) * (
            recorded_noise[channel][index + 1] - recorded_noise[channel][index]
        )
    return noise.MODELS[str(rng.choice(["white", "white", "muscle", "muscle", "mains", "mains60"]))](length, fs, rng)


def _qrs_band(f: np.ndarray) -> np.ndarray:
    """Return the gain at the frequencies `f` of a difference of Gaussians that passes the QRS band."""
    return np.exp(-0.5 * (2 * np.pi * 0.006 * f) ** 2) - np.exp(-0.5 * (2 * np.pi * 0.02 * f) ** 2)


def add_noise(example: Example, recorded_noise: list[np.ndarray], rng: np.random.Generator) -> None:
    """Add up to two kinds of noise at random SNRs, often in bursts, and sometimes lone impulses or steps."""
    length, fs, amplitude = example.signal.size, example.fs, example.qrs_amplitude
    for _ in range(rng.choice([0, 1, 2], p=[0.35, 0.45, 0.2])):
        added = draw_noise(length, fs, recorded_noise, rng)
        added = added * amplitude / np.sqrt(8 * noise.noise_power(added, fs) + 1e-12)
        # Noise is capped by its power in the QRS band: beyond that nothing can be learnt from it.
        band = noise.apply_response(
            np.diff(added, prepend=added[0]), fs, lambda f: _qrs_band(f) * fs / (6.28 * f + 1e-3)
        )
        added *= min(10 ** (-rng.uniform(-12, 14) / 20), amplitude * rng.uniform(0.05, 0.2) / band.std())
        if rng.random() < 0.7:
            is_on = noise.random_envelope(length, fs, log_uniform(rng, 1.5, 50), 1, rng) > rng.uniform(0.7, 1.6)
            added *= uniform_filter1d(uniform_filter1d(is_on.astype(float), round(0.12 * fs)), round(0.12 * fs))
        example.signal += added
        example.noisy = True
    if rng.random() < 0.12:  # lone impulses and steps
        times = rng.uniform(0, example.duration_s, 1 + rng.poisson(example.duration_s * log_uniform(rng, 0.02, 0.5)))
        pulses = example.gaussians(times, log_uniform(rng, 0.001, 0.02), amplitude * rng.laplace(0, 1.2, times.size))
        if rng.random() < 0.5:
            corner_hz = log_uniform(rng, 0.2, 3)
            pulses = noise.apply_response(pulses, fs, lambda f: 1 / (corner_hz + 1j * f)) * 10
        example.signal += pulses
        example.noisy = True


def _take_lead_off(example: Example, recorded_noise: list[np.ndarray], rng: np.random.Generator) -> None:
    """Replace a stretch with noise, usually faint, as when an electrode comes off, and drop its beats and spikes."""
    start, fs = rng.uniform(0.05, 0.8) * example.duration_s, example.fs
    stop = start + log_uniform(rng, 5, 100)
    off = slice(round(start * fs), round(stop * fs))
    count = example.signal[off].size
    if rng.random() < 0.7:
        residual = noise.MODELS[str(rng.choice(["white", "muscle", "baseline"]))](count, fs, rng)
        residual += rng.uniform(0.1, 1) * residual.std() * rng.standard_normal(count)
        relative_level = log_uniform(rng, 0.001, 0.06)
    else:
        residual, relative_level = draw_noise(count, fs, recorded_noise, rng), log_uniform(rng, 0.05, 1.5)
    example.signal[off] = (
        example.signal[off.start] + residual / (residual.std() + 1e-9) * example.qrs_amplitude * relative_level
    )
    example.keep_beats((example.beats < start) | (example.beats > stop))
    example.spikes, example.has_valid_classes = (
        example.spikes[(example.spikes < start) | (example.spikes > stop)],
        False,
    )


def change_recording(example: Example, recorded_noise: list[np.ndarray], rng: np.random.Generator) -> None:
    """Centre the signal, and apply random faults and limits of the recorder.

    These are changes of gain, a lead that comes off, saturation, a narrow bandwidth and a low sampling rate. It works
    in place, and may drop beats and change `example.fs`.
    """
    length, fs, chance = example.signal.size, example.fs, rng.random()
    example.signal -= np.median(example.signal)
    if chance < 0.06:  # the gain switches between two values
        example.signal *= np.where(noise.random_envelope(length, fs, 20, 1, rng) > 1, log_uniform(rng, 0.07, 14), 1)
    elif chance < 0.2:  # the gain drifts
        example.signal *= noise.random_envelope(length, fs, log_uniform(rng, 1, 10), 0.35, rng)
    elif chance < 0.26:
        _take_lead_off(example, recorded_noise, rng)
    elif chance < 0.29:  # the amplifier saturates
        example.signal = np.clip(example.signal, *example.qrs_amplitude * rng.uniform(0.3, 1.2, 2) * (-1, 1))
    if rng.random() < 0.15:  # a band-pass filter
        low_hz, high_hz = log_uniform(rng, 0.3, 5), log_uniform(rng, 15, 60)
        example.signal = noise.apply_response(
            example.signal, fs, lambda f: 1j * f / (low_hz + 1j * f) / (1 + (f / high_hz) ** 4)
        )
    if rng.random() < 0.08:  # a low sampling rate
        down = round(fs / rng.uniform(48, 100) * 4)
        example.signal, example.fs = resample_poly(example.signal, 4, down, padtype="edge"), fs * 4 / down
