"""The CUDA backend. CuPy is imported only when a GPU is asked for."""

import os
from typing import NamedTuple

from gpuqrs._util.text import describe_error
from gpuqrs.backends.base import Backend
from gpuqrs.errors import DeviceError


class Gpu(NamedTuple):
    """`visible_as` is what CUDA_VISIBLE_DEVICES calls it. An exclusive one admits one process."""

    visible_as: str
    memory: int
    is_exclusive: bool


def _unusable(error: Exception) -> DeviceError:
    if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
        return DeviceError("no usable GPU: CuPy is not installed; it comes with gpuqrs[cuda12] or gpuqrs[cuda13]")
    return DeviceError(f"no usable GPU: {describe_error(error)[:300]}")


def open_backend() -> Backend:
    """Counting devices is not enough: the backend must run a kernel and an FFT."""
    try:
        from gpuqrs.backends.cuda.backend import CudaBackend

        backend = CudaBackend()
        backend.probe()
    except Exception as error:  # CuPy's errors for a missing driver, library or compiler share no base
        raise _unusable(error) from error
    return backend


def list_gpus() -> list[Gpu]:
    """This machine's GPUs. Asking about them opens no context, so it takes none of their memory."""
    try:
        import cupy

        runtime = cupy.cuda.runtime
        devices = [runtime.getDeviceProperties(number) for number in range(runtime.getDeviceCount())]
    except Exception as error:
        raise _unusable(error) from error
    if not devices:
        raise DeviceError("no usable GPU: none is visible")
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = [name.strip() for name in listed.split(",")] if listed else map(str, range(len(devices)))
    return [
        Gpu(name, d["totalGlobalMem"], d.get("computeMode", 0) != 0) for name, d in zip(names, devices, strict=False)
    ]


def describe_installation() -> dict[str, str]:
    """The driver, the runtime and each device, for `gpuqrs doctor`."""
    try:
        import cupy

        runtime = cupy.cuda.runtime
        devices = [runtime.getDeviceProperties(number) for number in range(runtime.getDeviceCount())]
        versions = {"CUDA driver": runtime.driverGetVersion(), "CUDA runtime": runtime.runtimeGetVersion()}
    except Exception as error:
        raise _unusable(error) from error
    found = {name: f"{version // 1000}.{version % 1000 // 10}" for name, version in versions.items()}
    for number, d in enumerate(devices):
        found[f"GPU {number}"] = f"{d['name'].decode()}, sm_{d['major']}{d['minor']}, {d['totalGlobalMem'] >> 20} MiB"
    return found
