"""Fill in the `fitted` column of finished rows that were written before it could be known."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs.ingestion.selection import Selection
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import SIGNAL_KEY, UNIT_KEY_COLUMNS
from gpuqrs.resume import row_edits
from gpuqrs.resume.units import WorkUnit
from gpuqrs.runtime.planning import plan_tasks


def update_fitted_flags(
    results: ResultFolder, completion_dataset: str, rows: pa.Table, selection: Selection, units: Sequence[WorkUnit[Any]]
) -> None:
    """Work out whether each row's detector was fitted on its record, and amend the rows whose flag changes.

    `rows` come from the completion dataset, the one whose file a task writes last. Their columns `item` and `unit`
    index the selection's items and `units`. Their signals are read from the store. A flag that cannot be worked out is
    left as it is.
    """
    item, unit = rows["item"].to_numpy(), rows["unit"].to_numpy()
    needed, flag_by_pair = np.zeros((selection.items().num_rows, len(units)), bool), dict[Any, bool | None]()
    needed[item, unit] = True
    for signal_rows, items in plan_tasks(selection.signals, needed, 1):
        batch = Batch(selection.signals.take(signal_rows))
        read_errors = batch.read()
        needed[items[list(read_errors)]] = False
        batch_item, batch_unit = np.nonzero(needed[items])
        batch_flags = batch.fitted_flags(batch_item, batch_unit, [unit.variant for unit in units if unit.variant])
        flag_by_pair.update(zip(zip(items[batch_item], batch_unit, strict=True), batch_flags.to_pylist(), strict=True))
    flags = pa.array([flag_by_pair.get(pair) for pair in zip(item, unit, strict=True)], pa.bool_())
    has_changed = pc.not_equal(flags, rows["fitted"]).fill_null(True).to_numpy() & flags.is_valid().to_numpy(False)
    if has_changed.any():
        values = {"fitted": flags.filter(has_changed).to_pylist()}
        key_columns = [*SIGNAL_KEY, *UNIT_KEY_COLUMNS[completion_dataset]]
        row_edits.amend_rows(results, completion_dataset, rows.filter(has_changed), key_columns, values)
