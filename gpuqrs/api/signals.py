"""Provide the public functions that work on signals in memory."""

from __future__ import annotations  # so that help() shows aliases such as ArrayLike, and not their expansion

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
from gpuqrs.engine.candidates import FIBRILLATION, PAUSE, UNREADABLE, Beats
from gpuqrs.engine.rows import missing_to_nan
from gpuqrs.engine.signals import HostSignals, MatrixSignals, Signals
from gpuqrs.errors import InputError, SignalWarning, check_choice, check_range
from gpuqrs.filters.apply import apply_filter
from gpuqrs.filters.denoisers import Denoiser
from gpuqrs.kernels.types import SAMPLE_TYPES
from gpuqrs.plugins import peers
from gpuqrs.plugins.external import detect_with_peer
from gpuqrs.species import HUMAN

_KERNEL_DTYPES = {np.dtype(dtype) for dtype in SAMPLE_TYPES}
_MAX_LEADS = 32  # a matrix with at most this many columns, and more rows, is taken for (samples, leads)
_STRETCH_KINDS = {"unreadable": UNREADABLE, "pauses": PAUSE, "fibrillation": FIBRILLATION}


def _as_signal(signal: ArrayLike, name: str = "signal") -> np.ndarray:
    """Return one lead as a 1-D array of a type that the kernels take, with masked samples as NaN.

    `name` is what an error calls the argument.
    """
    if isinstance(signal, np.ma.MaskedArray):
        signal = np.ma.filled(signal.astype(np.float64), np.nan)
    try:
        array = np.asarray(signal)
    except ValueError as error:
        raise InputError(f"{name} must be a 1-D array of numbers: {error}") from None
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1:
        raise InputError(f"{name} must be 1-D, got shape {array.shape}; detect_many takes several signals")
    if array.dtype in _KERNEL_DTYPES:
        return array
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold real numbers, got {array.dtype}")
    return array.astype(np.float64)


def _warn_if_not_human_ecg(
    arrays: list[np.ndarray] | np.ndarray, signals: Signals, species: str, beat_counts: np.ndarray
) -> None:
    """Warn if a signal seems to hold no ECG, or an animal's.

    Only one signal is examined: the first that has next to no beats, or else the first of all.
    """
    has_no_ecg = signal_checks.has_no_ecg(beat_counts, signals.lengths, signals.fs)
    index = int(has_no_ecg.argmax())
    if message := signal_checks.describe_suspect_result(arrays[index], signals.fs, species, int(beat_counts[index])):
        if len(arrays) > 1:
            message = f"signal {index}: {message}"
        if has_no_ecg.sum() > 1:
            message += f"; {has_no_ecg.sum() - 1:,} more have next to no beats"
        warnings.warn(message, SignalWarning, stacklevel=4)


