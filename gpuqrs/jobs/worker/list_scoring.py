"""Score beat lists on the backend, and download only what is to be written."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.engine.candidates import Beats
from gpuqrs.scoring.matching import GroundTruth, Pairing
from gpuqrs.scoring.unlabelled import heart_rates


class ScoredLists(NamedTuple):
    """Hold the scores of several beat lists on the host.

    The first nine fields have an entry for each list: its item and unit, its number of beats, its heart rate
    statistics, its tallies from matching, whether its beats have classes, whether any were left out, its computing
    time, and the files that an external detector used. Unless the beats are kept, `beats` is None and `pairing`
    has no partners.
    """

    item: np.ndarray
    unit: np.ndarray
    counts: np.ndarray
    heart_rates: np.ndarray
    tallies: np.ndarray
    has_classes: np.ndarray
    omits_classes: np.ndarray
    seconds: np.ndarray
    dependencies: np.ndarray
    beats: Beats | None
    pairing: Pairing
    truth: GroundTruth


class BeatLists(NamedTuple):
    """Hold beat lists on the backend: those of all the `items` for the first of the `units`, then for the next.

    `seconds` is each item's computing time for one unit. `dependencies` is the files that a detector used, as JSON.
    `omits_classes` says that the detector gives beat classes, but was asked not to.
    """

    beats: Beats
    items: np.ndarray
    units: Sequence[int]
    seconds: np.ndarray
    dependencies: str | None = None
    omits_classes: bool = False


def score_lists(lists: BeatLists, truth: GroundTruth, keeps_beats: bool) -> ScoredLists:
    """Match beat lists with the reference, measure their heart rates, and download the results."""
    beats, items, units = lists.beats, lists.items, lists.units
    backend, list_count = truth.backend, items.size * len(units)
    pairing = truth.pair(beats.offsets, beats.sample, beats.columns.get("label"), keeps_beats and truth.is_labelled)
    rates = heart_rates(backend, beats.offsets, beats.sample, truth.fs, truth.most_beats)
    if keeps_beats:
        host_beats = beats.to_host(backend)
        rates, *pairing_arrays = backend.download([rates, *pairing])
        offsets = host_beats.offsets
    else:
        host_beats = None
        rates, *pairing_arrays, offsets = backend.download([rates, *pairing, beats.offsets])
    pairing = Pairing(*pairing_arrays)
    return ScoredLists(
        item=np.tile(items, len(units)),
        unit=np.repeat(units, items.size),
        counts=np.diff(offsets),
        heart_rates=rates,
        tallies=pairing.tallies,
        has_classes=np.full(list_count, "label" in beats.columns),
        omits_classes=np.full(list_count, lists.omits_classes),
        seconds=np.tile(lists.seconds, len(units)),
        dependencies=np.full(list_count, lists.dependencies, object),
        beats=host_beats,
        pairing=pairing,
        truth=truth,
    )
