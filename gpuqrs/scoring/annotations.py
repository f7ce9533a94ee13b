"""Represent WFDB annotations, and map their codes to the beat classes of EC57."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpuqrs.errors import InputError

# A symbol's position in this string is its WFDB annotation code.
SYMBOLS = ' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r'
# The EC57 beat classes: normal, supraventricular ectopic, ventricular ectopic, fusion, and paced or unclassified.
CLASSES = "NSVFQ"
N, S, V, F, Q, FLUTTER_WAVE, NOT_A_BEAT = range(7)
_SYMBOLS_OF_CLASS = {N: "NLRB", S: "AaJSejn", V: "VrE", F: "F", Q: "Q/f?", FLUTTER_WAVE: "!"}

# Indexed by WFDB code, this gives the annotation's class.
CLASS_OF_CODE = np.full(256, NOT_A_BEAT, np.uint8)
for _beat_class, _symbols in _SYMBOLS_OF_CLASS.items():
    CLASS_OF_CODE[[SYMBOLS.index(symbol) for symbol in _symbols]] = _beat_class

# Indexed by a symbol's ASCII value, this gives its WFDB code, or 0 if it has none.
CODE_OF_ASCII = np.array([max(SYMBOLS.find(chr(value)), 0) for value in range(256)], np.uint8)

# The values of `Episode.kind`.
RHYTHM = "rhythm"
QUALITY = "quality"

MASK_ADVICE = "a mask, or mostly zeros; give the beats' sample indices, as np.flatnonzero(mask) does"


def is_mask(values: np.ndarray) -> bool:
    """Return whether a vector marks beats with a value for each sample, instead of listing their positions.

    It does if it is boolean, or has more than two values which are all 0 or 1, or are mostly 0.
    """
    if values.dtype.kind == "b":
        return values.size > 0
    if values.size <= 2:
        return False
    return bool(2 * np.count_nonzero(values) < values.size or 0 <= values.min() <= values.max() <= 1)


class Episode(NamedTuple):
    """Represent a stretch with one rhythm, such as AFIB, or one in which a channel is noisy or unreadable.

    `kind` is `RHYTHM` or `QUALITY`, and `start` and `stop` are in seconds. `channel` is None if no one channel is
    meant.
    """

    kind: str
    name: str
    start: float
    stop: float
    channel: int | None = None


@dataclass(frozen=True)
class Annotations:
    """Hold a record's annotations: their sample indices in time order, their WFDB codes, and their sampling rate.

    If only some stretches are labelled, `scored` has a row of (start, stop) in seconds for each, in order. `episodes`
    is filled in when a file is read; the last episode of each kind has no end.
    """

    sample: np.ndarray
    code: np.ndarray
    fs: float
    scored: np.ndarray | None = None
    episodes: Sequence[Episode] = ()

    @classmethod
    def from_beats(cls, sample: np.ndarray, fs: float, label: np.ndarray | None = None) -> "Annotations":
        """Create annotations from a detector's beats and their ASCII labels. Unlabelled beats count as normal."""
        return cls(sample, np.ones(sample.size, np.uint8) if label is None else CODE_OF_ASCII[label], fs)

    @classmethod
    def from_user_input(
        cls, beats: ArrayLike, fs: float, description: str, labels: Sequence[str] | None = None
    ) -> "Annotations":
        """Validate a user's sample indices and WFDB symbols, and return them as annotations in time order.

        Without `labels` every beat is normal. `description` names the beats in the message of an `InputError`.
        """
        try:
            values = np.asarray(beats)
        except ValueError:
            values = np.array(None)
        values = values[:, 0] if values.shape[1:] == (1,) else values
        is_numbers = values.ndim == 1 and (values.dtype.kind in "biuf" or not values.size)
        if is_numbers and is_mask(values):
            raise InputError(f"{description} must be whole sample indices, but got {MASK_ADVICE}")
        if not is_numbers or not ((values >= 0) & (values < 2**53) & (values == np.rint(values))).all():
            raise InputError(
                f"{description} must be a 1-D sequence of whole sample indices from 0 on, not times or a mask"
            )
        symbols = ["N"] * values.size if labels is None else list(labels)
        if len(symbols) != values.size or not set(symbols) <= set(SYMBOLS):
            raise InputError(f"{description} need one WFDB symbol each as labels, such as N, A or V")
        order = np.argsort(values, kind="stable")
        code = CODE_OF_ASCII[np.frombuffer("".join(symbols).encode(), np.uint8)]
        return cls(values.astype(np.int64)[order], code[order], float(fs))

    def at_rate(self, fs: float) -> "Annotations":
        """Return the annotations with their sample indices converted to the rate `fs`, rounding halves up."""
        if fs == self.fs:
            return self
        return replace(self, sample=np.floor(self.sample * (fs / self.fs) + 0.5).astype(np.int64), fs=fs)

    def beats(self) -> np.ndarray:
        """Return the sample indices of the annotations that are beats, which flutter waves are not."""
        return self.sample[CLASS_OF_CODE[self.code] <= Q]
