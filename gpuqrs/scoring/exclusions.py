"""Find the stretches of a record that are not scored: ventricular flutter, and those without labels."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gpuqrs.scoring.annotations import CLASS_OF_CODE, NOT_A_BEAT, SYMBOLS, Annotations
from gpuqrs.scoring.pairing_rule import NEVER
from gpuqrs.scoring.protocols import Protocol, window_samples

_IS_COUNTED = CLASS_OF_CODE != NOT_A_BEAT  # by WFDB code: true for beats and flutter waves
_FLUTTER_START = SYMBOLS.index("[")
_FLUTTER_END = SYMBOLS.index("]")


def exclude_flutter(annotations: Annotations) -> tuple[np.ndarray, list[int]]:
    """Return a mask of the annotations that count, and the sample at each start and end of ventricular flutter.

    Beats and flutter waves count, unless they lie in an episode of flutter. An episode with no end stops at `NEVER`.
    """
    is_counted, edges, codes = _IS_COUNTED.take(annotations.code), list[int](), annotations.code.tobytes()
    if bytes([_FLUTTER_START]) not in codes:  # a quick way out, since few records have flutter
        return is_counted, edges
    for k in np.flatnonzero((annotations.code == _FLUTTER_START) | (annotations.code == _FLUTTER_END)).tolist():
        if annotations.code[k] == (_FLUTTER_END if len(edges) % 2 else _FLUTTER_START):
            edges.append(k)
    for start, stop in zip(edges[::2], [*edges[1::2], is_counted.size], strict=False):
        is_counted[start:stop] = False
    edge_samples = annotations.sample[edges].tolist()
    if len(edges) % 2:  # the last episode never ends
        edge_samples.append(NEVER)
    return is_counted, edge_samples


def unlabelled_spans(annotations: Annotations, protocol: Protocol) -> list[tuple[int, int]]:
    """Return the first and last sample of each stretch that is not scored because it has no labels.

    These lie outside `annotations.scored` and, with `protocol.between_labels`, more than a matching window before the
    first beat or after the last. They may overlap.
    """
    spans = []
    if annotations.scored is not None:
        edges = [0, *np.rint(annotations.scored.ravel() * annotations.fs).astype(np.int64).tolist(), NEVER]
        spans += [(start, stop - 1) for start, stop in zip(edges[::2], edges[1::2], strict=True) if start < stop]
    if protocol.between_labels:
        beats, margin = annotations.beats().tolist(), window_samples(annotations.fs, protocol.window) + 1
        spans += [(-NEVER, beats[0] - margin), (beats[-1] + margin, NEVER)] if beats else [(0, NEVER)]
    return spans


def merge_spans(spans: Iterable[tuple[Any, Any]]) -> list[Any]:
    """Return the union of (start, stop) spans as one flat, sorted list: start, stop, start, stop and so on."""
    edges: list[Any] = []
    for start, stop in sorted(spans):
        if edges and start <= edges[-1]:
            edges[-1] = max(edges[-1], stop)
        else:
            edges += [start, stop]
    return edges
