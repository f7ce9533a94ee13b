"""The `gpuqrs` command: argument parsing and printing. Commands import what they need only when they run."""

import gc
import os
import signal
import sys
import warnings
from typing import Annotated, Any

import typer

from gpuqrs import __version__
from gpuqrs.cli import analysis, info, records, runs, searches
from gpuqrs.cli.console import INTERRUPTED, UNUSABLE, say
from gpuqrs.errors import GpuqrsError, SignalWarning

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)

for _panel, _commands in {
    "Evaluate detectors": (runs.demo, runs.evaluate, runs.stress, runs.run, runs.ingest),
    "Optimise": (searches.tune, searches.study, searches.design),
    "One record": (records.detect, records.score, records.denoise, analysis.plot),
    "Results": (analysis.query, analysis.report, analysis.view, analysis.compare, analysis.paper),
    "This installation": (info.list_, info.doctor),
}.items():
    for _command in _commands:
        app.command(_command.__name__.rstrip("_"), rich_help_panel=_panel)(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"gpuqrs {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Evaluate ECG QRS detectors at scale. Start with `gpuqrs demo`.

    Exit status: 0 on success, 1 if some records failed and the rest were written, 2 if the call or the
    input cannot be used, 3 if `compare` fails. For research; not a medical device.
    """


def _show_warning(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
    say(
        f"warning: {message}"
        if issubclass(category, SignalWarning)
        else warnings.formatwarning(message, category, *where[:2])
    )


def main() -> None:
    warnings.showwarning = _show_warning
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's stop is as clean as Ctrl-C
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # parallelism comes from workers
    gc.set_threshold(100_000)  # or imports and a large index would set off thousands of collections
    try:
        app(prog_name="gpuqrs")
    except GpuqrsError as error:
        say(f"error: {error}")
        sys.exit(UNUSABLE)
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        sys.exit(UNUSABLE)
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            say("interrupted; what was finished is kept, and the same command resumes")
        raise
    finally:
        gc.freeze()  # collecting everything on the way out would take a third of a second
