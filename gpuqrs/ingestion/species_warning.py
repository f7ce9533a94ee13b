"""What a run says of its input, beside its results."""

import numpy as np

from gpuqrs._util.keys import keys, numbered
from gpuqrs.engine import signal_checks
from gpuqrs.errors import GpuqrsError
from gpuqrs.ingestion.selection import Selection
from gpuqrs.runtime.progress import Reporter
from gpuqrs.store.reader import StoreReader


def suggest_species(selection: Selection, species: str, reporter: Reporter) -> None:
    """From the first signal of each database."""
    items = selection.items()
    firsts = np.unique(numbered(keys(items, ["database"])), return_index=True)[1]
    for row in items.take(firsts).to_pylist():
        signal = StoreReader(row["store"]).signal(row)
        try:
            sentence = signal_checks.on_species(signal, row["fs"], species)
        except GpuqrsError:
            continue  # its task lists it as a failure
        if sentence:
            reporter.say(f"warning: {row['database']}/{row['record']}: {sentence}")