def _run_detector(
    signals: list[np.ndarray] | np.ndarray,
    fs: float,
    detector: str,
    device: str,
    denoiser: str | None,
    parameters: dict[str, Any],
    details: bool = False,
) -> Beats:
    """Run a built-in or peer detector over signals of one rate, and return all their beats.

    With `details`, the beats keep the detector's other columns, such as labels. A peer is another package's detector,
    and takes no parameters. A built-in one warns if a signal seems not to be a human's ECG.
    """
    if check_choice("detector", detector, [*DETECTORS, *peers.PACKAGES]) in peers.PACKAGES:
        if parameters and parameters != {"species": HUMAN}:
            raise InputError(f"{detector} runs with its own defaults, and takes no {min(parameters)}")
        check_range("the sampling rate", fs, 1)
        cleaned = (
            denoise(signal, fs, denoiser, device=device) if denoiser else missing_to_nan(signal) for signal in signals
        )
        return Beats.from_lists([detect_with_peer(detector, signal, fs) for signal in cleaned])
    method = DETECTORS[detector]
    method = method.replace(**parameters) if parameters else method
    chain = scanning.Chain(method, Denoiser.parse(denoiser) if denoiser else None)
    backend = get_backend(device)
    if isinstance(signals, np.ndarray) and backend.shares_memory:
        batch: Signals = MatrixSignals(signals, fs)
    else:
        batch = HostSignals(list(signals), fs)
    beats = scanning.detect(batch, chain, backend, details)
    if batch.lengths.size:
        _warn_if_not_human_ecg(signals, batch, method.species, np.diff(beats.offsets))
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
    signal : array_like
        One lead, as a 1-D array or a single column, in any unit and with any offset and polarity. NaN, infinity and
        the int16 value -32768 are missing samples, and up to 0.3 s of them are bridged.
    fs : float
        The sampling rate in hertz, from 40 to 32,000.
    detector : str, optional
        A built-in detector, or another package's, such as "sleepecg". ``gpuqrs list`` shows them and their parameters.
    device : {"cpu", "cuda", "auto"}, optional
        Where to compute. "auto" uses a GPU if there is one.
    denoiser : str, optional
        A denoiser to run first, such as "fzp" or "fzp:nu=-0.5".
    **parameters
        The detector's parameters, in seconds and hertz. ``species`` is human, dog, rabbit, rat or mouse.

    Returns
    -------
    numpy.ndarray of int64
        The R peaks' sample indices, sorted.

    Warns
    -----
    SignalWarning
        If the signal seems to hold no ECG, or an animal's.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> t = np.arange(1250) / 250
    >>> pulses = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2))
    >>> gpuqrs.detect(pulses, 250, detector="riesz")
    array([ 125,  375,  625,  875, 1125])
    """
    return _run_detector([_as_signal(signal)], fs, detector, device, denoiser, parameters).sample


def detect_many(
    signals: ArrayLike | Iterable[ArrayLike],
    fs: float,
    detector: str = defaults.DETECTOR,
    *,
    device: str = defaults.SINGLE_RECORD_DEVICE,
    denoiser: str | None = None,
    **parameters: Any,
) -> list[np.ndarray]:
    """Find the QRS complexes in many signals of one sampling rate, in batches.

    Each signal gets the beats that `detect` would give it.

    Parameters
    ----------
    signals : array_like or iterable of array_like
        A 2-D array with one signal in each row, or 1-D arrays of any lengths. An array with more than 32 rows and at
        most 32 columns is refused, since it is likely to be (samples, leads).
    fs : float
        The sampling rate in hertz.
    detector : str, optional
        A built-in detector, or another package's, such as "sleepecg". ``gpuqrs list`` shows them and their parameters.
    device : {"cpu", "cuda", "auto"}, optional
        Where to compute. "auto" uses a GPU if there is one.
    denoiser : str, optional
        A denoiser to run first, such as "fzp" or "fzp:nu=-0.5".
    **parameters
        The detector's parameters, in seconds and hertz. ``species`` is human, dog, rabbit, rat or mouse.

    Returns
    -------
    list of numpy.ndarray of int64
        For each signal, its R peaks' sample indices, sorted.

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
    seems_transposed = shape and len(shape) == 2 and shape[0] > _MAX_LEADS >= shape[1] > 0
    if not isinstance(signals, Iterable) or seems_transposed:
        raise InputError(f"signals must have one signal a row, got shape {shape}; transpose (samples, leads)")
    if type(signals) is np.ndarray and signals.ndim == 2 and signals.dtype in _KERNEL_DTYPES and signals.flags.carray:
        return _run_detector(signals, fs, detector, device, denoiser, parameters).split()
    arrays = [_as_signal(signal, "each signal") for signal in signals]
    return _run_detector(arrays, fs, detector, device, denoiser, parameters).split()


def annotate(
    signal: ArrayLike,
    fs: float,
    detector: str = defaults.DETECTOR,
    *,
    device: str = defaults.SINGLE_RECORD_DEVICE,
    denoiser: str | None = None,
    **parameters: Any,
) -> dict[str, np.ndarray]:
    """Find the beats in one ECG lead, with everything else that the detector reports, such as their classes.

    Parameters
    ----------
    signal : array_like
        One lead, as in `detect`.
    fs : float
        The sampling rate in hertz.
    detector : str, optional
        A built-in detector, or another package's, such as "sleepecg". ``gpuqrs list`` shows them and their parameters.
    device : {"cpu", "cuda", "auto"}, optional
        Where to compute. "auto" uses a GPU if there is one.
    denoiser : str, optional
        A denoiser to run first, such as "fzp" or "fzp:nu=-0.5".
    **parameters
        The detector's parameters, in seconds and hertz. ``species`` is human, dog, rabbit, rat or mouse.

    Returns
    -------
    dict of numpy.ndarray
        There is always ``sample``, the R peaks' indices. The "learned" detector adds each beat's ``label`` ("N", "S" or
        "V") and ``confidence`` (0 to 1), and ``unreadable``, ``pauses`` and ``fibrillation``, whose rows are the
        (start, stop) samples of such stretches. The Ramanujan detectors add ``label``, and the samples of the ``q`` and
        ``s`` points.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> t = np.arange(1250) / 250
    >>> sorted(gpuqrs.annotate(np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), 250))
    ['confidence', 'fibrillation', 'label', 'pauses', 'sample', 'unreadable']
    """
    beats = _run_detector([_as_signal(signal)], fs, detector, device, denoiser, parameters, details=True)
    result = {"sample": beats.sample, **beats.columns}
    if "label" in result:
        result["label"] = result["label"].astype(np.uint32).view("U1")
    if "confidence" in result:
        result |= {name: beats.stretches_of_kind(kind) for name, kind in _STRETCH_KINDS.items()}
    return result


