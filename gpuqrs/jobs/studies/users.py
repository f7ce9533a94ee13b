"""A user's own optimiser or problem: from a file, a module, or Python itself."""

import hashlib
import sys
import uuid
from pathlib import Path
from typing import Any, NamedTuple

from gpuqrs.config.specs import Named
from gpuqrs.plugins import shipping
from gpuqrs.plugins.external import absolute, load_here
from gpuqrs.plugins.loading import Loading
from gpuqrs.plugins.watching import digest_of


class Users(NamedTuple):
    """`fingerprint` changes with its code, and with the user's modules and files that loading it touches."""

    loading: Loading
    fingerprint: str

    def get(self) -> Any:
        """On a worker too, where it is loaded once for the run."""
        return load_here(self.loading).function


def find_users(named: Named) -> Users:
    digest, loading = (
        "",
        Loading(absolute(named.thing) if isinstance(named.thing, str) else named.name, uuid.uuid4().hex),
    )
    if not isinstance(named.thing, str):
        payload, digest = shipping.ship(named.thing, named.name)
        loading = loading._replace(payload=payload, paths=tuple(str(Path(place).absolute()) for place in sys.path))
    loaded = load_here(loading)
    source = getattr(sys.modules.get(loading.target.rpartition(":")[0]), "__file__", None)
    digests = sorted(loaded.watcher.digests.values()) + ([digest_of(source)] if source else [])
    return Users(
        loading, hashlib.sha256(repr((digest, loading.target.rpartition(":")[2], digests)).encode()).hexdigest()[:16]
    )
