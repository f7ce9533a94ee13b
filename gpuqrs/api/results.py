"""Define the objects that the jobs return, and the functions that open and compare results."""

import io
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from gpuqrs._util.files import PathOrUrl, is_url
from gpuqrs._util.rows import group_rows_by
from gpuqrs._util.text import format_counted_noun
from gpuqrs.analysis import comparison, session
from gpuqrs.config import defaults
from gpuqrs.errors import check_choice
from gpuqrs.jobs.summary import Summary
from gpuqrs.report import overview, rendering
from gpuqrs.report.comparison import comparison_tables
from gpuqrs.report.tables import Table, tabulate
from gpuqrs.results import sql
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.ownership import TUNED_FILE
from gpuqrs.results.schemas import SCHEMAS
from gpuqrs.results.views import VIEWS
from gpuqrs.store import Store


class _Tabular:
    """Display an object as its summary tables: as text when printed, and as HTML in a notebook."""

    def _tables(self) -> Iterator[Table]:
        """Yield the summary tables."""
        raise NotImplementedError

    def __repr__(self) -> str:
        text = io.StringIO()
        rendering.write_text(self._tables(), text)
        return text.getvalue().strip("\n") or "no results yet"

    def _repr_html_(self) -> str:
        """Return the summary tables as HTML, which a notebook displays."""
        return rendering.as_html(self._tables())


class _JobOutput(_Tabular, os.PathLike[str]):
    """Represent a folder that a job wrote, with the job's counts. The object can be used wherever a path can."""

    def __init__(self, place: PathOrUrl, steps: Sequence[Summary]) -> None:
        self.path = os.fspath(place) if is_url(place) else str(Path(place).expanduser().absolute())
        self.done = sum(step.done for step in steps)
        self.reused = sum(step.reused for step in steps)
        self.failed = sum(step.failed for step in steps)
        self.failures = [failure for step in steps for failure in step.failures]

    def __fspath__(self) -> str:
        return self.path


