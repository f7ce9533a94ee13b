"""Evaluate ECG QRS detectors at scale.

The names in `__all__` are the public Python interface. They are imported on first use, which keeps
`import gpuqrs` quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gpuqrs.errors import DeviceError, FailureWarning, GpuqrsError, InputError, SignalWarning

if TYPE_CHECKING:
    from gpuqrs.analysis.session import query
    from gpuqrs.api.jobs import design, evaluate, ingest, run, stress, study, tune
    from gpuqrs.api.results import Comparison, Results, compare, open_results
    from gpuqrs.api.scoring import score
    from gpuqrs.api.signals import annotate, denoise, detect, detect_many, read_signal, time_period_plane
    from gpuqrs.config.recording import Recording
    from gpuqrs.jobs.demo import example_recordings
    from gpuqrs.optimize.problems import Problem, problem
    from gpuqrs.optimize.search import minimize
    from gpuqrs.plugins.declaring import plugin

__version__ = "0.7.0"
__all__ = [
    "Comparison",
    "DeviceError",
    "FailureWarning",
    "GpuqrsError",
    "InputError",
    "Problem",
    "Recording",
    "Results",
    "SignalWarning",
    "annotate",
    "compare",
    "denoise",
    "design",
    "detect",
    "detect_many",
    "evaluate",
    "example_recordings",
    "ingest",
    "minimize",
    "open_results",
    "plugin",
    "problem",
    "query",
    "read_signal",
    "run",
    "score",
    "stress",
    "study",
    "time_period_plane",
    "tune",
]
# The module that defines each name that is imported on first use.
_LAZY_NAMES = {
    "api.jobs": ("design", "evaluate", "ingest", "run", "stress", "study", "tune"),
    "api.results": ("Comparison", "Results", "compare", "open_results"),
    "api.scoring": ("score",),
    "api.signals": ("annotate", "denoise", "detect", "detect_many", "read_signal", "time_period_plane"),
    "jobs.demo": ("example_recordings",),
    "config.recording": ("Recording",),
    "optimize.problems": ("Problem", "problem"),
    "optimize.search": ("minimize",),
    "plugins.declaring": ("plugin",),
    "analysis.session": ("query",),
}


def __getattr__(name: str) -> Any:
    """Import a public name from its module, and keep it for later uses."""
    for module, names in _LAZY_NAMES.items():
        if name in names:
            return globals().setdefault(name, getattr(importlib.import_module(f"gpuqrs.{module}"), name))
    raise AttributeError(f"module 'gpuqrs' has no attribute {name!r}")


def __dir__() -> list[str]:
    """List the public names, including those that are not yet imported."""
    return [*__all__, "__version__"]
