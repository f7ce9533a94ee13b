"""On a worker: detections with their outcomes, and the missed beats in their places among them."""

from typing import NamedTuple

import numpy as np

from gpuqrs.jobs.worker.scored import Scored
from gpuqrs.results.schemas import FN, FP, TP, UNSCORED
from gpuqrs.scoring.matching import UNMATCHED


class BeatRows(NamedTuple):
    """List k has `counts[k]` rows. `reference` is a WFDB code or 0, and `columns` are the detector's own."""

    counts: np.ndarray
    sample: np.ndarray
    outcome: np.ndarray
    reference: np.ndarray | None
    error_ms: np.ndarray | None
    columns: dict[str, np.ndarray]


def beat_rows(scored: Scored, fs: float) -> BeatRows:
    beats, truth, partner = scored.beats, scored.truth, scored.pairing.of_found
    assert beats
    if not truth.is_labelled:
        return BeatRows(
            scored.counts, beats.sample, np.full(beats.sample.size, UNSCORED, np.int8), None, None, beats.columns
        )
    # The two kinds of no partner are negative, and so find the entries that are added at the end.
    reference = np.append(truth.code, np.zeros(2, np.uint8)).take(partner)
    error = (beats.sample - np.append(truth.sample, [np.nan, np.nan]).take(partner)) * (1000 / fs)
    outcome = np.full(partner.size, TP, np.int8)
    unpaired = np.flatnonzero(partner < 0)
    outcome[unpaired] = np.where(partner[unpaired] == UNMATCHED, FP, UNSCORED)

    variant, lost = np.divmod(np.flatnonzero(scored.pairing.of_reference == UNMATCHED), max(truth.sample.size, 1))
    owner = variant * (truth.offsets.size - 1) + np.searchsorted(truth.offsets, lost, "right") - 1
    missed, places = np.bincount(owner, minlength=scored.counts.size), np.empty(lost.size, np.int64)
    ends, samples = np.cumsum(missed), truth.sample[lost]
    for k in np.flatnonzero(missed).tolist():
        own, first = slice(ends[k] - missed[k], ends[k]), beats.offsets[k]
        places[own] = first + beats.sample[first : beats.offsets[k + 1]].searchsorted(samples[own])
    return BeatRows(
        counts=scored.counts + missed,
        sample=np.insert(beats.sample, places, samples),
        outcome=np.insert(outcome, places, FN),
        reference=np.insert(reference, places, truth.code[lost]),
        error_ms=np.insert(error.astype(np.float32), places, np.nan),
        columns={name: np.insert(values, places, 0) for name, values in beats.columns.items()},
    )
