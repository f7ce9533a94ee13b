"""Doubtful candidates are scored again, by their neighbours and the record's own sure beats."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Network
from gpuqrs.detectors.learned.context import exemplars
from gpuqrs.detectors.learned.context.context_features import RIVALRY, Features, Survey, describe
from gpuqrs.detectors.learned.context.exemplars import STRETCH, Exemplars
from gpuqrs.detectors.learned.context.neighbour_features import Totals, add_up_odds, add_up_shapes
from gpuqrs.detectors.learned.evidence import SAME_BEAT, Evidence, described_together, evidence_of, likely_beats
from gpuqrs.detectors.learned.model import Model
from gpuqrs.detectors.learned.postprocess import guard
from gpuqrs.engine.lists import Candidates
from gpuqrs.engine.ordering import Window
from gpuqrs.kernels import (
    SCRATCH,
    BoolArray,
    Float32Array,
    Float32Matrix,
    Int32Array,
    Int64Array,
    device_function,
    kernel,
)
from gpuqrs.kernels.types import width_of

# Each pass's network, and the log-odds, either way, beyond which it leaves a candidate alone that has no rival
PASSES = (("context", 6.0), ("review", 4.0), ("review", 3.0))
_TRUSTED = 3.5
_CALM, _CALM_REACH = 2.0, 3  # log-odds, either way, of so many candidates on each side
_UNUSED = -1


class _Asking(NamedTuple):
    settled: float
    spares_secure: bool
    is_first: bool


@device_function
def _first_stretch(offsets: Int64Array, s: int) -> int:
    """A signal has room for a stretch for every `STRETCH` candidates, and one more."""
    return offsets[s] // STRETCH + s


@device_function
def _are_rivals(e: Evidence, i: int) -> bool:
    """Candidate i and the one before it."""
    return e.time[i] - e.time[i - 1] < RIVALRY and min(e.odds[i], e.odds[i - 1]) > 0


@device_function
def _is_secure(e: Evidence, i: int, first: int, stop: int) -> bool:
    """A trusted beat with no real doubt around it needs no other look."""
    is_secure = e.odds[i] > _TRUSTED
    for j in range(max(i - _CALM_REACH, first), min(i + _CALM_REACH + 1, stop)):
        is_secure = is_secure and abs(e.odds[j]) > _CALM
    return is_secure


@kernel
def _survey(
    s: int,
    e: Evidence,
    asking: _Asking,
    out: Survey,
    doubtful: BoolArray,
    signal_of_stretch: Int32Array,
    odds: Float32Array,
) -> None:
    """Also copies the odds, and notes the signal of each stretch that some doubtful candidate is in."""
    offsets = e.timeline.offsets
    first, stop = offsets[s], offsets[s + 1]
    likely, trusted = out.likely[first:stop], out.trusted[first:stop]
    likely_count, trusted_count = likely_beats(e, s, likely), 0
    for k in range(likely_count):
        if e.odds[likely[k]] > _TRUSTED:
            trusted[trusted_count] = likely[k]
            trusted_count += 1
    out.likely_count[s], out.trusted_count[s] = likely_count, trusted_count
    for stretch in range(_first_stretch(offsets, s), _first_stretch(offsets, s + 1)):
        signal_of_stretch[stretch] = _UNUSED
    add_up_odds(e, first, stop, out.totals)
    if asking.is_first:
        add_up_shapes(e, first, stop, out.totals)
    before = place = 0
    for i in range(first, stop):
        odds[i] = e.odds[i]
        has_rival = (i > first and _are_rivals(e, i)) or (i + 1 < stop and _are_rivals(e, i + 1))
        is_open = abs(e.odds[i]) < asking.settled and not (asking.spares_secure and _is_secure(e, i, first, stop))
        doubtful[i] = has_rival or is_open
        if doubtful[i]:
            while before < likely_count and e.time[likely[before]] < e.time[i] - SAME_BEAT:
                before += 1
            while place < trusted_count and trusted[place] < i:
                place += 1
            out.signal[i], out.before[i] = s, before
            out.stretch[i] = _first_stretch(offsets, s) + place // STRETCH
            signal_of_stretch[out.stretch[i]] = s


@kernel
def _choose_exemplars(
    stretch: int, e: Evidence, survey: Survey, signal_of_stretch: Int32Array, out: Exemplars, window: Window = SCRATCH
) -> None:
    s = signal_of_stretch[stretch]
    if s != _UNUSED:
        first = e.timeline.offsets[s]
        middle = (stretch - _first_stretch(e.timeline.offsets, s)) * STRETCH + STRETCH // 2
        exemplars.choose(e, survey.trusted[first : first + survey.trusted_count[s]], middle, out, stretch, window)


@kernel
def _take_odds(n: int, asked: Int64Array, outputs: Float32Matrix, odds: Float32Array) -> None:
    odds[asked[n]] = outputs[n, 0]


class Weighing:
    """Passes over some candidates. Each sees the neighbours, rhythm and exemplars that the one before it settled on."""

    def __init__(self, candidates: Candidates) -> None:
        backend, count, signals = candidates.backend, candidates.count, candidates.signals
        self._backend, self._query, self.evidence = backend, candidates.columns["query"], evidence_of(candidates)
        self._survey = Survey(
            **{name: backend.empty(signals, np.int32) for name in ("likely_count", "trusted_count")},
            **{name: backend.empty(count, np.int32) for name in ("likely", "trusted", "signal", "before", "stretch")},
            totals=backend.empty((count, width_of(Totals)), np.float64),
        )
        self._doubtful, self._is_first = backend.empty(count, np.bool_), True
        self._signal_of_stretch = backend.empty(count // STRETCH + signals, np.int32)
        self._known = exemplars.room_for(backend, self._signal_of_stretch.size)

    def features(self, settled: float, odds: Array, spares_secure: bool = False) -> Iterator[tuple[Array, Array]]:
        """Some of the doubtful candidates at a time, with the network's input for each. `odds` gets a copy of all."""
        backend, e, survey, stretches = self._backend, self.evidence, self._survey, self._signal_of_stretch
        asking, self._is_first = _Asking(settled, spares_secure, self._is_first), False
        _survey.on(backend, survey.likely_count.size)(e, asking, survey, self._doubtful, stretches, odds)
        every = backend.flatnonzero(self._doubtful)
        if every.size:
            _choose_exemplars.on(backend, stretches.size)(e, survey, stretches, self._known)
        for piece in described_together(backend, every.size):
            asked = every[piece]
            inputs = backend.empty((asked.size, width_of(Features)), np.float32)
            describe.on(backend, asked.size)(e, self._query, survey, self._known, asked, inputs)
            yield asked, inputs

    def reconsider(self, network: Network, settled: float) -> int:
        """One pass. Gives the number of candidates that it looked at."""
        backend, count = self._backend, 0
        odds = backend.empty(self._doubtful.size, np.float32)
        for asked, inputs in self.features(settled, odds, spares_secure=True):
            _take_odds.on(backend, asked.size)(asked, backend.network(inputs, network), odds)
            count += asked.size
        self.evidence = self.evidence._replace(odds=odds)
        return count


def weigh(candidates: Candidates, model: Model) -> Candidates:
    """With better odds, and without the queries, which have then done their work."""
    weighing = Weighing(candidates)
    for name, settled in PASSES:
        if not weighing.reconsider(model.networks[name], settled):
            break
    guard.on(candidates.backend, candidates.signals)(weighing.evidence)
    del candidates.columns["query"]
    return candidates.with_columns(odds=weighing.evidence.odds)
