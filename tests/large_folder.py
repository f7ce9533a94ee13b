"""Make a large result folder by replicating the rows of a small real one."""

from pathlib import Path

import duckdb

from gpuqrs.analysis import statistics
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import write_dataset_file
from gpuqrs.results.schemas import SCHEMAS


def enlarge(folder: Path, variants: int, records: int, rows_per_part: int = 100_000) -> None:
    """Add a part for each few records, in which variant v misses v + 1 beats more than the folder's first result."""
    results, step = ResultFolder(folder), max(rows_per_part // variants, 1)
    changes = {"scores": "tp + 20000 - v AS tp, fn + v + 1 + r % 3 AS fn", "signals": "false AS beats_kept"}
    with duckdb.connect() as connection:
        for dataset, change in changes.items():
            connection.register("seed", results.read(dataset)[:1])
            for first in range(0, records, step):
                rows = connection.sql(f"""
                    SELECT seed.* REPLACE (
                        'large' AS database, 'record' || r AS record, 'riesz[threshold=' || v || ']' AS detector,
                        {change})
                    FROM seed, range({first}, {min(first + step, records)}) a(r), range({variants}) b(v)""")
                file = f"{dataset}/part-{'0' * 12}-{first // step:05}.parquet"
                write_dataset_file(results.folder, file, rows.to_arrow_table().cast(SCHEMAS[dataset]))
    statistics.invalidate(results)
