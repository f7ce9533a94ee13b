"""Check the limits on what a compressed or nested file may expand to."""

import gzip
import io
import json
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pydicom
import pytest
from scipy.io import savemat

import gpuqrs
from gpuqrs import limits
from gpuqrs.readers.annotations import read_annotations, read_scored_intervals

SIGNAL = np.sin(np.arange(1000) / 9)
TABLE = b"ecg\n" + b"".join(b"%.3f\n" % value for value in SIGNAL)


def refusal(path):
    """Return the error of reading a file, which must name it and take little memory."""
    tracemalloc.start()
    try:
        with pytest.raises(gpuqrs.InputError) as raised:
            gpuqrs.read_signal(path, fs=250)
        assert tracemalloc.get_traced_memory()[1] < 1 << 26
    finally:
        tracemalloc.stop()
    assert str(raised.value).startswith(str(path.parent / "r."))
    return str(raised.value)


def write_zip(path, members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize(
    ("name", "head", "repeated", "count", "cause"),
    [
        ("r.csv.gz", TABLE, b"\n", 1 << 25, "empty lines than the limit of 16,777,216"),
        ("r.csv.gz", b"", b",\r\n", 1 << 25, "empty lines"),
        ("r.txt.gz", b"", b"\r", 1 << 25, "empty lines"),
        ("r.csv.gz", b"", b"0,", 1 << 22, "very long lines than the limit of 1,048,576"),
        ("r.xml.gz", b"<RestingECG>", b"<a>", 1 << 22, "nesting than the limit of 64"),
        ("r.xml.gz", b"<RestingECG>", b"0 ", 1 << 26, "XML and JSON than the limit of 67,108,864"),
    ],
    ids=range(6),
)
def test_a_small_gzip_of_much(tmp_path, name, head, repeated, count, cause):
    (tmp_path / name).write_bytes(gzip.compress(head + repeated * count, 1))
    assert cause in refusal(tmp_path / name)


def test_a_flat_line_for_a_day_is_read(tmp_path):
    count = 86_400 * 250
    (tmp_path / "r.csv.gz").write_bytes(gzip.compress(b"ecg\r\n" + b"0\r\n" * count))
    assert gpuqrs.read_signal(tmp_path / "r.csv.gz", fs=250)[0].size == count


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_each_zip_method_is_read_and_held_to_the_stated_size(tmp_path, method):
    assert gpuqrs.read_signal(write_zip(tmp_path / "r.zip", {"r.csv": TABLE}, method), fs=250)[0].size == SIGNAL.size
    content = bytearray(write_zip(tmp_path / "r.zip", {"r.csv": b"0\n" * (1 << 20)}, method).read_bytes())
    struct.pack_into("<I", content, content.rindex(b"PK\1\2") + 24, 1000)
    (tmp_path / "r.zip").write_bytes(content)
    assert "cannot be unpacked" in refusal(tmp_path / "r.zip")


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"a/" * 65 + "r.csv": TABLE}, "nesting"),
        ({"r.csv.gz": gzip.compress(TABLE)}, "another archive"),
        ({"r.zip": b""}, "another archive"),
        ({f"{k}.csv": b"\n" * (1 << 22) for k in range(5)}, "empty lines"),
    ],
)
def test_a_zip_beyond_a_limit(tmp_path, members, cause):
    assert cause in refusal(write_zip(tmp_path / "r.zip", members))


def test_many_xml_elements_comments_or_annotations(tmp_path, monkeypatch):
    for name in ("ecg_xml.MAX_FILE_ELEMENTS", "tables.text.MAX_COMMENT_LINES", "annotations.MAX_ANNOTATIONS"):
        monkeypatch.setattr(f"gpuqrs.readers.{name}", 100)
    (tmp_path / "r.xml").write_text("<RestingECG>" + "<a/>" * 100 + "</RestingECG>")
    assert "elements and attributes than the limit of 100" in refusal(tmp_path / "r.xml")
    (tmp_path / "r.csv").write_bytes(TABLE + b"# a\nsetting=1\n" * 51)
    assert "comment lines than the limit of 100" in refusal(tmp_path / "r.csv")
    (tmp_path / "r.atr").write_bytes(b"\1\4" * 101 + b"\0\0")
    for read, name in ((read_annotations, "r.atr"), (read_annotations, "r.csv"), (read_scored_intervals, "r.csv")):
        with pytest.raises(gpuqrs.InputError, match=f"{name}: has more .* than the limit of 100"):
            read(tmp_path / name, 250)


def test_json(tmp_path):
    (tmp_path / "r.csv").write_bytes(TABLE)
    (tmp_path / "r.json").write_text("[" * 100_000)
    assert "nesting" in refusal(tmp_path / "r.csv")
    (tmp_path / "r.json").write_text(json.dumps({"SamplingFrequency": 250, "Columns": [[]] * (1 << 19)}))
    assert "characters of JSON" in refusal(tmp_path / "r.csv")
    for unrelated in ([0] * (1 << 20), ['"' + "[" * 100]):
        (tmp_path / "r.json").write_text(json.dumps(unrelated))
        assert gpuqrs.read_signal(tmp_path / "r.csv", fs=250)[0].size == SIGNAL.size
    (tmp_path / "r.txt").write_text("# OpenSignals Text File Format\n# " + "[" * 100_000 + "\n# EndOfHeader\n1\n")
    assert "nesting" in refusal(tmp_path / "r.txt")


@pytest.mark.parametrize("is_compressed", [False, True])
def test_mat_nesting(tmp_path, is_compressed):
    def write(depth):
        nested = 1
        for _ in range(depth - 1):
            nested = {"before": np.ones((1, 1)), "inner": nested}
        savemat(tmp_path / "r.mat", {"ecg": np.tile(SIGNAL, 9), "notes": nested}, do_compression=is_compressed)
        return tmp_path / "r.mat"

    assert gpuqrs.read_signal(write(limits.MAX_NESTING), fs=250)[0].size == 9 * SIGNAL.size
    assert "nesting" in refusal(write(limits.MAX_NESTING + 1))


def test_a_mat_cell_array_that_claims_too_many_items(tmp_path):
    file = io.BytesIO()
    savemat(file, {"cells": np.array([1, "a"], object)})
    (tmp_path / "r.mat").write_bytes(
        file.getvalue().replace(struct.pack("<2i", 1, 2), struct.pack("<2i", 9999, 9999), 1)
    )
    assert "elements than the limit" in refusal(tmp_path / "r.mat")


def test_hdf5_nesting(tmp_path):
    with h5py.File(tmp_path / "r.h5", "w") as file:
        file["a/" * 100 + "ecg"] = SIGNAL
    assert "nesting" in refusal(tmp_path / "r.h5")


def test_parquet_text_and_deflated_dicom(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_ALWAYS_ALLOWED_BYTES", 1 << 20)
    pq.write_table(pa.table({"ecg": SIGNAL, "note": ["a" * 5000] * SIGNAL.size}), tmp_path / "r.parquet")
    assert "expands from" in refusal(tmp_path / "r.parquet")
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = dataset.SOPInstanceUID = "1.2.3"
    dataset.EncapsulatedDocument = bytes(1 << 22)
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
    dataset.save_as(tmp_path / "r.dcm", enforce_file_format=True)
    assert "expands from" in refusal(tmp_path / "r.dcm")
