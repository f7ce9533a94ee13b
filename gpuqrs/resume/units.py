"""Define the unit of work whose presence a result folder records for each signal."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from gpuqrs.config.variants import Variant

W = TypeVar("W")


@dataclass(frozen=True)
class Unit(Generic[W]):
    """One thing to do to every signal. `key` holds the ledger columns that tell it from the others."""

    key: dict[str, Any]
    fingerprint: str
    work: W
    variant: Variant | None = None
