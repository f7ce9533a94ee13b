"""Test reading CSV in the forms that people and devices save."""

import numpy as np
import pytest

import gpuqrs
from gpuqrs.readers.annotations import read_annotations
from gpuqrs.readers.tables import text as table
from helpers import run_command

FS = 360
VALUES = np.round(np.sin(np.arange(900) / 7.0) ** 15 - 0.095, 3)
TIME = np.arange(VALUES.size) / FS


def lines(template, time=TIME, values=VALUES):
    return "".join(
        template.format(t=t, v=v, n=n, ms=1000 * t, w=-v) + "\n"
        for n, (t, v) in enumerate(zip(time, values, strict=True))
    )


CLEAN = "time,ecg\n" + lines("{t:.6f},{v}")
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "time,ecg\n" + lines('"{t:.6f}","{v}"').replace(".", ","),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "titles": "Holter export, ward 3\n\nRecorded,2024\n" + CLEAN,
    "units row": "TIME,ECG\nms,mV\n" + lines("{ms:.1f},{v}"),
    "blank rows": CLEAN.replace("\n0.1", "\n\n,\n0.1") + "\n,\n",
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "unnamed milliseconds": "Timestamp,Lead II\n" + lines("{ms:.0f},{v}"),
    "no header": lines("{t:.4f},{v}"),
    "index and text": ",t,note,resp,ECG\n" + lines("{n},{t:.4f},ok,{w},{v}"),
    "clock": "Time,ECG\n" + lines("2024-03-01T10:15:{t:06.3f}Z,{v}"),
    "midnight": "Time,ECG\n"
    + lines("23:59:{t:06.3f},{v}", TIME[:360] + 59, VALUES[:360])
    + lines("00:00:{t:06.3f},{v}", TIME[:540], VALUES[360:]),
    "rate in a comment": "# Sampling rate (Hz): 360\n# ecg\n" + lines("{v}"),
    "one column of decimal commas": "fs=360\nEKG\n" + lines("{v}").replace(".", ","),
    "dashes for units": CLEAN.replace("time,ecg", "time,ECG (filtered)\n-,-"),
    "a spreadsheet error for a time": CLEAN.replace("\n0.000000,", "\n#REF!,").replace("\n1.000000,", "\n#N/A,"),
    "header again": CLEAN.replace("\n1.000000", "\ntime,ecg\n1.000000"),
}


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "r.csv").write_bytes(text.encode(encoding))
    return gpuqrs.read_signal(tmp_path / "r.csv", **options)


@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, monkeypatch, form):
    monkeypatch.setattr(table, "_BLOCK_LINES", 400)
    values, fs = read(tmp_path, FORMS[form])
    assert (fs, values.tolist()) == (FS, VALUES.tolist())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    values, fs = read(tmp_path, CLEAN.replace("ecg", "ECG (µV)").replace("\n", "\r\n"), encoding)
    assert (fs, values.tolist()) == (FS, VALUES.tolist())


@pytest.mark.parametrize("mark", [".", ","])
def test_a_watch_export_leaves_no_name_in_the_store(tmp_path, mark):
    head = 'Name,Test Person\nDate of Birth,"Jan 2, 1970"\nSoftware Version,1.90\n'
    head += f"Sample Rate,513{mark}625 hertz\n,\n\nLead,Lead I\nUnit,µV\n\n"
    values, fs = read(tmp_path, head + lines("{v}", values=VALUES * 8).replace(".", mark))
    assert (fs, values.tolist()) == (513.625, (VALUES * 8).tolist())
    run_command("ingest", tmp_path / "r.csv", "--store", tmp_path / "store")
    from gpuqrs.store import Store

    (row,) = Store(tmp_path / "store").index().to_pylist()
    assert (row["lead"], row["unit"]) == ("ch1", "µV")
    assert "Person" not in str(row)


def test_a_chest_strap_export(tmp_path):
    time, counts = np.arange(900) / 130.02, np.rint(VALUES * 1000)
    body = "".join(
        f"2024-05-01T09:00:{t // 0.56 * 0.56:06.3f};{599616000000000000 + round(t * 1e9)};{1000 * t:.3f};{v:.0f}\n"
        for t, v in zip(time, counts, strict=True)
    )
    values, fs = read(tmp_path, "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]\n" + body)
    assert values.tolist() == counts.tolist()
    assert fs == pytest.approx(130.02, abs=1e-3)


def test_blank_cells_are_missing_samples(tmp_path):
    values, _ = read(
        tmp_path,
        CLEAN.replace(f"1.000000,{VALUES[360]}", "1.000000,").replace(f"2.000000,{VALUES[720]}", "2.000000,NaN"),
    )
    assert np.flatnonzero(np.isnan(values)).tolist() == [360, 720]


def test_grouped_thousands(tmp_path):
    counts = np.rint(1020 + 300 * VALUES)
    text = "n;ecg\n" + lines("{n};{v:,.0f}", values=counts)
    for form in (text, text.replace(",", ".")):
        assert read(tmp_path, form, fs=FS)[0].tolist() == counts.tolist()


@pytest.mark.parametrize(
    "text",
    [
        lines("{v}"),
        "sample,ecg\n" + lines("{n},{v}"),
        "time,ecg\n" + lines("{n},{v}"),
        "time,ecg\n" + lines("{t},{v}", TIME + 9 * (TIME < 1)),
        "fs: 250\n" + CLEAN,
    ],
    ids=["no rate", "an index", "time that only counts", "a step back", "two rates"],
)
def test_a_missing_or_doubtful_rate_is_never_guessed(tmp_path, text):
    with pytest.raises(gpuqrs.InputError, match="--fs"):
        read(tmp_path, text)
    values, fs = read(tmp_path, text, fs=FS)
    assert (fs, values.tolist()) == (FS, VALUES.tolist())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("just\nsome\nwords\n", "no column of numbers"),
        (CLEAN.replace("\n1.000000,", "\n1.000000,oops"), "line 362: 'oops"),
        (CLEAN.replace("\n0.002778,", "\n0.002778,oops"), "line 3: 'oops"),
        (CLEAN + "2.5", "line 902 has too few columns"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, text, message):
    with pytest.raises(gpuqrs.InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "head", ["time_ms\nabout 258\n906\n", "time_ms,label\nabout 258,N\n906,N\n", "~258,N\n906,N\n"]
)
def test_a_bad_first_beat_is_not_taken_for_a_header(tmp_path, head):
    (tmp_path / "a.csv").write_text(head + head.splitlines(True)[-1] * 9)
    with pytest.raises(gpuqrs.InputError, match="258' is not a number"):
        read_annotations(tmp_path / "a.csv", FS)
