"""A labelled ECG built from Gaussian waves on a generated rhythm."""

from dataclasses import dataclass

import numpy as np

from gpuqrs.scoring.annotations import CODE_OF_ASCII, Annotations

RHYTHMS = ("sinus", "ectopic", "bigeminy", "fibrillation", "block", "paced")
Waves = list[tuple[float, float, float]]  # time from the R peak (s), standard deviation (s), amplitude (mV)


@dataclass(frozen=True)
class Heart:
    """`variety` runs from textbook shapes at 0 to widely varied ones at 1."""

    bpm: float = 70.0
    rhythm: str = "ectopic"
    variety: float = 0.3


def _beat_times(heart: Heart, seconds: float, rng: np.random.Generator) -> tuple[np.ndarray, str]:
    """Labels are WFDB symbols; `x` is a P wave that was not conducted."""
    times, labels, period = [], "", 60 / heart.bpm
    time, breath = rng.uniform(0.15, 0.15 + period), rng.uniform(0.2, 0.3)
    while time < seconds - 0.15:
        label, chance = "/" if heart.rhythm == "paced" else "N", rng.random()
        rr = period * (1 + 0.05 * np.sin(2 * np.pi * breath * time) + 0.015 * rng.standard_normal())
        if heart.rhythm == "fibrillation":
            rr = period * rng.lognormal(0, 0.25)
        elif heart.rhythm == "block" and chance < 0.25:
            label = "x"
        times.append(time)
        labels += label
        ventricular = heart.rhythm == "bigeminy" or (heart.rhythm != "sinus" and chance > 0.94)
        if ventricular or (heart.rhythm == "ectopic" and chance < 0.05):
            early = max(rr * rng.uniform(0.55, 0.75), 0.27)
            times.append(time + early)
            labels += "V" if ventricular else "A"
            rr = max(2 * rr if ventricular else early + 1.1 * rr, early + 0.3)
        time += max(rr, 0.25)
    count = int(np.searchsorted(times, seconds - 0.1))
    return np.array(times[:count]), labels[:count]


def _shapes(heart: Heart, rng: np.random.Generator) -> dict[str, Waves]:
    def vary(value: float, spread: float) -> float:
        return value * float(np.exp(spread * heart.variety * rng.uniform(-1, 1)))

    def sign() -> float:
        return -1.0 if rng.random() < 0.35 * heart.variety else 1.0

    def wide(size: float) -> Waves:
        width, lobe = vary(0.028, 0.5), rng.choice([-1.0, 1.0])
        second = (lobe * vary(1.9, 0.3) * width, vary(0.9, 0.4) * width, -size * sign() * rng.uniform(0.1, 0.7))
        return [(0, width, size), second, (vary(0.26, 0.2) * haste, vary(0.06, 0.3) * haste, -vary(0.35, 0.7) * size)]

    haste, width = min(np.sqrt(60 / heart.bpm), 1.2), vary(0.011, 0.55)
    p_wave = (-vary(0.16, 0.4) * min(haste, 1), vary(0.022, 0.3), sign() * vary(0.11, 0.9))
    qrs = [(-2.2 * width, 0.8 * width, -vary(0.1, 1.4)), (0, width, 1.0)]
    qrs.append((vary(2.4, 0.2) * width, vary(1.0, 0.4) * width, -sign() * vary(0.27, 1.1)))
    qt, height = vary(0.26, 0.25) * haste, sign() * vary(0.3, 1.7)
    t_wave = [(qt, vary(0.045, 0.35) * haste, height), (qt - 0.06 * haste, 0.05 * haste, 0.3 * height)]
    spike = (-vary(0.06, 0.4), 0.003, sign() * vary(0.4, 1.8))
    return {
        "N": [*qrs, *t_wave, *([] if heart.rhythm == "fibrillation" else [p_wave])],
        "A": [*qrs, *t_wave, (0.8 * p_wave[0], p_wave[1], -0.6 * p_wave[2])],
        "V": wide(rng.choice([-1.0, 1.0]) * vary(1.3, 0.9)),
        "/": [spike, *wide(1.0)],
        "x": [p_wave],
    }


def generate(
    heart: Heart, seconds: float, fs: float, rng: np.random.Generator, leads: int = 1
) -> tuple[np.ndarray, Annotations]:
    """(leads, samples) in millivolts, without noise, and the beats."""
    times, labels = _beat_times(heart, seconds, rng)
    sample, symbols = np.rint(times * fs).astype(np.int64), np.frombuffer(labels.encode(), np.uint8)
    length, before = round(seconds * fs), round(0.4 * fs)
    lags, time = np.arange(-before, round(0.7 * fs)) / fs, np.arange(length) / fs
    signals = np.zeros((leads, length + lags.size))
    for lead, signal in enumerate(signals):
        gain = 1.0 if lead == 0 else rng.uniform(0.4, 1.5) * rng.choice([1, 1, -1])
        templates = {
            label: gain * sum(a * np.exp(-0.5 * ((lags - t) / sd) ** 2) for t, sd, a in waves)
            for label, waves in _shapes(heart, rng).items()
        }
        sizes = 1 + 0.08 * np.sin(2 * np.pi * 0.25 * times) + 0.03 * rng.standard_normal(times.size)
        for at, label, size in zip(sample, labels, sizes, strict=True):
            signal[at : at + lags.size] += size * templates[label]
        if heart.rhythm == "fibrillation":
            phase = 2 * np.pi * rng.uniform(4.5, 7) * time + 3 * np.sin(2 * np.pi * 0.3 * time)
            signal[before : before + length] += rng.uniform(0.02, 0.09) * (np.sin(phase) + 0.4 * np.sin(2 * phase))
    return signals[:, before : before + length], Annotations(sample, CODE_OF_ASCII[symbols], fs)
