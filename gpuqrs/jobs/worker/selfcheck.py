"""Comparing CUDA with the CPU, for `gpuqrs doctor` and before a worker's first CUDA task."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Backend
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.engine import scanning
from gpuqrs.engine.signals import OnHost
from gpuqrs.errors import DeviceError
from gpuqrs.filters.apply import apply_filter
from gpuqrs.filters.denoisers import Denoiser
from gpuqrs.filters.riesz import BOUND, RieszProblem
from gpuqrs.optimize.search import minimize
from gpuqrs.optimize.strategies import OPTIMIZERS
from gpuqrs.synthetic import ecg

_FS = 360.0
_EARLY_STEPS = 4  # rounding makes two devices' runs part ways later, so only their start is compared


class Check(NamedTuple):
    """`agrees` and `device_seconds` are None when there is only the CPU."""

    name: str
    cpu_seconds: float
    device_seconds: float | None
    agrees: bool | None


def share_in_common(a: np.ndarray, b: np.ndarray) -> float:
    """The share of two lists' beats that have a partner within one sample."""
    near = sum(np.isin(x, np.concatenate([y - 1, y, y + 1])).sum() for x, y in ((a, b), (b, a)))
    return near / (a.size + b.size) if a.size + b.size else 1.0


def _trials(seconds: float, steps: int, runs: int) -> Iterator[tuple[str, Callable[..., Any], Callable[..., Any]]]:
    """Each trial's name, how to run it on a backend, and whether two of its answers agree."""
    rng, problem = np.random.default_rng(0), RieszProblem()
    clean = ecg.generate(ecg.Heart(), seconds, _FS, rng)[0][0]
    signal = np.rint(200 * clean + 3 * rng.standard_normal(clean.size)).astype(np.int16)

    def detect(detector: Any, backend: Backend) -> np.ndarray:
        return scanning.detect(OnHost([signal], _FS), scanning.Chain(detector), backend).sample

    def search(optimizer: str, backend: Backend) -> np.ndarray:
        bounds = [(-BOUND, BOUND)] * problem.size
        found = minimize(
            problem.fit(), bounds, optimizer=optimizer, runs=runs, evaluations=50 * steps, device=backend.name
        )
        return found.curve[:, :_EARLY_STEPS]

    for name, detector in DETECTORS.items():
        yield name, functools.partial(detect, detector), lambda a, b: share_in_common(a, b) >= 0.999
    close = functools.partial(np.allclose, rtol=1e-2, atol=1e-4)
    yield "fzp", functools.partial(apply_filter, clean, Denoiser().taps(_FS)), close
    for name in OPTIMIZERS:
        yield name, functools.partial(search, name), close


def _timed(trial: Callable[[Backend], Any], backend: Backend) -> tuple[Any, float]:
    trial(backend)  # compiles, and fills caches
    start = time.perf_counter()
    return trial(backend), time.perf_counter() - start


def compare(device: Backend | None, seconds: float = 3600, steps: int = 100, runs: int = 50) -> Iterator[Check]:
    """Run and time every detector and optimiser, and a denoiser, on generated data."""
    for name, trial, agree in _trials(seconds, steps, runs):
        expected, cpu_seconds = _timed(trial, get_backend("cpu"))
        found, device_seconds = _timed(trial, device) if device else (None, None)
        yield Check(name, cpu_seconds, device_seconds, bool(agree(expected, found)) if device else None)


@functools.cache
def trusted_backend(device: str) -> Backend:
    """The backend for a task. A GPU must first give the CPU's answers on a short trial."""
    backend = get_backend(device)
    if backend.name != "cpu":
        trials = _trials(30, _EARLY_STEPS, 2)
        wrong = [name for name, trial, agree in trials if not agree(trial(get_backend("cpu")), trial(backend))]
        if wrong:
            raise DeviceError(
                f"{backend.description} disagrees with the CPU on {', '.join(wrong)}, so it is not used."
                " Run `gpuqrs doctor` on that machine, or pass --device cpu"
            )
    return backend
