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


def serialize_function(function: Callable[..., Any], name: str) -> tuple[bytes, str]:
    """Return a function as pickled bytes, and a digest of its code and of the user's modules that it refers to.

    `name` is the detector's name, for the error that is raised if the function cannot be pickled.
    """
    stream = io.BytesIO()
    pickler = _DigestPickler(stream)
    try:
        payload = cloudpickle.dumps(function)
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
