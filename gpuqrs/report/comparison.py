"""Format the comparison of two detectors as tables."""

from collections.abc import Iterator
from typing import Any

from gpuqrs._util.rows import Row
from gpuqrs.analysis.comparison import Changes, movement
from gpuqrs.report.tables import Table, tabulate
from gpuqrs.results.schemas import SIGNAL

_MOST_RECORDS = 10


def comparison_tables(changes: Changes) -> Iterator[Table]:
    def interval(row: Row) -> str:
        low, high = row["f1_difference_low"], row["f1_difference_high"]
        return "-" if low is None else f"{low:+.3f} to {high:+.3f}"

    errors = {"old FP": "old_fp:,", "old FN": "old_fn:,", "new FP": "new_fp:,", "new FN": "new_fn:,"}
    errors |= {"fixed": "fixed:,", "broken": "broken:,"}
    scores = {"old F1": "old_f1:.3f", "new F1": "new_f1:.3f", "gain": "f1_difference:+.3f"}
    columns: dict[str, Any] = {"database": "database", "records": "records:,", **errors, **scores}
    columns |= {"95% interval": interval, "p": "p_value:.2g"}
    yield tabulate(
        f"From {changes.old} to {changes.new}, paired by record", changes.rows["summary"].to_pylist(), columns
    )
    most = [row for row in changes.rows["records"][:_MOST_RECORDS].to_pylist() if movement(row)]
    yield tabulate("The signals that changed most", most, {name: name for name in SIGNAL} | errors)
    verdict = [f"FAILED: {changes.new} is worse: {reason}" for reason in changes.worse]
    verdict += [f"FAILED: {changes.new} is incomplete: {reason}" for reason in changes.incomplete]
    yield tabulate("Verdict", [], {}, ["", *(verdict or [f"passed: {changes.new} is complete, and within the margin"])])
