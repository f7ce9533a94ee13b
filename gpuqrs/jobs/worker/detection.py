"""On a worker: what the engine runs of some variants, and running the others."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gpuqrs._signals import Signal
from gpuqrs.backends.base import Backend
from gpuqrs.engine.lists import Beats
from gpuqrs.engine.scanning import Chain
from gpuqrs.filters.apply import apply_filter
from gpuqrs.jobs.variants import Variant
from gpuqrs.plugins.annotations import AnnotationFolder
from gpuqrs.plugins.external import Function
from gpuqrs.readers.annotations import read_annotations
from gpuqrs.readers.record import MILLIVOLTS
from gpuqrs.scoring.annotations import CLASS_OF_CODE, CLASSES, N, Q


def in_millivolts(values: np.ndarray, unit: str) -> np.ndarray:
    """Values without a known unit stay as they are."""
    return values * MILLIVOLTS.get(unit.lower(), 1.0)


def chains_of(variants: Iterable[Variant]) -> list[Chain]:
    return [variant.chain for variant in variants if variant.chain]


def _from_folder(folder: AnnotationFolder, row: dict[str, Any]) -> Beats:
    marks = read_annotations(folder.file_of(row["database"], row["record"]), row["fs"]).at_rate(row["fs"])
    kind = CLASS_OF_CODE[marks.code]
    sample, kind = marks.sample[kind <= Q], kind[kind <= Q]
    if (kind == N).all():  # as a detector that does not classify writes them
        return Beats.of([sample])
    return Beats.of([sample], label=[np.frombuffer(CLASSES.encode(), np.uint8)[kind]])


def run_external(variant: Variant, row: dict[str, Any], millivolts: Signal, backend: Backend) -> Beats:
    if isinstance(variant.method, AnnotationFolder):
        return _from_folder(variant.method, row)
    assert isinstance(variant.method, Function)
    signal = millivolts[:]
    if variant.denoiser:
        signal = apply_filter(signal, variant.denoiser.taps(row["fs"]), backend)
    return Beats.of([variant.method.detect(signal, row["fs"])])
