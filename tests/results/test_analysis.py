"""SQL, the report and the plots."""

import csv
import io
import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gpuqrs.report.page import render
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import SCHEMAS
from gpuqrs.results.views import VIEWS
from helpers import ask, command, copy_records, evaluate, need_program

AWKWARD = "=1+1 <img src=x onerror=document.title=1> '; DROP [x] $y$"
RESULTS_PAGE = (Path(__file__).parents[2] / "docs/results.md").read_text()


@pytest.fixture(scope="module")
def results(synthetic, tmp_path_factory):
    folder = copy_records(synthetic, tmp_path_factory.mktemp("analysis") / "db", "sinus", "ectopic-noisy", "bigeminy")
    for suffix in (".hea", ".syn"):
        (folder / f"ectopic-noisy{suffix}").rename(folder / f"{AWKWARD}{suffix}")
    (folder / "bigeminy.hea").write_text((folder / "bigeminy.hea").read_text().replace(" II", " ECG </script><b>"))
    out = folder.parent / "it's [a] result"
    evaluate(folder, out, detectors=["learned", "riesz"])
    command("stress", folder, "--detector", "riesz", "--noise", "motion", "--snr", "12,0", "--out", out, "--workers", 0)
    return out


def test_query_formats(results, tmp_path):
    sql = (
        "SELECT record, tp, -fp AS negative, 'nan'::DOUBLE AS odd FROM scores WHERE detector = 'riesz' ORDER BY record"
    )
    expected = ask(results, sql)
    assert AWKWARD in command("query", results, sql).stdout
    as_json = json.loads(command("query", results, sql, "--format", "json").stdout)
    assert [tuple(row.values()) for row in as_json] == [(*row[:3], None) for row in expected]
    as_csv = list(csv.reader(io.StringIO(command("query", results, sql, "--format", "csv").stdout)))
    assert as_csv[1][:3] == [f"'{AWKWARD}", str(expected[0][1]), str(expected[0][2])]
    command("query", results, sql, "--out", tmp_path / "a.parquet")
    assert pq.read_table(tmp_path / "a.parquet")["record"].to_pylist() == [row[0] for row in expected]
    assert ask(results, "SELECT count(*) FROM scores WHERE record = ?", AWKWARD) == [(2,)]


def test_bad_queries(results, tmp_path):
    assert "scores" in command("query", results, "FROM scoers", expect=2).stderr
    assert "not a result folder" in command("query", tmp_path, "FROM scores", expect=2).stderr


def test_the_documented_queries_give_answers(results):
    queries = re.findall(r"```sql\n(.*?)```", RESULTS_PAGE, re.DOTALL)
    assert len(queries) >= 4
    assert all(ask(results, sql) for sql in queries)


def test_every_dataset_column_and_view_is_documented():
    names = {*SCHEMAS, *VIEWS, *(column for schema in SCHEMAS.values() for column in schema.names)}
    assert {name for name in names if f"`{name}`" not in RESULTS_PAGE} == set()


def in_browser(page, folder, script=""):
    browser = need_program("chromium", "chromium-browser", "google-chrome")
    (folder / "page.html").write_text(page.replace("</body>", f"<script>{script}</script></body>"))
    offline = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    options = [
        "--headless",
        "--no-sandbox",
        "--no-proxy-server",
        f"--user-data-dir={folder}/profile",
        *offline,
        "--dump-dom",
    ]
    return subprocess.run(
        [browser, *options, (folder / "page.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout


def test_the_report_in_a_browser(results, tmp_path):
    page = render(str(results))
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    sections = re.findall(r"<h2>(.*)</h2>", page)
    assert sections == [
        "Leaderboard",
        "Records",
        "Worst errors",
        "Timing",
        "Beat classes",
        "Heart rates",
        "Noise stress",
        "Runs",
    ]
    script = """
        const names = () => [...matrix.tBodies[0].rows].map(row => row.cells[1].textContent), seen = {};
        const buttons = matrix.querySelectorAll("button");
        buttons[4].click(); seen.worst = names()[0];
        buttons[1].click(); buttons[1].click(); seen.backwards = names();
        filter.value = "BIG"; filter.oninput(); seen.filtered = names();
        onload = () => {
            seen.images = [...document.images].map(image => image.naturalWidth > 500);
            seen.title = document.title;
            document.body.textContent = encodeURIComponent(JSON.stringify(seen));
        };"""
    from urllib.parse import unquote

    seen = json.loads(unquote(re.search(r"<body>(.*)</body>", in_browser(page, tmp_path, script))[1]))
    assert seen == {
        "worst": AWKWARD,
        "backwards": ["sinus", "bigeminy", AWKWARD],
        "filtered": ["bigeminy"],
        "images": [True] * 4,
        "title": "gpuqrs: it's [a] result",
    }


def test_a_design_report_shows_only_the_design(tmp_path):
    command("design", "--runs", 4, "--evaluations", 2000, "--out", tmp_path)
    page = Path(command("report", tmp_path).stdout.strip()).read_text()
    assert re.findall(r"<h2>(.*)</h2>", page) == ["Filter design", "Runs"]
    assert "Rank-sum tests" in page


def test_the_report_stays_small_with_27585_records(results, tmp_path):
    large, count = ResultFolder(tmp_path), 27_585
    with large.run("evaluate", {}, ("signals", "scores"), {}):
        for dataset in ("signals", "scores"):
            table = ResultFolder(results).read(dataset).take(np.zeros(9 * count, int))
            table = table.set_column(1, "record", pa.array([f"patient{k:05}/s{k:05}_re" for k in range(count)] * 9))
            large.replace(dataset, table.set_column(3, "detector", pa.array(np.repeat(list("abcdefghi"), count))))
    page = render(str(tmp_path))
    assert len(page.encode()) < 10_000_000
    assert "300 of 27,585 records" in in_browser(page, tmp_path)


@pytest.mark.parametrize(
    ("detector", "suffix", "expected"),
    [("learned", "png", b"PNG"), ("ramanujan-paper", "svg", b"time-period plane"), ("riesz", "pdf", b"%PDF")],
)
def test_plot(synthetic, tmp_path, detector, suffix, expected):
    out = tmp_path / f"figure.{suffix}"
    command("plot", synthetic / "bigeminy", "--detector", detector, "--start", 33, "--out", out)
    assert expected in out.read_bytes()
