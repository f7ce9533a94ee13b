"""Training signals: stretches of the fitting records and generated hearts, distorted and made noisy."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import resample_poly

from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Points
from gpuqrs.engine import scanning
from gpuqrs.engine.stages import WORKING_RATE, wave_filter
from gpuqrs.readers import read_record
from gpuqrs.readers.record import Options
from gpuqrs.scoring.annotations import CLASS_OF_CODE, SYMBOLS, Annotations, N, Q, S, V
from gpuqrs.synthetic import ecg, noise

# The only records and noise that anything may be fitted on, besides svdb and what is generated
DS1 = (101, 106, 108, 109, 112, 114, 115, 116, 122, 124, 201, 203, 205, 207, 208, 209, 215, 220, 223, 230)
RECORDED_NOISE = ("BW.mat", "MA.mat")
SECONDS = 150


@dataclass
class Source:
    """`precise` says that the labels sit on the first lead's R peaks, and so can teach where those are."""

    name: str
    leads: np.ndarray
    fs: float
    annotations: Annotations
    precise: bool

    @functools.cached_property
    def ventricular(self) -> np.ndarray:
        """Ventricular beats that are followed by a pause, and so can be cut out whole."""
        classes = CLASS_OF_CODE[self.annotations.code]
        beats, kinds = self.annotations.sample[classes <= Q], classes[classes <= Q]
        return beats[2:-2][(kinds[2:-2] == V) & (np.diff(beats)[2:-1] > 0.6 * self.fs)]


@dataclass
class Example:
    """Times are in seconds. `skipped` holds flutter episodes, and `natural` means that the classes hold."""

    signal: np.ndarray
    fs: float
    beats: np.ndarray
    classes: np.ndarray
    skipped: np.ndarray
    precise: bool
    natural: bool
    noisy: bool = False


def _physical(path: Path) -> tuple[np.ndarray, float, Annotations]:
    record = read_record(path, Options())
    leads = [c.physical(x) for c, x in zip(record.channels, record.read((0, 1)), strict=True)]
    return np.nan_to_num(np.array(leads, np.float32)), record.channels[0].fs, record.annotations


def load_sources(data: Path) -> list[Source]:
    paths = [data / "mitdb" / f"{number}.hea" for number in DS1] + sorted((data / "svdb").glob("*.hea"))
    return [Source(f"{p.parent.name}/{p.stem}", *_physical(p), p.parent.name == "mitdb") for p in paths]


def load_noise(data: Path) -> list[np.ndarray]:
    return [lead for name in RECORDED_NOISE for lead in _physical(data / "noise" / name)[0]]


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _example(signal: np.ndarray, marks: Annotations, start: int, precise: bool, natural: bool) -> Example:
    time, classes = (marks.sample - start) / marks.fs, CLASS_OF_CODE[marks.code]
    beats = (classes <= Q) & (time >= 0) & (time < signal.size / marks.fs)
    episodes = [time[marks.code == SYMBOLS.index(symbol)] for symbol in "[]"]
    skipped = np.array(list(zip(*episodes, strict=False))).reshape(-1, 2)
    return Example(signal.astype(np.float64), marks.fs, time[beats], classes[beats], skipped, precise, natural)


def _recorded(sources: list[Source], rng: np.random.Generator) -> Example:
    weights = np.array([2.5 if source.precise else 1.0 for source in sources])
    source = sources[rng.choice(len(sources), p=weights / weights.sum())]
    length = round(SECONDS * source.fs)
    start, chance = int(rng.integers(source.leads.shape[1] - length)), rng.random()
    ectopic = source.ventricular
    if ectopic.size and rng.random() < 0.3:  # rare beats are the hard ones
        start = int(np.clip(rng.choice(ectopic) - rng.integers(length), 0, source.leads.shape[1] - length))
    angle = 0.0 if chance < 0.6 else np.pi / 2 if chance < 0.72 else rng.uniform(-1.3, 1.3)
    signal = np.array([np.cos(angle), np.sin(angle)]) @ source.leads[:, start : start + length]
    return _example(signal, source.annotations, start, source.precise and angle == 0, True)


def _generated(rng: np.random.Generator) -> Example:
    heart = ecg.Heart(_log_uniform(rng, 28, 235), str(rng.choice(ecg.RHYTHMS)), rng.uniform(0.4, 1))
    signals, marks = ecg.generate(heart, SECONDS, float(rng.choice([128, 250, 360])), rng)
    return _example(signals[0] + 0.004 * rng.standard_normal(signals[0].size), marks, 0, False, False)


