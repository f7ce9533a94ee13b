import json
import re
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import gpuqrs
from gpuqrs._util.files import Folder, WriteError
from gpuqrs.store import Store, writer
from helpers import (
    GPUQRS,
    copy_records,
    digest_results,
    evaluate,
    move_record,
    query_rows,
    run_command,
    run_quietly,
    write_record,
)


def ingest(store, *sources, **options):
    return run_quietly(gpuqrs.ingest, sources, store, **options)


def outcome_counts(done):
    return done.done, done.reused, len(done.failures)


def stored_signals(store):
    return sorted(
        zip(*Store(store).index().select(["database", "record", "lead", "checksum"]).to_pydict().values(), strict=True)
    )


def test_ingest_is_incremental_and_notices_changes(few, synthetic, tmp_path):
    store = tmp_path / "store"
    assert outcome_counts(ingest(store, few)) == (3, 0, 0)
    copy_records(synthetic, few, "slow")
    assert outcome_counts(ingest(store, few, few / "sinus")) == (1, 3, 0)
    before = stored_signals(store)
    (few / "slow.atr").write_bytes((few / "sinus.syn").read_bytes())
    assert ingest(store, few).done == 1
    assert [row[1] for row in set(stored_signals(store)) - set(before)] == ["slow", "slow"]
    assert len(stored_signals(store)) == 8
    assert len(list((store / "index").glob("*.parquet"))) == 2  # the pack with only the old copy is gone


def test_a_store_follows_moves_and_keeps_missing_records_until_pruned(short, tmp_path):
    store = tmp_path / "store"
    ingest(store, short)
    move_record(short, short / "sub", "a")
    move_record(short, tmp_path / "away", "b")
    assert "db/b are missing" in run_command("ingest", short, "--store", store).stderr
    assert {row[1] for row in stored_signals(store)} == {"sub/a", "b", "c"}
    ingest(store, short, prune=True)
    assert {row[1] for row in stored_signals(store)} == {"sub/a", "c"}


def test_tidying_a_store_leaves_what_is_not_ours(short, tmp_path):
    store = tmp_path / "store"
    ingest(store, short)
    for name in ("packs/2019-notes/a.txt", "index/mine.parquet"):
        (store / name).parent.mkdir(exist_ok=True)
        (store / name).write_text("mine")
    write_record(short, "a", 9)
    assert ingest(store, short).done == 1
    assert (store / "packs/2019-notes/a.txt").read_text() == (store / "index/mine.parquet").read_text() == "mine"


def test_a_namesake_does_not_replace_a_record(synthetic, tmp_path):
    first, second = (copy_records(synthetic, tmp_path / side / "db", "sinus") for side in "ab")
    ingest(tmp_path / "store", first)
    before = stored_signals(tmp_path / "store")
    (second / "sinus.syn").unlink()
    assert "NAME=PATH" in ingest(tmp_path / "store", second).failures[0]["reason"]
    assert stored_signals(tmp_path / "store") == before
    with pytest.raises(gpuqrs.InputError, match="would both be db/sinus"):
        ingest(tmp_path / "store", first, second)
    assert ingest(tmp_path / "store", first, f"other={second}").done == 1


def test_a_crash_before_the_index_leaves_nothing_visible(few, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Folder, "write_table", lambda *_, **options: (_ for _ in ()).throw(KeyboardInterrupt))
        ingest(tmp_path / "store", few)
    assert stored_signals(tmp_path / "store") == []
    assert ingest(tmp_path / "store", few).done == 3


def test_a_store_that_cannot_be_written_is_an_error_and_no_failed_record(few, tmp_path, monkeypatch):
    monkeypatch.setattr(writer._Spool, "save", lambda *_: Path("/dev/full").write_text("x"))
    with pytest.raises(WriteError, match="No space left"):
        ingest(tmp_path / "store", few)