class Results(_JobOutput):
    """Give access to the tables and reports of a result folder.

    The jobs and `open_results` return one. When printed, or in a notebook, it shows the summaries of the job that
    returned it. It can be used wherever the folder's path can.

    Parameters
    ----------
    place : path-like
        The result folder, or its fsspec URL.
    steps : sequence, optional
        What each step of the job reported, from which the counts below are summed.
    topics : sequence of str, optional
        The jobs whose summaries are shown, such as "evaluate". By default all are.

    Attributes
    ----------
    path : str
        The folder's absolute path, or its URL.
    done : int
        How many results the job made. A result is one variant's on one signal (under one noise and SNR, if any), an
        optimiser run, or one evaluation in `tune`.
    reused : int
        How many results it found done already.
    failed : int
        How many results it tried to make, and could not.
    failures : list of dict
        The job's rows of the table ``failures``.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> t = np.arange(2500) / 250
    >>> ecg, beats = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), np.arange(125, 2500, 250)
    >>> results = gpuqrs.evaluate((ecg, 250, beats), "results", detectors="riesz", progress=False)
    >>> results.done, results.reused, results.failures
    (1, 0, [])
    """

    def __init__(self, place: PathOrUrl, steps: Sequence[Summary] = (), topics: Sequence[str] = ()) -> None:
        super().__init__(place, steps)
        self._topics = topics or tuple(overview.TABLES_BY_JOB)

    def table(self, name: str) -> pa.Table:
        """Read a whole dataset or summary.

        Parameters
        ----------
        name : str
            The table, such as "scores" or "summary". ``query("SHOW TABLES")`` lists them.

        Returns
        -------
        pyarrow.Table
            Its rows. ``.to_pandas()`` makes a data frame of them.

        Examples
        --------
        >>> import numpy as np, gpuqrs
        >>> t = np.arange(2500) / 250
        >>> ecg, beats = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), np.arange(125, 2500, 250)
        >>> results = gpuqrs.evaluate((ecg, 250, beats), "results", detectors="riesz", progress=False)
        >>> results.table("summary")["tp"].to_pylist()
        [10]
        """
        return self.query(f"FROM {check_choice('table', name, [*SCHEMAS, *VIEWS, *session.DERIVED_TABLE_NAMES])}")

    def query(self, statement: str, /, *parameters: Any) -> pa.Table:
        """Run an SQL query over the datasets and summaries.

        Parameters
        ----------
        statement : str
            The query, in DuckDB's dialect.
        *parameters
            The values of the query's ``?`` marks.

        Returns
        -------
        pyarrow.Table
            The rows that the query selects.

        Examples
        --------
        >>> import numpy as np, gpuqrs
        >>> t = np.arange(2500) / 250
        >>> ecg, beats = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), np.arange(125, 2500, 250)
        >>> results = gpuqrs.evaluate((ecg, 250, beats), "results", detectors="riesz", progress=False)
        >>> results.query("SELECT tp, fn FROM scores WHERE detector = ?", "riesz").to_pylist()
        [{'tp': 10, 'fn': 0}]
        """
        return session.query(self.path, statement, *parameters)

    def report(self, out: PathOrUrl | None = None) -> Path | str:
        """Write a report on the folder, as one self-contained HTML page.

        Parameters
        ----------
        out : path-like, optional
            The file to write, or its URL. By default it is report.html in the result folder.

        Returns
        -------
        pathlib.Path or str
            The file's path, or its URL as text.

        Examples
        --------
        >>> import gpuqrs
        >>> results = gpuqrs.design("filters", optimizers="cvxo", progress=False)
        >>> results.report().name
        'report.html'
        """
        from gpuqrs.report.page import write_report

        place = write_report(self.path, None if out is None else os.fspath(out))
        return place if is_url(place) else Path(place)

    def paper(self, out: PathOrUrl | None = None) -> Path | str:
        """Write LaTeX and Markdown tables, vector figures and the facts of the method, for a paper.

        Parameters
        ----------
        out : path-like, optional
            The folder to write, or its URL. By default it is ``paper`` in the result folder.

        Returns
        -------
        pathlib.Path or str
            That folder's path, or its URL as text.

        Examples
        --------
        >>> import numpy as np, gpuqrs
        >>> t = np.arange(2500) / 250
        >>> ecg, beats = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), np.arange(125, 2500, 250)
        >>> results = gpuqrs.evaluate((ecg, 250, beats), "results", detectors="riesz", progress=False)
        >>> results.paper().name
        'paper'
        """
        from gpuqrs.report.paper import write_paper

        place = f"{self.path.rstrip('/')}/paper" if out is None else os.fspath(out)
        write_paper(self.path, place)
        return place if is_url(place) else Path(place)

    @property
    def tuned(self) -> dict[str, Any] | None:
        """Read what the last `tune` in this folder found.

        Returns
        -------
        dict or None
            The contents of tuned.json: the ``parameters``, and the scores before and after tuning, on the ``fitted``
            and the ``held_out`` records. It is None if nothing was tuned here.

        Examples
        --------
        >>> import numpy as np, gpuqrs
        >>> t = np.arange(2500) / 250
        >>> ecg, beats = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), np.arange(125, 2500, 250)
        >>> sources = {"a": (ecg, 250, beats), "b": (-ecg, 250, beats)}
        >>> results = gpuqrs.tune(sources, "tuned", detector="riesz", bounds={"threshold": (0.1, 0.6)}, progress=False)
        >>> list(results.tuned["parameters"])
        ['threshold']
        """
        folder = ResultFolder(self.path)
        return (
            folder.folder.read_json(TUNED_FILE)
            if folder.has_dataset("tuning") and folder.folder.exists(TUNED_FILE)
            else None
        )

    def _tables(self) -> Iterator[Table]:
        """Yield the summary tables of each topic that this object shows."""
        results = ResultFolder(self.path)
        with sql.open_fetcher(results) as fetch:
            for topic in self._topics:
                yield from overview.TABLES_BY_JOB[topic](fetch, results)


class StoreContents(_JobOutput):
    """Represent the store that `ingest` wrote, which any job takes as a source.

    Parameters
    ----------
    place : path-like
        The store, or its fsspec URL.
    steps : sequence
        What the job reported, from which the counts below are summed.

    Attributes
    ----------
    path : str
        The store's absolute path, or its URL.
    done : int
        How many files were read.
    reused : int
        How many files were in the store already.
    failures : list of dict
        The records that could not be read, each with its reason.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> gpuqrs.ingest((np.zeros(2500), 250), "store", progress=False).failures
    []
    """

    def table(self, name: str = "index") -> pa.Table:
        """Read the store's index.

        Parameters
        ----------
        name : {"index"}, optional
            The table to read. A store has only this one.

        Returns
        -------
        pyarrow.Table
            One row for each signal.

        Examples
        --------
        >>> import numpy as np, gpuqrs
        >>> gpuqrs.ingest((np.zeros((2500, 2)), 250), "two-leads", progress=False).table()["lead"].to_pylist()
        ['ch1', 'ch2']
        """
        check_choice("table", name, ["index"])
        return Store(self.path).index()

    def _tables(self) -> Iterator[Table]:
        """Yield one table, which counts the records and signals of each database."""
        aggregates = [("record", "count_distinct"), ("lead", "count")]
        rows = self.table().group_by(["database", "labels"], use_threads=False).aggregate(aggregates).to_pylist()
        columns = {
            "database": "database",
            "labels": "labels",
            "records": "record_count_distinct:,",
            "signals": "lead_count:,",
        }
        yield tabulate(
            f"A store of {format_counted_noun(len(group_rows_by(rows, 'database')), 'database')}", rows, columns
        )


