"""SQL over a result folder, in which the derived tables are made when a statement first needs them."""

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
from gpuqrs.results.views import ratio

if TYPE_CHECKING:
    from gpuqrs.analysis.beat_lists import Only
    from gpuqrs.analysis.derived_tables import Explainer

_Answer = TypeVar("_Answer")


def _scores(counts: str, facet: str, column: str, ratios: tuple[str, ...] = ("se", "ppv", "f1", "der")) -> str:
    return f"""
        SELECT database, fused, detector, {column}, tp, fp, fn, {", ".join(f"{ratio(own)} AS {own}" for own in ratios)}
        FROM {counts} WHERE facet = '{facet}' ORDER BY ALL"""


_TABLES: dict[str, Callable[["Explainer"], pa.Table]] = {
    "errors": lambda explainer: explainer.errors(),
    "hrv": lambda explainer: explainer.hrv(),
    "_context_counts": lambda explainer: explainer.context_counts(),
    "_noise_counts": lambda explainer: explainer.noise_counts(),
}
_VIEWS = {
    "scores_by_rhythm": _scores("_context_counts", "rhythm", "name AS rhythm"),
    "scores_by_quality": _scores("_context_counts", "quality", "name AS quality"),
    "scores_by_beat_type": _scores("_context_counts", "beat_type", "name AS beat_type", ("se",)),
    "scores_by_heart_rate": _scores("_context_counts", "bpm", "name::DOUBLE AS from_bpm"),
    "scores_by_noise": _scores("_noise_counts", "noise", "name::DOUBLE AS from_noise"),
}
DERIVED = [name for name in (*_TABLES, *_VIEWS) if not name.startswith("_")]
_LACKING = re.compile(r'Table with name "?(\w+)"? does not exist')
_LISTING = re.compile(r"\s*show\s+(all\s+)?tables\b", re.IGNORECASE)


class Session:
    """`only`, if it is set before they are made, narrows the derived tables and nothing else."""

    def __init__(self, results: ResultFolder, connection: duckdb.DuckDBPyConnection) -> None:
        self.results, self.connection = results, connection
        self.only: Only | None = None
        self._made: set[str] = set()

    @functools.cached_property
    def explainer(self) -> "Explainer":
        from gpuqrs.analysis.derived_tables import Explainer

        return Explainer(self.results, self.only)

    def _supplied(self, run: Callable[[], _Answer]) -> _Answer:
        while True:
            try:
                return run()
            except duckdb.CatalogException as error:
                name = found[1].lower() if (found := _LACKING.search(str(error))) else ""
                if name in self._made or name not in {*_TABLES, *_VIEWS}:
                    raise
            self._make(name)

    def _make(self, name: str) -> None:
        self._made.add(name)
        if name in _TABLES:
            self.connection.register(name, _TABLES[name](self.explainer))
        else:
            self._supplied(lambda: self.connection.execute(f"CREATE TEMP VIEW {name} AS {_VIEWS[name]}"))

    def fetch(self, statement: str, *parameters: Any) -> list[dict[str, Any]]:
        return self._supplied(lambda: sql.fetch(self.connection, statement, *parameters))

    def answer(self, statement: str, *parameters: Any) -> Any:
        """A relation, whose rows can be streamed."""
        if _LISTING.match(statement):  # which is no reason to make them
            statement, parameters = "FROM (SHOW TABLES) UNION SELECT unnest(?) ORDER BY ALL", (DERIVED,)
        return self._supplied(lambda: sql.answer(self.connection, statement, *parameters))


@contextlib.contextmanager
def open_session(url: str | os.PathLike[str]) -> Iterator[Session]:
    with sql.connect(url) as connection:
        yield Session(ResultFolder(os.fspath(url)), connection)


def query(folder: str | os.PathLike[str], sql: str, *parameters: Any) -> pa.Table:
    """Run SQL over a result folder, whose datasets and summaries are views.

    `parameters` fill the `?` marks in `sql`, which is the safe way to pass a record's name. The answer is
    a PyArrow table; `.to_pandas()` makes it a data frame.
    """
    with open_session(folder) as session:
        return session.answer(sql, *parameters).to_arrow_table()
