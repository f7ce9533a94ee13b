"""Find, load and seed the noises of a stress test: generated kinds, and recordings that each worker reads itself."""

import functools
import hashlib
import struct
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from gpuqrs._util.paths import path_to_text
from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Backend
from gpuqrs.detectors import fitting
from gpuqrs.engine.signals import HostSignals
from gpuqrs.errors import InputError, check_choice
from gpuqrs.ingestion.reading import read_record
from gpuqrs.readers.discovery import discover
from gpuqrs.readers.record import Options
from gpuqrs.synthetic.mixing import noise_length
from gpuqrs.synthetic.noise import MODELS
from gpuqrs.synthetic.tracks import NoiseTracks


@dataclass(frozen=True)
class NoiseSource:
    """Identify a generated kind of noise, or a noise recording.

    Only a recording has a `path`, a `digest` of its samples, and possibly an `fs` that the user gave for it.
    `used_in_fitting` says that the built-in detectors were fitted on this noise, as they were on every generated kind.
    """

    name: str
    path: str = ""
    fs: float | None = None
    digest: str = ""
    used_in_fitting: bool = True


def keyed_generator(seed: int, *key: object) -> np.random.Generator:
    """Return a random generator that depends only on the seed and the key, not on the task or worker that uses it.

    The key's `repr` is hashed, so the types of its elements matter as well as their values.
    """
    return np.random.default_rng([seed, *hashlib.sha256(repr(key).encode()).digest()[:16]])


def keyed_uniform_pair(*key: object) -> tuple[float, float]:
    """Return two pseudo-random numbers in [0, 1) that depend only on the key's `repr`.

    This costs a hundredth as much as making a random generator.
    """
    first, second = struct.unpack_from("<2I", hashlib.sha256(repr(key).encode()).digest())
    return first / 2**32, second / 2**32


def _read_channels(path: str, fs: float | None) -> list[tuple[np.ndarray, float]]:
    """Return the samples and the rate of each channel of a noise recording, cut to the length that mixing uses."""
    try:
        record = read_record(Path(path), Options(fs, "none"))
    except InputError as error:
        raise InputError(str(error).replace("--fs", "--noise-fs")) from None
    signals = zip(record.channels, record.physical(range(len(record.channels))), strict=True)
    channels = [(signal[: noise_length(channel.length, channel.fs)], channel.fs) for channel, signal in signals]
    if not all(np.isfinite(values).all() and values.size >= channel_fs for values, channel_fs in channels):
        raise InputError(f"{path}: a noise recording must last a second and have no missing samples")
    return channels


def _resampled_channels(noise: NoiseSource, fs: float) -> list[np.ndarray]:
    """Return each channel of a noise recording with its mean removed, resampled to `fs`."""
    from scipy.signal import resample_poly

    channels = []
    for values, channel_fs in _read_channels(noise.path, noise.fs):
        ratio = Fraction(fs / channel_fs).limit_denominator(1000)
        channels.append(resample_poly(values - values.mean(), ratio.numerator, ratio.denominator, padtype="line"))
    return channels


def _make_tracks(noise: NoiseSource, backend: Backend, seed: int, fs: float) -> NoiseTracks:
    """Read or generate a noise's channels on the backend."""
    if noise.path:
        return NoiseTracks.recorded(backend, _resampled_channels(noise, fs), fs)
    return NoiseTracks.generated(backend, noise.name, seed, fs)


class _TrackCache(threading.local):
    """Keep the noises that one thread used last, since threads share no device array."""

    def __init__(self) -> None:
        self.load = functools.lru_cache(maxsize=8)(_make_tracks)


_track_cache = _TrackCache()


def load_noise_tracks(noise: NoiseSource, backend: Backend, seed: int, fs: float) -> NoiseTracks:
    """Return a noise's channels at rate `fs` on the backend, where they stay for this thread's next tasks."""
    return _track_cache.load(noise, backend, seed, fs)


def _describe_recording(file: Path, fs: float | None) -> NoiseSource:
    """Read a noise recording to compute its digest and to see whether the built-in detectors were fitted on it."""
    channels = _read_channels(str(file), fs)
    digest = hashlib.sha256(b"".join(values.tobytes() + str(channel_fs).encode() for values, channel_fs in channels))
    fingerprints, cpu = fitting.shipped_fingerprints(), get_backend("cpu")
    used_in_fitting = any(
        fingerprints.has_rate(channel_fs)
        and fingerprints.recognise(cpu, HostSignals([values], channel_fs), np.ones(1))[0]
        for values, channel_fs in channels
    )
    return NoiseSource(path_to_text(file.stem), str(file.resolve()), fs, digest.hexdigest()[:16], used_in_fitting)


def find_noises(names_or_paths: Sequence[str], fs: float | None) -> list[NoiseSource]:
    """Resolve the names of generated kinds, and the paths of recordings or folders of them, to distinct noises."""
    noises: dict[str, NoiseSource] = {}
    for text in dict.fromkeys(names_or_paths):
        path = Path(text)
        if text in MODELS or not (path.exists() or path.with_name(f"{path.name}.hea").exists()):
            new_noises = [NoiseSource(check_choice("noise kind or file", text, MODELS))]
        else:
            files = [entry.path for entry in discover(path)] if path.is_dir() else [path]
            new_noises = [_describe_recording(file, fs) for file in files]
        new_names = {noise.name for noise in new_noises}
        if not new_noises or len(new_names) < len(new_noises) or new_names & noises.keys():
            raise InputError(f"{text}: holds no noise recording, or one with the same name as another")
        noises.update({noise.name: noise for noise in new_noises})
    return list(noises.values())