def _warp(example: Example, speed: np.ndarray) -> None:
    """Play each sample at its own speed."""
    time, clock = np.arange(example.signal.size) / example.fs, np.cumsum(1 / speed) / example.fs
    clock -= clock[0]
    where = np.interp(np.arange(0, clock[-1], 1 / example.fs), clock, time) * example.fs * 4
    fine = resample_poly(example.signal, 4, 1, padtype="edge")
    example.signal = np.interp(where, np.arange(fine.size), fine)
    example.beats, example.skipped = np.interp(example.beats, time, clock), np.interp(example.skipped, time, clock)


def _bumps(example: Example, times: np.ndarray, width: float, sizes: np.ndarray | float = 1.0) -> np.ndarray:
    """Gaussians that are as high as `sizes`."""
    train = np.zeros(example.signal.size)
    np.add.at(train, np.clip(np.rint(times * example.fs).astype(int), 0, train.size - 1), sizes)
    return gaussian_filter1d(train, width * example.fs) * width * example.fs * np.sqrt(2 * np.pi)


def _change_rhythm(example: Example, rng: np.random.Generator) -> None:
    """Hurry or stretch the time between beats, leaving the QRS complexes as they are."""
    between = 1 - np.minimum(1.6 * _bumps(example, example.beats, 0.06), 1)
    _warp(example, _log_uniform(rng, 0.5, 4.5) ** between)
    example.natural = False


def _retime(example: Example, rng: np.random.Generator) -> None:
    """Turn a rhythm into atrial fibrillation, or give it early atrial beats, alone or in runs."""
    count, between = example.beats.size, 1 - np.minimum(1.6 * _bumps(example, example.beats, 0.06), 1)
    if rng.random() < 0.6:
        speeds = np.exp(rng.uniform(0, 0.5) + rng.uniform(0.15, 0.45) * rng.standard_normal(count + 1))
        example.classes = np.where(example.classes == S, N, example.classes)
    else:
        early = np.convolve(rng.random(count + 1) < rng.uniform(0.03, 0.25), np.ones(rng.integers(1, 7)), "same") > 0
        speeds = np.where(early, rng.uniform(1.4, 2.4), 1.0) * _log_uniform(rng, 0.4, 1.1)
        speeds[1:] *= np.where(early[:-1] & ~early[1:], rng.uniform(0.7, 1), 1)
        example.classes = np.where(early[:-1] & (example.classes == N), S, example.classes)
    interval = np.searchsorted(example.beats, np.arange(example.signal.size) / example.fs)
    _warp(example, speeds[interval] ** between)


def _erase(example: Example, k: int) -> None:
    end = min(example.beats[k] + 0.5, example.beats[k + 1] - 0.12)
    a, b = (max(round(t * example.fs), 0) for t in (example.beats[k] - 0.09, end))
    example.signal[a:b] = np.linspace(example.signal[a], example.signal[b], max(b - a, 0))


def _transplant(example: Example, sources: list[Source], rng: np.random.Generator, size: float) -> None:
    """Add another record's ventricular beat: between two beats, in place of one, or in runs."""
    donor = sources[rng.choice([k for k, source in enumerate(sources) if source.ventricular.size > 3])]
    lead, lags = donor.leads[int(rng.random() < 0.3)], np.arange(-0.13, 0.45, 1 / example.fs)
    at, beats, taper = rng.choice(donor.ventricular), example.beats, np.minimum(np.hanning(lags.size) * 12, 1)
    wave = np.interp(at + lags * donor.fs * rng.uniform(0.85, 1.2), np.arange(lead.size), lead)
    wave = (wave - np.linspace(wave[0], wave[-1], wave.size)) * taper
    wave *= size * _log_uniform(rng, 0.5, 3) * rng.choice([-1, 1]) / (np.ptp(wave) + 1e-3)
    coupling, share, style = rng.uniform(0.34, 0.55), _log_uniform(rng, 0.02, 0.4), rng.random()
    added, kept, k = [], np.ones(beats.size, bool), 1
    while k < beats.size - 25:
        if rng.random() < share and beats[k + 1] - beats[k] > coupling + 0.12:
            run = rng.choice([2, 2, 3, 3, 5, 10]) if style < 0.45 and rng.random() < 0.6 else 1
            times = beats[k] + coupling + np.arange(run) * rng.uniform(0.27, 0.5)
            room = 0.3 if style > 0.7 or run > 1 else 0.65  # with little room needed, it is interpolated
            while k < beats.size - 3 and beats[k + 1] < times[-1] + room:
                k += 1
                kept[k] = False
                _erase(example, k)
            added += [time for time in times if time < beats[k + 1] - 0.25]
        k += 1
    for time in added:
        piece = example.signal[round((time + lags[0]) * example.fs) :][: wave.size]
        piece += wave[: piece.size] * rng.uniform(0.8, 1.2)
    times, classes = np.append(beats[kept], added), np.append(example.classes[kept], [V] * len(added))
    example.beats, example.classes = np.sort(times), classes[np.argsort(times)].astype(np.uint8)


