import json
import os
import shutil
import zipfile

import numpy as np
import pytest

import gpuqrs
from gpuqrs._util.files import Folder, WriteError
from gpuqrs.analysis.stored_ecg import EcgFinder
from gpuqrs.errors import InputError
from gpuqrs.results.folder import ResultFolder
from gpuqrs.store import Store, omitted_rows
from gpuqrs.store.reader import StoreReader
from gpuqrs.synthetic.ecg import Heart, generate
from helpers import digest_results, evaluate, move_record, read_rows, run_command, run_quietly, write_record

LOCATION = ["pack", "array", "offset", "annotation_offset"]


def ingest(source, store, **options):
    return run_quietly(gpuqrs.ingest, source, store, **options)


def stored_leads(store):
    index = Store(store).index()
    return sorted(f"{row['record']}:{row['lead']}" for row in index.filter(~omitted_rows(index)).to_pylist())


def described_channels(store):
    return Store(store).index().drop_columns(LOCATION).sort_by([("record", "ascending")]).to_pylist()


def leads_of(records, *leads):
    return [f"{record}:{lead}" for record in records for lead in leads]


@pytest.mark.parametrize(
    ("leads", "stored"), [("first", ["II"]), ("v1", ["V1"]), ("all", ["II", "V1"]), ("fused", ["II", "V1"])]
)
def test_a_job_stores_only_its_leads_but_describes_every_channel(short, tmp_path, leads, stored):
    evaluate(short, tmp_path / "out", leads=leads, detectors="learned")
    ingest(short, tmp_path / "whole")
    assert stored_leads(tmp_path / "out/store") == leads_of("abc", *stored)
    assert stored_leads(tmp_path / "whole") == leads_of("abc", "II", "V1")
    assert described_channels(tmp_path / "out/store") == described_channels(tmp_path / "whole")


@pytest.mark.parametrize("names_store", [False, True])
@pytest.mark.parametrize(("leads", "counts"), [("all", (3, 3)), (["first", "fused"], (3, 3)), ("V1", (3, 0))])
def test_a_later_run_adds_leads_and_redoes_nothing(short, tmp_path, names_store, leads, counts):
    out, whole = tmp_path / "out", tmp_path / "whole"
    ingest(short, whole)
    for folder, first_source, later_source in (
        (out, short, out / "store" if names_store else short),
        (tmp_path / "expected", whole, whole),
    ):
        evaluate(first_source, folder, detectors="learned")
        done = evaluate(later_source, folder, leads=leads, detectors="learned")
        assert (done.done, done.reused) == counts
    assert digest_results(out) == digest_results(tmp_path / "expected")
    for dataset in ("records", "origins"):
        assert read_rows(out, dataset) == read_rows(tmp_path / "expected", dataset)
    assert stored_leads(out / "store") == stored_leads(whole)
    assert described_channels(out / "store") == described_channels(whole)


def test_leads_are_added_only_for_the_chosen_records_and_keep_their_labels(short, tmp_path):
    store = tmp_path / "store"
    evaluate(short, tmp_path / "out", store=store)
    before = described_channels(store)
    evaluate(short, tmp_path / "unlabelled", store=store, leads="all", records="a", annotator="none")
    for file in short.glob("c.*"):
        file.unlink()
    evaluate(store, tmp_path / "out", leads="all", records="b")
    assert stored_leads(store) == ["a:II", "a:V1", "b:II", "b:V1", "c:II"]
    assert described_channels(store) == before


def test_ingest_completes_a_partial_store(short, tmp_path):
    store = tmp_path / "out/store"
    evaluate(short, tmp_path / "out")
    evaluate(short, tmp_path / "out", leads="all", records="a")
    assert [(done.done, done.reused) for done in (ingest(short, store), ingest(short, store))] == [(2, 1), (0, 3)]
    shutil.rmtree(short)
    done = evaluate(store, tmp_path / "out", leads="all")
    assert (done.done, done.reused) == (2, 4)


