"""Open the CUDA backend and describe the machine's GPUs. CuPy is imported only when a GPU is asked for."""

import ctypes
import importlib.util
import os
import sys
from typing import NamedTuple

from gpuqrs._util.text import describe_error
from gpuqrs.backends.base import Backend
from gpuqrs.backends.cuda.routes import requested_route
from gpuqrs.errors import DeviceError


class Gpu(NamedTuple):
    """Describe one GPU by its name in CUDA_VISIBLE_DEVICES, `visible_as`, and its total memory."""

    visible_as: str
    memory_bytes: int


def _no_gpu_error(error: Exception) -> DeviceError:
    """Return the DeviceError that explains why an error from CuPy leaves no GPU to use."""
    if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
        return DeviceError("no usable GPU: CuPy is not installed; it comes with gpuqrs[cuda12] or gpuqrs[cuda13]")
    return DeviceError(f"no usable GPU: {describe_error(error)[:300]}")


def open_backend() -> Backend:
    """Return a CUDA backend that has passed a test computation, or raise DeviceError.

    Counting devices is not enough: the backend must be able to run a kernel and an FFT.
    """
    route = requested_route()  # a bad value is an InputError, which "auto" does not take for a missing GPU
    try:
        from gpuqrs.backends.cuda.backend import CudaBackend

        backend = CudaBackend(route)
        backend.probe()
    except Exception as error:  # CuPy's errors for a missing driver, library or compiler share no base
        raise _no_gpu_error(error) from error
    return backend


def _check_driver() -> None:
    """Raise OSError if CuPy has yet to be imported, which is slow, and would find no NVIDIA driver."""
    if sys.platform == "linux" and "cupy" not in sys.modules and importlib.util.find_spec("cupy"):
        try:
            ctypes.CDLL("libcuda.so.1")
        except OSError as error:
            raise OSError(f"cannot load NVIDIA's driver: {error}") from error


def list_gpus() -> list[Gpu]:
    """Return this machine's visible GPUs, or raise DeviceError if there are none.

    Asking about them opens no CUDA context, so it takes none of their memory.
    """
    try:
        _check_driver()
        import cupy

        runtime = cupy.cuda.runtime
        devices = [runtime.getDeviceProperties(number) for number in range(runtime.getDeviceCount())]
    except Exception as error:
        raise _no_gpu_error(error) from error
    if not devices:
        raise DeviceError("no usable GPU: none is visible")
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = [name.strip() for name in listed.split(",")] if listed else map(str, range(len(devices)))
    return [Gpu(name, properties["totalGlobalMem"]) for name, properties in zip(names, devices, strict=False)]


def describe_installation() -> dict[str, str]:
    """Return the versions of the driver and the runtime, and a line about each GPU, for `gpuqrs doctor`."""
    try:
        import cupy

        runtime = cupy.cuda.runtime
        devices = [runtime.getDeviceProperties(number) for number in range(runtime.getDeviceCount())]
        versions = {"CUDA driver": runtime.driverGetVersion(), "CUDA runtime": runtime.runtimeGetVersion()}
    except Exception as error:
        raise _no_gpu_error(error) from error
    report = {name: f"{version // 1000}.{version % 1000 // 10}" for name, version in versions.items()}
    for number, properties in enumerate(devices):
        model, memory_mib = properties["name"].decode(), properties["totalGlobalMem"] >> 20
        report[f"GPU {number}"] = f"{model}, sm_{properties['major']}{properties['minor']}, {memory_mib} MiB"
    return report
