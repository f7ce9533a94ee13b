"""Array primitives, once for the CPU and once for CUDA: the only code that knows a device."""

import functools
import os

from gpuqrs.backends.base import Backend
from gpuqrs.errors import DeviceError, check_choice

DEVICES = ("auto", "cpu", "cuda")


@functools.cache
def get_backend(device: str = "cpu") -> Backend:
    """This process's backend for `device`. `auto` records why it passed over CUDA in `description`."""
    check_choice("device", device, DEVICES)
    if device == "cuda":
        from gpuqrs.backends.cuda import open_backend

        return open_backend()
    from gpuqrs.backends.cpu import CpuBackend

    if device == "cpu":
        return CpuBackend()
    if os.environ.get("CUDA_VISIBLE_DEVICES") == "":
        return CpuBackend("cpu (no GPU is visible to it)")
    try:
        return get_backend("cuda")
    except DeviceError as error:
        return CpuBackend(f"cpu ({error})")
