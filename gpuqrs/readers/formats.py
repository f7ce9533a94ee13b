"""Each format's reader, and telling which a file needs."""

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
_BY_CONTENT = {".ecg": ishne.is_ishne, ".xml": ecg_xml.is_ecg_xml, ".dcm": dicom.is_dicom}


def format_of(path: Path) -> str | None:
    """The suffix of its reader. Other things end in .ecg or .xml too, and DICOM files often have no suffix."""
    suffix = path.suffix.lower()
    suspected = ".dcm" if not suffix[1:].isalpha() or suffix == ".ima" else suffix
    if suffix in (*READERS, *archives.SUFFIXES) and suffix not in (".ecg", ".xml"):
        return suffix
    if suspected not in _BY_CONTENT or not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            return suspected if _BY_CONTENT[suspected](file.read(1 << 16 if suffix == ".xml" else 256)) else None
    except OSError:
        return None


def stem_of(name: str) -> str:
    """A file's name without its suffix, and without an archive's second one."""
    stem, _, suffix = name.rpartition(".")
    if not stem or not suffix or suffix.isdigit():
        return name
    inner_stem, _, inner_suffix = stem.rpartition(".")
    is_double = f".{suffix.lower()}" in archives.SUFFIXES and f".{inner_suffix.lower()}" in READERS
    return inner_stem if is_double and inner_stem else stem


def label_stems(path: Path) -> list[str]:
    """The paths of a record's label files, less their suffix: NAME, and NAME.edf or the like."""
    whole = str(path)
    stem = whole.removesuffix(path.name) + stem_of(path.name)
    return [stem] if whole.endswith(".hea") else [stem, whole]
