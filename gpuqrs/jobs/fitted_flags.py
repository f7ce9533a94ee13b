"""Fill in the `fitted` column of finished rows that were written before it could be known."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs.ingestion.selection import Selection
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import SIGNAL, SIGNAL_LEDGERS
from gpuqrs.resume import revisions
from gpuqrs.resume.units import Unit
from gpuqrs.runtime.planning import batches


def update_fitted_flags(
    results: ResultFolder, ledger: str, rows: pa.Table, selection: Selection, units: Sequence[Unit[Any]]
) -> None:
    """Work out `fitted` for ledger rows, whose columns `item` and `unit` say what they are about."""
    item, unit = rows["item"].to_numpy(), rows["unit"].to_numpy()
    need, fitted = np.zeros((selection.items().num_rows, len(units)), bool), dict[Any, bool | None]()
    need[item, unit] = True
    for signals, items in batches(selection.signals, need, 1):
        batch = Batch(selection.signals.take(signals))
        problems = batch.read()
        need[items[list(problems)]] = False
        k, u = np.nonzero(need[items])
        found = batch.fitted(k, u, [unit.variant for unit in units if unit.variant])
        fitted.update(zip(zip(items[k], u, strict=True), found.to_pylist(), strict=True))
    flags = pa.array([fitted.get(pair) for pair in zip(item, unit, strict=True)], pa.bool_())
    news = pc.not_equal(flags, rows["fitted"]).fill_null(True).to_numpy() & flags.is_valid().to_numpy(False)
    if news.any():
        values = {"fitted": flags.filter(news).to_pylist()}
        revisions.amend(results, ledger, rows.filter(news), [*SIGNAL, *SIGNAL_LEDGERS[ledger]], values)
