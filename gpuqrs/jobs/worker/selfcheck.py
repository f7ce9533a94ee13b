"""Compare CUDA's results with the CPU's, for `gpuqrs doctor` and before a worker's first CUDA task."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuqrs._util.caching import LockedCache
from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Backend
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.engine import scanning
from gpuqrs.engine.signals import HostSignals
from gpuqrs.errors import DeviceError
from gpuqrs.filters.apply import apply_filter
from gpuqrs.filters.denoisers import Denoiser
from gpuqrs.filters.riesz import COEFFICIENT_BOUND, RieszProblem
from gpuqrs.optimize.search import minimize
from gpuqrs.optimize.strategies import OPTIMIZERS
from gpuqrs.synthetic import ecg

_FS = 360.0
_COMPARED_STEPS = 4  # rounding makes an optimiser's runs on two devices diverge later, so only their start is compared


class DeviceCheck(NamedTuple):
    """Hold the time that one method took on the CPU and on a GPU, and whether their results agree.

    `agrees` and `device_seconds` are None when there is only the CPU.
    """

    name: str
    cpu_seconds: float
    device_seconds: float | None
    agrees: bool | None


def matching_beat_fraction(first: np.ndarray, second: np.ndarray) -> float:
    """Return the fraction of two lists' beats that lie within one sample of a beat of the other list."""
    matched = sum(
        np.isin(beats, np.concatenate([other - 1, other, other + 1])).sum()
        for beats, other in ((first, second), (second, first))
    )
    return matched / (first.size + second.size) if first.size + second.size else 1.0


def _trials(duration_s: float, steps: int, runs: int) -> Iterator[tuple[str, Callable[..., Any], Callable[..., Any]]]:
    """Yield a trial of each detector, a denoiser and each optimiser, on generated data.

    A trial is a name, a function that runs it on a backend, and a function that says whether two results agree.
    """
    rng, problem = np.random.default_rng(0), RieszProblem()
    clean = ecg.generate(ecg.Heart(), duration_s, _FS, rng)[0][0]
    signal = np.rint(200 * clean + 3 * rng.standard_normal(clean.size)).astype(np.int16)

    def detect(detector: Any, backend: Backend) -> np.ndarray:
        """Return the samples of the beats that a detector finds in the generated ECG."""
        return scanning.detect(HostSignals([signal], _FS), scanning.Chain(detector), backend).sample

    def search(optimizer: str, backend: Backend) -> np.ndarray:
        """Return each run's best cost after each of an optimiser's first steps on the filter design problem."""
        bounds = [(-COEFFICIENT_BOUND, COEFFICIENT_BOUND)] * problem.size
        result = minimize(
            problem.cosine_fit(), bounds, optimizer=optimizer, runs=runs, evaluations=50 * steps, device=backend.name
        )
        return result.curve[:, :_COMPARED_STEPS]

    for name, detector in DETECTORS.items():
        yield (
            name,
            functools.partial(detect, detector),
            lambda first, second: matching_beat_fraction(first, second) >= 0.999,
        )
    are_close = functools.partial(np.allclose, rtol=1e-2, atol=1e-4)
    yield "fzp", functools.partial(apply_filter, clean, Denoiser().taps(_FS)), are_close
    for name in OPTIMIZERS:
        yield name, functools.partial(search, name), are_close


def _time_trial(trial: Callable[[Backend], Any], backend: Backend) -> tuple[Any, float]:
    """Run a trial twice, and return the second run's result and its time in seconds."""
    trial(backend)  # the first run compiles the kernels and fills the caches
    start = time.perf_counter()
    return trial(backend), time.perf_counter() - start


def compare_with_cpu(
    device: Backend | None, seconds: float = 3600, steps: int = 100, runs: int = 50
) -> Iterator[DeviceCheck]:
    """Run and time every detector and optimiser, and a denoiser, on the CPU and on `device` if there is one.

    The generated ECG lasts `seconds`, and each optimiser makes `runs` runs of `steps` steps.
    """
    for name, trial, agree in _trials(seconds, steps, runs):
        expected, cpu_seconds = _time_trial(trial, get_backend("cpu"))
        actual, device_seconds = _time_trial(trial, device) if device else (None, None)
        yield DeviceCheck(name, cpu_seconds, device_seconds, bool(agree(expected, actual)) if device else None)


@LockedCache
def verified_backend(device: str) -> Backend:
    """Return the backend for a task, after checking once that a GPU gives the CPU's results on short trials."""
    backend = get_backend(device)
    if backend.name != "cpu":
        trials = _trials(30, _COMPARED_STEPS, 2)
        disagreeing = [name for name, trial, agree in trials if not agree(trial(get_backend("cpu")), trial(backend))]
        if disagreeing:
            raise DeviceError(
                f"{backend.description} disagrees with the CPU on {', '.join(disagreeing)}, so it is not used."
                " Run `gpuqrs doctor` on that machine, or pass --device cpu"
            )
    return backend
