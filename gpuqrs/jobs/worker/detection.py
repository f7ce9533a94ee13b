"""On a worker: any mix of built-in and external variants over a set of signals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuqrs._signals import Signal
from gpuqrs.backends.base import Backend
from gpuqrs.detectors.learned import Learned
from gpuqrs.engine import scanning
from gpuqrs.engine.detector import Beats
from gpuqrs.filters.apply import apply_filter
from gpuqrs.jobs.variants import Variant
from gpuqrs.plugins.annotations import AnnotationFolder
from gpuqrs.plugins.external import Function
from gpuqrs.readers.annotations import read_annotations
from gpuqrs.readers.record import MILLIVOLTS
from gpuqrs.scoring.annotations import CLASS_OF_CODE, CLASSES, N, Q


class Detected(NamedTuple):
    """One variant's beats for some of a task's items."""

    unit: int
    items: np.ndarray
    beats: Beats


def in_millivolts(values: np.ndarray, unit: str) -> np.ndarray:
    """Values without a known unit stay as they are."""
    return values * MILLIVOLTS.get(unit.lower(), 1.0)


def run_built_in(
    variants: Sequence[Variant],
    signals: scanning.Signals,
    backend: Backend,
    leads: np.ndarray | None = None,
    details: bool = True,
) -> list[Beats]:
    """With `leads`, signals leads[k]:leads[k + 1] are fused into item k."""
    chains = [variant.chain for variant in variants if variant.chain]
    if leads is None:
        return scanning.run(signals, chains, backend, details)
    scans = scanning.scan(signals, chains, backend, details)
    return [c.detector.fuse(s, leads) for c, s in zip(chains, scans, strict=True) if isinstance(c.detector, Learned)]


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
