"""The commands that use a cluster and write a store or a result folder."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from gpuqrs import limits
from gpuqrs.cli import options as o
from gpuqrs.cli.console import SOME_FAILED, UNUSABLE, ConsoleReporter, print_table, say
from gpuqrs.errors import InputError
from gpuqrs.runtime import processes

if TYPE_CHECKING:
    from gpuqrs.jobs.ledger.summary import Summary
    from gpuqrs.runtime.pool import Pool

_MOST_FAILURES_SHOWN = 10


def open_pool(cluster: dict[str, Any]) -> "Pool":
    if (
        0 < (cluster["workers"] or 0) <= limits.local_workers()
    ):  # a cluster is certain, so its imports can overlap with this process's own
        processes.start_fork_server()
    from gpuqrs.runtime.pool import Pool
    from gpuqrs.runtime.specs import Cluster

    return Pool(Cluster.of(cluster), ConsoleReporter())


def stop_on(failures: list[dict[str, Any]], anything_worked: bool) -> None:
    for failure in sorted(failures, key=lambda row: (row["database"], row["record"]))[:_MOST_FAILURES_SHOWN]:
        detector = f" with {failure['detector']}" if failure.get("detector") else ""
        say(f"failed: {failure['database']}/{failure['record']}{detector}: {failure['reason']}")
    if len(failures) > _MOST_FAILURES_SHOWN:
        say(f"and {len(failures) - _MOST_FAILURES_SHOWN:,} more failures")
    if failures:
        raise typer.Exit(SOME_FAILED if anything_worked else UNUSABLE)


def conclude(out: str, shown: list[str], steps: list["Summary"]) -> None:
    """Print these summaries of the folder, then the failures, and exit as they require."""
    for name in shown:
        getattr(importlib.import_module("gpuqrs.cli.summaries"), name)(out)
    done, reused, failed = (sum(counts) for counts in zip(*((s.done, s.reused, s.failed) for s in steps), strict=True))
    say(f"\nresults in {out}: {done:,} run, {reused:,} found done" + f", {failed:,} failed" * bool(failed))
    stop_on([failure for step in steps for failure in step.failures], done + reused + failed > 0)


def reading(given: dict[str, Any]) -> dict[str, Any]:
    """The keys of `Selecting`, from a command's arguments."""
    plain = {name: given.get(name) for name in ("sources", "fs", "annotator", "mirror", "store", "prune")}
    return {**plain, "leads": o.split(given["leads"]), "records": o.split(given["records"])}


def _detecting(given: dict[str, Any]) -> dict[str, Any]:
    lists = {name: o.split(given[name]) for name in ("detectors", "denoisers")}
    plain = {name: given[name] for name in ("filters", "params", "protocol", "timeout")}
    return {**reading(given), **lists, **plain, "set": o.pairs(given["settings"])}


def ingest(
    sources: o.Sources,
    store: Annotated[str, o.text("The Zarr store to create or add to, or an fsspec URL.", "PATH")],
    force: Annotated[
        bool, Option("--force", help="Read records again even if unchanged; mends a damaged store.")
    ] = False,
    fs: o.Fs = None,
    annotator: o.Annotator = None,
    mirror: o.Mirror = None,
    prune: o.Prune = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    tls: o.Tls = None,
    device: o.Device = None,
) -> None:
    """Pack records into a Zarr store. Only new and changed records are read."""
    from gpuqrs.jobs.ingest import ingest as ingest_sources
    from gpuqrs.jobs.specs import Reading

    spec = Reading.of({"sources": sources, "fs": fs, "annotator": annotator, "mirror": mirror, "prune": prune})
    with open_pool(o.cluster(device or "cpu", workers, scheduler, tls)) as pool:
        done = ingest_sources(spec, store, pool, force)
    print(f"{store}: {done}; {done.signals.num_rows:,} signals")
    stop_on(done.failures, done.signals.num_rows > 0)