def denoise(
    signal: ArrayLike, fs: float, denoiser: str = defaults.DENOISER, *, device: str = defaults.SINGLE_RECORD_DEVICE
) -> np.ndarray:
    """Filter one signal with a denoiser of Wang et al. (2015).

    Parameters
    ----------
    signal : array_like
        One lead, as in `detect`.
    fs : float
        The sampling rate in hertz.
    denoiser : str, optional
        A name from ``gpuqrs list denoisers``, with any settings, as in "fzp:nu=-0.5".
    device : {"cpu", "cuda", "auto"}, optional
        Where to compute. "auto" uses a GPU if there is one.

    Returns
    -------
    numpy.ndarray
        The filtered signal, of the same length. Missing samples come back as NaN.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> hum = np.sin(2 * np.pi * 50 * np.arange(3600) / 360)
    >>> bool(gpuqrs.denoise(hum, 360).std() < 0.3 * hum.std())
    True
    """
    taps = Denoiser.parse(denoiser).taps(check_range("the sampling rate", fs, 1))
    return apply_filter(missing_to_nan(_as_signal(signal)), taps, get_backend(device))


def time_period_plane(
    signal: ArrayLike,
    fs: float,
    detector: str = "ramanujan-paper",
    *,
    device: str = defaults.SINGLE_RECORD_DEVICE,
    **parameters: Any,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute the smoothed output energy over time of each filter in the Ramanujan filter bank.

    Parameters
    ----------
    signal : array_like
        One lead, as in `detect`.
    fs : float
        The sampling rate in hertz.
    detector : {"ramanujan-paper", "ramanujan"}, optional
        The detector whose filter bank is used.
    device : {"cpu", "cuda", "auto"}, optional
        Where to compute. "auto" uses a GPU if there is one.
    **parameters
        The detector's parameters, which ``gpuqrs list ramanujan`` shows.

    Returns
    -------
    times : numpy.ndarray
        The time of each column of `plane`, in seconds.
    periods : numpy.ndarray
        The period of each row's filter, in seconds.
    plane : numpy.ndarray
        The energies, of shape (periods, times).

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
    plane_fs, periods, plane = method.time_period_plane(
        scanning.single_row_batch_for_chain(array, fs, scanning.Chain(method), get_backend(device))
    )
    count = round(array.size * plane_fs / fs)
    return np.arange(count) / plane_fs, periods, plane[:, :count]


def read_signal(
    path: str | os.PathLike[str], lead: str = defaults.LEAD, *, fs: float | None = None
) -> tuple[np.ndarray, float]:
    """Read one lead of a record in any supported format.

    Parameters
    ----------
    path : path-like
        A WFDB record, or an EDF, MAT, CSV or other signal file.
    lead : str, optional
        The lead's name, or "first" for the first ECG lead.
    fs : float, optional
        The sampling rate in hertz, for a file that does not state it.

    Returns
    -------
    signal : numpy.ndarray
        The samples, in the file's physical unit. Missing samples are NaN.
    fs : float
        The sampling rate in hertz.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> t = np.arange(1250) / 250
    >>> np.savez("record.npz", ecg=np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), fs=250)
    >>> signal, fs = gpuqrs.read_signal("record.npz")
    >>> signal.shape, float(fs)
    ((1250,), 250.0)
    """
    from gpuqrs.ingestion.reading import read_record
    from gpuqrs.readers.record import Options

    record = read_record(Path(path), Options(fs, "none"))
    index = record.choose_channels(lead)[0]
    return record.channels[index].physical(record.read([index])[0]), record.channels[index].fs
