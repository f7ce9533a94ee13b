"""Assemble the `gpuqrs` command, which only parses arguments and prints.

Each command imports what it needs when it runs, so that `--help` stays quick.
"""

import functools
import gc
import os
import signal
import sys
import warnings
from typing import Annotated, Any

import typer

from gpuqrs import __version__
from gpuqrs.cli import analysis, check, info, records, runs, searches
from gpuqrs.cli.console import EXIT_INTERRUPTED, EXIT_UNUSABLE, print_message
from gpuqrs.errors import GpuqrsError, IgnoredInputWarning, SignalWarning

_print_once = functools.cache(print_message)  # every task of a job may give the same warning

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)

_COMMANDS_BY_PANEL = {
    "Evaluate detectors": (runs.demo, runs.evaluate, runs.stress, runs.run, runs.ingest),
    "Optimise": (searches.tune, searches.study, searches.design),
    "One record": (records.detect, records.score, records.denoise, analysis.plot),
    "Results": (analysis.query, analysis.report, analysis.view, analysis.compare, analysis.paper, check.check),
    "This installation": (info.list_, info.doctor),
}
for _panel, _commands in _COMMANDS_BY_PANEL.items():
    for _command in _commands:
        app.command(_command.__name__.rstrip("_"), rich_help_panel=_panel)(_command)


def _print_version(is_requested: bool) -> None:
    """Print the version and exit, if `--version` was given."""
    if is_requested:
        print(f"gpuqrs {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Evaluate ECG QRS detectors at scale. Start with `gpuqrs demo`, and see `gpuqrs COMMAND --help`.

    The exit status is 0 on success, 1 if some records failed and the rest were written, 2 if the call or the input
    cannot be used, and 3 if `compare` fails. This is for research; it is not a medical device.
    """


def _show_warning(message: Warning | str, category: type[Warning], *location: Any, **unused: Any) -> None:
    """Print a warning of gpuqrs as one plain line, and any other warning in Python's usual form."""
    if issubclass(category, SignalWarning):
        print_message(f"warning: {message}")
    elif issubclass(category, IgnoredInputWarning):
        _print_once(f"warning: {message}")
    else:
        print_message(warnings.formatwarning(message, category, *location[:2]))


def main() -> None:
    """Run the command line, and turn errors that the user can act on into a message and exit status 2."""
    warnings.showwarning = _show_warning
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's stop is as clean as Ctrl-C
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # parallelism comes from workers
    gc.set_threshold(300_000)  # otherwise imports and a large index set off thousands of garbage collections
    try:
        app(prog_name="gpuqrs")
    except GpuqrsError as error:
        print_message(f"error: {error}")
        sys.exit(EXIT_UNUSABLE)
    except OSError as error:
        print_message(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        sys.exit(EXIT_UNUSABLE)
    except SystemExit as stop:
        if stop.code == EXIT_INTERRUPTED:
            print_message("interrupted; what was finished is kept, and the same command resumes")
        raise
    finally:
        gc.freeze()  # collecting everything on the way out would take a third of a second
