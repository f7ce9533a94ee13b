"""Run the context networks, which score uncertain candidates again from their neighbours and the trusted beats.

`index` defines likely and trusted beats, and `exemplars` the groups of trusted beats that share their exemplars.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Network
from gpuqrs.detectors.learned.context import exemplars
from gpuqrs.detectors.learned.context.context_features import (
    COMPETITOR_GAP_S,
    ContextFeatures,
    compute_context_features,
)
from gpuqrs.detectors.learned.context.exemplars import BEATS_PER_GROUP, Exemplars
from gpuqrs.detectors.learned.context.index import (
    LIKELY,
    LIST_COUNT,
    TRUSTED,
    TRUSTED_LOGIT,
    UNCERTAIN,
    CandidateFlags,
    CandidateList,
    ContextIndex,
    beats_of_signal,
    count_list_members,
    fill_index,
)
from gpuqrs.detectors.learned.context.neighbour_features import (
    SEGMENT_CANDIDATES,
    CandidateTotals,
    accumulate_logits,
    accumulate_shape_totals,
)
from gpuqrs.detectors.learned.evidence import Evidence, evidence_of, feature_batches
from gpuqrs.detectors.learned.model import Model
from gpuqrs.detectors.learned.postprocess import postprocess_logits
from gpuqrs.engine.candidates import Candidates
from gpuqrs.engine.sorting import MedianScratch
from gpuqrs.kernels import SCRATCH, Float32Array, Int32Array, device_function, kernel
from gpuqrs.kernels.segments import first_segment, segment_at, segment_count
from gpuqrs.kernels.types import width_of

# Each pass's network and settled logit. A pass skips a candidate whose logit has at least that magnitude, unless the
# candidate has a competitor.
PASSES = (("context", 6.0), ("review", 4.0), ("review", 3.0))
_CLEAR_NEIGHBOUR_LOGIT = 2.0  # around a secure beat, every logit exceeds this in magnitude
_CLEAR_NEIGHBOUR_REACH = 3  # the candidates on either side that this applies to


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
def _competes_with_previous(evidence: Evidence, i: int) -> bool:
    """Return whether candidate i and the one before it both have positive logits, and are close enough to compete."""
    return (
        evidence.time[i] - evidence.time[i - 1] < COMPETITOR_GAP_S and min(evidence.logit[i], evidence.logit[i - 1]) > 0
    )


@device_function
def _is_secure_beat(evidence: Evidence, i: int, first: int, stop: int) -> bool:
    """Return whether candidate i is so surely a beat, and its neighbours so clear, that it needs no rescoring.

    Its logit must exceed `TRUSTED_LOGIT`, and those of the `_CLEAR_NEIGHBOUR_REACH` candidates on either side must
    exceed `_CLEAR_NEIGHBOUR_LOGIT` in magnitude. `first:stop` are its signal's candidates.
    """
    is_secure = evidence.logit[i] > TRUSTED_LOGIT
    for j in range(max(i - _CLEAR_NEIGHBOUR_REACH, first), min(i + _CLEAR_NEIGHBOUR_REACH + 1, stop)):
        is_secure = is_secure and abs(evidence.logit[j]) > _CLEAR_NEIGHBOUR_LOGIT
    return is_secure


@kernel
def _flag_uncertain(
    number: int,
    evidence: Evidence,
    options: _PassOptions,
    flags: CandidateFlags,
    totals: Sequence[CandidateTotals],
    logits: Float32Array,
) -> None:
    """Flag one segment's uncertain candidates and likely beats, fill in its running totals, and copy its logits."""
    segment = segment_at(evidence.timeline.offsets, number, SEGMENT_CANDIDATES)
    first, stop = segment.list_start, segment.list_stop
    accumulate_logits(evidence, segment.start, segment.stop, totals)
    if options.needs_shape_totals:
        accumulate_shape_totals(evidence, segment.start, segment.stop, totals)
    for i in range(segment.start, segment.stop):
        logits[i] = evidence.logit[i]
        has_competitor = (i > first and _competes_with_previous(evidence, i)) or (
            i + 1 < stop and _competes_with_previous(evidence, i + 1)
        )
        is_unsettled = abs(evidence.logit[i]) < options.settled_logit and not (
            options.skips_secure_beats and _is_secure_beat(evidence, i, first, stop)
        )
        flags.is_uncertain[i] = has_competitor or is_unsettled
    count_list_members(evidence, segment, number, flags)


