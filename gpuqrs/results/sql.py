"""Query a result folder with DuckDB."""

import contextlib
import glob
import os
import tempfile
from collections.abc import Iterator
from typing import Any

import duckdb

from gpuqrs.errors import InputError
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import FORMAT_VERSION, SCHEMAS
from gpuqrs.results.views import VIEWS

MEMORY_LIMIT = "1GB"  # beyond it DuckDB spills to a temporary folder


@contextlib.contextmanager
def connect(url: str | os.PathLike[str]) -> Iterator[duckdb.DuckDBPyConnection]:
    """Yield a DuckDB connection in which every dataset and summary of a result folder is a view.

    DuckDB's errors within the block are raised as `InputError`.
    """
    results = ResultFolder(os.fspath(url))
    is_older_format = results.manifest()["format_version"] < FORMAT_VERSION
    with tempfile.TemporaryDirectory(prefix="gpuqrs-") as spill_folder:
        config: Any = {
            "memory_limit": MEMORY_LIMIT,
            "temp_directory": spill_folder,
            "autoinstall_known_extensions": False,
        }
        with duckdb.connect(config=config) as connection:
            try:
                _add_views(connection, results, is_older_format)
                yield connection
            except duckdb.Error as error:
                raise InputError(f"{results.folder.url}: {error}") from error


def _add_views(connection: duckdb.DuckDBPyConnection, results: ResultFolder, is_older_format: bool) -> None:
    """Register each dataset's valid files as a view, and create the summary views over them."""
    with contextlib.suppress(duckdb.InvalidInputException):  # in a notebook without widgets there is no bar
        connection.execute("SET enable_progress_bar = false")
    connection.execute("SET python_enable_replacements = false")  # or a Python variable could act as a table
    for name, schema in SCHEMAS.items():
        paths = [results.folder.path(file) for file in results.files(name)]
        if not paths:
            connection.register(name, schema.empty_table())
        elif results.folder.local and not is_older_format:
            connection.read_parquet(list(map(glob.escape, paths)), hive_partitioning=False).create_view(name)
        else:  # Arrow reads any file system, and fills in the columns that older files lack
            from pyarrow.dataset import dataset

            connection.register(name, dataset(paths, schema, filesystem=results.folder.fs))
    for name, sql in VIEWS.items():
        connection.execute(f"CREATE TEMP VIEW {name} AS {sql}")


def fetch_all(connection: duckdb.DuckDBPyConnection, sql: str, *parameters: Any) -> list[dict[str, Any]]:
    """Run a query and return all its rows as dictionaries."""
    cursor = connection.execute(sql, parameters)
    names = [column[0] for column in cursor.description]
    return [dict(zip(names, row, strict=True)) for row in cursor.fetchall()]


def query_relation(connection: duckdb.DuckDBPyConnection, sql: str, *parameters: Any) -> Any:
    """Return a query as a DuckDB relation, whose rows can be streamed.

    Raises `InputError` if the SQL is empty, or is a statement that returns no table.
    """
    relation = connection.sql(sql, params=parameters) if sql.strip(" ;\n") else None
    if relation is None:
        raise InputError(f"the SQL gives no rows to show: {sql!r}")
    return relation
