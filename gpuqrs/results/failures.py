"""Make and describe the rows of the `failures` dataset."""

from typing import Any

from gpuqrs._util.paths import as_text
from gpuqrs._util.text import describe_error
from gpuqrs.results.schemas import SIGNAL

Failure = dict[str, Any]


INGEST = "ingest"


def of_signal(row: dict[str, Any], step: str, error: BaseException, detector: str | None = None) -> Failure:
    cause = {"reason": describe_error(error), "traceback": as_text(getattr(error, "details", "")) or None}
    return {**{name: row[name] for name in SIGNAL}, "detector": detector, "step": step, **cause}


def of_file(database: str, record: str, source: str | None, reason: str) -> Failure:
    return {"database": database, "record": record, "step": INGEST, "reason": reason, "source": source}


def described(failure: Failure) -> str:
    detector = f" with {failure['detector']}" if failure.get("detector") else ""
    return f"{failure['database']}/{failure['record']}{detector}: {failure['reason']}"
