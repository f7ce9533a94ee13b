"""The commands that use a cluster and write a store or a result folder."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import gpuqrs
from gpuqrs.cli import groups as g
from gpuqrs.cli import options as o
from gpuqrs.cli.console import print_table, say
from gpuqrs.cli.outcomes import call, conclude, show_tables, stop_on_failures


def ingest(
    sources: o.Sources,
    store: Annotated[str, o.text("The Zarr store to create or add to, or an fsspec URL.", "PATH")],
    force: Annotated[
        bool, Option("--force", help="Read records again even if unchanged; mends a damaged store.")
    ] = False,
    *,
    reading: g.Reading,
    cluster: g.Cluster,
) -> None:
    """Pack records into a Zarr store. Only new and changed records are read."""
    done = call(gpuqrs.ingest, sources, store, force=force, **g.keywords(reading, cluster))
    print(f"{store}: {done.done:,} ingested, {done.reused:,} reused, {len(done.failures):,} failed")
    show_tables(done)
    stop_on_failures(done)


def evaluate(
    sources: o.Sources,
    out: o.Out,
    beats: Annotated[bool, Option(help="Keep every beat, or for a large sweep only the scores.")] = True,
    *,
    detecting: g.Detecting,
    selecting: g.Selecting,
    scoring: g.Scoring,
    cluster: g.Cluster,
) -> None:
    """Run detectors over records, score them, and write Parquet."""
    shared = g.keywords(detecting, selecting, scoring, cluster)
    conclude(call(gpuqrs.evaluate, sources, out, beats=beats, **shared), out)


def stress(
    sources: o.Sources,
    out: o.Out,
    noise: Annotated[
        o.Many, o.text("Kinds from `gpuqrs list noises`, noise recordings, or a folder of them.", "A,B")
    ] = None,
    snr: Annotated[o.Many, o.text("Signal-to-noise ratios in dB. Default: 24,18,12,6,0,-6.", "A,B")] = None,
    noise_fs: Annotated[float | None, o.text("Sampling rate of noise files that do not state it.", "HZ")] = None,
    schedule: Annotated[
        str | None, o.text("continuous (the default), or nst: from 5:00 on, two minutes in every four.", "NAME")
    ] = None,
    seed: o.Seed = 0,
    *,
    detecting: g.Detecting,
    selecting: g.Selecting,
    scoring: g.Scoring,
    cluster: g.Cluster,
) -> None:
    """Score detectors on labelled records with noise added at several SNRs."""
    own = {"noise": o.split(noise), "snr": o.split(snr), "noise_fs": noise_fs, "schedule": schedule, "seed": seed}
    conclude(call(gpuqrs.stress, sources, out, **own, **g.keywords(detecting, selecting, scoring, cluster)), out)


def run(
    pipeline: Annotated[Path, typer.Argument(metavar="PIPELINE.toml", help="An experiment file.")],
    dry_run: Annotated[
        bool, Option("--dry-run", help="Check the file, print the plan and its size, and stop.")
    ] = False,
    out: Annotated[str | None, o.text("Use this result folder instead of the file's.", "DIR")] = None,
    *,
    cluster: g.Cluster,
) -> None:
    """Run an experiment file: sources, design, evaluate, stress and denoise steps, and a cluster."""
    where = cluster.keywords()
    if dry_run:
        from gpuqrs.api.jobs import load_pipeline
        from gpuqrs.jobs.pipeline import Planned, plan

        loaded = load_pipeline(pipeline, out, where)
        lines = [line._asdict() for line in plan(loaded)]
        print_table(f"Plan for {loaded.out}", lines, {name: name for name in Planned._fields}, wrap=True)
        return
    results = call(gpuqrs.run, pipeline, out, **where)
    conclude(results, results.path)


def demo(
    out: Annotated[str, Option(metavar="DIR", help="Where the records and results go.")] = "gpuqrs-demo",
    device: o.Device = None,
    workers: o.Workers = None,
) -> None:
    """Run the whole pipeline on a generated database. Needs no network."""
    where = g.Cluster(device, workers).keywords()
    from gpuqrs.jobs.demo import prepare

    say("generating records; the first run also compiles the kernels")
    detectors = ["learned", "riesz", "ramanujan", "pan-tompkins"]
    results = call(gpuqrs.evaluate, prepare(out), out, detectors=detectors, **where)
    say(f"report: {results.report()}")
    conclude(results, out)
    print("\nThese records are synthetic, so the figures say nothing about real ECG. For real data:")
    print("  gpuqrs evaluate mitdb --detector learned,riesz --out results    (downloads it from PhysioNet)")
    print("  gpuqrs evaluate FOLDER --out results                            (your own records)")
