"""On a worker: scoring lists of beats where they are, and bringing back only what is to be written."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.engine.lists import Beats
from gpuqrs.scoring.matching import Pairing, Truth
from gpuqrs.scoring.unlabelled import heart_rates


class Scored(NamedTuple):
    """On the host. The first eight have an entry for each list; the partners are empty unless the beats are kept."""

    item: np.ndarray
    unit: np.ndarray
    counts: np.ndarray
    rates: np.ndarray
    tallies: np.ndarray
    has_labels: np.ndarray
    seconds: np.ndarray
    dependencies: np.ndarray
    beats: Beats | None
    pairing: Pairing
    truth: Truth


class Lists(NamedTuple):
    """Beats on the backend, of `items` for each unit in turn. `seconds` is each item's computing time for one unit."""

    beats: Beats
    items: np.ndarray
    units: Sequence[int]
    seconds: np.ndarray
    dependencies: str | None = None


def score(found: Lists, truth: Truth, keeps_beats: bool) -> Scored:
    beats, items, units = found.beats, found.items, found.units
    backend, lists = truth.backend, items.size * len(units)
    pairing = truth.pair(beats.offsets, beats.sample, beats.columns.get("label"), keeps_beats and truth.is_labelled)
    rates = heart_rates(backend, beats.offsets, beats.sample, truth.fs)
    kept = beats.on_host(backend) if keeps_beats else None
    rates, *paired = backend.download([rates, *pairing, *[beats.offsets] * (kept is None)])
    offsets, pairing = kept.offsets if kept else paired.pop(), Pairing(*paired)
    return Scored(
        item=np.tile(items, len(units)),
        unit=np.repeat(units, items.size),
        counts=np.diff(offsets),
        rates=rates,
        tallies=pairing.tallies,
        has_labels=np.full(lists, "label" in beats.columns),
        seconds=np.tile(found.seconds, len(units)),
        dependencies=np.full(lists, found.dependencies, object),
        beats=kept,
        pairing=pairing,
        truth=truth,
    )
