"""Give up on an external detector that has timed out on every record so far, on all of a job's workers."""

import functools
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field

from gpuqrs.config.variants import Variant
from gpuqrs.limits import MAX_VARIANTS
from gpuqrs.plugins.external import ExternalDetector
from gpuqrs.plugins.outputs import DetectorError

MAX_TIMED_OUT_RECORDS = 3
NOT_TRIED = "not tried, as every record so far had timed out"  # starts the reason of each signal that is skipped
HistoryKey = tuple[str, str]  # a detector's job ID and its variant's label


@dataclass
class History:
    """Hold what this process knows of one detector variant's calls in one job.

    `has_answered` says that some call has ended in time, even if with an error. `stop_reason` is empty until the
    variant is given up.
    """

    has_answered: bool = False
    timed_out_records: set[tuple[str, str]] = field(default_factory=set)
    stop_reason: str = ""


def history_key(variant: Variant) -> HistoryKey:
    """Return the key of an external detector variant's history, which is the same in every process of a job."""
    assert isinstance(variant.method, ExternalDetector)
    return variant.method.job_id, variant.label


@functools.lru_cache(2 * MAX_VARIANTS)
def history_of(key: HistoryKey) -> History:
    """Return this process's history of a variant, which the caller may update."""
    return History()


def note_answered(keys: Iterable[HistoryKey]) -> None:
    """Note that these variants have results from an earlier run, so that they are never given up."""
    for key in keys:
        history_of(key).has_answered = True


def _report_history(key: HistoryKey) -> tuple[bool, set[tuple[str, str]]]:
    """Return whether a variant has answered in this process, and the records on which it has timed out."""
    return history_of(key).has_answered, history_of(key).timed_out_records.copy()


def _ask_workers(key: HistoryKey) -> list[tuple[bool, set[tuple[str, str]]]]:
    """Return every worker's report on a variant, or none if this is not a task on a Dask worker."""
    if not (distributed := sys.modules.get("distributed")):
        return []
    try:
        distributed.get_worker()
    except ValueError:
        return []
    return list(distributed.get_client().run(_report_history, key, on_error="ignore").values())


def note_timeout(key: HistoryKey, record_name: tuple[str, str], error: DetectorError) -> None:
    """Note that a variant timed out on a record, and give it up if it has on several and has answered on no worker."""
    history = history_of(key)
    if history.has_answered:
        return
    history.timed_out_records.add(record_name)
    for has_answered, records in _ask_workers(key):
        history.has_answered |= has_answered
        history.timed_out_records |= records
    if not history.has_answered and len(history.timed_out_records) >= MAX_TIMED_OUT_RECORDS:
        history.stop_reason = f"{NOT_TRIED}: {error}; mend it, or raise --timeout"
