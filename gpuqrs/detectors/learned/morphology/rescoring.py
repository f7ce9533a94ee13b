"""Score the uncertain peaks again with a larger network, which also gives each a query.

A *query* is a matched filter, fitted to the noise around its peak. Applied to the summary of one of the record's beats,
its weights give the evidence that the peak is another such beat.
"""

from typing import NamedTuple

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
from gpuqrs.kernels import Float32Matrix, Int8Array, Int8Matrix, Int64Array, device_function
from gpuqrs.kernels.library import dot_int8, searchsorted_int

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


class RescoredPeaks(NamedTuple):
    """Hold the ascending indices of the rescored peaks, and a row of the network's outputs for each."""

    peak_index: Int64Array
    outputs: Float32Matrix


def rescore_uncertain(backend: Backend, network: Network | None, inputs: Array, is_uncertain: Array) -> RescoredPeaks:
    """Run the rescoring network on the flagged rows of `inputs`, or on none if the model lacks that network."""
    if network is None:
        return RescoredPeaks(backend.empty(0, np.int64), backend.empty((0, QUERY_WIDTH), np.float32))
    uncertain = backend.flatnonzero(is_uncertain)
    return RescoredPeaks(uncertain, backend.network(inputs, network, uncertain))


@device_function
def store_rescoring(rescored: RescoredPeaks, peak: int, by_shape: ShapeLogits, query: Int8Array) -> None:
    """Update a rescored peak's shape logit from the network's outputs, and store its query."""
    outputs = rescored.outputs[searchsorted_int(rescored.peak_index, peak)]
    by_shape.beat = round_to_int8(
        np.float32(SHAPE_LOGIT_WEIGHT * by_shape.beat) + outputs[BEAT] * np.float32(1 / LOGIT_STEP)
    )
    for column in range(QUERY_WIDTH):
        query[column] = round_to_int8(outputs[column] * np.float32(1 / QUERY_STEP))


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
