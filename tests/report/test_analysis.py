"""Test SQL queries and their output formats, the HTML report, and `gpuqrs plot`."""

import csv
import io
import json
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gpuqrs.analysis.derived_tables import ERRORS_SCHEMA
from gpuqrs.analysis.hrv import HRV_SCHEMA
from gpuqrs.analysis.session import DERIVED_TABLE_NAMES
from gpuqrs.report.page import render_report
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import SCHEMAS
from gpuqrs.results.views import VIEWS
from gpuqrs.resume.runs import start_run
from helpers import copy_records, evaluate, query_rows, run_command

AWKWARD_NAME = "=1+1 <img src=x onerror=document.title=1> '; DROP [x] $y$"
DOCS = Path(__file__).parents[2] / "docs"
RESULTS_DOCS = "".join((DOCS / f"{name}.md").read_text() for name in ("results", "errors", "optimizers"))


@pytest.fixture(scope="module")
def results(synthetic, tmp_path_factory):
    folder = copy_records(synthetic, tmp_path_factory.mktemp("analysis") / "db", "sinus", "ectopic-noisy", "bigeminy")
    for suffix in (".hea", ".syn"):
        (folder / f"ectopic-noisy{suffix}").rename(folder / f"{AWKWARD_NAME}{suffix}")
    (folder / "bigeminy.hea").write_text((folder / "bigeminy.hea").read_text().replace(" II", " ECG </script><b>"))
    out = folder.parent / "it's [a] result"
    evaluate(folder, out, detectors=["learned", "riesz"])
    run_command(
        "stress", folder, "--detector", "riesz", "--noise", "motion", "--snr", "12,0", "--out", out, "--workers", 0
    )
    return out


def test_query_formats(results, tmp_path):
    sql = (
        "SELECT record, tp, -fp AS negative, 'nan'::DOUBLE AS odd FROM scores WHERE detector = 'riesz' ORDER BY record"
    )
    expected = query_rows(results, sql)
    assert AWKWARD_NAME in run_command("query", results, sql).stdout
    as_json = json.loads(run_command("query", results, sql, "--format", "json").stdout)
    assert [tuple(row.values()) for row in as_json] == [(*row[:3], None) for row in expected]
    as_csv = list(csv.reader(io.StringIO(run_command("query", results, sql, "--format", "csv").stdout)))
    assert as_csv[1][:3] == [f"'{AWKWARD_NAME}", str(expected[0][1]), str(expected[0][2])]
    run_command("query", results, sql, "--out", tmp_path / "a.parquet")
    assert pq.read_table(tmp_path / "a.parquet")["record"].to_pylist() == [row[0] for row in expected]
    assert query_rows(results, "SELECT count(*) FROM scores WHERE record = ?", AWKWARD_NAME) == [(2,)]


def test_bad_queries(results, tmp_path):
    assert "scores" in run_command("query", results, "FROM scoers", expect=2).stderr
    assert "not a result folder" in run_command("query", tmp_path, "FROM scores", expect=2).stderr


def test_the_documented_queries_give_answers(results):
    queries = re.findall(r"```sql\n(.*?)```", RESULTS_DOCS, re.DOTALL)
    assert len(queries) >= 4
    assert all(query_rows(results, sql) for sql in queries)


def test_every_dataset_column_and_view_is_documented():
    schemas = [*SCHEMAS.values(), ERRORS_SCHEMA, HRV_SCHEMA]
    names = {*SCHEMAS, *VIEWS, *DERIVED_TABLE_NAMES, *(column for schema in schemas for column in schema.names)}
    assert {name for name in names if f"`{name}`" not in RESULTS_DOCS} == set()


def open_report(page, text, folder):
    """Save a report's HTML in a folder, open it in the browser, and return the page."""
    (folder / "page.html").write_text(text)
    page.goto((folder / "page.html").as_uri())
    return page


def test_the_report_in_a_browser(results, tmp_path, page):
    text = render_report(str(results))
    assert not re.search(r'(src|href)="(?!data:|#)', text)
    assert open_report(page, text, tmp_path).locator("h2").all_text_contents() == [
        "Leaderboard",
        "Where and why",
        "Records",
        "Noise stress",
        "Timing",
        "Beat classes",
        "Heart rates and agreement",
        "Runs",
    ]
    ((leader, errors),) = query_rows(results, "SELECT detector, fp + fn FROM summary ORDER BY rank, detector LIMIT 1")
    assert re.search(rf"On db {leader} .* {errors} error", page.locator("#findings li").first.text_content())
    names, headings = page.locator("#matrix td:nth-child(2)"), page.locator("#matrix button")
    headings.last.click()
    assert names.first.text_content() == AWKWARD_NAME
    headings.nth(1).click(click_count=2)
    assert names.all_text_contents() == ["sinus", "bigeminy", AWKWARD_NAME]
    page.fill("#filter", "BIG")
    assert page.locator("#matrix td").all_text_contents()[1:3] == ["bigeminy", "100.00 / 100.00"]
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True] * 5
    assert page.title() == "gpuqrs: it's [a] result"

    page.set_viewport_size({"width": 375, "height": 700})
    page.get_by_text("Scroll sideways").first.wait_for()
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_the_report_says_what_it_leaves_out(results, tmp_path):
    many = ResultFolder(tmp_path)
    with start_run(many, "evaluate", {}, ("signals", "scores", "confusion"), {}):
        for dataset in ("signals", "scores", "confusion"):
            table = ResultFolder(results).read(dataset).take(np.zeros(41, int))
            many.replace_dataset(dataset, table.set_column(0, "database", pa.array([f"db{k}" for k in range(41)])))
    text = render_report(str(tmp_path))
    assert "The first 40 of 41 leaderboards are shown." in text
    assert "The first 24 of 41 matrices are shown." in text


def test_a_design_report_shows_only_the_design(tmp_path):
    run_command("design", "--runs", 4, "--evaluations", 2000, "--out", tmp_path, "--workers", 0)
    page = Path(run_command("report", tmp_path).stdout.strip()).read_text()
    assert re.findall(r"<h2>(.*)</h2>", page) == ["Filter design", "Runs"]
    assert "Rank-sum tests" in page


def test_the_report_stays_small_with_27585_records(results, tmp_path, page):
    large, count = ResultFolder(tmp_path), 27_585
    with start_run(large, "evaluate", {}, ("signals", "scores"), {}):
        for dataset in ("signals", "scores"):
            table = ResultFolder(results).read(dataset).take(np.zeros(9 * count, int))
            table = table.set_column(1, "record", pa.array([f"patient{k:05}/s{k:05}_re" for k in range(count)] * 9))
            large.replace_dataset(
                dataset, table.set_column(3, "detector", pa.array(np.repeat(list("abcdefghi"), count)))
            )
    text = render_report(str(tmp_path))
    assert len(text.encode()) < 10_000_000
    assert open_report(page, text, tmp_path).text_content("#count") == "300 of 27,585 records"


@pytest.mark.parametrize(
    ("detector", "suffix", "expected"),
    [
        ("learned", "png", b"PNG"),
        ("ramanujan-paper", "svg", b"time-period plane"),
        ("riesz", "pdf", b"%PDF"),
        ("pan-tompkins", "svg", b"threshold"),
    ],
)
def test_plot(synthetic, tmp_path, detector, suffix, expected):
    out = tmp_path / f"figure.{suffix}"
    run_command("plot", synthetic / "bigeminy", "--detector", detector, "--start", 33, "--out", out)
    assert expected in out.read_bytes()