def open_results(out: PathOrUrl) -> Results:
    """Open a result folder that any job or command has written.

    Parameters
    ----------
    out : path-like
        The result folder, or its fsspec URL.

    Returns
    -------
    Results
        The folder's tables and reports.

    Raises
    ------
    InputError
        If it is not a result folder.

    Examples
    --------
    >>> import gpuqrs
    >>> _ = gpuqrs.design("filters", optimizers="cvxo", progress=False)
    >>> gpuqrs.open_results("filters").query("SELECT optimizer, round(cost, 4) AS cost FROM design_runs").to_pylist()
    [{'optimizer': 'cvxo', 'cost': 0.1848}]
    """
    ResultFolder(out).manifest()  # raises if it is not a result folder
    return Results(out)


class Comparison(_Tabular):
    """Hold what `compare` found: whether the new detector passes, and what it changed.

    When printed, or in a notebook, it shows as tables.

    Parameters
    ----------
    changes : object
        The rows and reasons that `compare` computed.

    Attributes
    ----------
    passed : bool
        Whether the new detector's results are complete, and no worse than the margin allows.
    worse : list of str
        A sentence for each database on which it is worse.
    incomplete : list of str
        A sentence for each way in which its results are incomplete.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> t = np.arange(2500) / 250
    >>> ecg, beats = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), np.arange(125, 2500, 250)
    >>> _ = gpuqrs.evaluate((ecg, 250, beats), "both", detectors="riesz", set={"threshold": [0.3, 2]},
    ...                     progress=False)
    >>> comparison = gpuqrs.compare("both", "riesz", "riesz[threshold=2]")
    >>> comparison.passed, len(comparison.worse), comparison.incomplete
    (False, 1, [])
    """

    def __init__(self, changes: comparison.DetectorComparison) -> None:
        self._changes = changes
        self.worse = changes.worse
        self.incomplete = changes.incomplete
        self.passed = not (self.worse or self.incomplete)

    def table(self, name: str = "summary") -> pa.Table:
        """Return the changes by database, by record or by beat.

        Parameters
        ----------
        name : {"summary", "records", "beats"}, optional
            "summary" has a row for each database, with the paired confidence interval of the change in F1. "records"
            has the most changed first. "beats" has each beat that was fixed or broken.

        Returns
        -------
        pyarrow.Table
            The rows.

        Examples
        --------
        >>> import numpy as np, gpuqrs
        >>> t = np.arange(2500) / 250
        >>> ecg, beats = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), np.arange(125, 2500, 250)
        >>> _ = gpuqrs.evaluate((ecg, 250, beats), "both", detectors="riesz", set={"threshold": [0.3, 2]},
        ...                     progress=False)
        >>> comparison = gpuqrs.compare("both", "riesz", "riesz[threshold=2]")
        >>> comparison.table("beats").num_rows
        10
        """
        return self._changes.tables[check_choice("table", name, self._changes.tables)]

    def _tables(self) -> Iterator[Table]:
        """Yield the tables that show what changed."""
        return comparison_tables(self._changes)


def compare(
    folder: PathOrUrl, old: str, new: str, *, baseline: PathOrUrl | None = None, margin: float = defaults.F1_MARGIN
) -> Comparison:
    """Compare a new detector with an old one, on the signals that the old one has results for.

    Parameters
    ----------
    folder : path-like
        The result folder that holds the new detector's results, and by default the old one's too.
    old : str
        The detector to compare against, by its name in the results.
    new : str
        The detector that should be no worse.
    baseline : path-like, optional
        Another result folder to take `old` from.
    margin : float, optional
        How many percentage points F1 may fall on any database.

    Returns
    -------
    Comparison
        Whether `new` passes, and the beats that it fixed and broke.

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
    return Comparison(comparison.compare_detectors(baseline or folder, old, folder, new, margin))