def _drop_beats(example: Example, rng: np.random.Generator) -> None:
    """Replace some QRS complexes and T waves by a line, which leaves pauses with lone P waves."""
    dropped = np.convolve(rng.random(example.beats.size) < 0.04, np.ones(rng.integers(1, 5)), "same") > 0
    for k in np.flatnonzero(dropped[:-1]):
        _erase(example, k)
    dropped[-1] = False
    example.beats, example.classes, example.natural = example.beats[~dropped], example.classes[~dropped], False


def _change_waves(example: Example, rng: np.random.Generator, size: float) -> None:
    beats, ventricular = example.beats, example.beats[example.classes == V]
    rr = float(np.median(np.diff(beats)))
    if rng.random() < 0.15:  # T waves up to twice as tall as R
        height = size * rng.uniform(0.2, 1.6) * rng.choice([-1, 1])
        example.signal += _bumps(
            example, beats + rng.uniform(0.22, 0.34) * min(rr, 1) ** 0.5, rng.uniform(0.028, 0.06), height
        )
    if rng.random() < 0.08:  # tall P waves
        example.signal += _bumps(
            example, beats - rng.uniform(0.13, 0.24), rng.uniform(0.015, 0.03), size * rng.uniform(-0.3, 0.3)
        )
    if rng.random() < 0.05:  # pacing spikes
        spikes = beats - rng.uniform(0.03, 0.09) if rng.random() < 0.7 else beats - rng.uniform(0.15, 0.22)
        example.signal += _bumps(example, spikes, 0.003, size * rng.uniform(-1, 1))
    if rng.random() < 0.3:  # small or large ectopic beats, and now and then a small normal one
        chosen = ventricular if rng.random() < 0.7 else beats[rng.random(beats.size) < 0.05]
        slow = gaussian_filter1d(example.signal, 0.4 * example.fs)
        gain = _log_uniform(rng, 0.25, 2.2) ** np.minimum(1.5 * _bumps(example, chosen + 0.03, 0.09), 1)
        example.signal = slow + (example.signal - slow) * gain
    if rng.random() < 0.25:  # wider complexes
        chosen = ventricular if rng.random() < 0.6 else beats
        _warp(example, rng.uniform(0.55, 1) ** np.minimum(1.3 * _bumps(example, chosen, 0.06), 1))


def _move_to_r_peaks(example: Example) -> None:
    """Labels that were placed on another lead, or loosely, go to this lead's largest deflection."""
    wave = scanning.one_row(example.signal, example.fs, get_backend("cpu")).slope(WORKING_RATE)
    time = example.beats.astype(np.float32)
    labels = Points(np.zeros(time.size, np.int32), time, time)
    example.beats = wave.filter(wave_filter(WORKING_RATE)).extremum(labels, 0.06).time.astype(np.float64)


