"""Where the fitting records are in atrial fibrillation or flutter. Only mitdb says; the rest is model-labelled."""

from pathlib import Path

import numpy as np
import wfdb

_THROUGHOUT = [(-1, 1e9)]
# In seconds, judged from plots of the intervals and the waves
_MODEL_LABELLED = {
    "svdb/804": _THROUGHOUT,
    "svdb/841": [(1020, 1130)],
    "svdb/845": [(410, 815)],
    "svdb/849": [(425, 525), (1070, 1100)],
    "svdb/867": [(560, 1250)],
    **{f"bedside/{record}": _THROUGHOUT for record in ("1715", "2664")},
    **{f"ludb/{record}": _THROUGHOUT for record in ("l051", "l083", "l103", "l109", "l129", "l173")},
}


def _by_rhythm_notes(header: Path) -> list[tuple[float, float]]:
    """With flutter, whose conduction is as irregular in these records."""
    marks = wfdb.rdann(str(header.with_suffix("")), "atr")
    changes = [(at / marks.fs, note) for at, note in zip(marks.sample, marks.aux_note, strict=True) if "(" in note]
    stops = [time for time, _ in changes[1:]] + [1e9]
    return [(start, stop) for (start, note), stop in zip(changes, stops, strict=False) if note.startswith("(AF")]


def episodes_of(header: Path) -> np.ndarray:
    """Rows of (start, stop) in seconds."""
    database = header.parent.name
    spans = _by_rhythm_notes(header) if database == "mitdb" else _MODEL_LABELLED.get(f"{database}/{header.stem}", [])
    return np.array(spans, float).reshape(-1, 2)
