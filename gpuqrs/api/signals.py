"""The public functions that work on signals in memory."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuqrs.backends import get_backend
from gpuqrs.config import defaults
from gpuqrs.detectors import ramanujan
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.engine import scanning, signal_checks
from gpuqrs.engine.lists import FIBRILLATION, PAUSE, UNREADABLE, Beats
from gpuqrs.engine.rows import with_nan
from gpuqrs.engine.signals import InOneArray, OnHost, Signals
from gpuqrs.errors import InputError, SignalWarning, check_choice, check_range
from gpuqrs.filters.apply import apply_filter
from gpuqrs.filters.denoisers import Denoiser
from gpuqrs.plugins import peers
from gpuqrs.plugins.external import detect_with_peer
from gpuqrs.species import HUMAN

_NATIVE = {np.dtype(kind) for kind in (np.int16, np.float32, np.float64)}
_STRETCHES = {"unreadable": UNREADABLE, "pauses": PAUSE, "fibrillation": FIBRILLATION}


def _as_signal(signal: ArrayLike, name: str = "signal") -> np.ndarray:
    if isinstance(signal, np.ma.MaskedArray):
        signal = np.ma.filled(signal.astype(np.float64), np.nan)
    try:
        array = np.asarray(signal)
    except ValueError as error:
        raise InputError(f"{name} must be a 1-D array of numbers: {error}") from None
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1:
        raise InputError(f"{name} must be 1-D, got shape {array.shape}; detect_many takes several signals")
    if array.dtype in _NATIVE:
        return array
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold real numbers, got {array.dtype}")
    return array.astype(np.float64)


def _warn(items: list[np.ndarray] | np.ndarray, signals: Signals, species: str, beats: np.ndarray) -> None:
    """Of the first signal that has next to no beats, or else of the first."""
    empty = signal_checks.has_no_ecg(beats, signals.lengths, signals.fs)
    k = int(empty.argmax())
    if sentence := signal_checks.on_beats(items[k], signals.fs, species, int(beats[k])):
        others = f"; {empty.sum() - 1:,} more have next to no beats" if empty.sum() > 1 else ""
        warnings.warn(f"signal {k}: " * (len(items) > 1) + sentence + others, SignalWarning, stacklevel=4)


def _run(
    signals: list[np.ndarray] | np.ndarray,
    fs: float,
    detector: str,
    device: str,
    denoiser: str | None,
    parameters: dict[str, Any],
    details: bool = False,
) -> Beats:
    if check_choice("detector", detector, [*DETECTORS, *peers.PACKAGES]) in peers.PACKAGES:
        if parameters and parameters != {"species": HUMAN}:
            raise InputError(f"{detector} runs with its own defaults, and takes no {min(parameters)}")
        check_range("the sampling rate", fs, 1)
        cleaned = (denoise(signal, fs, denoiser, device=device) if denoiser else with_nan(signal) for signal in signals)
        return Beats.of([detect_with_peer(detector, signal, fs) for signal in cleaned])
    method = DETECTORS[detector]
    method = method.replace(**parameters) if parameters else method
    chain = scanning.Chain(method, Denoiser.parse(denoiser) if denoiser else None)
    backend = get_backend(device)
    if isinstance(signals, np.ndarray) and backend.shares_memory:
        given: Signals = InOneArray(signals, fs)
    else:
        given = OnHost(list(signals), fs)
    beats = scanning.detect(given, chain, backend, details)
    if given.lengths.size:
        _warn(signals, given, method.species, np.diff(beats.offsets))
    return beats


def detect(
    signal: ArrayLike,
    fs: float,
    detector: str = defaults.DETECTOR,
    *,
    device: str = defaults.SINGLE_RECORD_DEVICE,
    denoiser: str | None = None,
    **parameters: Any,
) -> np.ndarray:
    """Find the QRS complexes in one ECG lead.

    Parameters
    ----------
    signal : 1-D array_like, or a single column
        In any unit, with any offset and polarity. NaN, infinity and the int16 value -32768 are missing,
        and up to 0.3 s of them are bridged. If it seems to hold no ECG, there is a `SignalWarning`.
    fs : float
        The sampling rate in hertz, from 40 to 32,000.
    detector : str
        A built-in detector, or a peer such as "sleepecg"; `gpuqrs list` shows them and their parameters.
    device : {"cpu", "cuda", "auto"}
    denoiser : str, optional
        A denoiser to put in front, such as "fzp" or "fzp:nu=-0.5".
    **parameters
        The detector's parameters, in seconds and hertz. `species` is human, dog, rabbit, rat or mouse.

    Returns
    -------
    int64 array
        The R peaks' sample indices, sorted.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> t = np.arange(1250) / 250
    >>> pulses = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2))
    >>> gpuqrs.detect(pulses, 250, detector="riesz")
    array([ 125,  375,  625,  875, 1125])
    """
    return _run([_as_signal(signal)], fs, detector, device, denoiser, parameters).sample


def detect_many(
    signals: ArrayLike | Iterable[ArrayLike],
    fs: float,
    detector: str = defaults.DETECTOR,
    *,
    device: str = defaults.SINGLE_RECORD_DEVICE,
    denoiser: str | None = None,
    **parameters: Any,
) -> list[np.ndarray]:
    """`detect` for many signals at one rate, in batches. Each gets the beats that `detect` would give it.

    `signals` is a 2-D array with one signal a row, or a list of 1-D arrays of any lengths.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> t = np.arange(1250) / 250
    >>> pulses = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2))
    >>> [beats.size for beats in gpuqrs.detect_many([pulses, pulses[:750]], 250)]
    [5, 3]
    """
    if hasattr(signals, "columns"):  # iterating a data frame gives its column names
        signals = np.asarray(signals)
    shape = getattr(signals, "shape", None)
    if not isinstance(signals, Iterable) or (shape and len(shape) == 2 and shape[0] > 32 >= shape[1] > 0):
        raise InputError(f"signals must have one signal a row, got shape {shape}; transpose (samples, leads)")
    if type(signals) is np.ndarray and signals.ndim == 2 and signals.dtype in _NATIVE and signals.flags.carray:
        return _run(signals, fs, detector, device, denoiser, parameters).split()
    items = [_as_signal(signal, "each signal") for signal in signals]
    return _run(items, fs, detector, device, denoiser, parameters).split()


def annotate(
    signal: ArrayLike,
    fs: float,
    detector: str = defaults.DETECTOR,
    *,
    device: str = defaults.SINGLE_RECORD_DEVICE,
    denoiser: str | None = None,
    **parameters: Any,
) -> dict[str, np.ndarray]:
    """`detect`, with all that the detector says of each beat.

    Returns
    -------
    dict of arrays
        Always `sample`. From `learned` also `label` ("N", "S" or "V") and `confidence` (0 to 1); and `unreadable`,
        `pauses` and `fibrillation`, whose rows are the (start, stop) samples of such stretches. From the Ramanujan
        detectors `label`, and the samples of the `q` and `s` points.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> t = np.arange(1250) / 250
    >>> sorted(gpuqrs.annotate(np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), 250))
    ['confidence', 'fibrillation', 'label', 'pauses', 'sample', 'unreadable']
    """
    beats = _run([_as_signal(signal)], fs, detector, device, denoiser, parameters, details=True)
    result = {"sample": beats.sample, **beats.columns}
    if "label" in result:
        result["label"] = result["label"].view("S1").astype(str)
    if "confidence" in result:
        result |= {name: beats.stretches_of(kind) for name, kind in _STRETCHES.items()}
    return result


def denoise(
    signal: ArrayLike, fs: float, denoiser: str = defaults.DENOISER, *, device: str = defaults.SINGLE_RECORD_DEVICE
) -> np.ndarray:
    """Filter one signal with a denoiser of Wang et al. (2015). Missing samples come back as NaN.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> hum = np.sin(2 * np.pi * 50 * np.arange(3600) / 360)
    >>> bool(gpuqrs.denoise(hum, 360).std() < 0.3 * hum.std())
    True
    """
    taps = Denoiser.parse(denoiser).taps(check_range("the sampling rate", fs, 1))
    return apply_filter(with_nan(_as_signal(signal)), taps, get_backend(device))


def time_period_plane(
    signal: ArrayLike,
    fs: float,
    detector: str = "ramanujan-paper",
    *,
    device: str = defaults.SINGLE_RECORD_DEVICE,
    **parameters: Any,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The smoothed output energy of each filter in the Ramanujan bank.

    Returns
    -------
    times, periods : 1-D arrays
        In seconds.
    plane : (periods, times) array

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> times, periods, plane = gpuqrs.time_period_plane(np.sin(2 * np.pi * np.arange(720) / 20), 360)
    >>> plane.shape, round(float(periods[plane[:, 360].argmax()] * 360))
    ((20, 720), 20)
    """
    banks = {name: method for name, method in DETECTORS.items() if isinstance(method, ramanujan.Ramanujan)}
    method = banks[check_choice("Ramanujan detector", detector, banks)].replace(**parameters)
    array = _as_signal(signal)
    if not array.size:
        raise InputError("signal is empty")
    rate, periods, plane = method.plane(scanning.chain_row(array, fs, scanning.Chain(method), get_backend(device)))
    count = round(array.size * rate / fs)
    return np.arange(count) / rate, periods, plane[:, :count]


def read_signal(
    path: str | os.PathLike[str], lead: str = defaults.LEAD, *, fs: float | None = None
) -> tuple[np.ndarray, float]:
    """One lead of a record in any supported format, in the file's physical unit, and its sampling rate.

    `fs` is for files that do not state their rate. Missing samples are NaN.
    """
    from gpuqrs.ingestion.reading import read_record
    from gpuqrs.readers.record import Options

    record = read_record(Path(path), Options(fs, "none"))
    index = record.choose(lead)[0]
    return record.channels[index].physical(record.read([index])[0]), record.channels[index].fs
