"""Define the commands that run optimisers."""

import math
import os
from typing import Annotated, Any

from typer import Option

import gpuqrs
from gpuqrs import limits
from gpuqrs.cli.console import print_message
from gpuqrs.cli.flags import with_flags
from gpuqrs.cli.options import OutFolder, Sources
from gpuqrs.cli.outcomes import call_job, exit_on_failures, finish_job, print_summaries
from gpuqrs.config import specs
from gpuqrs.config.cluster import Cluster
from gpuqrs.runtime import processes


@with_flags(*specs.Study.options(), *Cluster.options())
def study(out: OutFolder, **options: Any) -> None:
    """Compare optimisers on problems over many runs, with ranks and significance tests.

    For example: `gpuqrs study --problem sphere --optimizer de,pso --out results`

    `--range`, and the flags under Input and Scoring, matter only to the problem detector:NAME.
    """
    finish_job(call_job(gpuqrs.study, out, **options), out)


def _will_start_cluster(out: str, options: dict[str, Any]) -> bool:
    """Return whether a design that leaves its workers to the default is new, and large enough for a local cluster."""
    if options.keys() & {"workers", "scheduler"} or "://" in out or os.path.exists(out):  # noqa: PTH110
        return False
    values = {option.name: option.default for option in specs.Design.options()} | options
    work = values["runs"] * values["evaluations"] * math.prod(len(values[key]) for key in ("optimizers", "orders", "p"))
    return limits.core_count() > 1 and values["runs"] > 1 and work > limits.MIN_SEARCH_TASK_WORK


@with_flags(*specs.Design.options(), *Cluster.options())
def design(
    out: OutFolder,
    export: Annotated[str | None, Option(metavar="FILE", help="Also write the best filter to this JSON file.")] = None,
    **options: Any,
) -> None:
    """Design filters for the Riesz detectors, and compare the optimisers that design them.

    Each pair of a filter order and a fractional order is one problem. To use the best filters, run
    `gpuqrs evaluate SOURCE --filter DIR`.
    """
    if _will_start_cluster(out, options):
        processes.start_fork_server()  # so that its imports overlap with ours
    results = call_job(gpuqrs.design, out, **options)
    if export:
        from gpuqrs.jobs.design import export_design

        export_design(out, export)
    finish_job(results, out)


@with_flags(*specs.Tune.options(), *Cluster.options())
def tune(
    sources: Sources,
    out: Annotated[str, Option(metavar="DIR", help="The result folder. The parameters go into tuned.json in it.")],
    **options: Any,
) -> None:
    """Fit a detector's parameters to labelled records, and check them on held-out ones.

    For example: `gpuqrs tune mitdb --detector riesz --range threshold=0.1:0.6 --out tuned`
    """
    results = call_job(gpuqrs.tune, sources, out, **options)
    print_summaries(results)
    print_message(f"\nuse them with: gpuqrs evaluate SOURCE --params {out} --out DIR")
    exit_on_failures(results)