@pytest.mark.parametrize("in_memory", [8, 70_008])
def test_samples_that_do_not_fit_in_memory_are_stored_all_the_same(few, tmp_path, monkeypatch, in_memory):
    def digests(store):
        return {path.parent.name: json.loads(path.read_text())["attributes"] for path in store.glob("packs/*/*/*.json")}

    monkeypatch.setattr(writer, "_CHUNK_SAMPLES", 1 << 11)
    ingest(tmp_path / "roomy", few)
    monkeypatch.setattr(writer, "_SPOOL_MEMORY_BYTES", in_memory)
    ingest(tmp_path / "tight", few)
    assert len(digests(tmp_path / "roomy")["first_int16"]["chunk_xxh3"]) > 24
    assert digests(tmp_path / "tight") == digests(tmp_path / "roomy")


def test_an_annotator_cannot_lead_out_of_the_folder(few, tmp_path):
    failures = ingest(tmp_path / "store", few, annotator="x/../../absent").failures
    assert [failure["reason"].endswith("leaves its folder") for failure in failures] == [True] * 3


def test_two_writers_at_once(synthetic, few, tmp_path):
    writers = [
        subprocess.Popen([*GPUQRS, "ingest", *sources, "--store", tmp_path / "store", "--workers", "0"])
        for sources in ((synthetic,), (synthetic, few), (few, synthetic))
    ]
    assert [process.wait() for process in writers] == [0, 0, 0]
    ingest(tmp_path / "alone", synthetic, few)
    assert stored_signals(tmp_path / "store") == stored_signals(tmp_path / "alone")
    assert not evaluate(tmp_path / "store", tmp_path / "out").failures


@pytest.mark.parametrize(("harm", "workers"), [("flip", 2), ("delete", 0)])
def test_a_damaged_chunk_is_named_and_can_be_mended(synthetic, tmp_path, harm, workers):
    out, store = tmp_path / "out", tmp_path / "store"
    ingest(store, synthetic)
    evaluate(store, tmp_path / "expected")
    (shard,) = store.glob("packs/*/first_int16/c/0")
    content = bytearray(shard.read_bytes())
    content[5000] ^= 1
    shard.write_bytes(content) if harm == "flip" else shard.unlink()
    done = run_command("evaluate", store, "--detector", "riesz", "--out", out, "--workers", workers, expect=1)
    assert "first_int16 is damaged" in done.stderr
    assert query_rows(out, "SELECT count(*) FROM scores") == [(5 if harm == "flip" else 0,)]
    run_command("ingest", synthetic, "--store", store, "--force", "--workers", 0)
    evaluate(store, out)
    assert digest_results(out) == digest_results(tmp_path / "expected")


def test_a_day_long_record_needs_little_memory(real, tmp_path):
    piece = np.rint(200 * real("mitdb/100")[0][:648_000]).astype("<i2").tobytes()
    (tmp_path / "day.dat").write_bytes(piece * 96)
    (tmp_path / "day.hea").write_text("day 1 720\nday.dat 16 200 16 0 0 0 0 II\n")
    evaluate(tmp_path / "day", tmp_path / "warm")
    tracemalloc.start()
    evaluate(tmp_path / "day", tmp_path / "out")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert query_rows(tmp_path / "out", "SELECT samples / fs, beats / 96 FROM signals") == [
        (86_400, pytest.approx(2265, abs=5))
    ]
    assert peak < 96 * len(piece)


def test_other_folders_and_later_formats_are_refused(few, tmp_path):
    with pytest.raises(gpuqrs.InputError, match="neither empty nor"):
        Store(few, create=True)
    evaluate(few, tmp_path / "out")
    for name, key in (("gpuqrs.json", "format_version"), ("store/zarr.json", "gpuqrs_store_version")):
        file = tmp_path / "out" / name
        file.write_text(re.sub(rf'"{key}": \d+', f'"{key}": 99', file.read_text()))
    for call in (lambda: Store(tmp_path / "out/store"), lambda: query_rows(tmp_path / "out", "FROM scores")):
        with pytest.raises(gpuqrs.InputError, match="format 99; upgrade"):
            call()
