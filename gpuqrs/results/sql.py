"""DuckDB over a result folder."""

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
    """A connection with every dataset and summary as a view. Its errors become `InputError`."""
    results = ResultFolder(os.fspath(url))
    is_older = results.manifest()["format_version"] < FORMAT_VERSION
    with tempfile.TemporaryDirectory(prefix="gpuqrs-") as spill:
        config: Any = {"memory_limit": MEMORY_LIMIT, "temp_directory": spill, "autoinstall_known_extensions": False}
        with duckdb.connect(config=config) as connection:
            try:
                _add_views(connection, results, is_older)
                yield connection
            except duckdb.Error as error:
                raise InputError(f"{results.folder.url}: {error}") from error


def _add_views(connection: duckdb.DuckDBPyConnection, results: ResultFolder, is_older: bool) -> None:
    with contextlib.suppress(duckdb.InvalidInputException):  # in a notebook without widgets there is no bar
        connection.execute("SET enable_progress_bar = false")
    connection.execute("SET python_enable_replacements = false")  # or a variable could stand in for a table
    for name, schema in SCHEMAS.items():
        paths = [results.folder.path(file) for file in results.files(name)]
        if not paths:
            connection.register(name, schema.empty_table())
        elif results.folder.local and not is_older:
            connection.read_parquet(list(map(glob.escape, paths)), hive_partitioning=False).create_view(name)
        else:  # Arrow reads any file system, and fills in the columns that older files lack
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