@kernel
def _choose_exemplars(
    n: int,
    evidence: Evidence,
    index: ContextIndex,
    uncertain: Int32Array,
    out: Exemplars,
    window: MedianScratch = SCRATCH,
) -> None:
    """Choose the exemplars of the n-th uncertain candidate's group, if it is the first such candidate in the group."""
    group, signal_index = index.group[uncertain[n]], index.signal_index[uncertain[n]]
    if n == 0 or index.group[uncertain[n - 1]] != group:
        position = group - first_segment(evidence.timeline.offsets, signal_index, BEATS_PER_GROUP)
        trusted = beats_of_signal(index.trusted, evidence, signal_index)
        exemplars.fill_group(evidence, trusted, position * BEATS_PER_GROUP + BEATS_PER_GROUP // 2, out, group, window)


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
        self._segment_count = segment_count(count, signals, SEGMENT_CANDIDATES)
        self._flags = CandidateFlags(
            is_uncertain=backend.empty(count, np.bool_),
            is_likely=backend.empty(count, np.bool_),
            counts=backend.empty((LIST_COUNT, self._segment_count + 1), np.int64),
        )
        self._lists = backend.empty(LIST_COUNT * count, np.int32)
        self._index_arrays = [backend.empty(count, np.int32) for _ in range(3)]
        self._totals = backend.empty((count, width_of(CandidateTotals)), np.float64)
        # No pass changes the candidates' shapes or heights, so the first computes their totals for all the passes.
        self._needs_shape_totals = True
        self._exemplars = exemplars.allocate_buffers(backend, segment_count(count, signals, BEATS_PER_GROUP))

    def _build_index(self) -> tuple[Array, ContextIndex]:
        """Return the uncertain candidates that were last flagged, and the index of the beats around them."""
        backend, flags = self._backend, self._flags
        offsets = backend.cumsum(flags.counts.reshape(-1)).reshape(flags.counts.shape)
        uncertain, likely, trusted = (CandidateList(self._lists, offsets[row]) for row in (UNCERTAIN, LIKELY, TRUSTED))
        signal_index, before, group = self._index_arrays
        index = ContextIndex(likely, trusted, signal_index, before, group, self._totals)
        uncertain_count = int(backend.download([uncertain.offsets[-1:]])[0][0])
        if uncertain_count:
            fill_index.on(backend, self._segment_count)(self.evidence, flags, uncertain, index)
        return self._lists[:uncertain_count], index

    def iter_features(
        self, settled_logit: float, logits: Array, skips_secure_beats: bool = False
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the uncertain candidates in batches, as their indices and the network's input for each.

        `logits` receives a copy of every candidate's current logit. `_PassOptions` explains the other two parameters.
        The next pass overwrites the indices.
        """
        if not self._candidates.count:
            return
        backend, evidence = self._backend, self.evidence
        options = _PassOptions(settled_logit, skips_secure_beats, self._needs_shape_totals)
        self._needs_shape_totals = False
        _flag_uncertain.on(backend, self._segment_count)(evidence, options, self._flags, self._totals, logits)
        all_uncertain, index = self._build_index()
        if not all_uncertain.size:
            return
        _choose_exemplars.on(backend, all_uncertain.size)(evidence, index, all_uncertain, self._exemplars)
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
        logits = backend.empty(self._candidates.count, np.float32)
        for uncertain, inputs in self.iter_features(settled_logit, logits, skips_secure_beats=True):
            backend.scatter_network(inputs, network, uncertain, logits)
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
    postprocess_logits(candidates.backend, context_passes.evidence)
    del candidates.columns["query"]
    return candidates.with_columns(logit=context_passes.evidence.logit)
