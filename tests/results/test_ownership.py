"""Test that a user's own files are never changed, read as results, or deleted."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gpuqrs
from helpers import evaluate, query_rows, read_files, run_command, write_record

USER_FILES = [
    "comparisons/figure.png",
    "intervals/deep/notes.txt",
    "beats/part-0.parquet",
    "beats/part-0123456789ab-00000.parquet",
    "scores/draft.partial",
    "signals/part-1.parquet",
    "stress/all.parquet",
    "records/a.txt",
    "thesis.tex",
]


def write_user_files(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table({"mine": [name]}), folder / name)
    return read_files(folder)


def test_files_among_ours_are_left_alone_and_not_read(short, tmp_path):
    out = tmp_path / "out"
    user_files = write_user_files(out, *USER_FILES)
    assert "beats/part-0.parquet" in run_command("evaluate", short, "--detector", "riesz", "--out", out).stderr
    write_record(short, "a", 9)
    evaluate(short, out, detectors=["riesz", "guided"])
    assert read_files(out).items() >= user_files.items()
    assert query_rows(out, "SELECT records FROM summary") == [(3,), (3,)]
    assert query_rows(out, "SELECT count(DISTINCT record), (SELECT count(*) FROM stress) FROM beats") == [(3, 0)]


@pytest.mark.parametrize(
    ("name", "args"),
    [
        ("scores/all.parquet", ["evaluate", "db"]),
        ("beats", ["evaluate", "db"]),
        ("gpuqrs.json", ["evaluate", "db"]),
        ("store/receipts.txt", ["evaluate", "db"]),
        ("tuned.json", ["tune", "db"]),
        ("design_tests/all.parquet", ["design"]),
        ("report.html", ["demo"]),
        ("synthetic/sinus.dat", ["demo"]),
        ("report.html", ["run", "p.toml"]),
    ],
)
def test_a_file_in_the_way_is_refused_before_anything_is_touched(short, tmp_path, name, args):
    (tmp_path / "p.toml").write_text('out = "x"\nsources = "db"\n[evaluate]')
    user_files = write_user_files(tmp_path / "out", name)
    assert name.partition("/")[0] in run_command(*args, "--out", "out", cwd=tmp_path, expect=2).stderr
    assert read_files(tmp_path / "out") == user_files


def test_a_report_replaces_only_a_report(short, tmp_path):
    evaluate(short, tmp_path / "out")
    for _ in range(2):
        run_command("report", tmp_path / "out")
    (tmp_path / "out/report.html").write_text("mine")
    run_command("report", tmp_path / "out", expect=2)
    assert (tmp_path / "out/report.html").read_text() == "mine"


@pytest.mark.parametrize("name", ["a::b", "r[1]*", "file:x"])
def test_any_local_name_is_taken_as_it_is(short, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    evaluate(short, name)
    write_record(short, "a", 9)
    evaluate(short, name)
    assert {path.name for path in tmp_path.iterdir()} == {"db", name}
    assert gpuqrs.query(name, "FROM scores").num_rows == 3
