"""Define the summary that a job returns to its caller."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Summary:
    """Count the work that one step did, found already done, and tried in vain, and list its failures.

    A step on signals counts pairs of a signal and a unit, such as a detector variant. `ingest` counts records,
    `design` and `study` count optimiser runs, and `tune` counts evaluations.
    """

    done: int
    reused: int
    failed: int = 0
    failures: list[dict[str, Any]] = field(default_factory=list)
