"""Calling a job, and turning what it returns into tables, messages and an exit status."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import typer

from gpuqrs.cli.console import SOME_FAILED, UNUSABLE, say
from gpuqrs.errors import FailureWarning
from gpuqrs.report.rendering import write_text

_MOST_FAILURES_SHOWN = 10


def call(job: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """What the job returns, even if no record could be used: `conclude` lists the failures."""
    from gpuqrs.api.jobs import NoUsableRecordsError

    with warnings.catch_warnings(action="ignore", category=FailureWarning):
        try:
            return job(*args, **options)
        except NoUsableRecordsError as error:
            return error.outcome


def show_tables(outcome: Any) -> None:
    write_text(outcome._tables(), sys.stdout)


def stop_on_failures(outcome: Any) -> None:
    from gpuqrs.results.failures import described

    failures = sorted(outcome.failures, key=lambda row: (row["database"], row["record"]))
    for failure in failures[:_MOST_FAILURES_SHOWN]:
        say(f"failed: {described(failure)}")
    if len(failures) > _MOST_FAILURES_SHOWN:
        say(f"and {len(failures) - _MOST_FAILURES_SHOWN:,} more failures")
    if any(failure.get("traceback") for failure in failures):
        say(f'in full: gpuqrs query {outcome.path} "SELECT traceback FROM failures" --format csv')
    if failures:
        raise typer.Exit(SOME_FAILED if outcome.done + outcome.reused + outcome.failed else UNUSABLE)


def conclude(results: Any, out: str) -> None:
    """Print the summaries, then the failures, and exit as they require."""
    show_tables(results)
    failed = f", {results.failed:,} failed" * bool(results.failed)
    say(f"\nresults in {out}: {results.done:,} run, {results.reused:,} found done{failed}")
    stop_on_failures(results)
