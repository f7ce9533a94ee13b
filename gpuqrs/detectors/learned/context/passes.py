"""Run the context networks, which score uncertain candidates again from their neighbours and the trusted beats.

A *likely* beat has a positive logit, and a *trusted* one a logit above `_TRUSTED_LOGIT`. A *segment* is a run of
`BEATS_PER_SEGMENT` trusted beats. Its *exemplars* are the trusted beats with which its uncertain candidates are
compared.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Network
from gpuqrs.detectors.learned.context import exemplars
from gpuqrs.detectors.learned.context.context_features import (
    COMPETITOR_GAP_S,
    ContextFeatures,
    ContextIndex,
    compute_context_features,
)
from gpuqrs.detectors.learned.context.exemplars import BEATS_PER_SEGMENT, Exemplars
from gpuqrs.detectors.learned.context.neighbour_features import (
    CandidateTotals,
    accumulate_logits,
    accumulate_shape_totals,
)
from gpuqrs.detectors.learned.evidence import SAME_BEAT_S, Evidence, evidence_of, feature_batches, list_likely_beats
from gpuqrs.detectors.learned.model import Model
from gpuqrs.detectors.learned.postprocess import postprocess_logits
from gpuqrs.engine.candidates import Candidates
from gpuqrs.engine.sorting import MedianScratch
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

# Each pass's network and settled logit. A pass skips a candidate whose logit has at least that magnitude, unless the
# candidate has a competitor.
PASSES = (("context", 6.0), ("review", 4.0), ("review", 3.0))
_TRUSTED_LOGIT = 3.5  # a likely beat above this is trusted, and can be an exemplar
_CLEAR_NEIGHBOUR_LOGIT = 2.0  # around a secure beat, every logit exceeds this in magnitude
_CLEAR_NEIGHBOUR_REACH = 3  # the candidates on either side that this applies to
_UNUSED = -1  # in place of the signal of a segment that has no uncertain candidate


class _PassOptions(NamedTuple):
    """Hold the settings of one pass.

    A candidate is uncertain if it and an adjacent one both have positive logits and are within `COMPETITOR_GAP_S`. It
    is also uncertain if its logit's magnitude is below `settled_logit`, unless `skips_secure_beats` is set and
    `_is_secure_beat` holds. `needs_shape_totals` says that the running totals of shapes and heights have yet to be
    computed.
    """

    settled_logit: float
    skips_secure_beats: bool
    needs_shape_totals: bool


@device_function
def _first_segment(offsets: Int64Array, signal_index: int) -> int:
    """Return the index of a signal's first segment, among the segments of all the signals.

    Each signal has room for one segment for every `BEATS_PER_SEGMENT` candidates, and one more.
    """
    return offsets[signal_index] // BEATS_PER_SEGMENT + signal_index


@device_function
def _competes_with_previous(evidence: Evidence, i: int) -> bool:
    """Return whether candidate i and the one before it both have positive logits, and are close enough to compete."""
    return (
        evidence.time[i] - evidence.time[i - 1] < COMPETITOR_GAP_S and min(evidence.logit[i], evidence.logit[i - 1]) > 0
    )


@device_function
def _is_secure_beat(evidence: Evidence, i: int, first: int, stop: int) -> bool:
    """Return whether candidate i is so surely a beat, and its neighbours so clear, that it needs no rescoring.

    Its logit must exceed `_TRUSTED_LOGIT`, and those of the `_CLEAR_NEIGHBOUR_REACH` candidates on either side must
    exceed `_CLEAR_NEIGHBOUR_LOGIT` in magnitude. `first:stop` are its signal's candidates.
    """
    is_secure = evidence.logit[i] > _TRUSTED_LOGIT
    for j in range(max(i - _CLEAR_NEIGHBOUR_REACH, first), min(i + _CLEAR_NEIGHBOUR_REACH + 1, stop)):
        is_secure = is_secure and abs(evidence.logit[j]) > _CLEAR_NEIGHBOUR_LOGIT
    return is_secure


@kernel
def _flag_uncertain(
    signal_index: int,
    evidence: Evidence,
    options: _PassOptions,
    out: ContextIndex,
    is_uncertain: BoolArray,
    signal_of_segment: Int32Array,
    logits: Float32Array,
) -> None:
    """Flag a signal's uncertain candidates and fill in its part of the `ContextIndex`, with a thread for each signal.

    It also copies the current logits into `logits`, and writes the signal's index into `signal_of_segment` for each
    segment that has an uncertain candidate.
    """
    offsets = evidence.timeline.offsets
    first, stop = offsets[signal_index], offsets[signal_index + 1]
    likely, trusted = out.likely[first:stop], out.trusted[first:stop]
    likely_count, trusted_count = list_likely_beats(evidence, signal_index, likely), 0
    for k in range(likely_count):
        if evidence.logit[likely[k]] > _TRUSTED_LOGIT:
            trusted[trusted_count] = likely[k]
            trusted_count += 1
    out.likely_count[signal_index], out.trusted_count[signal_index] = likely_count, trusted_count
    for segment in range(_first_segment(offsets, signal_index), _first_segment(offsets, signal_index + 1)):
        signal_of_segment[segment] = _UNUSED
    accumulate_logits(evidence, first, stop, out.totals)
    if options.needs_shape_totals:
        accumulate_shape_totals(evidence, first, stop, out.totals)
    before = trusted_before = 0
    for i in range(first, stop):
        logits[i] = evidence.logit[i]
        has_competitor = (i > first and _competes_with_previous(evidence, i)) or (
            i + 1 < stop and _competes_with_previous(evidence, i + 1)
        )
        is_unsettled = abs(evidence.logit[i]) < options.settled_logit and not (
            options.skips_secure_beats and _is_secure_beat(evidence, i, first, stop)
        )
        is_uncertain[i] = has_competitor or is_unsettled
        if is_uncertain[i]:
            while before < likely_count and evidence.time[likely[before]] < evidence.time[i] - SAME_BEAT_S:
                before += 1
            while trusted_before < trusted_count and trusted[trusted_before] < i:
                trusted_before += 1
            out.signal_index[i], out.before[i] = signal_index, before
            out.segment[i] = _first_segment(offsets, signal_index) + trusted_before // BEATS_PER_SEGMENT
            signal_of_segment[out.segment[i]] = signal_index


@kernel
def _choose_exemplars(
    segment: int,
    evidence: Evidence,
    index: ContextIndex,
    signal_of_segment: Int32Array,
    out: Exemplars,
    window: MedianScratch = SCRATCH,
) -> None:
    """Choose the exemplars of one segment, unless it has no uncertain candidate."""
    signal_index = signal_of_segment[segment]
    if signal_index != _UNUSED:
        first = evidence.timeline.offsets[signal_index]
        middle = (
            segment - _first_segment(evidence.timeline.offsets, signal_index)
        ) * BEATS_PER_SEGMENT + BEATS_PER_SEGMENT // 2
        exemplars.fill_segment(
            evidence, index.trusted[first : first + index.trusted_count[signal_index]], middle, out, segment, window
        )


@kernel
def _store_logits(n: int, uncertain: Int64Array, outputs: Float32Matrix, logits: Float32Array) -> None:
    """Store the network's output as the logit of the n-th uncertain candidate."""
    logits[uncertain[n]] = outputs[n, 0]


