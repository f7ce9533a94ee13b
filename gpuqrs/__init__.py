"""Evaluate ECG QRS detectors at scale.

The names in `__all__` are the public Python interface. They are imported on first use, which keeps
`import gpuqrs` quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gpuqrs.errors import DeviceError, GpuqrsError, InputError

if TYPE_CHECKING:
    from gpuqrs.api.signals import annotate, denoise, detect, detect_many, read_signal, time_period_plane
    from gpuqrs.optimize.search import minimize
    from gpuqrs.results.sql import query

__version__ = "0.1.0"
__all__ = [
    "DeviceError",
    "GpuqrsError",
    "InputError",
    "annotate",
    "denoise",
    "detect",
    "detect_many",
    "minimize",
    "query",
    "read_signal",
    "time_period_plane",
]
_HOMES = {"minimize": "gpuqrs.optimize.search", "query": "gpuqrs.results.sql"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'gpuqrs' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_HOMES.get(name, "gpuqrs.api.signals")), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