def evaluate(
    sources: o.Sources,
    out: o.Out,
    protocol: o.Protocol = "whole",
    detectors: o.Detectors = None,
    settings: o.Settings = None,
    denoisers: o.Denoisers = None,
    filters: o.Filters = None,
    params: o.Params = None,
    timeout: o.Timeout = None,
    leads: o.Leads = None,
    records: o.Records = None,
    annotator: o.Annotator = None,
    fs: o.Fs = None,
    store: o.Store = None,
    mirror: o.Mirror = None,
    prune: o.Prune = False,
    device: o.Device = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    tls: o.Tls = None,
) -> None:
    """Run detectors over records, score them, and write Parquet."""
    given = _detecting(locals())
    with open_pool(o.cluster(device, workers, scheduler, tls)) as pool:
        from gpuqrs.jobs import evaluate as workflow
        from gpuqrs.jobs.specs import Evaluate

        step = workflow.evaluate(Evaluate.of(given), out, pool)
    conclude(out, ["evaluation"], [step])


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
    protocol: o.Protocol = "whole",
    detectors: o.Detectors = None,
    settings: o.Settings = None,
    denoisers: o.Denoisers = None,
    filters: o.Filters = None,
    params: o.Params = None,
    timeout: o.Timeout = None,
    leads: o.Leads = None,
    records: o.Records = None,
    annotator: o.Annotator = None,
    fs: o.Fs = None,
    store: o.Store = None,
    mirror: o.Mirror = None,
    prune: o.Prune = False,
    device: o.Device = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    tls: o.Tls = None,
) -> None:
    """Score detectors on labelled records with noise added at several SNRs."""
    given = {**_detecting(locals()), "noise": o.split(noise), "snr": o.split(snr), "noise_fs": noise_fs}
    given.update(schedule=schedule, seed=seed)
    from gpuqrs.jobs import stress as workflow
    from gpuqrs.jobs.specs import Stress

    with open_pool(o.cluster(device, workers, scheduler, tls)) as pool:
        step = workflow.stress(Stress.of(given), out, pool)
    conclude(out, ["stress"], [step])


def design(
    out: o.Out,
    optimizer: Annotated[o.Many, o.text("From `gpuqrs list optimizers`. Default: mrfo,abc,fpa.", "A,B")] = None,
    order: Annotated[o.Many, o.text("Even filter orders. Default: 22.", "A,B")] = None,
    p: Annotated[o.Many, o.text("Fractional orders from 0.1 to 1. Default: 0.5.", "A,B")] = None,
    runs: Annotated[int, Option(help="Runs of each optimiser.")] = 50,
    evaluations: Annotated[int, Option(help="Each run's budget.")] = 220_000,
    population: Annotated[int, Option(help="Individuals in a run.")] = 50,
    settings: Annotated[
        o.Many, o.text("Set or sweep an optimiser's setting: abc.limit=50.", "KEY=V", name="--set")
    ] = None,
    export: Annotated[str | None, o.text("Also write the best filter to this JSON file.", "FILE")] = None,
    seed: o.Seed = 0,
    device: o.Device = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    tls: o.Tls = None,
) -> None:
    """Design Riesz filters with population optimisers, and compare those over many runs."""
    from gpuqrs.jobs import design as workflow
    from gpuqrs.jobs.design import export_design
    from gpuqrs.jobs.specs import Design

    lists = {"optimizers": o.split(optimizer), "orders": o.split(order), "p": o.split(p), "set": o.pairs(settings)}
    spec = Design.of({**lists, "runs": runs, "evaluations": evaluations, "population": population, "seed": seed})
    with open_pool(o.cluster(device, workers, scheduler, tls)) as pool:
        step = workflow.design(spec, out, pool)
    if export:
        export_design(out, export)
    conclude(out, ["design"], [step])


