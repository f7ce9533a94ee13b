"""Load a user's function into this process and call it, tracking the files that it uses."""

import contextlib
import dataclasses
import importlib
import importlib.util
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from gpuqrs._util.arrow_pandas import reveal_pandas
from gpuqrs._util.text import describe_error
from gpuqrs.errors import DeviceError
from gpuqrs.plugins import outputs, peers
from gpuqrs.plugins.declaring import LENGTHS_PARAMETER, Declaration, Parameters, declaration_of, inspect_parameters
from gpuqrs.plugins.dependencies import DependencyTracker
from gpuqrs.plugins.outputs import DetectorError, DetectorOutput


@dataclasses.dataclass(frozen=True)
class LoadSpec:
    """Describe how a process can load a user's function.

    `target` is `module:name` or `file.py:name`. If `payload` holds the pickled function, `target` is only its name, and
    `paths` is the `sys.path` with which to unpickle it. `run_id` is new for each job, so that no process serves a
    job with what it loaded for an earlier one. `folder` is the working folder in which the function loads and
    runs: by default that of the process that made this spec, and empty if any will do.
    """

    target: str
    run_id: str = ""
    payload: bytes = b""
    paths: tuple[str, ...] = ()
    folder: str = dataclasses.field(default_factory=os.getcwd)

    def _replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)


class Description(NamedTuple):
    """Hold how a detector asks to be called, and which parameters it takes."""

    declaration: Declaration
    parameters: Parameters


class DetectorRequest(NamedTuple):
    """Hold the arguments of one call of an external detector.

    `signals` is one signal if `lengths` is None. Otherwise it is a batch of shape (signals, samples), and `lengths` has
    the length of each row without its padding.
    """

    signals: Any
    fs: float
    keywords: dict[str, Any]
    lengths: np.ndarray | None = None


def load_callable(load_spec: LoadSpec) -> Any:
    """Unpickle or import the function or class that a target names.

    It adds the file's folder, the working folder for a module, or the `paths` of a pickled function to `sys.path`.
    """
    if load_spec.payload:
        sys.path[:0] = [path for path in load_spec.paths if path not in sys.path]
        return pickle.loads(load_spec.payload)
    module_or_file, _, name = load_spec.target.rpartition(":")
    if module_or_file.endswith(".py"):
        sys.path.insert(0, str(Path(module_or_file).parent))
        spec = importlib.util.spec_from_file_location(Path(module_or_file).stem, module_or_file)
        assert spec and spec.loader
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    else:
        if load_spec.folder and load_spec.folder not in sys.path:
            sys.path.append(load_spec.folder)
        module = importlib.import_module(module_or_file)
    function: Any = reduce(getattr, name.split("."), module)
    if not callable(function):
        raise TypeError(f"{name} is not a function")
    return function


def _package_folder(load_spec: LoadSpec) -> str:
    """Return the folder of a detector's top-level package, which may hold its weights, or empty text if it has none."""
    package = load_spec.target.rpartition(":")[0].partition(".")[0]
    with contextlib.suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(package) if package.isidentifier() and package != "gpuqrs" else None
        return next(iter(spec.submodule_search_locations or ()), "") if spec else ""
    return ""


@contextlib.contextmanager
def wrap_user_errors(message_prefix: str) -> Iterator[None]:
    """Turn an exception from a user's code into a `DetectorError` that keeps the traceback.

    The message names the first line outside gpuqrs that the traceback passes through. A `DeviceError` is left as it is.
    """
    try:
        yield
    except DeviceError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        internal_prefixes = (str(Path(__file__).parents[1]), "<frozen")
        user_frames = [frame for frame in frames if not frame.filename.startswith(internal_prefixes)]
        user_frames = [frame for frame in user_frames if frame.filename != contextlib.__file__]
        location = f" (at {Path(user_frames[0].filename).name}, line {user_frames[0].lineno})" if user_frames else ""
        raise DetectorError(
            f"{message_prefix}{describe_error(error)}{location}", "".join(traceback.format_exception(error))
        ) from None


class LoadedFunction:
    """Hold a user's function that is loaded in this process, with the tracker of the files that it uses."""

    def __init__(self, load_spec: LoadSpec) -> None:
        reveal_pandas()
        self.tracker = DependencyTracker(_package_folder(load_spec))
        self._seen_text_arguments: set[str] = set()
        # Write no bytecode. Python validates it by the source's size and its time in whole seconds, and a quick edit
        # may change neither.
        previous_setting, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        try:
            with (
                wrap_user_errors(f"cannot load the detector {load_spec.target}: "),
                self.tracker.tracking(trace_calls=True),
            ):
                self.function: Callable[..., Any] = load_callable(load_spec)
        finally:
            sys.dont_write_bytecode = previous_setting
        self.description = Description(declaration_of(self.function), inspect_parameters(self.function))

    def call(self, request: DetectorRequest) -> DetectorOutput:
        """Call the function on a signal or a batch, time it, and validate what it returns.

        A text argument may be a path, so the first call with each set of text arguments is traced for the files that it
        uses.
        """
        signals, fs, keywords, lengths = request
        text_arguments = repr([value for value in keywords.values() if isinstance(value, str)])
        is_first_call = text_arguments not in self._seen_text_arguments
        self._seen_text_arguments.add(text_arguments)
        if self.description.parameters.takes_lengths:
            keywords = {**keywords, LENGTHS_PARAMETER: lengths}
        with wrap_user_errors("the detector raised "), self.tracker.tracking(trace_calls=is_first_call):
            peers.import_package_of(self.function)
            start = time.perf_counter()
            # A whole rate is passed as an int, so that the function can use it in a slice.
            result = self.function(signals, int(fs) if fs == int(fs) else fs, **keywords)
            seconds = time.perf_counter() - start
        if lengths is None:
            beats = [outputs.validate_output(result, signals.size)]
        else:
            beats = outputs.validate_batch_output(result, lengths)
        return DetectorOutput(beats, seconds, dict(self.tracker.digests))
