"""WFDB annotation codes and the EC57 classes that they fall into."""

from dataclasses import dataclass

import numpy as np

# Position in this string is the WFDB code.
SYMBOLS = ' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r'
CLASSES = "NSVFQ"
N, S, V, F, Q, FLUTTER_WAVE, NOT_A_BEAT = range(7)
_MEMBERS = {N: "NLRB", S: "AaJSejn", V: "VrE", F: "F", Q: "Q/f?", FLUTTER_WAVE: "!"}

CLASS_OF_CODE = np.full(256, NOT_A_BEAT, np.uint8)
for _kind, _symbols in _MEMBERS.items():
    CLASS_OF_CODE[[SYMBOLS.index(symbol) for symbol in _symbols]] = _kind

CODE_OF_ASCII = np.array([max(SYMBOLS.find(chr(value)), 0) for value in range(256)], np.uint8)


@dataclass(frozen=True)
class Annotations:
    """Samples in time order, their WFDB codes, and the rate at which the samples count."""

    sample: np.ndarray
    code: np.ndarray
    fs: float

    @classmethod
    def of_beats(cls, sample: np.ndarray, fs: float, label: np.ndarray | None = None) -> "Annotations":
        """From a detector's beats and its ASCII labels. Unlabelled beats count as normal."""
        return cls(sample, np.ones(sample.size, np.uint8) if label is None else CODE_OF_ASCII[label], fs)

    def at_rate(self, fs: float) -> "Annotations":
        if fs == self.fs:
            return self
        return Annotations(np.floor(self.sample * (fs / self.fs) + 0.5).astype(np.int64), self.code, fs)

    def beats(self) -> np.ndarray:
        return self.sample[CLASS_OF_CODE[self.code] <= Q]
