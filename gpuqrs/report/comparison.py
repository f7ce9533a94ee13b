"""Format the comparison of two detectors as tables."""

from collections.abc import Iterator
from typing import Any

from gpuqrs._util.rows import Row
from gpuqrs.analysis.comparison import DetectorComparison, count_changes
from gpuqrs.report.tables import Table, tabulate
from gpuqrs.results.schemas import SIGNAL_KEY

_MAX_SIGNALS = 10


def comparison_tables(changes: DetectorComparison) -> Iterator[Table]:
    """Yield a comparison's totals by database, the signals that changed most, and the verdict."""

    def format_interval(row: Row) -> str:
        """Format the confidence interval of the gain in F1, with a dash if there is none."""
        low, high = row["f1_difference_low"], row["f1_difference_high"]
        return "-" if low is None else f"{low:+.3f} to {high:+.3f}"

    error_columns = {"old FP": "old_fp:,", "old FN": "old_fn:,", "new FP": "new_fp:,", "new FN": "new_fn:,"}
    error_columns |= {"fixed": "fixed:,", "broken": "broken:,"}
    score_columns = {"old F1": "old_f1:.3f", "new F1": "new_f1:.3f", "gain": "f1_difference:+.3f"}
    columns: dict[str, Any] = {"database": "database", "records": "records:,", **error_columns, **score_columns}
    columns |= {"95% interval": format_interval, "p": "p_value:.2g"}
    yield tabulate(
        f"From {changes.old} to {changes.new}, paired by record", changes.tables["summary"].to_pylist(), columns
    )
    most_changed = [row for row in changes.tables["records"][:_MAX_SIGNALS].to_pylist() if count_changes(row)]
    yield tabulate("The signals that changed most", most_changed, {name: name for name in SIGNAL_KEY} | error_columns)
    verdict = [f"FAILED: {changes.new} is worse: {reason}" for reason in changes.worse]
    verdict += [f"FAILED: {changes.new} is incomplete: {reason}" for reason in changes.incomplete]
    yield tabulate("Verdict", [], {}, ["", *(verdict or [f"passed: {changes.new} is complete, and within the margin"])])
