"""The CUDA backend. CuPy is imported only when a GPU is asked for."""

from gpuqrs.backends.base import Backend
from gpuqrs.errors import DeviceError, describe


def _unusable(error: Exception) -> DeviceError:
    if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
        return DeviceError("no usable GPU: CuPy is not installed; it comes with gpuqrs[cuda12] or gpuqrs[cuda13]")
    return DeviceError(f"no usable GPU: {describe(error)[:300]}")


def open_backend() -> Backend:
    """Counting devices is not enough: the backend must run a kernel, an FFT and a matrix product."""
    try:
        from gpuqrs.backends.cuda.backend import CudaBackend

        backend = CudaBackend()
        backend.probe()
    except Exception as error:  # CuPy's errors for a missing driver, library or compiler share no base
        raise _unusable(error) from error
    return backend


def inventory() -> dict[str, str]:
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
