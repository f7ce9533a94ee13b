"""A NumPy-backed double of CuPy, on which the CUDA backend's own Python and kernels run without a GPU.

It has only what the backend uses, and notes each call so that a test can check it against the real CuPy.
"""

import contextlib
import functools
import sys
import types

import numpy as np
import scipy.fft

from cuda_double.arrays import DeviceArray, compute, gpu, unwrap
from cuda_double.kernels import RawModule

_AS_IN_NUMPY = "abs ascontiguousarray clip concatenate isfinite log2 matmul maximum minimum rint sqrt take where zeros"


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
    return compute(lambda: host.copy())


def _flatnonzero(mask):
    gpu.counts["syncs"] += 1
    return compute(np.flatnonzero, mask)


def _fft(function):
    def transform(x, n):
        gpu.counts["fft_points"] += x.size // x.shape[-1] * n
        return compute(function, x, n=n)

    return transform


def _copyto(target, source):
    gpu.counts["launches"] += 1
    np.copyto(*unwrap((target, source)))


def _noted(name, function):
    def call(*args, **kwargs):
        gpu.used(name, args, kwargs)
        return function(*args, **kwargs)

    return call


def _object(prefix, **members):
    noted = {k: _noted(f"{prefix}.{k}".lstrip("."), v) if callable(v) else v for k, v in members.items()}
    return types.SimpleNamespace(**noted)


class Stream(contextlib.AbstractContextManager):
    awaited = False

    def __init__(self, non_blocking=False):
        self.pending = []

    def __exit__(self, *_):
        pass

    def record(self):
        gpu.used("cuda.Stream.record", (), {})
        gpu.used("cuda.Event.done", (), {})
        event = types.SimpleNamespace(done=True, awaited=False)
        while self.pending:
            self.pending.pop().copying = event
        return event

    def wait_event(self, event):
        gpu.used("cuda.Stream.wait_event", (event,), {})
        event.awaited = True

    def synchronize(self):
        gpu.used("cuda.Stream.synchronize", (), {})
        gpu.counts["syncs"] += 1


def _nothing(*_):
    pass


def modules():
    plans = _object("fft._cache.PlanCache", set_size=_nothing, set_memsize=_nothing, clear=_nothing)
    pool = _object("cuda.MemoryPool", free_bytes=lambda: 0, free_all_blocks=_nothing)
    properties = {"name": b"test double", "major": 8, "minor": 0, "totalGlobalMem": 8 << 30}
    runtime = _object(
        "cuda.runtime",
        getDevice=lambda: 0,
        getDeviceCount=lambda: 1,
        getDeviceProperties=lambda _: properties,
        memGetInfo=lambda: (gpu.memory - gpu.live, gpu.memory),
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
        cuda=_object("cuda", runtime=runtime, Stream=Stream, get_current_stream=Stream),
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
    from gpuqrs.jobs.worker.selfcheck import trusted_backend

    for name in ("backend", "device", "swarm"):
        sys.modules.pop(f"gpuqrs.backends.cuda.{name}", None)
        vars(cuda).pop(name, None)
    get_backend.cache_clear()
    trusted_backend.cache_clear()


def install():
    """For the rest of this process; a Dask worker's preload does this to become a GPU worker."""
    sys.modules.update(modules())
    _forget_backends()
    gpu.reset()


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
