"""What a job tells its caller."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Summary:
    """Of one step: how many (signal, unit) pairs it made, found done, and tried in vain; and what failed."""

    done: int
    reused: int
    failed: int = 0
    failures: list[dict[str, Any]] = field(default_factory=list)
