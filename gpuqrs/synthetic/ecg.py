"""Generate a labelled ECG by placing Gaussian waves on a random rhythm."""

from dataclasses import dataclass

import numpy as np

from gpuqrs.scoring.annotations import CODE_OF_ASCII, Annotations

RHYTHMS = ("sinus", "ectopic", "bigeminy", "fibrillation", "block", "paced")
# A beat is a sum of Gaussian waves, each given as (time from the R peak in s, standard deviation in s, height in mV).
Waves = list[tuple[float, float, float]]


@dataclass(frozen=True)
class Heart:
    """Describe a simulated heart: its rate, its rhythm (one of `RHYTHMS`), and how unusual its waves are.

    `variety` runs from textbook shapes at 0 to widely varied ones at 1. Every rhythm but "sinus" has some ventricular
    beats.
    """

    bpm: float = 70.0
    rhythm: str = "ectopic"
    variety: float = 0.3


def _draw_rhythm(heart: Heart, seconds: float, rng: np.random.Generator) -> tuple[np.ndarray, str]:
    """Draw a rhythm, and return each beat's time in seconds and a string of their WFDB symbols.

    The symbol `x` marks a P wave that was not conducted.
    """
    times, labels, period_s = [], "", 60 / heart.bpm
    time_s = rng.uniform(0.15, 0.15 + period_s)
    breathing_hz = rng.uniform(0.2, 0.3)
    while time_s < seconds - 0.15:
        label = "/" if heart.rhythm == "paced" else "N"
        chance = rng.random()
        rr_s = period_s * (1 + 0.05 * np.sin(2 * np.pi * breathing_hz * time_s) + 0.015 * rng.standard_normal())
        if heart.rhythm == "fibrillation":
            rr_s = period_s * rng.lognormal(0, 0.25)
        elif heart.rhythm == "block" and chance < 0.25:
            label = "x"
        times.append(time_s)
        labels += label
        adds_ventricular = heart.rhythm == "bigeminy" or (heart.rhythm != "sinus" and chance > 0.94)
        if adds_ventricular or (heart.rhythm == "ectopic" and chance < 0.05):
            coupling_s = max(rr_s * rng.uniform(0.55, 0.75), 0.27)
            times.append(time_s + coupling_s)
            labels += "V" if adds_ventricular else "A"
            rr_s = max(2 * rr_s if adds_ventricular else coupling_s + 1.1 * rr_s, coupling_s + 0.3)
        time_s += max(rr_s, 0.25)
    count = int(np.searchsorted(times, seconds - 0.1))
    return np.array(times[:count]), labels[:count]


def _draw_beat_shapes(heart: Heart, rng: np.random.Generator) -> dict[str, Waves]:
    """Draw one lead's Gaussian waves for each kind of beat, keyed by WFDB symbol."""

    def vary(value: float, spread: float) -> float:
        """Multiply a value by a random factor whose logarithm is within ±`spread` times the heart's variety."""
        return value * float(np.exp(spread * heart.variety * rng.uniform(-1, 1)))

    def draw_sign() -> float:
        """Return 1, or sometimes -1 to invert a wave, the more often the greater the heart's variety."""
        return -1.0 if rng.random() < 0.35 * heart.variety else 1.0

    def wide_complex(amplitude: float) -> Waves:
        """Draw a wide QRS complex with two lobes, and a T wave of the opposite polarity."""
        width, side = vary(0.028, 0.5), rng.choice([-1.0, 1.0])
        second_lobe = (
            side * vary(1.9, 0.3) * width,
            vary(0.9, 0.4) * width,
            -amplitude * draw_sign() * rng.uniform(0.1, 0.7),
        )
        return [
            (0, width, amplitude),
            second_lobe,
            (vary(0.26, 0.2) * qt_scale, vary(0.06, 0.3) * qt_scale, -vary(0.35, 0.7) * amplitude),
        ]

    qt_scale = min(np.sqrt(60 / heart.bpm), 1.2)  # the QT interval goes with the square root of the RR interval
    width = vary(0.011, 0.55)
    p_wave = (-vary(0.16, 0.4) * min(qt_scale, 1), vary(0.022, 0.3), draw_sign() * vary(0.11, 0.9))
    qrs = [(-2.2 * width, 0.8 * width, -vary(0.1, 1.4)), (0, width, 1.0)]
    qrs.append((vary(2.4, 0.2) * width, vary(1.0, 0.4) * width, -draw_sign() * vary(0.27, 1.1)))
    qt, height = vary(0.26, 0.25) * qt_scale, draw_sign() * vary(0.3, 1.7)
    t_wave = [(qt, vary(0.045, 0.35) * qt_scale, height), (qt - 0.06 * qt_scale, 0.05 * qt_scale, 0.3 * height)]
    pacing_spike = (-vary(0.06, 0.4), 0.003, draw_sign() * vary(0.4, 1.8))
    return {
        "N": [*qrs, *t_wave, *([] if heart.rhythm == "fibrillation" else [p_wave])],
        "A": [*qrs, *t_wave, (0.8 * p_wave[0], p_wave[1], -0.6 * p_wave[2])],
        "V": wide_complex(rng.choice([-1.0, 1.0]) * vary(1.3, 0.9)),
        "/": [pacing_spike, *wide_complex(1.0)],
        "x": [p_wave],
    }


def generate(
    heart: Heart, seconds: float, fs: float, rng: np.random.Generator, leads: int = 1
) -> tuple[np.ndarray, Annotations]:
    """Generate a noise-free ECG of shape (leads, samples) in millivolts, and return it with its annotations.

    With the rhythm "block", the annotations also mark the P waves that were not conducted, which are not beats.
    """
    times, labels = _draw_rhythm(heart, seconds, rng)
    sample, symbols = np.rint(times * fs).astype(np.int64), np.frombuffer(labels.encode(), np.uint8)
    length, lead_in = round(seconds * fs), round(0.4 * fs)
    lags, time = np.arange(-lead_in, round(0.7 * fs)) / fs, np.arange(length) / fs
    signals = np.zeros((leads, length + lags.size))
    for lead, signal in enumerate(signals):
        gain = 1.0 if lead == 0 else rng.uniform(0.4, 1.5) * rng.choice([1, 1, -1])
        templates = {
            label: gain * sum(height * np.exp(-0.5 * ((lags - centre) / sd) ** 2) for centre, sd, height in waves)
            for label, waves in _draw_beat_shapes(heart, rng).items()
        }
        beat_gains = 1 + 0.08 * np.sin(2 * np.pi * 0.25 * times) + 0.03 * rng.standard_normal(times.size)
        for beat_sample, label, beat_gain in zip(sample, labels, beat_gains, strict=True):
            signal[beat_sample : beat_sample + lags.size] += beat_gain * templates[label]
        if heart.rhythm == "fibrillation":
            phase = 2 * np.pi * rng.uniform(4.5, 7) * time + 3 * np.sin(2 * np.pi * 0.3 * time)
            signal[lead_in : lead_in + length] += rng.uniform(0.02, 0.09) * (np.sin(phase) + 0.4 * np.sin(2 * phase))
    return signals[:, lead_in : lead_in + length], Annotations(sample, CODE_OF_ASCII[symbols], fs)
