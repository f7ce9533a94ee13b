"""The noises of a stress test: generated kinds, and recordings that each worker reads for itself."""

import functools
import hashlib
import struct
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from gpuqrs._util.paths import as_text
from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Backend
from gpuqrs.detectors import fitting
from gpuqrs.engine.signals import OnHost
from gpuqrs.errors import InputError, check_choice
from gpuqrs.ingestion.reading import read_record
from gpuqrs.readers.discovery import discover
from gpuqrs.readers.record import Options
from gpuqrs.synthetic.mixing import noise_length
from gpuqrs.synthetic.noise import MODELS
from gpuqrs.synthetic.tracks import Tracks


@dataclass(frozen=True)
class Noise:
    """`in_fitting` says that the built-in detectors were fitted on it, as they were on every generated kind."""

    name: str
    path: str = ""
    fs: float | None = None
    digest: str = ""
    in_fitting: bool = True


def seeded(seed: int, *names: object) -> np.random.Generator:
    """A generator that depends on what it is for, and not on the task or worker that draws from it."""
    return np.random.default_rng([seed, *hashlib.sha256(repr(names).encode()).digest()[:16]])


def two_shares(*names: object) -> tuple[float, float]:
    """Two numbers from 0 up to 1 that depend only on the names, at a hundredth of a generator's cost."""
    first, second = struct.unpack_from("<2I", hashlib.sha256(repr(names).encode()).digest())
    return first / 2**32, second / 2**32


def _read(path: str, fs: float | None) -> list[tuple[np.ndarray, float]]:
    try:
        record = read_record(Path(path), Options(fs, "none"))
    except InputError as error:
        raise InputError(str(error).replace("--fs", "--noise-fs")) from None
    channels = zip(record.channels, record.physical(range(len(record.channels))), strict=True)
    found = [(signal[: noise_length(channel.length, channel.fs)], channel.fs) for channel, signal in channels]
    if not all(np.isfinite(values).all() and values.size >= rate for values, rate in found):
        raise InputError(f"{path}: a noise recording must last a second and have no missing samples")
    return found


def _at_rate(noise: Noise, fs: float) -> list[np.ndarray]:
    from scipy.signal import resample_poly

    channels = []
    for values, rate in _read(noise.path, noise.fs):
        ratio = Fraction(fs / rate).limit_denominator(1000)
        channels.append(resample_poly(values - values.mean(), ratio.numerator, ratio.denominator, padtype="line"))
    return channels


@functools.lru_cache(maxsize=8)
def _tracks(noise: Noise, backend: Backend, seed: int, fs: float, thread: int) -> Tracks:
    if noise.path:
        return Tracks.recorded(backend, _at_rate(noise, fs), fs)
    return Tracks.generated(backend, noise.name, seed, fs)


def tracks_of(noise: Noise, backend: Backend, seed: int, fs: float) -> Tracks:
    """They stay on the backend for this thread's next tasks."""
    return _tracks(noise, backend, seed, fs, threading.get_ident())


def _recorded(file: Path, fs: float | None) -> Noise:
    channels = _read(str(file), fs)
    digest = hashlib.sha256(b"".join(values.tobytes() + str(rate).encode() for values, rate in channels))
    marks, cpu = fitting.shipped(), get_backend("cpu")
    in_fitting = any(
        marks.has_rate(rate) and marks.recognise(cpu, OnHost([values], rate), np.ones(1))[0]
        for values, rate in channels
    )
    return Noise(as_text(file.stem), str(file.resolve()), fs, digest.hexdigest()[:16], in_fitting)


def find_noises(texts: Sequence[str], fs: float | None) -> list[Noise]:
    found: dict[str, Noise] = {}
    for text in dict.fromkeys(texts):
        path = Path(text)
        if text in MODELS or not (path.exists() or path.with_name(f"{path.name}.hea").exists()):
            new = [Noise(check_choice("noise kind or file", text, MODELS))]
        else:
            files = [entry.path for entry in discover(path)] if path.is_dir() else [path]
            new = [_recorded(file, fs) for file in files]
        names = {noise.name for noise in new}
        if not new or len(names) < len(new) or names & found.keys():
            raise InputError(f"{text}: holds no noise recording, or one with the same name as another")
        found.update({noise.name: noise for noise in new})
    return list(found.values())
