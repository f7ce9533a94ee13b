"""Read BIOPAC AcqKnowledge (.acq) files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.decompression import Inflater
from gpuqrs.readers.extras import reading_with
from gpuqrs.readers.record import Channel, Options, Record


def read(path: Path, options: Options) -> Iterator[Record]:
    """Yield the record in an .acq file, which is read into memory whole."""
    with reading_with("bioread", path, "BIOPAC .acq") as bioread, path.open("rb") as file:
        inflater = Inflater(path)
        for header in getattr(bioread.read_headers(file), "channel_compression_headers", None) or ():
            inflater.check(file, header.compressed_data_offset, header.compressed_data_len)
        file.seek(0)
        content = bioread.read(file)
        if content is None or any(channel.data is None for channel in content.channels):
            raise InputError(f"{path}: not a whole BIOPAC .acq file")
        values = [np.asarray(channel.data, np.float64) for channel in content.channels]
        channels = [
            Channel(channel.name, round(float(channel.samples_per_second), 6), samples.size, "float64", channel.units)
            for channel, samples in zip(content.channels, values, strict=True)
        ]
    yield Record(path, channels, lambda: iter([values]))
