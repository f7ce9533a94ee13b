"""What the jobs return."""

import functools
import io
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from gpuqrs._util.files import Place, is_url
from gpuqrs._util.rows import grouped
from gpuqrs._util.text import counted
from gpuqrs.analysis import comparison, session
from gpuqrs.config import defaults
from gpuqrs.errors import check_choice
from gpuqrs.jobs.summary import Summary
from gpuqrs.report import overview, rendering
from gpuqrs.report.comparison import comparison_tables
from gpuqrs.report.tables import Table, tabulate
from gpuqrs.results import sql
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.ownership import TUNED
from gpuqrs.results.schemas import SCHEMAS
from gpuqrs.results.views import VIEWS
from gpuqrs.store import Store


class _Tabular:
    """Printed, or in a notebook, it shows as tables."""

    def _tables(self) -> Iterator[Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        text = io.StringIO()
        rendering.write_text(self._tables(), text)
        return text.getvalue().strip("\n") or "no results yet"

    def _repr_html_(self) -> str:
        return rendering.as_html(self._tables())


class _Shown(_Tabular, os.PathLike[str]):
    """A folder that a job wrote. It can stand wherever a path can."""

    def __init__(self, place: Place, steps: Sequence[Summary]) -> None:
        self.path = os.fspath(place) if is_url(place) else str(Path(place).expanduser().absolute())
        self.done = sum(step.done for step in steps)
        self.reused = sum(step.reused for step in steps)
        self.failed = sum(step.failed for step in steps)
        self.failures = [failure for step in steps for failure in step.failures]

    def __fspath__(self) -> str:
        return self.path


class Results(_Shown):
    """A result folder. In a notebook, or printed, it shows the summaries of the job that returned it.

    Attributes
    ----------
    path : str
        The folder or its URL. The object itself can stand for it too.
    done, reused, failed : int
        How many results that job made, found done already, and tried in vain.
    failures : list of dict
        That job's rows of the dataset `failures`.
    """

    def __init__(self, place: Place, steps: Sequence[Summary] = (), topics: Sequence[str] = ()) -> None:
        super().__init__(place, steps)
        self._topics = topics or tuple(overview.TOPICS)

    def table(self, name: str) -> pa.Table:
        """A dataset or summary, such as "scores" or "summary". `.to_pandas()` makes it a data frame."""
        return self.query(f"FROM {check_choice('table', name, [*SCHEMAS, *VIEWS, *session.DERIVED])}")

    def query(self, statement: str, /, *parameters: Any) -> pa.Table:
        """Run DuckDB SQL over the datasets and summaries. `parameters` fill its `?` marks."""
        return session.query(self.path, statement, *parameters)

    def report(self, out: Place | None = None) -> Path | str:
        """Write the HTML report, by default into the folder. Gives its path, or its URL as text."""
        from gpuqrs.report.page import write_report

        place = write_report(self.path, None if out is None else os.fspath(out))
        return place if is_url(place) else Path(place)

    def paper(self, out: Place | None = None) -> Path | str:
        """Write tables, vector figures and the facts of the method, by default into `paper` in the folder."""
        from gpuqrs.report.paper import write_paper

        place = f"{self.path.rstrip('/')}/paper" if out is None else os.fspath(out)
        write_paper(self.path, place)
        return place if is_url(place) else Path(place)

    @property
    def tuned(self) -> dict[str, Any] | None:
        """What the last `tune` in this folder found: its `parameters`, and the scores before and after."""
        folder = ResultFolder(self.path)
        return folder.folder.read_json(TUNED) if folder.holds("tuning") and folder.folder.exists(TUNED) else None

    def _tables(self) -> Iterator[Table]:
        with sql.connect(self.path) as connection:
            for topic in self._topics:
                yield from overview.TOPICS[topic](functools.partial(sql.fetch, connection), ResultFolder(self.path))


class StoreContents(_Shown):
    """A store, which can be given to any job as a source. `done` and `reused` count files."""

    def table(self, name: str = "index") -> pa.Table:
        """The index, with one row for each signal."""
        check_choice("table", name, ["index"])
        return Store(self.path).index()

    def _tables(self) -> Iterator[Table]:
        sums = [("record", "count_distinct"), ("lead", "count")]
        rows = self.table().group_by(["database", "labels"], use_threads=False).aggregate(sums).to_pylist()
        columns = {
            "database": "database",
            "labels": "labels",
            "records": "record_count_distinct:,",
            "signals": "lead_count:,",
        }
        yield tabulate(f"A store of {counted(len(grouped(rows, 'database')), 'database')}", rows, columns)


def open_results(out: Place) -> Results:
    """The results in a folder that any job or command has written.

    Examples
    --------
    >>> import gpuqrs
    >>> _ = gpuqrs.design("filters", optimizers="cvxo", progress=False)
    >>> gpuqrs.open_results("filters").query("SELECT optimizer, round(cost, 4) AS cost FROM design_runs").to_pylist()
    [{'optimizer': 'cvxo', 'cost': 0.1848}]
    """
    ResultFolder(out).manifest()
    return Results(out)


class Comparison(_Tabular):
    """What `compare` found.

    Attributes
    ----------
    passed : bool
        Whether the new detector is complete, and no worse than the margin allows.
    worse, incomplete : list of str
        The reasons, if it is not.
    """

    def __init__(self, changes: comparison.Changes) -> None:
        self._changes, self.worse, self.incomplete = changes, changes.worse, changes.incomplete
        self.passed = not (self.worse or self.incomplete)

    def table(self, name: str = "summary") -> pa.Table:
        """`summary` by database, with the paired interval; `records`, most changed first; or the changed `beats`."""
        return self._changes.rows[check_choice("table", name, self._changes.rows)]

    def _tables(self) -> Iterator[Table]:
        return comparison_tables(self._changes)


def compare(
    folder: Place, old: str, new: str, *, baseline: Place | None = None, margin: float = defaults.F1_MARGIN
) -> Comparison:
    """Set the detector `new` against `old`, on the signals that `old` has.

    `old` comes from the result folder `baseline`, if one is given. `margin` is by how many points F1 may fall on
    any database.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> t = np.arange(2500) / 250
    >>> source = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), 250, np.arange(125, 2500, 250)
    >>> _ = gpuqrs.evaluate(source, "both", detectors="riesz", set={"threshold": [0.3, 2]}, progress=False)
    >>> change = gpuqrs.compare("both", "riesz", "riesz[threshold=2]")
    >>> change.passed, change.table("summary")["broken"].to_pylist()
    (False, [10])
    """
    return Comparison(comparison.compare(baseline or folder, old, folder, new, margin))
