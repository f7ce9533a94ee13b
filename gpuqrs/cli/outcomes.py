"""Call a job, and turn what it returns into tables, messages and an exit status."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import typer

from gpuqrs._util.arrow_pandas import hide_pandas
from gpuqrs.cli.console import EXIT_SOME_FAILED, EXIT_UNUSABLE, print_message
from gpuqrs.errors import FailureWarning
from gpuqrs.report.rendering import write_text

_MAX_FAILURES_SHOWN = 10


def call_job(job: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Run a job and return its outcome, without a warning or an error for records that failed.

    It returns even if no record could be used. The caller must pass the outcome to `exit_on_failures`.
    """
    from gpuqrs.api.jobs import NoUsableRecordsError

    hide_pandas()
    with warnings.catch_warnings(action="ignore", category=FailureWarning):
        try:
            return job(*args, **options)
        except NoUsableRecordsError as error:
            return error.outcome


def print_summaries(outcome: Any) -> None:
    """Print the summary tables of a `Results`, a `StoreContents` or a `Comparison`."""
    write_text(outcome._tables(), sys.stdout)


def exit_on_failures(outcome: Any) -> None:
    """List a job's first few failures and exit, or do nothing if it has none.

    The exit status is 1, or 2 if no record could be used.
    """
    from gpuqrs.results.failures import describe_failure

    failures = sorted(outcome.failures, key=lambda row: (row["database"], row["record"]))
    for failure in failures[:_MAX_FAILURES_SHOWN]:
        print_message(f"failed: {describe_failure(failure)}")
    if len(failures) > _MAX_FAILURES_SHOWN:
        print_message(f"and {len(failures) - _MAX_FAILURES_SHOWN:,} more failures")
    if any(failure.get("traceback") for failure in failures):
        print_message(f'in full: gpuqrs query {outcome.path} "SELECT traceback FROM failures" --format csv')
    if failures:
        raise typer.Exit(EXIT_SOME_FAILED if outcome.done + outcome.reused + outcome.failed else EXIT_UNUSABLE)


def finish_job(results: Any, out: str) -> None:
    """Print a job's summaries, counts and failures, and exit with an error status if anything failed."""
    print_summaries(results)
    failed = f", {results.failed:,} failed" if results.failed else ""
    print_message(f"\nresults in {out}: {results.done:,} run, {results.reused:,} found done{failed}")
    exit_on_failures(results)
