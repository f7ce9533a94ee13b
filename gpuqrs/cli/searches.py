"""The commands that run optimisers."""

from typing import Annotated

from typer import Option

import gpuqrs
from gpuqrs.cli import groups as g
from gpuqrs.cli import options as o
from gpuqrs.cli.console import say
from gpuqrs.cli.outcomes import call, conclude, show_tables, stop_on_failures


def study(
    out: o.Out,
    problem: Annotated[o.Many, o.text("From `gpuqrs list problems`, or file.py:name.", "A,B")] = None,
    optimizer: Annotated[
        o.Many, o.text("From `gpuqrs list optimizers`, or file.py:Class. Default: mrfo,de,pso.", "A,B")
    ] = None,
    dimension: Annotated[o.Many, o.text("Of the problems that have none of their own. Default: 10.", "A,B")] = None,
    runs: Annotated[int, Option(help="Runs of each optimiser on each problem.")] = 50,
    evaluations: Annotated[int | None, o.text("Each run's budget. Default: 10,000 a dimension.", "N")] = None,
    population: Annotated[int, Option(help="Individuals in a run.")] = 50,
    settings: Annotated[
        o.Many, o.text("Set or sweep an optimiser's setting: de.weight=0.5,0.8.", "KEY=V", name="--set")
    ] = None,
    bounds: Annotated[str | None, o.text("Of every dimension, for a plain function of your own.", "LOW:HIGH")] = None,
    origin_bias: Annotated[
        bool, Option("--origin-bias", help="Also run each standard function with its optimum at the origin.")
    ] = False,
    imports: Annotated[o.Many, o.text("Add runs from a CSV or Parquet file.", "FILE", name="--import")] = None,
    source: Annotated[o.Many, o.text("Labelled records, for the problem detector:NAME.", "SOURCE", "Input")] = None,
    ranges: o.Ranges = None,
    seed: o.Seed = 0,
    *,
    selecting: g.Selecting,
    scoring: g.Scoring,
    cluster: g.Cluster,
) -> None:
    """Compare optimisers on problems over many runs, with ranks and tests."""
    results = call(
        gpuqrs.study,
        out,
        problems=o.split(problem),
        optimizers=o.split(optimizer),
        dimensions=o.split(dimension),
        runs=runs,
        evaluations=evaluations,
        population=population,
        set=o.pairs(settings),
        bounds=bounds and bounds.split(":"),
        origin_bias=origin_bias,
        imports=imports,
        sources=source,
        ranges=o.ranges(ranges),
        seed=seed,
        **g.keywords(selecting, scoring, cluster),
    )
    conclude(results, out)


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
    *,
    cluster: g.Cluster,
) -> None:
    """Design Riesz filters with population optimisers, and compare those over many runs."""
    where = cluster.keywords()
    results = call(
        gpuqrs.design,
        out,
        optimizers=o.split(optimizer),
        orders=o.split(order),
        p=o.split(p),
        runs=runs,
        evaluations=evaluations,
        population=population,
        set=o.pairs(settings),
        seed=seed,
        **where,
    )
    if export:
        from gpuqrs.jobs.design import export_design

        export_design(out, export)
    conclude(results, out)


def tune(
    sources: o.Sources,
    out: Annotated[str, o.text("The folder for tuned.json.", "DIR")],
    detector: o.Detector = "learned",
    ranges: o.Ranges = None,
    settings: Annotated[o.Many, o.text("Hold a parameter at this value.", "KEY=V", name="--set")] = None,
    optimizer: Annotated[str, Option(help="mrfo, mrfo-paper, abc, fpa, de or pso.")] = "mrfo",
    evaluations: Annotated[int, Option(help="Parameter sets that each run tries.")] = 400,
    population: Annotated[int, Option(help="Parameter sets tried at once.")] = 20,
    runs: Annotated[int, Option(help="Independent searches, made together; the best is kept.")] = 1,
    holdout: Annotated[float, Option(help="Share of the patients that is not fitted on.")] = 0.3,
    folds: Annotated[int | None, o.text("Cross-validate in this many folds instead, and fit on all.", "K")] = None,
    patients: Annotated[str | None, o.text("A CSV of record,patient, to keep records together.", "FILE")] = None,
    timeout: o.Timeout = None,
    seed: o.Seed = 0,
    *,
    selecting: g.Selecting,
    scoring: g.Scoring,
    cluster: g.Cluster,
) -> None:
    """Fit a detector's parameters to labelled records, and check them on held-out ones."""
    results = call(
        gpuqrs.tune,
        sources,
        out,
        detector=detector,
        bounds=o.ranges(ranges),
        optimizer=optimizer,
        evaluations=evaluations,
        set={key: ",".join(values) for key, values in o.pairs(settings).items()},
        population=population,
        runs=runs,
        holdout=holdout,
        folds=folds,
        patients=patients,
        timeout=timeout,
        seed=seed,
        **g.keywords(selecting, scoring, cluster),
    )
    show_tables(results)
    say(f"\nuse them with: gpuqrs evaluate SOURCE --params {out} --out DIR")
    stop_on_failures(results)
