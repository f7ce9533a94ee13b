"""Test the summary that ends a run: its text layout, and the views that it reads."""

import io

import pytest
from rich.console import Console

from gpuqrs.report import rendering
from gpuqrs.report.tables import Table
from gpuqrs.results import sql
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import SCHEMAS
from gpuqrs.results.views import VIEWS
from helpers import evaluate, query_rows


@pytest.mark.parametrize(
    "table",
    [
        Table("", ["name", "n", "note"], [["a", "1,000", "x"], ["longer †", "-", ""]], [True, False, True]),
        Table("", ["", "F1"], [["心電図", "9.5"], ["[b]e\x1b\t", "100.0"]], [True, False]),
        Table("", ["only"], [], [False]),
        Table("", ["lines", "n"], [["one\ntwo", "1"]], [True, False]),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "gb18030"])
def test_tables_are_laid_out_as_rich_does(table, encoding):
    written, expected = (io.TextIOWrapper(io.BytesIO(), encoding) for _ in range(2))
    rendering.write_text([table], written)
    Console(file=expected, width=1000).print(rendering._rich_grid(table))
    assert written.buffer.getvalue() == expected.buffer.getvalue() != b""


def test_each_view_can_be_the_first_that_is_fetched(synthetic, tmp_path):
    evaluate(synthetic, tmp_path, detectors="riesz", records="s*")
    with sql.connect(tmp_path) as connection:
        expected = {name: sql.fetch_all(connection, f"DESCRIBE {name}") for name in (*SCHEMAS, *VIEWS)}
    for name, columns in expected.items():
        with sql.open_fetcher(ResultFolder(tmp_path)) as fetch:
            assert fetch(f"DESCRIBE {name}") == columns


def test_the_summary_ranks_as_the_ranking_does(synthetic, tmp_path):
    evaluate(synthetic, tmp_path, detectors=["riesz", "pan-tompkins"])
    evaluate(synthetic, tmp_path, detectors="ramanujan", records="s*")
    summary = query_rows(tmp_path, "SELECT detector, rank, shared_signals, shared_f1 FROM summary")
    assert summary == query_rows(tmp_path, "SELECT detector, rank, signals, f1 FROM ranking")
    assert len(summary) == 3
