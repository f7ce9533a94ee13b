"""Map each file format to its reader, and work out the format of a file."""

from collections.abc import Callable, Iterator
from pathlib import Path

from gpuqrs.readers import archives, arrays, biopac, dicom, ecg_xml, edf, hdf5, ishne, mat, parquet, wfdb
from gpuqrs.readers.record import Options, Record
from gpuqrs.readers.tables import exports

READERS: dict[str, Callable[[Path, Options], Iterator[Record]]] = {
    ".hea": wfdb.read,
    **dict.fromkeys((".edf", ".bdf"), edf.read),
    ".mat": mat.read,
    **dict.fromkeys((".npy", ".npz"), arrays.read),
    **dict.fromkeys((".csv", ".tsv", ".txt"), exports.read),
    ".parquet": parquet.read,
    **dict.fromkeys((".h5", ".hdf5"), hdf5.read),
    ".acq": biopac.read,
    ".dcm": dicom.read,
    ".xml": ecg_xml.read,
    ".ecg": ishne.read,
}
_CONTENT_TESTS = {".ecg": ishne.is_ishne, ".xml": ecg_xml.is_ecg_xml, ".dcm": dicom.is_dicom}


def detect_format(path: Path) -> str | None:
    """Return the suffix of a file's reader or archive format, or None if its format is not known.

    Some files are judged by their first bytes: other formats end in .ecg or .xml too, and DICOM files often have no
    suffix.
    """
    suffix = path.suffix.lower()
    candidate = ".dcm" if not suffix[1:].isalpha() or suffix == ".ima" else suffix
    if suffix in (*READERS, *archives.SUFFIXES) and suffix not in (".ecg", ".xml"):
        return suffix
    if candidate not in _CONTENT_TESTS or not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            return candidate if _CONTENT_TESTS[candidate](file.read(1 << 16 if suffix == ".xml" else 256)) else None
    except OSError:
        return None


def record_stem(name: str) -> str:
    """Return a file's name without its suffix, or without both suffixes for an archive such as NAME.csv.gz.

    A suffix of digits alone counts as part of the name.
    """
    stem, _, suffix = name.rpartition(".")
    if not stem or not suffix or suffix.isdigit():
        return name
    inner_stem, _, inner_suffix = stem.rpartition(".")
    has_two_suffixes = f".{suffix.lower()}" in archives.SUFFIXES and f".{inner_suffix.lower()}" in READERS
    return inner_stem if has_two_suffixes and inner_stem else stem


def label_stems(path: Path) -> list[str]:
    """Return the paths to which an annotator's suffix is added to find a record's label files.

    For NAME.edf and the like these are NAME and NAME.edf. For a WFDB header there is only NAME.
    """
    full_path = str(path)
    stem = full_path.removesuffix(path.name) + record_stem(path.name)
    return [stem] if full_path.endswith(".hea") else [stem, full_path]