class ContextPasses:
    """Run successive context passes over one set of candidates, reusing the buffers between them.

    Each pass sees the neighbours, rhythm and exemplars that follow from the logits of the pass before. `evidence` holds
    the latest logits.
    """

    def __init__(self, candidates: Candidates) -> None:
        backend, count, signals = candidates.backend, candidates.count, candidates.signal_count
        self._backend = backend
        self._candidates = candidates
        self._query = candidates.columns["query"]
        self.evidence = evidence_of(candidates)
        self._index = ContextIndex(
            likely_count=backend.empty(signals, np.int32),
            trusted_count=backend.empty(signals, np.int32),
            likely=backend.empty(count, np.int32),
            trusted=backend.empty(count, np.int32),
            signal_index=backend.empty(count, np.int32),
            before=backend.empty(count, np.int32),
            segment=backend.empty(count, np.int32),
            totals=backend.empty((count, width_of(CandidateTotals)), np.float64),
        )
        self._is_uncertain = backend.empty(count, np.bool_)
        # No pass changes the candidates' shapes or heights, so the first computes their totals for all the passes.
        self._needs_shape_totals = True
        self._signal_of_segment = backend.empty(count // BEATS_PER_SEGMENT + signals, np.int32)
        self._exemplars = exemplars.allocate_buffers(backend, self._signal_of_segment.size)

    def iter_features(
        self, settled_logit: float, logits: Array, skips_secure_beats: bool = False
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the uncertain candidates in batches, as their indices and the network's input for each.

        `logits` receives a copy of every candidate's current logit. `_PassOptions` explains the other two parameters.
        """
        backend, evidence, index, signal_of_segment = self._backend, self.evidence, self._index, self._signal_of_segment
        options = _PassOptions(settled_logit, skips_secure_beats, self._needs_shape_totals)
        self._needs_shape_totals = False
        _flag_uncertain.on(backend, index.likely_count.size)(
            evidence, options, index, self._is_uncertain, signal_of_segment, logits
        )
        all_uncertain = backend.flatnonzero(self._is_uncertain)
        if all_uncertain.size:
            _choose_exemplars.on(backend, signal_of_segment.size)(evidence, index, signal_of_segment, self._exemplars)
        for batch in feature_batches(backend, all_uncertain.size):
            uncertain = all_uncertain[batch]
            inputs = backend.empty((uncertain.size, width_of(ContextFeatures)), np.float32)
            compute_context_features.on(backend, uncertain.size)(
                evidence, self._query, index, self._exemplars, uncertain, inputs
            )
            yield uncertain, inputs

    def run_pass(self, network: Network, settled_logit: float) -> int:
        """Rescore the uncertain candidates with `network`, and return how many there were."""
        backend, count = self._backend, 0
        logits = backend.empty(self._is_uncertain.size, np.float32)
        for uncertain, inputs in self.iter_features(settled_logit, logits, skips_secure_beats=True):
            _store_logits.on(backend, uncertain.size)(uncertain, backend.network(inputs, network), logits)
            count += uncertain.size
        self.evidence = evidence_of(self._candidates.with_columns(logit=logits))
        return count


def rescore_in_context(candidates: Candidates, model: Model) -> Candidates:
    """Rescore the uncertain candidates, apply the postprocess rules, and drop the `query` column.

    The result has the new logits. `query` is deleted from the given `candidates` too.
    """
    context_passes = ContextPasses(candidates)
    for name, settled_logit in PASSES:
        if not context_passes.run_pass(model.networks[name], settled_logit):
            break
    postprocess_logits.on(candidates.backend, candidates.signal_count)(context_passes.evidence)
    del candidates.columns["query"]
    return candidates.with_columns(logit=context_passes.evidence.logit)
