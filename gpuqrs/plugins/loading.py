"""Loading a function into this process, and calling it under watch."""

import contextlib
import importlib
import importlib.util
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuqrs._util.text import describe_error
from gpuqrs.errors import DeviceError
from gpuqrs.plugins import answers
from gpuqrs.plugins.answers import Answer, DetectorError
from gpuqrs.plugins.declaring import LENGTHS, Declaration, Parameters, declaration_of, parameters_of
from gpuqrs.plugins.watching import Watcher


class Loading(NamedTuple):
    """How a process finds the function: as `module:name` or `file.py:name`, or pickled in `payload`.

    `run` is new for each job, so that no process serves the next one with what it loaded for the last.
    """

    target: str
    run: str = ""
    payload: bytes = b""
    paths: tuple[str, ...] = ()


class Description(NamedTuple):
    declaration: Declaration
    parameters: Parameters


class Request(NamedTuple):
    """`signals` is one signal, or a batch's rows if there are `lengths`."""

    signals: Any
    fs: float
    keywords: dict[str, Any]
    lengths: np.ndarray | None = None


def load(loading: Loading) -> Any:
    """Whatever the target names."""
    if loading.payload:
        sys.path[:0] = [path for path in loading.paths if path not in sys.path]
        return pickle.loads(loading.payload)
    place, _, name = loading.target.rpartition(":")
    if place.endswith(".py"):
        sys.path.insert(0, str(Path(place).parent))
        spec = importlib.util.spec_from_file_location(Path(place).stem, place)
        assert spec and spec.loader
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    else:
        module = importlib.import_module(place)
    thing: Any = reduce(getattr, name.split("."), module)
    if not callable(thing):
        raise TypeError(f"{name} is not a function")
    return thing


def _home(loading: Loading) -> str:
    """The folder of an installed detector's top package, where its weights may lie."""
    package = loading.target.rpartition(":")[0].partition(".")[0]
    with contextlib.suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(package) if package.isidentifier() and package != "gpuqrs" else None
        return next(iter(spec.submodule_search_locations or ()), "") if spec else ""
    return ""


@contextlib.contextmanager
def keeping_traceback(what: str) -> Iterator[None]:
    try:
        yield
    except DeviceError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not frame.filename.startswith((str(Path(__file__).parents[1]), "<frozen"))]
        own = [frame for frame in own if frame.filename != contextlib.__file__]
        where = f" (at {Path(own[0].filename).name}, line {own[0].lineno})" if own else ""
        raise DetectorError(
            f"{what}{describe_error(error)}{where}", "".join(traceback.format_exception(error))
        ) from None


class Loaded:
    def __init__(self, loading: Loading) -> None:
        self.watcher, self._called_with = Watcher(_home(loading)), set[str]()
        # Cached bytecode is trusted by its source's size and second, which a quick edit leaves as they were.
        wrote, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        try:
            with keeping_traceback(f"cannot load the detector {loading.target}: "), self.watcher.watching(True):
                self.function: Callable[..., Any] = load(loading)
        finally:
            sys.dont_write_bytecode = wrote
        self.description = Description(declaration_of(self.function), parameters_of(self.function))

    def call(self, request: Request) -> Answer:
        signals, fs, keywords, lengths = request
        texts = repr([value for value in keywords.values() if isinstance(value, str)])
        is_first = texts not in self._called_with
        self._called_with.add(texts)
        if self.description.parameters.takes_lengths:
            keywords = {**keywords, LENGTHS: lengths}
        with keeping_traceback("the detector raised "), self.watcher.watching(is_first):
            start = time.perf_counter()
            result = self.function(signals, int(fs) if fs == int(fs) else fs, **keywords)  # an int can be sliced with
            seconds = time.perf_counter() - start
        found = [answers.checked(result, signals.size)] if lengths is None else answers.checked_batch(result, lengths)
        return Answer(found, seconds, dict(self.watcher.digests))
