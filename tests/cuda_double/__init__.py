"""A NumPy-backed double of CuPy, on which the CUDA backend's own Python and kernels run without a GPU.

It has only what the backend uses, and notes each call so that a test can check it against the real CuPy.
"""

import contextlib
import functools
import sys
import types

import numpy as np
import scipy.fft

from cuda_double.arrays import CuFFTError, DeviceArray, compute, gpu, unwrap
from cuda_double.kernels import RawModule

_AS_IN_NUMPY = "concatenate cumsum take zeros"


def _empty(shape, dtype):
    """Full of NaN or junk, so that a kernel that misses an element shows."""
    array = np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 77, dtype)
    gpu.allocate(array)
    return DeviceArray(array)


def _empty_pinned(shape, dtype):
    array = np.empty(shape, dtype)
    gpu.pinned[id(array)] = array
    return array


def _asarray(host):
    gpu.counts.update(constants=1, constant_bytes=host.nbytes)
    copy = host.copy()
    gpu.allocate(copy)
    return DeviceArray(copy)


def _flatnonzero(mask):
    gpu.counts["syncs"] += 1
    return compute(np.flatnonzero, mask)


def _fft(function):
    def transform(x):
        """As in CuPy, a plan serves one length and one number of rows."""
        plan = (function, x.shape[-1], x.size // x.shape[-1])
        if plan not in gpu.plans:
            if x.nbytes > gpu.plan_memory:
                raise CuFFTError("CUFFT_ALLOC_FAILED")
            gpu.plans.add(plan)
            gpu.counts["plans"] += 1
        result = compute(function, x)
        gpu.counts["fft_points"] += max(x.size, result.size)
        gpu.counts["launches"] += function is scipy.fft.irfft  # CuPy's own pass that scales it
        return result

    return transform


def _copyto(target, source):
    gpu.launch()
    np.copyto(*unwrap((target, source)))


def _noted(name, function):
    def call(*args, **kwargs):
        gpu.used(name, args, kwargs)
        return function(*args, **kwargs)

    return call


def _object(prefix, **members):
    noted = {k: _noted(f"{prefix}.{k}".lstrip("."), v) if callable(v) else v for k, v in members.items()}
    return types.SimpleNamespace(**noted)


class Event:
    @property
    def done(self):
        gpu.used("cuda.Event.done", (), {})
        return not gpu.copies


class Graph:
    def __init__(self, launches):
        self.launches = launches

    def launch(self, stream):
        gpu.used("cuda.Graph.launch", (stream,), {})
        for launch in self.launches:
            launch()
        gpu.counts["launches"] -= len(self.launches) - 1


class Stream(contextlib.AbstractContextManager):
    def __init__(self, non_blocking=False):
        gpu.has_context = True

    def __exit__(self, *_):
        pass

    def record(self):
        gpu.used("cuda.Stream.record", (), {})
        return Event()

    def begin_capture(self):
        gpu.used("cuda.Stream.begin_capture", (), {})
        gpu.captured = []

    def end_capture(self):
        gpu.used("cuda.Stream.end_capture", (), {})
        graph, gpu.captured = Graph(gpu.captured), None
        return graph

    def synchronize(self):
        gpu.used("cuda.Stream.synchronize", (), {})
        _synchronize()


def _synchronize():
    gpu.finish_copies()
    gpu.counts["syncs"] += 1


def _memory_info():
    gpu.has_context = True
    return gpu.memory - gpu.live, gpu.memory


def _nothing(*_):
    pass


def modules():
    plans = _object("fft._cache.PlanCache", set_size=_nothing, set_memsize=_nothing, clear=gpu.plans.clear)
    pool = _object("cuda.MemoryPool", free_bytes=lambda: 0, free_all_blocks=_nothing)
    properties = {"name": b"test double", "major": 8, "minor": 0, "totalGlobalMem": 8 << 30}
    runtime = _object(
        "cuda.runtime",
        getDevice=lambda: 0,
        getDeviceCount=lambda: 1,
        getDeviceProperties=lambda _: properties,
        memGetInfo=_memory_info,
        deviceSynchronize=_synchronize,
        driverGetVersion=lambda: 13000,
        runtimeGetVersion=lambda: 13000,
    )
    plain = {name: functools.partial(compute, getattr(np, name)) for name in _AS_IN_NUMPY.split()}
    cupy = _object(
        "",
        **plain,
        empty=_empty,
        asarray=_asarray,
        flatnonzero=_flatnonzero,
        copyto=_copyto,
        get_default_memory_pool=lambda: pool,
        cuda=_object("cuda", runtime=runtime, Stream=Stream),
        fft=_object(
            "fft",
            rfft=_fft(scipy.fft.rfft),
            irfft=_fft(scipy.fft.irfft),
            config=_object("fft.config", get_plan_cache=lambda: plans),
        ),
    )
    cupy.RawModule = RawModule
    return {"cupy": cupy, "cupyx": _object("cupyx", empty_pinned=_empty_pinned)}


def _forget_backends():
    from gpuqrs.backends import cuda, get_backend
    from gpuqrs.jobs.worker.selfcheck import verified_backend

    for name in ("backend", "device", "layout", "spectral"):
        sys.modules.pop(f"gpuqrs.backends.cuda.{name}", None)
        vars(cuda).pop(name, None)
    get_backend.cache_clear()
    verified_backend.cache_clear()


def install():
    """For the rest of this process; a Dask worker's preload does this to become a GPU worker."""
    sys.modules.update(modules())
    _forget_backends()
    gpu.reset()
    gpu.plans.clear()
    gpu.copies.clear()
    gpu.has_context = False


@contextlib.contextmanager
def installed():
    real = {name: sys.modules.get(name) for name in ("cupy", "cupyx")}
    install()
    try:
        yield gpu
    finally:
        for name, module in real.items():
            sys.modules.pop(name)
            sys.modules.update({name: module} if module else {})
        _forget_backends()
