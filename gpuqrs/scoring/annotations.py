"""WFDB annotation codes and the EC57 classes that they fall into."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpuqrs.errors import InputError

# Position in this string is the WFDB code.
SYMBOLS = ' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r'
CLASSES = "NSVFQ"
N, S, V, F, Q, FLUTTER_WAVE, NOT_A_BEAT = range(7)
_MEMBERS = {N: "NLRB", S: "AaJSejn", V: "VrE", F: "F", Q: "Q/f?", FLUTTER_WAVE: "!"}

CLASS_OF_CODE = np.full(256, NOT_A_BEAT, np.uint8)
for _kind, _symbols in _MEMBERS.items():
    CLASS_OF_CODE[[SYMBOLS.index(symbol) for symbol in _symbols]] = _kind

CODE_OF_ASCII = np.array([max(SYMBOLS.find(chr(value)), 0) for value in range(256)], np.uint8)


RHYTHM, QUALITY = "rhythm", "quality"


class Episode(NamedTuple):
    """A rhythm such as AFIB; or a stretch in which a channel is noisy or unreadable. Times are in seconds."""

    kind: str
    name: str
    start: float
    stop: float
    channel: int | None = None


@dataclass(frozen=True)
class Annotations:
    """Samples in time order, their WFDB codes, and the rate at which the samples count.

    If only some stretches are labelled, `scored` has their (start, stop) in seconds, in order. `episodes` are there as
    a file is read; the last of each kind has no end.
    """

    sample: np.ndarray
    code: np.ndarray
    fs: float
    scored: np.ndarray | None = None
    episodes: Sequence[Episode] = ()

    @classmethod
    def of_beats(cls, sample: np.ndarray, fs: float, label: np.ndarray | None = None) -> "Annotations":
        """From a detector's beats and its ASCII labels. Unlabelled beats count as normal."""
        return cls(sample, np.ones(sample.size, np.uint8) if label is None else CODE_OF_ASCII[label], fs)

    @classmethod
    def checked(cls, beats: ArrayLike, fs: float, what: str, labels: Sequence[str] | None = None) -> "Annotations":
        """From a caller's sample indices, in any order, and their WFDB symbols."""
        try:
            values = np.asarray(beats)
        except ValueError:
            values = np.array(None)
        values = values[:, 0] if values.shape[1:] == (1,) else values
        is_numbers = values.ndim == 1 and (values.dtype.kind in "iuf" or not values.size)
        if not is_numbers or not ((values >= 0) & (values < 2**53) & (values == np.rint(values))).all():
            raise InputError(f"{what} must be a 1-D sequence of whole sample indices from 0 on, not times or a mask")
        symbols = ["N"] * values.size if labels is None else list(labels)
        if len(symbols) != values.size or not set(symbols) <= set(SYMBOLS):
            raise InputError(f"{what} need one WFDB symbol each as labels, such as N, A or V")
        order = np.argsort(values, kind="stable")
        code = CODE_OF_ASCII[np.frombuffer("".join(symbols).encode(), np.uint8)]
        return cls(values.astype(np.int64)[order], code[order], float(fs))

    def at_rate(self, fs: float) -> "Annotations":
        if fs == self.fs:
            return self
        return replace(self, sample=np.floor(self.sample * (fs / self.fs) + 0.5).astype(np.int64), fs=fs)

    def beats(self) -> np.ndarray:
        return self.sample[CLASS_OF_CODE[self.code] <= Q]