def tune(
    sources: o.Sources,
    out: Annotated[str, o.text("The folder for tuned.json.", "DIR")],
    detector: o.Detector = "learned",
    ranges: Annotated[
        o.Many,
        o.text(
            "A parameter to search, and its range. Default: those that `list` marks.", "KEY=LOW:HIGH", name="--range"
        ),
    ] = None,
    settings: Annotated[o.Many, o.text("Hold a parameter at this value.", "KEY=V", name="--set")] = None,
    optimizer: Annotated[str, Option(help="mrfo, mrfo-paper, abc or fpa.")] = "mrfo",
    evaluations: Annotated[int, Option(help="Parameter sets to try.")] = 400,
    population: Annotated[int, Option(help="Parameter sets tried at once.")] = 20,
    holdout: Annotated[float, Option(help="Share of the records that is not fitted on.")] = 0.3,
    seed: o.Seed = 0,
    protocol: o.Protocol = "whole",
    leads: o.Leads = None,
    records: o.Records = None,
    annotator: o.Annotator = None,
    fs: o.Fs = None,
    store: o.Store = None,
    mirror: o.Mirror = None,
    prune: o.Prune = False,
    device: o.Device = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    tls: o.Tls = None,
) -> None:
    """Fit a detector's parameters to labelled records, and check them on held-out ones."""
    given = reading(locals())
    from gpuqrs.cli import summaries
    from gpuqrs.jobs import tune as workflow
    from gpuqrs.jobs.specs import Tune

    bounds = {key: ",".join(values).split(":") for key, values in o.pairs(ranges, "--range").items()}
    if any(len(ends) != 2 for ends in bounds.values()):
        raise InputError("--range takes KEY=LOW:HIGH")
    spec = Tune.of(
        {
            **given,
            "detector": detector,
            "bounds": bounds,
            "optimizer": optimizer,
            "evaluations": evaluations,
            "set": {key: ",".join(values) for key, values in o.pairs(settings).items()},
            "population": population,
            "holdout": holdout,
            "seed": seed,
            "protocol": protocol,
        }
    )
    with open_pool(o.cluster(device, workers, scheduler, tls)) as pool:
        report, failures = workflow.tune(spec, out, pool)
    summaries.tuning(report)
    say(f"\nuse them with: gpuqrs evaluate SOURCE --params {out} --out DIR")
    stop_on(failures, True)


def _write_report(out: str) -> None:
    from gpuqrs.report.page import write_report

    say(f"report: {write_report(out)}")


def run(
    pipeline: Annotated[Path, typer.Argument(metavar="PIPELINE.toml", help="An experiment file.")],
    dry_run: Annotated[
        bool, Option("--dry-run", help="Check the file, print the plan and its size, and stop.")
    ] = False,
    out: Annotated[str | None, o.text("Use this result folder instead of the file's.", "DIR")] = None,
    device: o.Device = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    tls: o.Tls = None,
) -> None:
    """Run an experiment file: sources, design, evaluate, stress and denoise steps, and a cluster."""
    from gpuqrs.jobs import pipeline as workflow
    from gpuqrs.runtime.pool import Pool

    loaded = workflow.load(pipeline, {"out": out}, o.cluster(device, workers, scheduler, tls))
    if dry_run:
        lines = [line._asdict() for line in workflow.plan(loaded)]
        print_table(f"Plan for {loaded.out}", lines, {name: name for name in workflow.Planned._fields}, wrap=True)
        return
    with Pool(loaded.cluster, ConsoleReporter()) as pool:
        steps = workflow.run(loaded, pool)
    if loaded.report:
        _write_report(loaded.out)
    conclude(loaded.out, ["design", "evaluation", "stress", "denoising"], steps)


def demo(
    out: Annotated[str, Option(metavar="DIR", help="Where the records and results go.")] = "gpuqrs-demo",
    device: o.Device = None,
    workers: o.Workers = None,
) -> None:
    """Run the whole pipeline on a generated database. Needs no network."""
    from gpuqrs.jobs import evaluate as workflow
    from gpuqrs.jobs.demo import prepare
    from gpuqrs.jobs.specs import Evaluate

    say("generating records; the first run also compiles the kernels, which takes about a minute")
    spec = Evaluate(sources=[str(prepare(out))], detectors=["learned", "riesz", "ramanujan", "pan-tompkins"])
    with open_pool(o.cluster(device, workers, None, None)) as pool:
        step = workflow.evaluate(spec, out, pool)
    _write_report(out)
    conclude(out, ["evaluation"], [step])
    print("\nThese records are synthetic, so the figures say nothing about real ECG. For real data:")
    print("  gpuqrs evaluate mitdb --detector learned,riesz --out results    (downloads it from PhysioNet)")
    print("  gpuqrs evaluate FOLDER --out results                            (your own records)")
