"""Load and fingerprint a user's own optimiser or problem, from a file, a module or a Python object."""

import hashlib
import sys
import uuid
from pathlib import Path
from typing import Any, NamedTuple

from gpuqrs.config.specs import Named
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
        """Return the user's object, which each process, a worker too, loads only once for a job."""
        return load_in_process(self.loading).function


def load_user_code(named: Named) -> UserCode:
    """Load a user's optimiser or problem in this process, to check it and to compute its fingerprint.

    A Python object is pickled, so that workers can load it too.
    """
    target = resolve_target(named.thing) if isinstance(named.thing, str) else named.name
    object_digest, loading = "", LoadSpec(target, uuid.uuid4().hex)
    if not isinstance(named.thing, str):
        payload, object_digest = serialization.serialize_function(named.thing, named.name)
        loading = loading._replace(payload=payload, paths=tuple(str(Path(folder).absolute()) for folder in sys.path))
    loaded = load_in_process(loading)
    module_name, _, attribute = loading.target.rpartition(":")
    source_file = getattr(sys.modules.get(module_name), "__file__", None)
    file_digests = sorted(loaded.tracker.digests.values()) + ([content_digest(source_file)] if source_file else [])
    fingerprint = hashlib.sha256(repr((object_digest, attribute, file_digests)).encode()).hexdigest()[:16]
    return UserCode(loading, fingerprint)
