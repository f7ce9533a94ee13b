"""Define the commands that run over many records and write a store or a result folder."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import gpuqrs
from gpuqrs.cli.console import print_message, print_rows
from gpuqrs.cli.flags import with_flags
from gpuqrs.cli.options import OutFolder, Sources
from gpuqrs.cli.outcomes import call_job, exit_on_failures, finish_job, print_summaries
from gpuqrs.config import specs
from gpuqrs.config.cluster import Cluster


@with_flags(*specs.Ingest.options(), *Cluster.options(), Cluster.declaration("device", default=specs.INGEST_DEVICE))
def ingest(
    sources: Sources,
    store: Annotated[str, Option(metavar="PATH", help="The Zarr store to create or add to, or an fsspec URL.")],
    **options: Any,
) -> None:
    """Pack records into a Zarr store, which other commands take as a source.

    Only new and changed records are read.
    """
    contents = call_job(gpuqrs.ingest, sources, store, **options)
    print(f"{store}: {contents.done:,} ingested, {contents.reused:,} reused, {len(contents.failures):,} failed")
    print_summaries(contents)
    exit_on_failures(contents)


@with_flags(*specs.Evaluate.options(), *Cluster.options())
def evaluate(sources: Sources, out: OutFolder, **options: Any) -> None:
    """Run detectors over records, score them, and write the results as Parquet.

    For example: `gpuqrs evaluate mitdb --detector learned,riesz --out results`
    """
    finish_job(call_job(gpuqrs.evaluate, sources, out, **options), out)


@with_flags(*specs.Stress.options(), *Cluster.options())
def stress(sources: Sources, out: OutFolder, **options: Any) -> None:
    """Score detectors on labelled records with noise added at several signal-to-noise ratios.

    For example: `gpuqrs stress mitdb --noise motion --snr 12,0 --out results`
    """
    finish_job(call_job(gpuqrs.stress, sources, out, **options), out)


@with_flags(*Cluster.options())
def run(
    pipeline: Annotated[Path, Argument(metavar="PIPELINE.toml", help="The pipeline file.")],
    dry_run: Annotated[
        bool, Option("--dry-run", help="Check the file, print the plan and its size, and stop.")
    ] = False,
    out: Annotated[str | None, Option(metavar="DIR", help="Use this result folder instead of the file's.")] = None,
    **options: Any,
) -> None:
    """Run the design, study, evaluate, stress and denoise steps of a pipeline file.

    The file also names the sources, the result folder and the cluster. Flags that you give replace its values, and the
    defaults below apply only where it has none.
    """
    if dry_run:
        from gpuqrs.api.jobs import load_pipeline
        from gpuqrs.jobs.pipeline import PlannedStep, plan

        loaded = load_pipeline(pipeline, out, options)
        rows = [step._asdict() for step in plan(loaded)]
        print_rows(f"Plan for {loaded.out}", rows, {name: name for name in PlannedStep._fields}, wrap=True)
        return
    results = call_job(gpuqrs.run, pipeline, out, **options)
    finish_job(results, results.path)


@with_flags(*Cluster.options("device", "workers"))
def demo(
    out: Annotated[str, Option(metavar="DIR", help="The folder for the records and the results.")] = "gpuqrs-demo",
    **options: Any,
) -> None:
    """Generate a small database, evaluate four detectors on it and write a report. Needs no network."""
    from gpuqrs.jobs.demo import prepare_demo_folder

    print_message("generating records; the first run also compiles the kernels")
    detectors = ["learned", "riesz", "ramanujan", "pan-tompkins"]
    results = call_job(gpuqrs.evaluate, prepare_demo_folder(out), out, detectors=detectors, **options)
    print_message(f"report: {results.report()}")
    finish_job(results, out)
    print("\nThese records are synthetic, so the figures say nothing about real ECG. For real data:")
    print("  gpuqrs evaluate mitdb --detector learned,riesz --out results    (downloads it from PhysioNet)")
    print("  gpuqrs evaluate FOLDER --out results                            (your own records)")
