"""Imitate CuPy with NumPy, so that the CUDA backend's own Python and kernels run without a GPU.

This double has only what the backend uses, and records each call so that a test can check it against the real CuPy.
"""

import contextlib
import functools
import os
import sys
import threading
import types

import numpy as np
import scipy.fft

from cuda_double import kernels
from cuda_double.arrays import CUDARuntimeError, CuFFTError, DeviceArray, Queue, compute, gpu, unwrap

_AS_IN_NUMPY = "concatenate cumsum zeros"
_kernel_lock = threading.Lock()  # the emulation keeps a launch's state in static variables


def _empty(shape, dtype):
    """Allocate an array full of NaN or junk, so that an element that a kernel misses shows."""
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
    gpu.stream.wait()
    return compute(np.flatnonzero, mask)


def _fft(function):
    """Wrap a SciPy transform so that it counts plans and points, and fails if its plan does not fit."""

    def transform(x):
        """Transform the rows. As in CuPy, a plan serves one length and one number of rows."""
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


def _recorded(name, function):
    """Wrap a function so that each call is recorded under its CuPy name."""

    def call(*args, **kwargs):
        gpu.record_call(name, args, kwargs)
        return function(*args, **kwargs)

    return call


def _namespace(prefix, **members):
    """Return a stand-in for a CuPy module or object, whose functions record their calls."""
    recorded = {
        name: _recorded(f"{prefix}.{name}".lstrip("."), member) if callable(member) else member
        for name, member in members.items()
    }
    return types.SimpleNamespace(**recorded)


class RawModule(kernels.RawModule):
    def get_function(self, name):
        function = super().get_function(name)

        def launch(*call):
            with _kernel_lock:
                function(*call)

        return launch


class Event:
    def __init__(self, stream):
        self.stream = stream

    @property
    def done(self):
        gpu.record_call("cuda.Event.done", (), {})
        return not self.stream.copies


class Graph:
    def __init__(self, launches):
        self.launches = launches

    def launch(self, stream):
        gpu.record_call("cuda.Graph.launch", (stream,), {})
        with _kernel_lock, stream:
            for launch in self.launches:
                launch()
        gpu.counts["launches"] -= len(self.launches) - 1


class Stream(Queue):
    def __init__(self, non_blocking=False):
        super().__init__()
        gpu.has_context = True
        with gpu.lock:
            gpu.streams.add(self)

    def __enter__(self):
        gpu.current.streams.append(self)
        return self

    def __exit__(self, *_):
        gpu.current.streams.pop()

    def record(self):
        gpu.record_call("cuda.Stream.record", (), {})
        return Event(self)

    def begin_capture(self):
        gpu.record_call("cuda.Stream.begin_capture", (), {})
        self.captured = []

    def end_capture(self):
        gpu.record_call("cuda.Stream.end_capture", (), {})
        graph, self.captured = Graph(self.captured), None
        return graph

    def synchronize(self):
        gpu.record_call("cuda.Stream.synchronize", (), {})
        self.wait()
        gpu.counts["syncs"] += 1


def _current_device():
    if os.environ.get("CUDA_VISIBLE_DEVICES") == "":
        raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return 0


def _memory_info():
    gpu.has_context = True
    return gpu.memory - gpu.live, gpu.memory


def _nothing(*_):
    pass


def modules():
    """Return the stand-ins for `cupy` and `cupyx`, by name."""
    plans = _namespace("fft._cache.PlanCache", set_size=_nothing, set_memsize=_nothing, clear=gpu.plans.clear)
    pool = _namespace("cuda.MemoryPool", free_bytes=lambda: 0, free_all_blocks=_nothing)
    properties = {"name": b"test double", "major": 8, "minor": 0, "totalGlobalMem": 8 << 30}
    runtime = _namespace(
        "cuda.runtime",
        getDevice=_current_device,
        getDeviceCount=lambda: 1,
        getDeviceProperties=lambda _: properties,
        memGetInfo=_memory_info,
        driverGetVersion=lambda: 13000,
        runtimeGetVersion=lambda: 13000,
    )
    plain = {name: functools.partial(compute, getattr(np, name)) for name in _AS_IN_NUMPY.split()}
    cupy = _namespace(
        "",
        **plain,
        empty=_empty,
        asarray=_asarray,
        flatnonzero=_flatnonzero,
        copyto=_copyto,
        get_default_memory_pool=lambda: pool,
        cuda=_namespace("cuda", runtime=runtime, Stream=Stream),
        fft=_namespace(
            "fft",
            rfft=_fft(scipy.fft.rfft),
            irfft=_fft(scipy.fft.irfft),
            config=_namespace("fft.config", get_plan_cache=lambda: plans),
        ),
    )
    cupy.RawModule = RawModule
    return {"cupy": cupy, "cupyx": _namespace("cupyx", empty_pinned=_empty_pinned)}


def _forget_backends():
    """Drop the cached backends and the modules that import CuPy, so that they are made again."""
    from gpuqrs.backends import cuda, get_backend
    from gpuqrs.jobs.worker.selfcheck import verified_backend

    for name in ("backend", "device", "layout", "spectral"):
        sys.modules.pop(f"gpuqrs.backends.cuda.{name}", None)
        vars(cuda).pop(name, None)
    get_backend.cache_clear()
    verified_backend.cache_clear()


def install():
    """Replace CuPy for the rest of this process; a Dask worker's preload does this to become a GPU worker."""
    sys.modules.update(modules())
    _forget_backends()
    gpu.reset()
    gpu.plans.clear()
    gpu.streams.clear()
    gpu.has_context = False


@contextlib.contextmanager
def installed():
    """Replace CuPy inside a `with` block, and yield the meter."""
    real = {name: sys.modules.get(name) for name in ("cupy", "cupyx")}
    install()
    try:
        yield gpu
    finally:
        for name, module in real.items():
            sys.modules.pop(name)
            sys.modules.update({name: module} if module else {})
        _forget_backends()