def _one_noise(length: int, fs: float, recorded: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    chance = rng.random()
    if chance < 0.45:
        return noise.motion(length, fs, rng, _log_uniform(rng, 2.5, 16), _log_uniform(rng, 0.3, 8))
    if chance < 0.8:  # recorded noise; played fast, baseline wander sounds like electrode motion
        k = int(rng.integers(len(recorded)))
        speed = _log_uniform(rng, 1, 12) if k < 2 else _log_uniform(rng, 0.3, 1.5)
        where = (rng.uniform(0, recorded[k].size) + np.arange(length) * speed * 360 / fs) % (recorded[k].size - 1)
        index = where.astype(int)
        return recorded[k][index] + (where - index) * (recorded[k][index + 1] - recorded[k][index])
    return noise.MODELS[str(rng.choice(["white", "white", "muscle", "muscle", "mains", "mains60"]))](length, fs, rng)


def _add_noise(example: Example, recorded: list[np.ndarray], rng: np.random.Generator, size: float) -> None:
    length, fs = example.signal.size, example.fs
    for _ in range(rng.choice([0, 1, 2], p=[0.35, 0.45, 0.2])):
        added = _one_noise(length, fs, recorded, rng)
        added = added * size / np.sqrt(8 * noise.noise_power(added, fs) + 1e-12)
        # Noise is capped by its power in the QRS band: beyond that nothing can be learnt from it.
        band = gaussian_filter1d(added, 0.006 * fs) - gaussian_filter1d(added, 0.02 * fs)
        added *= min(10 ** (-rng.uniform(-12, 14) / 20), size * rng.uniform(0.05, 0.2) / band.std())
        if rng.random() < 0.7:
            on = noise.swell(length, fs, _log_uniform(rng, 1.5, 50), 1, rng) > rng.uniform(0.7, 1.6)
            added *= gaussian_filter1d(on.astype(float), 0.05 * fs)
        example.signal += added
        example.noisy = True
    if rng.random() < 0.1:  # lone spikes and steps
        times = rng.uniform(0, length / fs, rng.integers(1, 25))
        pulses = _bumps(example, times, _log_uniform(rng, 0.002, 0.02), size * rng.laplace(0, 1.2, times.size))
        if rng.random() < 0.5:
            corner = _log_uniform(rng, 0.2, 3)
            pulses = noise.shaped(pulses, fs, lambda f: 1 / (corner + 1j * f)) * 10
        example.signal += pulses
        example.noisy = True


def _change_recording(example: Example, rng: np.random.Generator, size: float) -> None:
    """What electrodes, amplifiers and converters do."""
    length, fs, chance = example.signal.size, example.fs, rng.random()
    example.signal -= np.median(example.signal)
    if chance < 0.06:
        example.signal *= np.where(noise.swell(length, fs, 20, 1, rng) > 1, _log_uniform(rng, 0.07, 14), 1)
    elif chance < 0.2:
        example.signal *= noise.swell(length, fs, _log_uniform(rng, 1, 10), 0.35, rng)
    elif chance < 0.26:  # the lead comes off, and only faint noise is left
        start = rng.uniform(5, 0.8 * length / fs)
        stop = start + _log_uniform(rng, 5, 100)
        off = slice(round(start * fs), round(stop * fs))
        faint = noise.MODELS[str(rng.choice(["white", "muscle", "baseline"]))](example.signal[off].size, fs, rng)
        faint += rng.uniform(0.1, 1) * faint.std() * rng.standard_normal(faint.size)
        example.signal[off] = example.signal[off.start] + faint / faint.std() * size * _log_uniform(rng, 0.001, 0.06)
        kept = (example.beats < start) | (example.beats > stop)
        example.beats, example.classes, example.natural = example.beats[kept], example.classes[kept], False
    if rng.random() < 0.15:
        low, high = _log_uniform(rng, 0.3, 5), _log_uniform(rng, 15, 60)
        example.signal = noise.shaped(example.signal, fs, lambda f: 1j * f / (low + 1j * f) / (1 + (f / high) ** 4))
    if rng.random() < 0.08:
        down = round(fs / rng.uniform(48, 100) * 4)
        example.signal, example.fs = resample_poly(example.signal, 4, down, padtype="edge"), fs * 4 / down
    if rng.random() < 0.12:  # a short record has few beats to compare with
        seconds = _log_uniform(rng, 2, 30)
        kept = example.beats < seconds
        example.signal, example.beats = example.signal[: round(seconds * example.fs)], example.beats[kept]
        example.classes = example.classes[kept]


def draw(sources: list[Source], recorded: list[np.ndarray], rng: np.random.Generator) -> Example:
    example = _generated(rng) if rng.random() < 0.12 else _recorded(sources, rng)
    if example.beats.size < 20:
        return draw(sources, recorded, rng)
    at = np.rint(example.beats * example.fs).astype(int)
    size = np.sqrt(8 * noise.signal_power(example.signal, example.fs, at)) + 1e-3
    if example.natural:
        stretch = float(np.exp(0.13 * rng.standard_normal())) if rng.random() < 0.7 else 1.0
        example.fs /= stretch
        example.beats, example.skipped = example.beats * stretch, example.skipped * stretch
        if rng.random() < 0.14:
            _retime(example, rng)
        if rng.random() < 0.2:
            _transplant(example, sources, rng, size)
        if rng.random() < 0.1:
            _drop_beats(example, rng)
        _change_waves(example, rng, size)
        if rng.random() < 0.16:
            _change_rhythm(example, rng)
    if not example.precise:
        _move_to_r_peaks(example)
    _add_noise(example, recorded, rng, size)
    _change_recording(example, rng, size)
    example.signal = example.signal.astype(np.float32)
    return example
