"""Give each detection its outcome, and insert the missed reference beats among the detections."""

from typing import NamedTuple

import numpy as np

from gpuqrs.jobs.worker.list_scoring import ScoredLists
from gpuqrs.results.schemas import FN, FP, TP, UNSCORED
from gpuqrs.scoring.matching import UNMATCHED


class BeatRows(NamedTuple):
    """Hold one row for each detection or missed beat of several beat lists, of which list k has `counts[k]` rows.

    `reference` is the WFDB code of the reference beat, or 0 if there is none, and `error_ms` is how much later than
    that beat the detection lies. Both are None for signals without labels. `columns` are the detector's extra outputs.
    """

    counts: np.ndarray
    sample: np.ndarray
    outcome: np.ndarray
    reference: np.ndarray | None
    error_ms: np.ndarray | None
    columns: dict[str, np.ndarray]


def beat_rows(scored: ScoredLists, fs: float) -> BeatRows:
    """Return the detections with their outcomes and the missed beats, in order of time within each beat list."""
    beats, truth, partner = scored.beats, scored.truth, scored.pairing.detection_partners
    assert beats
    if not truth.is_labelled:
        return BeatRows(
            scored.counts, beats.sample, np.full(beats.sample.size, UNSCORED, np.int8), None, None, beats.columns
        )
    # An unmatched or unscored detection has a negative partner, which indexes one of the two appended entries.
    reference = np.append(truth.code, np.zeros(2, np.uint8)).take(partner)
    error_ms = (beats.sample - np.append(truth.sample, [np.nan, np.nan]).take(partner)) * (1000 / fs)
    outcome = np.full(partner.size, TP, np.int8)
    unpaired = np.flatnonzero(partner < 0)
    outcome[unpaired] = np.where(partner[unpaired] == UNMATCHED, FP, UNSCORED)

    # The reference beats' partners are listed once for each variant. `missed` indexes the reference beats.
    variant, missed = np.divmod(
        np.flatnonzero(scored.pairing.reference_partners == UNMATCHED), max(truth.sample.size, 1)
    )
    list_index = variant * (truth.offsets.size - 1) + np.searchsorted(truth.offsets, missed, "right") - 1
    missed_counts, insert_at = np.bincount(list_index, minlength=scored.counts.size), np.empty(missed.size, np.int64)
    missed_ends, missed_samples = np.cumsum(missed_counts), truth.sample[missed]
    for k in np.flatnonzero(missed_counts).tolist():
        in_list, first = slice(missed_ends[k] - missed_counts[k], missed_ends[k]), beats.offsets[k]
        insert_at[in_list] = first + beats.sample[first : beats.offsets[k + 1]].searchsorted(missed_samples[in_list])
    return BeatRows(
        counts=scored.counts + missed_counts,
        sample=np.insert(beats.sample, insert_at, missed_samples),
        outcome=np.insert(outcome, insert_at, FN),
        reference=np.insert(reference, insert_at, truth.code[missed]),
        error_ms=np.insert(error_ms.astype(np.float32), insert_at, np.nan),
        columns={name: np.insert(values, insert_at, 0) for name, values in beats.columns.items()},
    )
