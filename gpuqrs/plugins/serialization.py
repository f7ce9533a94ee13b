"""Serialise a function object for another process, with a digest that changes whenever its behaviour may."""

import hashlib
import io
import os
import sys
import sysconfig
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from gpuqrs._util.text import describe_error
from gpuqrs.errors import InputError

# gpuqrs is not the user's code even when it runs from a checkout.
_LIBRARY_FOLDERS = (
    *{sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")},
    f"{Path(__file__).parents[1]}{os.sep}",
)


class _DigestPickler(cloudpickle.Pickler):
    """Pickle a function for hashing only, and collect in `files` the user's modules that it refers to.

    The file names and line numbers of code are left out, so that a notebook's cell has the same digest after a restart.
    Pickling only names an imported module, so the caller has to hash its file too.
    """

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.files: set[str] = set()

    def reducer_override(self, obj: Any) -> Any:
        """Reduce a code object to its instructions, constants and names, and note the file of any user's module."""
        if isinstance(obj, types.CodeType):
            return tuple, ((obj.co_code, obj.co_consts, obj.co_names),)
        if isinstance(obj, types.ModuleType | types.FunctionType | type):
            module = obj if isinstance(obj, types.ModuleType) else sys.modules.get(obj.__module__)
            file = getattr(module, "__file__", None)
            is_pickled_by_value = module is sys.modules["__main__"] or "<" in getattr(obj, "__qualname__", "")
            if file and not is_pickled_by_value and not file.startswith(_LIBRARY_FOLDERS):
                self.files.add(file)
        return super().reducer_override(obj)


def _is_importable(name: str, file: str) -> bool:
    """Return whether importing a module's top-level name afresh would lead to its file."""
    specs = (finder.find_spec(name.partition(".")[0], None) for finder in sys.meta_path)
    spec = next(filter(None, specs), None)
    places = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
    return any(Path(file).resolve().is_relative_to(Path(place).resolve()) for place in places if place)


def _pickle_for_child(function: Callable[..., Any]) -> bytes:
    """Pickle a function or class, with its code if another process could not import its module by name."""
    name = getattr(function, "__module__", None) or "__main__"
    file = getattr(sys.modules.get(name), "__file__", None)
    is_by_value = name == "__main__" or name in cloudpickle.list_registry_pickle_by_value()
    if is_by_value or not file or file.startswith(_LIBRARY_FOLDERS) or _is_importable(name, file):
        return cloudpickle.dumps(function)
    cloudpickle.register_pickle_by_value(sys.modules[name])
    try:
        return cloudpickle.dumps(function)
    finally:
        cloudpickle.unregister_pickle_by_value(sys.modules[name])


def serialize_function(function: Callable[..., Any], name: str) -> tuple[bytes, str]:
    """Return a function as pickled bytes, and a digest of its code and of the user's modules that it refers to.

    `name` is the detector's name, for the error that is raised if the function cannot be pickled.
    """
    stream = io.BytesIO()
    pickler = _DigestPickler(stream)
    try:
        payload = _pickle_for_child(function)
        pickler.dump(function)
    except Exception as error:  # the objects that the function holds may raise anything when pickled
        raise InputError(
            f"the detector {name} cannot be sent to the process that runs it ({describe_error(error)});"
            " create such objects inside the function"
        ) from error
    digest = hashlib.sha256(stream.getvalue())
    for file in sorted(filter(Path.is_file, map(Path, pickler.files))):
        digest.update(file.read_bytes())
    return payload, digest.hexdigest()[:16]
