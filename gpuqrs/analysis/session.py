"""Run SQL over a result folder, and build each derived table when a statement first needs it."""

import contextlib
import functools
import os
import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import duckdb
import pyarrow as pa

from gpuqrs.results import sql
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.views import ratio_sql

if TYPE_CHECKING:
    from gpuqrs.analysis.beat_lists import SignalFilter
    from gpuqrs.analysis.derived_tables import DerivedTableBuilder

_Result = TypeVar("_Result")


def _scores_by_facet_sql(
    counts_table: str, facet: str, facet_column: str, metrics: tuple[str, ...] = ("se", "ppv", "f1", "der")
) -> str:
    """Return the SQL of a view that has counts and metrics for each value of a facet, such as for each rhythm."""
    metric_columns = ", ".join(f"{ratio_sql(metric)} AS {metric}" for metric in metrics)
    return f"""
        SELECT database, fused, detector, {facet_column}, tp, fp, fn, {metric_columns}
        FROM {counts_table} WHERE facet = '{facet}' ORDER BY ALL"""


_BUILT_TABLES: dict[str, Callable[["DerivedTableBuilder"], pa.Table]] = {
    "errors": lambda builder: builder.errors(),
    "hrv": lambda builder: builder.hrv(),
    "_context_counts": lambda builder: builder.context_counts(),
    "_noise_counts": lambda builder: builder.noise_counts(),
}
_DERIVED_VIEWS = {
    "scores_by_rhythm": _scores_by_facet_sql("_context_counts", "rhythm", "name AS rhythm"),
    "scores_by_quality": _scores_by_facet_sql("_context_counts", "quality", "name AS quality"),
    "scores_by_beat_type": _scores_by_facet_sql("_context_counts", "beat_type", "name AS beat_type", ("se",)),
    "scores_by_heart_rate": _scores_by_facet_sql("_context_counts", "bpm", "name::DOUBLE AS from_bpm"),
    "scores_by_noise": _scores_by_facet_sql("_noise_counts", "noise", "name::DOUBLE AS from_noise"),
}
DERIVED_TABLE_NAMES = [name for name in (*_BUILT_TABLES, *_DERIVED_VIEWS) if not name.startswith("_")]
_MISSING_TABLE_ERROR = re.compile(r'Table with name "?(\w+)"? does not exist')
_SHOW_TABLES_STATEMENT = re.compile(r"\s*show\s+(all\s+)?tables\b", re.IGNORECASE)


class Session:
    """Hold a DuckDB connection to a result folder, and add each derived table to it when a statement names it.

    `signal_filter`, if it is set before the first derived table is built, narrows those tables and nothing else.
    """

    def __init__(self, results: ResultFolder, connection: duckdb.DuckDBPyConnection) -> None:
        self.results, self.connection = results, connection
        self.signal_filter: SignalFilter | None = None
        self._created_names: set[str] = set()

    @functools.cached_property
    def table_builder(self) -> "DerivedTableBuilder":
        """Return the builder of the derived tables, which is imported and created on first use."""
        from gpuqrs.analysis.derived_tables import DerivedTableBuilder

        return DerivedTableBuilder(self.results, self.signal_filter)

    def _run_with_derived_tables(self, run_statement: Callable[[], _Result]) -> _Result:
        """Run a statement; whenever DuckDB reports that a derived table is missing, create it and try again."""
        while True:
            try:
                return run_statement()
            except duckdb.CatalogException as error:
                name = match[1].lower() if (match := _MISSING_TABLE_ERROR.search(str(error))) else ""
                if name in self._created_names or name not in {*_BUILT_TABLES, *_DERIVED_VIEWS}:
                    raise
            self._create_derived_table(name)

    def _create_derived_table(self, name: str) -> None:
        """Add one derived table or view to the connection, with any other that it depends on."""
        self._created_names.add(name)
        if name in _BUILT_TABLES:
            self.connection.register(name, _BUILT_TABLES[name](self.table_builder))
        else:
            statement = f"CREATE TEMP VIEW {name} AS {_DERIVED_VIEWS[name]}"
            self._run_with_derived_tables(lambda: self.connection.execute(statement))

    def fetch(self, statement: str, *parameters: Any) -> list[dict[str, Any]]:
        """Run a statement, and return all its rows as dictionaries."""
        return self._run_with_derived_tables(lambda: sql.fetch_all(self.connection, statement, *parameters))

    def query_relation(self, statement: str, *parameters: Any) -> Any:
        """Return a statement's result as a DuckDB relation, whose rows can be streamed."""
        if _SHOW_TABLES_STATEMENT.match(statement):  # List the derived tables without building them.
            statement, parameters = "FROM (SHOW TABLES) UNION SELECT unnest(?) ORDER BY ALL", (DERIVED_TABLE_NAMES,)
        return self._run_with_derived_tables(lambda: sql.query_relation(self.connection, statement, *parameters))


@contextlib.contextmanager
def open_session(url: str | os.PathLike[str]) -> Iterator[Session]:
    """Open a SQL session on a result folder for the duration of a `with` block."""
    with sql.connect(url) as connection:
        yield Session(ResultFolder(os.fspath(url)), connection)


def query(folder: str | os.PathLike[str], sql: str, *parameters: Any) -> pa.Table:
    """Run SQL over a result folder, in which every dataset and summary is a view.

    Derived tables, such as `errors` and `hrv`, are computed when the statement names them.

    Parameters
    ----------
    folder : str, path or Results
        The result folder, as a path, a URL or the object that a job returned.
    sql : str
        A statement in DuckDB's SQL. ``SHOW TABLES`` lists the tables.
    *parameters
        Values for the ``?`` marks in `sql`, in order. This is the safe way to pass a record's name.

    Returns
    -------
    pyarrow.Table
        The statement's rows. Its method ``to_pandas()`` makes a data frame of them.

    Raises
    ------
    InputError
        If `folder` is not a result folder, or if the statement is invalid or is not a query.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> time_s = np.arange(2500) / 250
    >>> ecg, beats = np.exp(-(((time_s % 1 - 0.5) / 0.015) ** 2)), np.arange(125, 2500, 250)
    >>> _ = gpuqrs.evaluate((ecg, 250, beats), "queried", detectors="riesz", progress=False)
    >>> gpuqrs.query("queried", "SELECT tp, fp, fn FROM scores WHERE detector = ?", "riesz").to_pylist()
    [{'tp': 10, 'fp': 0, 'fn': 0}]
    """
    with open_session(folder) as session:
        return session.query_relation(sql, *parameters).to_arrow_table()
