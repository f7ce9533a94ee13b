"""Validate what an external detector returns, and convert it to one standard form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.scoring.annotations import CLASS_OF_CODE, CLASSES, CODE_OF_ASCII, MASK_ADVICE, Q, is_mask

_OUTPUT_FIELDS = ("sample", "label", "confidence")


class DetectorError(InputError):
    """Report that an external detector failed.

    `details` is its traceback, or what its program wrote to stderr.
    """

    def __init__(self, message: str, details: str = "") -> None:
        super().__init__(message)
        self.details = details

    def __reduce__(self) -> tuple[Any, ...]:
        return DetectorError, (str(self), self.details)


class DetectedBeats(NamedTuple):
    """Hold the beats that a detector found in one signal, in time order.

    `sample` has int64 sample indices. `label` has the ASCII code of each beat's class and `confidence` a value from 0
    to 1; either is None if the detector does not give it. `unknown_keys` are the keys of a returned mapping that were
    ignored.
    """

    sample: np.ndarray
    label: np.ndarray | None = None
    confidence: np.ndarray | None = None
    unknown_keys: tuple[str, ...] = ()


class DetectorOutput(NamedTuple):
    """Hold the result of one call of an external detector.

    It has the beats of each signal in the call, and the time that the call took. `dependencies` maps each file that the
    detector is known to use to a digest of its content.
    """

    beats: list[DetectedBeats]
    seconds: float
    dependencies: dict[str, str]


def _to_numpy(values: Any) -> np.ndarray:
    """Convert a sequence, or a DLPack array on any device, to a NumPy array on the host."""
    if isinstance(values, np.ndarray) or not hasattr(values, "__dlpack__"):
        return np.asarray(values)
    values = values.detach() if hasattr(values, "detach") else values
    return np.from_dlpack(values, device="cpu")  # type: ignore[call-arg,unused-ignore]


def _split_output(result: Any) -> dict[str, Any]:
    """Split a detector's return value into `sample` and, where present, `label`, `confidence` and any other keys.

    In a tuple, the sample indices come first. A later item holds confidences if it is of floats, and labels if not.
    """
    if isinstance(result, np.ndarray):
        return {"sample": result}
    if isinstance(result, Mapping) or hasattr(result, "columns"):
        if "sample" not in result:
            raise DetectorError(f"the detector returned a mapping without the key sample: {sorted(map(str, result))}")
        return {str(name): result[name] for name in getattr(result, "columns", result)}
    first = result[0] if isinstance(result, tuple) and len(result) in (2, 3) else None
    if isinstance(first, list) or getattr(first, "ndim", 0) > 0:
        extras = [_to_numpy(list(item) if isinstance(item, str) else item) for item in result[1:] if item is not None]
        named_extras = {"confidence" if extra.dtype.kind == "f" else "label": extra for extra in extras}
        return {"sample": result[0], **named_extras}
    return {"sample": result}


def _validate_samples(values: Any, signal_length: int) -> np.ndarray:
    """Return beat positions as a 1-D array, or raise `DetectorError` if they are a mask or not whole numbers."""
    try:
        sample = _to_numpy(values)
        sample = sample if sample.dtype.kind in "biu" else sample.astype(np.float64)
    except (TypeError, ValueError):
        sample = np.array(np.nan)
    if sample.ndim != 1 or (sample.dtype.kind == "f" and (sample != np.rint(sample)).any()):
        raise DetectorError("the detector must return a 1-D sequence of whole sample indices")
    # Zeros alone are a mask with no beats only if they are about as many as the samples.
    if is_mask(sample) and (sample.dtype.kind == "b" or sample.any() or 2 * sample.size > signal_length):
        raise DetectorError(f"the detector returned {MASK_ADVICE}")
    return sample


def _validate_labels(values: Any, beat_count: int) -> np.ndarray:
    """Convert one WFDB symbol for each beat to the ASCII code of its class, or raise `DetectorError`."""
    symbols = list(map(str, values))
    text = "".join(symbols).encode()
    beat_class = CLASS_OF_CODE[CODE_OF_ASCII[np.frombuffer(text, np.uint8)]]
    if not len(symbols) == len(text) == beat_count or (beat_class > Q).any():
        raise DetectorError(
            f"the detector must label each of its {beat_count} beats with a WFDB symbol, such as N, S or V"
        )
    return np.frombuffer(CLASSES.encode(), np.uint8)[beat_class]


def _validate_confidences(values: Any, beat_count: int) -> np.ndarray:
    """Return one float32 confidence from 0 to 1 for each beat, or raise `DetectorError`."""
    confidence = _to_numpy(values)
    if (
        confidence.shape != (beat_count,)
        or confidence.dtype.kind not in "fiub"
        or not (abs(confidence - 0.5) <= 0.5).all()
    ):
        raise DetectorError(f"the detector must give each of its {beat_count} beats a confidence from 0 to 1")
    return confidence.astype(np.float32)


def validate_output(result: Any, signal_length: int) -> DetectedBeats:
    """Validate what a detector returned for one signal, and return its beats in time order.

    `result` is sample indices; a tuple of those with labels, confidences or both; or a mapping with the keys `sample`,
    `label` and `confidence`, of which only the first is required.
    """
    fields = _split_output(result)
    sample = _validate_samples(fields["sample"], signal_length)
    order = sample.argsort(kind="stable")
    if sample.size and not (sample[order[0]] >= 0 and sample[order[-1]] < signal_length):
        raise DetectorError(f"the detector returned an index outside the signal's {signal_length} samples")
    label = _validate_labels(fields["label"], sample.size)[order] if "label" in fields else None
    confidence = _validate_confidences(fields["confidence"], sample.size)[order] if "confidence" in fields else None
    unknown_keys = tuple(name for name in fields if name not in _OUTPUT_FIELDS)
    return DetectedBeats(sample[order].astype(np.int64, copy=False), label, confidence, unknown_keys)


def validate_batch_output(results: Any, lengths: np.ndarray) -> list[DetectedBeats]:
    """Validate what a batched detector returned, and return the beats of each signal."""
    if not hasattr(results, "__len__") or isinstance(results, Mapping) or len(results) != lengths.size:
        raise DetectorError(f"a batched detector must return a result for each of its {lengths.size} signals")
    return [validate_output(result, length) for result, length in zip(results, lengths.tolist(), strict=True)]
