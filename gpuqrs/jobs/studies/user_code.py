"""Load and fingerprint a user's own optimiser or problem, from a file, a module or a Python object."""

import functools
import hashlib
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from gpuqrs.config.specs import Named
from gpuqrs.jobs.studies.isolation import Isolation, Parent
from gpuqrs.plugins import serialization
from gpuqrs.plugins.dependencies import content_digest
from gpuqrs.plugins.external import load_in_process, resolve_target
from gpuqrs.plugins.loading import LoadSpec


class UserCode(NamedTuple):
    """Tell any process how to load a user's optimiser or problem.

    `fingerprint` changes with its code, and with the user's modules and files that loading it touches.
    """

    loading: LoadSpec
    fingerprint: str

    def load(self) -> Any:
        """Return the user's object, which is loaded only once for a job. Only a child process may call this."""
        return load_in_process(self.loading).function

    def inspect(self, function: Callable[["UserCode"], Any]) -> Any:
        """Call a function of this code in a child process, and return its result."""
        isolation = Isolation.for_client(self.loading.run_id)
        return isolation.run(functools.partial(_call_with, function, self), self.loading.target)


def _call_with(function: Callable[[UserCode], Any], code: UserCode, _parent: Parent) -> Any:
    """Call a function of a user's code, which has nothing to ask the parent process."""
    return function(code)


def _file_digests(code: UserCode) -> list[str]:
    """Load a user's code, and return the digests of its source and of the files that loading it touches."""
    loaded = load_in_process(code.loading)
    source_file = getattr(sys.modules.get(code.loading.target.rpartition(":")[0]), "__file__", None)
    return sorted(loaded.tracker.digests.values()) + ([content_digest(source_file)] if source_file else [])


def load_user_code(named: Named) -> UserCode:
    """Load a user's optimiser or problem in a child process, to check it and to compute its fingerprint.

    A Python object is pickled, so that workers can load it too.
    """
    target = resolve_target(named.thing) if isinstance(named.thing, str) else named.name
    object_digest, loading = "", LoadSpec(target, uuid.uuid4().hex)
    if not isinstance(named.thing, str):
        payload, object_digest = serialization.serialize_function(named.thing, named.name)
        loading = loading._replace(payload=payload, paths=tuple(str(Path(folder).absolute()) for folder in sys.path))
    attribute, file_digests = target.rpartition(":")[2], UserCode(loading, "").inspect(_file_digests)
    fingerprint = hashlib.sha256(repr((object_digest, attribute, file_digests)).encode()).hexdigest()[:16]
    return UserCode(loading, fingerprint)
