"""Provide the array primitives for the CPU and for CUDA; no other package knows which device it runs on."""

import os

from gpuqrs._util.caching import LockedCache
from gpuqrs.backends.base import Backend
from gpuqrs.errors import DeviceError, check_choice

DEVICES = ("auto", "cpu", "cuda")


@LockedCache
def get_backend(device: str = "cpu") -> Backend:
    """Return this process's backend for `device`, which is "cpu", "cuda" or "auto".

    With no usable GPU, "cuda" raises DeviceError, and "auto" returns a CPU backend whose `description` says why.
    """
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
