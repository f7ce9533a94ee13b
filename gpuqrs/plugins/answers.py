"""What an outside detector returns, checked and brought into one form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.scoring.annotations import CLASS_OF_CODE, CLASSES, CODE_OF_ASCII, Q

_FIELDS = ("sample", "label", "confidence")


class DetectorError(InputError):
    """An outside detector failed. `details` is its traceback, or what its program wrote to stderr."""

    def __init__(self, message: str, details: str = "") -> None:
        super().__init__(message)
        self.details = details

    def __reduce__(self) -> tuple[Any, ...]:
        return DetectorError, (str(self), self.details)


class Found(NamedTuple):
    """One signal's beats in order, with ASCII labels and confidences if the detector gives them."""

    sample: np.ndarray
    label: np.ndarray | None = None
    confidence: np.ndarray | None = None


class Answer(NamedTuple):
    """`dependencies` maps each file that the detector is known to use to a digest of its content."""

    found: list[Found]
    seconds: float
    dependencies: dict[str, str]


def _on_host(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray) or not hasattr(values, "__dlpack__"):
        return np.asarray(values)
    values = values.detach() if hasattr(values, "detach") else values
    return np.from_dlpack(values, device="cpu")  # type: ignore[call-arg,unused-ignore]


def _fields(result: Any) -> dict[str, Any]:
    if isinstance(result, np.ndarray):
        return {"sample": result}
    if isinstance(result, Mapping) or hasattr(result, "columns"):
        if "sample" not in result:
            raise DetectorError(f"the detector returned a mapping without the key sample: {sorted(map(str, result))}")
        return {name: result[name] for name in _FIELDS if name in result}
    first = result[0] if isinstance(result, tuple) and len(result) in (2, 3) else None
    if isinstance(first, list) or getattr(first, "ndim", 0) > 0:
        extras = [_on_host(list(own) if isinstance(own, str) else own) for own in result[1:] if own is not None]
        return {"sample": result[0], **{"confidence" if own.dtype.kind == "f" else "label": own for own in extras}}
    return {"sample": result}


def _samples(values: Any) -> np.ndarray:
    try:
        sample = _on_host(values)
        sample = sample if sample.dtype.kind in "iu" else sample.astype(np.float64)
    except (TypeError, ValueError):
        sample = np.array(np.nan)
    if sample.ndim != 1 or (sample.dtype.kind == "f" and (sample != np.rint(sample)).any()):
        raise DetectorError("the detector must return a 1-D sequence of whole sample indices")
    return sample


def _labels(values: Any, count: int) -> np.ndarray:
    symbols = list(map(str, values))
    text = "".join(symbols).encode()
    kind = CLASS_OF_CODE[CODE_OF_ASCII[np.frombuffer(text, np.uint8)]]
    if not len(symbols) == len(text) == count or (kind > Q).any():
        raise DetectorError(f"the detector must label each of its {count} beats with a WFDB symbol, such as N, S or V")
    return np.frombuffer(CLASSES.encode(), np.uint8)[kind]


def _confidences(values: Any, count: int) -> np.ndarray:
    confidence = _on_host(values)
    if confidence.shape != (count,) or confidence.dtype.kind not in "fiub" or not (abs(confidence - 0.5) <= 0.5).all():
        raise DetectorError(f"the detector must give each of its {count} beats a confidence from 0 to 1")
    return confidence.astype(np.float32)


def checked(result: Any, length: int) -> Found:
    """From sample indices; a tuple of those with labels, confidences or both; or a mapping with those names."""
    fields = _fields(result)
    sample = _samples(fields["sample"])
    order = sample.argsort(kind="stable")
    if sample.size and not (sample[order[0]] >= 0 and sample[order[-1]] < length):
        raise DetectorError(f"the detector returned an index outside the signal's {length} samples")
    label = _labels(fields["label"], sample.size)[order] if "label" in fields else None
    confidence = _confidences(fields["confidence"], sample.size)[order] if "confidence" in fields else None
    return Found(sample[order].astype(np.int64, copy=False), label, confidence)


def checked_batch(results: Any, lengths: np.ndarray) -> list[Found]:
    if not hasattr(results, "__len__") or isinstance(results, Mapping) or len(results) != lengths.size:
        raise DetectorError(f"a batched detector must return a result for each of its {lengths.size} signals")
    return [checked(result, length) for result, length in zip(results, lengths.tolist(), strict=True)]
