"""Score the uncertain peaks again with a larger network, which also gives each a query.

A *query* is a matched filter, fitted to the noise around its peak. Applied to the summary of one of the record's beats,
its weights give the evidence that the peak is another such beat.
"""

from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.base import Array, Backend, Network
from gpuqrs.detectors.learned.evidence import (
    FIRST_SHAPE,
    ODDS_STEP,
    SHAPE_STEP,
    ByShape,
    Evidence,
    polarity_agreement,
    round_to_int8,
)
from gpuqrs.kernels import Float32Matrix, Int8Matrix, Int64Array, device_function, kernel
from gpuqrs.kernels.library import dot_int8

# The network's outputs, which are also the columns of `query`. The first are the weights of a beat's leading principal
# components, in the peak's own polarity. Then come a constant, the weight of the peak's height above the beat's, the
# weight of that difference squared, and the peak's logit.
MATCHED_SHAPES = 12
CONSTANT, OVER, OVER_SQUARED, BEAT, WIDTH = range(MATCHED_SHAPES, MATCHED_SHAPES + 5)
QUERY_STEP = 1 / 12  # the value of one unit of a quantised query
FURTHEST_OVER = 3.0  # height differences are clipped to this many octaves
SHAPE_SHARE = 0.4  # the share of the shape network's logit that is added to this network's
CLEAR_BEAT_LOGIT = 4.25  # a peak with at least this logit from the shape network is not rescored


@kernel
def _store_outputs(
    n: int, uncertain: Int64Array, outputs: Float32Matrix, by_shape: Sequence[ByShape], query: Int8Matrix
) -> None:
    """Update the shape logit of the n-th uncertain candidate from the network's outputs, and store its query."""
    i = uncertain[n]
    by_shape[i].beat = round_to_int8(
        np.float32(SHAPE_SHARE * by_shape[i].beat) + outputs[n, BEAT] * np.float32(1 / ODDS_STEP)
    )
    for column in range(WIDTH):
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
    shape_term = dot_int8(query[i], evidence.summary[j][FIRST_SHAPE:], MATCHED_SHAPES)
    height_difference = min(max(evidence.height[i] - evidence.height[j], -FURTHEST_OVER), FURTHEST_OVER)
    height_term = query[i, CONSTANT] + height_difference * (query[i, OVER] + height_difference * query[i, OVER_SQUARED])
    return (polarity_agreement(evidence, i, j) * shape_term * SHAPE_STEP + height_term) * QUERY_STEP