@pytest.mark.parametrize("fault", ["no longer exists", "has changed since it was ingested", "b.dat is missing"])
def test_leads_that_cannot_be_added_are_an_error(short, tmp_path, fault):
    out = tmp_path / "out"
    evaluate(short, out)
    before = digest_results(out)
    if fault == "no longer exists":
        move_record(short, tmp_path / "away", "b")
    elif fault == "b.dat is missing":
        (short / "b.dat").unlink()
    else:
        write_record(short, "b", seed=9)
    for leads in ("all", "fused", "V1"):
        with pytest.raises(InputError, match=rf"lacks leads .* 1 source file.*b\.hea: .*{fault}"):
            evaluate(out / "store", out, leads=leads, detectors="learned")
    assert evaluate(out / "store", out).reused == 3
    assert digest_results(out) == before


def test_a_store_that_cannot_be_written_says_why_it_had_to_be(short, tmp_path, monkeypatch):
    evaluate(short, tmp_path / "out")
    write_json = Folder.write_json

    def refuse_store(folder, *arguments):
        if folder.url.endswith("/store"):
            raise WriteError("read-only file system")
        write_json(folder, *arguments)

    monkeypatch.setattr(Folder, "write_json", refuse_store)
    with pytest.raises(WriteError, match=r"lacks some of the leads .* read-only"):
        evaluate(tmp_path / "out/store", tmp_path / "other", leads="all")


@pytest.mark.parametrize("is_whole", [False, True])
def test_a_file_that_is_read_again_keeps_its_stored_leads(short, tmp_path, is_whole):
    store = tmp_path / "store"
    if is_whole:
        ingest(short, store)
    evaluate(short, tmp_path / "out", store=store, leads="V1")
    write_record(short, "a", seed=9)
    os.utime(short / "b.dat", (1, 1))
    move_record(short, short / "sub", "c")
    evaluate(short, tmp_path / "out", store=store)
    assert stored_leads(store) == leads_of(["a", "b", "sub/c"], "II", "V1")


def test_leads_are_added_from_an_archive_of_records_whose_rate_was_given(tmp_path):
    with zipfile.ZipFile(tmp_path / "set.zip", "w") as archive:
        for seed, name in enumerate("ab"):
            leads, _ = generate(Heart(), 20, 125, np.random.default_rng(seed), leads=2)
            archive.writestr(f"{name}.csv", "II,V1\n" + "\n".join(f"{x:.3f},{y:.3f}" for x, y in leads.T))
    store = tmp_path / "out/store"
    evaluate(tmp_path / "set.zip", tmp_path / "out", fs=125)
    assert evaluate(store, tmp_path / "out", leads="all", records="set/b").done == 1
    assert stored_leads(store) == leads_of(["set/a", "set/b"], "II", "V1")  # a file gains leads as a whole


def test_a_reader_of_the_first_leads_outlives_the_adding_of_others(short, tmp_path):
    store = tmp_path / "out/store"
    evaluate(short, tmp_path / "out")
    row = Store(store).index().to_pylist()[0]
    samples = StoreReader(str(store)).signal(row)[:]
    ingest(short, store)
    np.testing.assert_array_equal(StoreReader(str(store)).signal(row)[:], samples)
    assert len(list((store / "index").iterdir())) == 1


def test_the_ecg_of_a_result_comes_from_a_store_that_has_its_samples(short, tmp_path):
    out = tmp_path / "out"
    evaluate(short, out)
    evaluate(short, out, leads="V1", store=tmp_path / "other")
    finder = EcgFinder(ResultFolder(out))
    assert [finder.find(row)[:].size for row in gpuqrs.query(out, "from signals").to_pylist()] == [2500] * 6


def test_a_tuning_takes_the_fingerprints_of_every_channel(short, tmp_path):
    ingest(short, tmp_path / "whole")
    evaluate(short, tmp_path / "out")
    marks = []
    for number, source in enumerate((tmp_path / "whole", short, tmp_path / "out/store")):
        run_quietly(gpuqrs.tune, source, tmp_path / f"tuned{number}", detector="riesz", population=2, evaluations=2)
        marks.append(json.loads((tmp_path / f"tuned{number}/tuned.json").read_text())["marks"])
    assert marks[0]
    assert marks == [marks[0]] * 3


def test_workers_add_leads(short, tmp_path):
    evaluate(short, tmp_path / "out")
    arguments = ["--out", tmp_path / "out", "--detector", "riesz", "--leads", "all", "--workers", 2]
    assert "added leads from 3 files" in run_command("evaluate", tmp_path / "out/store", *arguments).stderr
