"""Test the files in the test data's `cases` folder, which are real exports or are rebuilt from them."""

import numpy as np
import pytest

import gpuqrs
from gpuqrs.ingestion.reading import read_record
from gpuqrs.readers.annotations import read_annotations
from gpuqrs.readers.record import Options
from helpers import evaluate, query_rows, run_command

pytestmark = pytest.mark.filterwarnings("ignore::gpuqrs.SignalWarning")
WHOLE = [
    "biopac.txt",
    "labchart.txt",
    "mixed-rows.csv",
    "opensignals.txt",
    "packets-jitter.csv",
    "packets-lost.csv",
    "plain.bdf",
    "starts-blank.csv",
    "sub-01_physio.tsv.gz",
    "table.csv.zip",
    "table.parquet",
    "time-first.mat",
    "trailing-bytes.edf",
    "unicode-minus.csv",
    "watch-japanese.csv",
]
PAUSES = {"paused-8-to-12-s.csv": (8, 12), "paused-10-to-14-s.edf": (10, 14)}


def beat_times(path, lead="first"):
    record = read_record(path, Options())
    (chosen,) = record.choose_channels(lead)
    fs = record.channels[chosen].fs
    return gpuqrs.detect(record.physical([chosen])[0][:], fs) / fs, fs


@pytest.fixture
def expected(data):
    return np.loadtxt(data / "cases/files/expected.beats.csv", skiprows=1)


@pytest.mark.parametrize("name", [*WHOLE, *PAUSES])
def test_each_layout_gives_the_same_times(data, expected, name):
    record = read_record(data / "cases/files" / name, Options())
    is_there = ~np.isnan(record.physical(record.choose_channels())[0][:][np.rint(expected * 360).astype(int)])
    start, stop = PAUSES.get(name, (0, 0))
    assert not is_there[(expected > start) & (expected < stop)].any()
    assert is_there.sum() >= expected.size - 7
    found, _ = beat_times(data / "cases/files" / name)
    np.testing.assert_allclose(found, expected[is_there], atol=0.02)


def test_thousands_in_a_beats_file(data, expected):
    marks = read_annotations(data / "cases/files/grouped.beats.csv", 360)
    np.testing.assert_allclose(marks.beats() / marks.fs, expected, atol=0.003)


@pytest.mark.parametrize(
    ("name", "lead", "count", "rate"),
    [("biopac.acq", "first", 9, 1000), ("ishne.ecg", "II", 94, 1000), ("hl7-aecg.xml", "II", 12, 500)],
)
def test_real_exports(data, name, lead, count, rate):
    found, fs = beat_times(data / "cases/real" / name, lead)
    assert (found.size, fs) == (count, rate)


def test_the_command_says_what_it_took_and_what_is_missing(data):
    assert "took ch2" in run_command("detect", data / "cases/files/time-first.mat").stderr
    assert "missing samples" in run_command("detect", data / "cases/files/packets-lost.csv").stderr


def test_a_local_copy_has_the_records_of_a_download(data, tmp_path):
    folder = data / "cases/folders/physionet-copy"
    sources = [folder / name for name in ("mitdb", "nstdb", "chapman")]
    done = run_command("evaluate", *sources, "--out", tmp_path, "--detector", "riesz", "--workers", "0")
    counts = query_rows(tmp_path, "SELECT database, count(*) FROM signals GROUP BY ALL ORDER BY 1")
    assert counts == [("chapman", 2), ("mitdb", 1), ("nstdb", 1)]
    assert "passed over 3 files: 3 excerpts" in done.stderr


@pytest.mark.parametrize(("name", "signals"), [("lead-names", 8), ("edf-labels", 1)])
def test_every_lead_is_scored(data, tmp_path, name, signals):
    evaluate(data / "cases/folders" / name, tmp_path, leads="all")
    assert query_rows(tmp_path, "SELECT count(*) FROM scores WHERE tp > 10") == [(signals,)]


@pytest.mark.parametrize(("name", "lengths"), [("nolen", [9800] * 2), ("extra", [21_600]), ("junk", [10_800] * 2)])
def test_legal_headers(data, name, lengths):
    record = read_record(data / "cases/folders/headers" / name, Options())
    assert [samples.size for samples in record.read(range(len(record.channels)))] == lengths
    assert record.annotations.beats().size == 37
