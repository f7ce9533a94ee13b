"""Query a result folder with DuckDB."""

import contextlib
import glob
import os
import re
import tempfile
from collections.abc import Iterator
from typing import Any

import duckdb

from gpuqrs._util.rows import FetchRows
from gpuqrs.errors import InputError
from gpuqrs.limits import core_count
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.integrity import check_is_whole
from gpuqrs.results.memory import MEMORY_VARIABLE, query_memory_bytes
from gpuqrs.results.schemas import FORMAT_VERSION, SCHEMAS
from gpuqrs.results.views import VIEWS

_BYTES_PER_THREAD = 250_000_000  # each of DuckDB's threads needs memory that it cannot spill
_WORD = re.compile(r"\w+")


@contextlib.contextmanager
def explained_errors(results: ResultFolder) -> Iterator[None]:
    """Raise DuckDB's errors within the block as the folder's `InputError`, saying what to do if memory ran out."""
    try:
        yield
    except (duckdb.Error, OSError) as error:  # Arrow makes it an OSError when rows are streamed
        if "Out of Memory Error" in str(error):
            memory_mb = round(query_memory_bytes() / 1e6)
            raise InputError(
                f"{results.folder.url}: a query needs more than its {memory_mb:,} MB of memory, or more disk in"
                f" {tempfile.gettempdir()}. Allow more, as with {MEMORY_VARIABLE}={memory_mb // 500 + 1}GB,"
                " or set TMPDIR to a folder with more room"
            ) from error
        if isinstance(error, OSError):
            raise
        raise InputError(f"{results.folder.url}: {error}") from error


@contextlib.contextmanager
def _connect_without_views(results: ResultFolder) -> Iterator[duckdb.DuckDBPyConnection]:
    """Yield an empty DuckDB connection, whose errors within the block are raised as the folder's `InputError`."""
    memory_bytes = query_memory_bytes()
    check_is_whole(results)
    with tempfile.TemporaryDirectory(prefix="gpuqrs-") as spill_folder:
        config: Any = {
            "memory_limit": f"{memory_bytes}B",
            "threads": max(min(core_count(), memory_bytes // _BYTES_PER_THREAD), 1),
            "temp_directory": spill_folder,
            "autoinstall_known_extensions": False,
        }
        with explained_errors(results), duckdb.connect(config=config) as connection:
            with contextlib.suppress(duckdb.InvalidInputException):  # a notebook without widgets has no bar
                connection.execute("SET enable_progress_bar = false")
            connection.execute("SET python_enable_replacements = false")  # or a variable could act as a table
            yield connection


@contextlib.contextmanager
def connect(url: str | os.PathLike[str]) -> Iterator[duckdb.DuckDBPyConnection]:
    """Yield a DuckDB connection in which every dataset and summary of a result folder is a view.

    DuckDB's errors within the block are raised as `InputError`.
    """
    results = ResultFolder(os.fspath(url))
    is_older_format = results.manifest()["format_version"] < FORMAT_VERSION
    with _connect_without_views(results) as connection:
        _add_views(connection, results, is_older_format, {*SCHEMAS, *VIEWS})
        yield connection


@contextlib.contextmanager
def open_fetcher(results: ResultFolder) -> Iterator[FetchRows]:
    """Yield a function that runs a query on a result folder and returns its rows as dictionaries.

    It creates only the views that its queries name, since creating them all takes longer than a few queries do.
    """
    is_older_format, created = results.manifest()["format_version"] < FORMAT_VERSION, set[str]()
    with _connect_without_views(results) as connection:

        def fetch(sql: str, *parameters: Any) -> list[dict[str, Any]]:
            """Create the views that a query needs, and run it."""
            missing = _words_in(sql) - created
            _add_views(connection, results, is_older_format, missing)
            created.update(missing)
            return fetch_all(connection, sql, *parameters)

        yield fetch


def _words_in(sql: str) -> set[str]:
    """Return the words in a query and in the summary views that it names, among which are all the tables it reads."""
    words = set(_WORD.findall(sql))
    for name in reversed(VIEWS):  # a view reads only earlier ones
        if name in words:
            words.update(_WORD.findall(VIEWS[name]))
    return words


def _add_views(
    connection: duckdb.DuckDBPyConnection, results: ResultFolder, is_older_format: bool, names: set[str]
) -> None:
    """Create the views that are among `names`: those of the datasets' valid files, and then the summaries."""
    for name in names & SCHEMAS.keys():
        paths = [results.folder.path(file) for file in results.files(name)]
        if not paths:
            connection.register(name, SCHEMAS[name].empty_table())
        elif results.folder.local and not is_older_format:
            connection.read_parquet(list(map(glob.escape, paths)), hive_partitioning=False).create_view(name)
        else:  # Arrow reads any file system, and fills in the columns that older files lack
            from pyarrow.dataset import dataset

            connection.register(name, dataset(paths, SCHEMAS[name], filesystem=results.folder.fs))
    for name, sql in VIEWS.items():
        if name in names:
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
