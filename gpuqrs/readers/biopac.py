"""BIOPAC's AcqKnowledge files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.extras import reading_with
from gpuqrs.readers.record import Channel, Options, Record


def read(path: Path, options: Options) -> Iterator[Record]:
    with reading_with("bioread", path, "BIOPAC .acq") as bioread, path.open("rb") as file:
        content = bioread.read(file)
        if content is None or any(own.data is None for own in content.channels):
            raise InputError(f"{path}: not a whole BIOPAC .acq file")
        values = [np.asarray(own.data, np.float64) for own in content.channels]
        channels = [
            Channel(own.name, round(float(own.samples_per_second), 6), samples.size, "float64", own.units)
            for own, samples in zip(content.channels, values, strict=True)
        ]
    yield Record(path, channels, lambda: iter([values]))
