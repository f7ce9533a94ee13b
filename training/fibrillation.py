"""List where the training records are in atrial fibrillation or flutter.

Only mitdb has rhythm annotations. The episodes of the other databases are model-labelled.
"""

from pathlib import Path

import numpy as np
import wfdb

_THROUGHOUT = [(-1, 1e9)]
# Each record's episodes as (start, stop) in seconds, which a model judged from plots of the RR intervals and the waves.
_MODEL_LABELLED = {
    "svdb/804": _THROUGHOUT,
    "svdb/841": [(1020, 1130)],
    "svdb/845": [(410, 815)],
    "svdb/849": [(425, 525), (1070, 1100)],
    "svdb/867": [(560, 1250)],
    **{f"bedside/{record}": _THROUGHOUT for record in ("1715", "2664")},
    **{f"ludb/{record}": _THROUGHOUT for record in ("l051", "l083", "l103", "l109", "l129", "l173")},
}


def _annotated_episodes(header: Path) -> list[tuple[float, float]]:
    """Return the episodes that a record's rhythm annotations give, as (start, stop) in seconds.

    Atrial flutter is included, since its conduction is as irregular as fibrillation's in these records.
    """
    annotations = wfdb.rdann(str(header.with_suffix("")), "atr")
    changes = [
        (sample / annotations.fs, note)
        for sample, note in zip(annotations.sample, annotations.aux_note, strict=True)
        if "(" in note
    ]
    stops = [time for time, _ in changes[1:]] + [1e9]
    return [(start, stop) for (start, note), stop in zip(changes, stops, strict=False) if note.startswith("(AF")]


def fibrillation_episodes(header: Path) -> np.ndarray:
    """Return a record's episodes of atrial fibrillation or flutter, as rows of (start, stop) in seconds."""
    database = header.parent.name
    spans = _annotated_episodes(header) if database == "mitdb" else _MODEL_LABELLED.get(f"{database}/{header.stem}", [])
    return np.array(spans, float).reshape(-1, 2)
