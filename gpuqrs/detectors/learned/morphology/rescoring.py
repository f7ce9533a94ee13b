"""A larger network's second look at the peaks that leave doubt.

It also works out a *query*: weights that, applied to the summary of one of the record's own beats, give the evidence
that this peak is another such beat. That is a matched filter, fitted anew to the noise around each peak.
"""

from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.base import Array, Backend, Network
from gpuqrs.detectors.learned.evidence import FIRST_SHAPE, ODDS_STEP, SHAPE_STEP, ByShape, Evidence, agreement, as_byte
from gpuqrs.kernels import Float32Matrix, Int8Matrix, Int64Array, device_function, kernel
from gpuqrs.kernels.library import dot_int8

# The network's outputs, and the columns of `query`. They are the weights of a beat's first shapes in the peak's own
# polarity, of a constant, of the peak's height over the beat's and of the square of that; and then the log-odds.
MATCHED_SHAPES = 12
CONSTANT, OVER, OVER_SQUARED, BEAT, WIDTH = range(MATCHED_SHAPES, MATCHED_SHAPES + 5)
QUERY_STEP = 1 / 12
FURTHEST_OVER = 3.0  # octaves
SHAPE_SHARE = 0.4  # of the shape network's log-odds, which are added to this one's
PLAIN_ODDS = 4.25  # a peak with these from the shape network needs no second look


@kernel
def _take_verdict(
    n: int, asked: Int64Array, outputs: Float32Matrix, by_shape: Sequence[ByShape], query: Int8Matrix
) -> None:
    i = asked[n]
    by_shape[i].beat = as_byte(
        np.float32(SHAPE_SHARE * by_shape[i].beat) + outputs[n, BEAT] * np.float32(1 / ODDS_STEP)
    )
    for d in range(WIDTH):
        query[i, d] = as_byte(outputs[n, d] * np.float32(1 / QUERY_STEP))


def scrutinise(
    backend: Backend, network: Network, inputs: Array, peak: Array, asked: Array, by_shape: Array, query: Array
) -> None:
    """Of the candidates that are `asked`. Candidate i has the row `peak[i]` of `inputs`."""
    outputs = backend.network(inputs, network, backend.take(peak, asked))
    _take_verdict.on(backend, asked.size)(asked, outputs, by_shape, query)


@device_function
def answer(e: Evidence, query: Int8Matrix, i: int, j: int) -> float:
    """What it adds to the log-odds of candidate i if the record's beats are like candidate j."""
    by_shape = dot_int8(query[i], e.summary[j][FIRST_SHAPE:], MATCHED_SHAPES)
    over = min(max(e.height[i] - e.height[j], -FURTHEST_OVER), FURTHEST_OVER)
    by_height = query[i, CONSTANT] + over * (query[i, OVER] + over * query[i, OVER_SQUARED])
    return (agreement(e, i, j) * by_shape * SHAPE_STEP + by_height) * QUERY_STEP
