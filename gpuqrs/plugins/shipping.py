"""A function object as bytes that another process can run, and a digest that changes when its behaviour may."""

import hashlib
import io
import sys
import sysconfig
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from gpuqrs._util.text import describe_error
from gpuqrs.errors import InputError

_INSTALLED = tuple({sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")})


class _Digesting(cloudpickle.Pickler):
    """Leaves out where code was typed, so that a notebook's cell is the same in the next session, and notes the
    files of the user's own modules, which pickling only names."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.files: set[str] = set()

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, types.CodeType):
            return tuple, ((thing.co_code, thing.co_consts, thing.co_names),)
        if isinstance(thing, types.ModuleType | types.FunctionType | type):
            module = thing if isinstance(thing, types.ModuleType) else sys.modules.get(thing.__module__)
            file = getattr(module, "__file__", None)
            is_copied = module is sys.modules["__main__"] or "<" in getattr(thing, "__qualname__", "")
            if file and not is_copied and not file.startswith(_INSTALLED):
                self.files.add(file)
        return super().reducer_override(thing)


def ship(function: Callable[..., Any], name: str) -> tuple[bytes, str]:
    stream = io.BytesIO()
    pickler = _Digesting(stream)
    try:
        payload = cloudpickle.dumps(function)
        pickler.dump(function)
    except Exception as error:  # whatever the objects that it holds raise
        raise InputError(
            f"the detector {name} cannot be sent to the process that runs it ({describe_error(error)});"
            " create such objects inside the function"
        ) from error
    digest = hashlib.sha256(stream.getvalue())
    for file in sorted(filter(Path.is_file, map(Path, pickler.files))):
        digest.update(file.read_bytes())
    return payload, digest.hexdigest()[:16]
