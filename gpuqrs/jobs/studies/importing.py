"""Read optimiser runs that were made elsewhere from a CSV or Parquet file."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from gpuqrs._util.rows import Row, group_rows_by
from gpuqrs.errors import InputError
from gpuqrs.optimize import problems
from gpuqrs.plugins.dependencies import content_digest
from gpuqrs.readers.text import decode_text

IMPORTED_DEVICE = "imported"  # what the `device` column of an imported run holds
_COST_ROW_SCHEMA = pa.schema(
    {
        "optimizer": pa.string(),
        "problem": pa.string(),
        "dimension": pa.int64(),
        "run": pa.int64(),
        "evaluations": pa.int64(),
        "cost": pa.float64(),
    }
)
_RUN_KEY = _COST_ROW_SCHEMA.names[:4]


class ImportedRuns(NamedTuple):
    """Hold the rows that one file adds to `study_runs` and to `study_curves`."""

    runs: list[dict[str, Any]]
    curves: list[dict[str, Any]]


def read_cost_rows(file: str) -> list[Row]:
    """Read and check a file of costs, which has one row for each run or several that trace its progress."""
    try:
        if Path(file).suffix.lower() == ".parquet":
            table = pq.read_table(file)
        else:
            text = decode_text(Path(file).read_bytes())
            parse_options = pyarrow.csv.ParseOptions(delimiter=max(",;\t", key=text.partition("\n")[0].count))
            table = pyarrow.csv.read_csv(pa.BufferReader(text.encode()), parse_options=parse_options)
        table = table.rename_columns([name.strip().lower() for name in table.column_names])
        if missing := [name for name in _COST_ROW_SCHEMA.names if name not in table.column_names]:
            raise ValueError(f"it lacks the columns {', '.join(missing)}")
        points = table.select(_COST_ROW_SCHEMA.names).cast(_COST_ROW_SCHEMA).to_pylist()
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(f"{file}: cannot be imported: {error}") from error
    for number, point in enumerate(points, 1):
        if None in point.values() or not math.isfinite(point["cost"]) or point["evaluations"] < 1:
            raise InputError(f"{file}: row {number} has a blank, a cost that is not finite, or no evaluations")
    if not points:
        raise InputError(f"{file}: holds no runs")
    return points


def cost_rows_to_runs(file: str, points: list[Row], budgets: Mapping[tuple[str, int], int]) -> ImportedRuns:
    """Turn a file's rows of costs into runs and curves; a run counts with its best cost within its budget.

    The file's digest is each run's fingerprint, so that a changed file is imported again.
    """
    runs, curves, fingerprint = [], [], content_digest(file)
    for (name, dimension), problem_points in group_rows_by(points, "problem", "dimension").items():
        known = problems.problem(name, dimension) if problems.is_built_in(name) else None
        fields = {"optimum": known.optimum, "precision": known.precision} if known else {"precision": 1e-8}
        for (optimizer, _, _, run), trace in group_rows_by(problem_points, *_RUN_KEY).items():
            budget = budgets[name, dimension]
            within_budget = sorted(
                (row for row in trace if row["evaluations"] <= budget), key=lambda row: row["evaluations"]
            )
            if not within_budget or len({row["evaluations"] for row in trace}) < len(trace):
                cause = "is listed twice" if within_budget else f"has no cost within the budget of {budget:,}"
                raise InputError(f"{file}: run {run} of {optimizer} on {name} {cause}")
            best = math.inf
            for row in within_budget:
                best = min(best, row["cost"])
                curves.append({**row, "cost": best})
            runs.append({**curves[-1], **fields, "device": IMPORTED_DEVICE, "fingerprint": fingerprint})
    return ImportedRuns(runs, curves)
