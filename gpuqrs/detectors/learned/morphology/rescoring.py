"""Score the uncertain peaks again with a larger network, which also gives each a query.

A *query* is a matched filter, fitted to the noise around its peak. Applied to the summary of one of the record's beats,
its weights give the evidence that the peak is another such beat.
"""

from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.base import Array, Backend, Network
from gpuqrs.detectors.learned.evidence import (
    FIRST_COMPONENT,
    LOGIT_STEP,
    SUMMARY_STEP,
    Evidence,
    ShapeLogits,
    polarity_agreement,
    round_to_int8,
)
from gpuqrs.kernels import Float32Matrix, Int8Matrix, Int64Array, device_function, kernel
from gpuqrs.kernels.library import dot_int8

# The network's outputs, which are also the columns of `query`. The first are the weights of a beat's leading principal
# components, in the peak's own polarity. Then come a constant, the weight of the peak's height above the beat's, the
# weight of that difference squared, and the peak's logit.
MATCHED_COMPONENT_COUNT = 12
CONSTANT_TERM, HEIGHT_TERM, HEIGHT_SQUARED_TERM, BEAT, QUERY_WIDTH = range(
    MATCHED_COMPONENT_COUNT, MATCHED_COMPONENT_COUNT + 5
)
QUERY_STEP = 1 / 12  # the value of one unit of a quantised query
MAX_HEIGHT_DIFFERENCE_OCTAVES = 3.0  # height differences are clipped to this many octaves
SHAPE_LOGIT_WEIGHT = 0.4  # the share of the shape network's logit that is added to this network's
CLEAR_BEAT_LOGIT = 4.25  # a peak with at least this logit from the shape network is not rescored


@kernel
def _store_outputs(
    n: int, uncertain: Int64Array, outputs: Float32Matrix, by_shape: Sequence[ShapeLogits], query: Int8Matrix
) -> None:
    """Update the shape logit of the n-th uncertain candidate from the network's outputs, and store its query."""
    i = uncertain[n]
    by_shape[i].beat = round_to_int8(
        np.float32(SHAPE_LOGIT_WEIGHT * by_shape[i].beat) + outputs[n, BEAT] * np.float32(1 / LOGIT_STEP)
    )
    for column in range(QUERY_WIDTH):
        query[i, column] = round_to_int8(outputs[n, column] * np.float32(1 / QUERY_STEP))


def rescore_uncertain(
    backend: Backend,
    network: Network,
    inputs: Array,
    peak_index: Array,
    uncertain: Array,
    by_shape: Array,
    query: Array,
) -> None:
    """Run the rescoring network on the candidates listed in `uncertain`, and update `by_shape` and `query` in place.

    The network's input for candidate i is row `peak_index[i]` of `inputs`.
    """
    outputs = backend.network(inputs, network, backend.take(peak_index, uncertain))
    _store_outputs.on(backend, uncertain.size)(uncertain, outputs, by_shape, query)


@device_function
def match_score(evidence: Evidence, query: Int8Matrix, i: int, j: int) -> float:
    """Return what candidate i's query adds to its logit if the record's beats are like candidate j."""
    shape_term = dot_int8(query[i], evidence.summary[j][FIRST_COMPONENT:], MATCHED_COMPONENT_COUNT)
    height_difference = min(
        max(evidence.height[i] - evidence.height[j], -MAX_HEIGHT_DIFFERENCE_OCTAVES), MAX_HEIGHT_DIFFERENCE_OCTAVES
    )
    height_term = query[i, CONSTANT_TERM] + height_difference * (
        query[i, HEIGHT_TERM] + height_difference * query[i, HEIGHT_SQUARED_TERM]
    )
    return (polarity_agreement(evidence, i, j) * shape_term * SUMMARY_STEP + height_term) * QUERY_STEP
