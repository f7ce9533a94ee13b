"""Warn when signals that are taken for a human's look like a small animal's."""

import numpy as np

from gpuqrs._util.keys import composite_keys, factorize
from gpuqrs.engine import signal_checks
from gpuqrs.errors import GpuqrsError
from gpuqrs.ingestion.selection import Selection
from gpuqrs.runtime.progress import Reporter
from gpuqrs.store.reader import StoreReader


def suggest_species(selection: Selection, species: str, reporter: Reporter) -> None:
    """Check the first signal of each database, and report a warning if it suggests another species."""
    items = selection.items()
    first_items = np.unique(factorize(composite_keys(items, ["database"])), return_index=True)[1]
    for row in items.take(first_items).to_pylist():
        signal = StoreReader(row["store"]).signal(row)
        try:
            suggestion = signal_checks.describe_species_mismatch(signal, row["fs"], species)
        except GpuqrsError:
            continue  # its task lists it as a failure
        if suggestion:
            reporter.say(f"warning: {row['database']}/{row['record']}: {suggestion}")
