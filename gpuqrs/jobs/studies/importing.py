"""Runs that were made elsewhere, from a CSV or Parquet file."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from gpuqrs._util.rows import Row, grouped
from gpuqrs.errors import InputError
from gpuqrs.optimize import problems
from gpuqrs.plugins.watching import digest_of
from gpuqrs.readers.text import decode

IMPORTED = "imported"  # as their `device`
_COLUMNS = pa.schema(
    {
        "optimizer": pa.string(),
        "problem": pa.string(),
        "dimension": pa.int64(),
        "run": pa.int64(),
        "evaluations": pa.int64(),
        "cost": pa.float64(),
    }
)
_KEY = _COLUMNS.names[:4]


class Imported(NamedTuple):
    runs: list[dict[str, Any]]
    curves: list[dict[str, Any]]


def read_points(file: str) -> list[Row]:
    """A row for each run, or several that trace its progress."""
    try:
        if Path(file).suffix.lower() == ".parquet":
            table = pq.read_table(file)
        else:
            text = decode(Path(file).read_bytes())
            parsing = pyarrow.csv.ParseOptions(delimiter=max(",;\t", key=text.partition("\n")[0].count))
            table = pyarrow.csv.read_csv(pa.BufferReader(text.encode()), parse_options=parsing)
        table = table.rename_columns([name.strip().lower() for name in table.column_names])
        if lacking := [name for name in _COLUMNS.names if name not in table.column_names]:
            raise ValueError(f"it lacks the columns {', '.join(lacking)}")
        points = table.select(_COLUMNS.names).cast(_COLUMNS).to_pylist()
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(f"{file}: cannot be imported: {error}") from error
    for number, point in enumerate(points, 1):
        if None in point.values() or not math.isfinite(point["cost"]) or point["evaluations"] < 1:
            raise InputError(f"{file}: row {number} has a blank, a cost that is not finite, or no evaluations")
    if not points:
        raise InputError(f"{file}: holds no runs")
    return points


def runs_of(file: str, points: list[Row], budgets: Mapping[tuple[str, int], int]) -> Imported:
    """Each run counts with the best that it had reached within the problem's budget."""
    runs, curves, fingerprint = [], [], digest_of(file)
    for (name, dimension), own in grouped(points, "problem", "dimension").items():
        known = problems.problem(name, dimension) if problems.is_built_in(name) else None
        about = {"optimum": known.optimum, "precision": known.precision} if known else {"precision": 1e-8}
        for key, trace in grouped(own, *_KEY).items():
            within = sorted(
                (row for row in trace if row["evaluations"] <= budgets[name, dimension]),
                key=lambda row: row["evaluations"],
            )
            if not within or len({row["evaluations"] for row in trace}) < len(trace):
                cause = (
                    "is listed twice" if within else f"has no cost within the budget of {budgets[name, dimension]:,}"
                )
                raise InputError(f"{file}: run {key[3]} of {key[0]} on {name} {cause}")
            best = math.inf
            for row in within:
                best = min(best, row["cost"])
                curves.append({**row, "cost": best})
            runs.append({**curves[-1], **about, "device": IMPORTED, "fingerprint": fingerprint})
    return Imported(runs, curves)
