"""Make and describe the rows of the `failures` dataset."""

from typing import Any

from gpuqrs._util.paths import path_to_text
from gpuqrs._util.text import describe_error
from gpuqrs.results.schemas import SIGNAL_KEY

Failure = dict[str, Any]  # one row of `failures`
INGEST_STEP = "ingest"  # the `step` of a failure to read a file
LOST_REASON = "its results were lost from the result folder; run the job again"


def signal_failure(row: dict[str, Any], step: str, error: BaseException, detector: str | None = None) -> Failure:
    """Return the failure row for an error in processing the signal that `row` names.

    `detector` is None if the error is not specific to one detector.
    """
    cause = {"reason": describe_error(error), "traceback": path_to_text(getattr(error, "details", "")) or None}
    return {**{name: row[name] for name in SIGNAL_KEY}, "detector": detector, "step": step, **cause}


def file_failure(database: str, record: str, source: str | None, reason: str) -> Failure:
    """Return the failure row for a source file that could not be ingested."""
    return {"database": database, "record": record, "step": INGEST_STEP, "reason": reason, "source": source}


def describe_failure(failure: Failure) -> str:
    """Format a failure row as one line that gives its record, its detector if any, and its reason."""
    detector = f" with {failure['detector']}" if failure.get("detector") else ""
    return f"{failure['database']}/{failure['record']}{detector}: {failure['reason']}"
