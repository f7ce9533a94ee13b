"""Define the unit of work whose presence a result folder records for each signal."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from gpuqrs.config.variants import Variant

WorkT = TypeVar("WorkT")


@dataclass(frozen=True)
class WorkUnit(Generic[WorkT]):
    """Describe one computation to run on every signal, such as one detector variant.

    `key` holds the values of the completion dataset's columns that tell this unit from the others. `fingerprint`
    changes whenever its results would. `work` is what a task needs to compute it, and `variant` is the detector
    variant that it runs, if any. With `keeps_classes`, a row made without that detector's beat classes does not count.
    """

    key: dict[str, Any]
    fingerprint: str
    work: WorkT
    variant: Variant | None = None
    keeps_classes: bool = False
