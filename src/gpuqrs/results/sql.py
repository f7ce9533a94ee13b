"""DuckDB over a result folder."""

import contextlib
import glob
import os
import tempfile
from collections.abc import Iterator
from typing import Any

import duckdb
import pyarrow as pa

from gpuqrs.errors import InputError
from gpuqrs.results.folder import Results
from gpuqrs.results.schemas import FUSED, SCHEMAS
from gpuqrs.scoring.metrics import CLASS_COUNTS, RATIOS

MEMORY_LIMIT = "1GB"  # beyond it DuckDB spills to a temporary folder


def _ratio(name: str) -> str:
    return "({}) / nullif({}, 0)".format(*RATIOS[name])


def _pooled(dataset: str, group: str, counts: tuple[str, ...]) -> str:
    """Gross statistics, from pooled counts, and average ones, over the signals where each is defined."""
    names = [name for name in RATIOS if "veb" not in name or "veb_tp" in counts]
    sums = ", ".join(f"sum({name})::BIGINT AS {name}" for name in counts)
    means = ", ".join(f"avg({_ratio(name)}) AS average_{name}" for name in names)
    return f"""
        SELECT *, {", ".join(f"{_ratio(name)} AS {name}" for name in names)} FROM (
            SELECT {group}, string_agg(DISTINCT labels, ', ' ORDER BY labels) AS labels,
                count(DISTINCT record) AS records, count(*) AS signals, {sums},
                sum(timing_sum_ms) AS timing_sum_ms, {means}
            FROM {dataset} GROUP BY ALL)"""


def _spread(metric: str) -> str:
    return f"""
        SELECT "order", p, optimizer, '{metric}' AS metric, count({metric}) AS runs, min({metric}) AS best,
            max({metric}) AS worst, avg({metric}) AS mean, median({metric}) AS median, stddev_samp({metric}) AS sd
        FROM design_runs GROUP BY ALL"""


_SCORES = _pooled("scores", f"database, lead = '{FUSED}' AS fused, detector", ("tp", "fp", "fn", *CLASS_COUNTS))
_STRESS = _pooled("stress", "database, noise, detector, snr_db", ("tp", "fp", "fn"))
VIEWS = {
    "summary": f"""
        SELECT s.* EXCLUDE (timing_sum_ms), i.* EXCLUDE (database, fused, detector), (
            SELECT count(DISTINCT record) FROM failures f WHERE f.database = s.database AND f.step != 'stress'
                AND f.step != 'denoise' AND coalesce(f.detector, s.detector) = s.detector) AS failed_records
        FROM ({_SCORES}) s
        LEFT JOIN intervals i USING (database, fused, detector) ORDER BY database, f1 DESC, detector""",
    "rhythm_summary": f"""
        SELECT database, lead = '{FUSED}' AS fused, detector, labels, count(DISTINCT record) AS records,
            count(*) AS signals, sum(samples / fs) / 3600 AS hours, sum(beats)::BIGINT AS beats,
            median(mean_bpm) AS median_bpm, min(mean_bpm) AS slowest_bpm, max(mean_bpm) AS fastest_bpm
        FROM signals GROUP BY ALL ORDER BY ALL""",
    "agreement_summary": f"""
        SELECT database, if(lead = other_lead, 'detectors', 'leads') AS "between", detector, other_detector,
            count(*) AS pairs, 200.0 * sum(matched) / nullif(sum(beats + other_beats), 0) AS agreement
        FROM agreement WHERE lead != '{FUSED}' OR other_lead = lead GROUP BY ALL ORDER BY ALL""",
    "stress_summary": f"""
        SELECT * EXCLUDE (timing_sum_ms) FROM ({_STRESS})
        ORDER BY database, noise, detector, snr_db DESC""",
    "denoising_summary": """
        SELECT database, noise, denoiser, name, nu, count(*) AS signals, avg(snr_db) AS snr_db, avg(mse) AS mse
        FROM denoising GROUP BY ALL ORDER BY database, noise, name, nu DESC""",
    "design_summary": " UNION ALL ".join(
        map(_spread, ("cost", "gap", "mame", "mame_db", "total_error", "evaluations_to_optimum", "seconds"))
    )
    + " ORDER BY ALL",
}


@contextlib.contextmanager
def connect(url: str | os.PathLike[str]) -> Iterator[duckdb.DuckDBPyConnection]:
    """A connection with every dataset and summary as a view. Its errors become `InputError`."""
    results = Results(os.fspath(url))
    results.manifest()
    with tempfile.TemporaryDirectory(prefix="gpuqrs-") as spill:
        config: Any = {"memory_limit": MEMORY_LIMIT, "temp_directory": spill, "autoinstall_known_extensions": False}
        with duckdb.connect(config=config) as connection:
            try:
                _add_views(connection, results)
                yield connection
            except duckdb.Error as error:
                raise InputError(f"{results.folder.url}: {error}") from error


def _add_views(connection: duckdb.DuckDBPyConnection, results: Results) -> None:
    with contextlib.suppress(duckdb.InvalidInputException):  # in a notebook without widgets there is no bar
        connection.execute("SET enable_progress_bar = false")
    for name, schema in SCHEMAS.items():
        paths = [results.folder.path(file) for file in results.files(name)]
        if not paths:
            connection.register(name, schema.empty_table())
        elif results.folder.local:
            connection.read_parquet(list(map(glob.escape, paths)), hive_partitioning=False).create_view(name)
        else:
            from pyarrow.dataset import dataset

            connection.register(name, dataset(paths, schema, filesystem=results.folder.fs))
    for name, sql in VIEWS.items():
        connection.execute(f"CREATE TEMP VIEW {name} AS {sql}")


def fetch(connection: duckdb.DuckDBPyConnection, sql: str, *parameters: Any) -> list[dict[str, Any]]:
    cursor = connection.execute(sql, parameters)
    names = [column[0] for column in cursor.description]
    return [dict(zip(names, row, strict=True)) for row in cursor.fetchall()]


def answer(connection: duckdb.DuckDBPyConnection, sql: str, *parameters: Any) -> Any:
    """A relation, whose rows can be streamed."""
    relation = connection.sql(sql, params=parameters) if sql.strip(" ;\n") else None
    if relation is None:
        raise InputError(f"the SQL gives no rows to show: {sql!r}")
    return relation


def query(folder: str | os.PathLike[str], sql: str, *parameters: Any) -> pa.Table:
    """Run SQL over a result folder, whose datasets and summaries are views.

    `parameters` fill the `?` marks in `sql`, which is the safe way to pass a record's name. The answer is
    a PyArrow table; `.to_pandas()` makes it a data frame.
    """
    with connect(folder) as connection:
        return answer(connection, sql, *parameters).to_arrow_table()
