"""Options that several commands share, and the parsing of their lists."""

import re
from typing import Annotated, Any

from typer import Argument, Option

from gpuqrs.errors import InputError

_INPUT, _DETECTORS, _SCORING, _CLUSTER = "Input", "Detectors", "Scoring", "Where it runs"


def text(help: str, metavar: str, panel: str | None = None, name: str | None = None) -> Any:
    return Option(*filter(None, [name]), help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


Sources = Annotated[
    list[str],
    Argument(
        metavar="SOURCE",
        show_default=False,
        help="A file, a folder, a store, or a database name such as mitdb. NAME=PATH names a folder's database.",
    ),
]
RecordFile = Annotated[str, Argument(metavar="FILE", help="A WFDB record, or an EDF, MAT, CSV or other signal file.")]
ResultFolder = Annotated[str, Argument(metavar="DIR", help="A result folder, or its fsspec URL.")]
Out = Annotated[str, text("The result folder, or an fsspec URL. Running again resumes.", "DIR")]
Seed = Annotated[int, Option(help="Seed of every random choice.")]
Many = list[str] | None

Fs = Annotated[float | None, text("Sampling rate of files that do not state it.", "HZ", _INPUT)]
Annotator = Annotated[
    str | None, text("Extension of the reference beats, or none. Default: atr, ecg, qrs or beats.csv.", "EXT", _INPUT)
]
Mirror = Annotated[str | None, text("Download from here instead of PhysioNet (or set GPUQRS_MIRROR).", "URL", _INPUT)]
Store = Annotated[str | None, text("Where sources are ingested. Default: DIR/store.", "PATH", _INPUT)]
Prune = Annotated[
    bool,
    Option(
        "--prune",
        help="Take files that are missing as gone for good, and withdraw what came from them.",
        rich_help_panel=_INPUT,
    ),
]
Leads = Annotated[Many, text("first (the default), all, fused, or lead names.", "A,B", _INPUT)]
Lead = Annotated[str, text("A lead's name. Default: the first ECG lead.", "NAME", _INPUT)]
Records = Annotated[
    Many, text("Only these records; wildcards work, and so do ds1, ds2 and unpaced of mitdb.", "A,B", _INPUT)
]
Protocol = Annotated[
    str,
    text("whole (the default), ec57 (from 5:00 on), cpsc2019, or labelled (first label to last).", "NAME", _SCORING),
]
Window = Annotated[float | None, text("Matching window in seconds. Default: 0.15 for a human.", "S", _SCORING)]
Species = Annotated[
    str, text("human (the default), dog, rabbit, rat or mouse: scales every time constant.", "NAME", _INPUT)
]

Detectors = Annotated[
    Many,
    text(
        "Names from `gpuqrs list`, file.py:function, exec:COMMAND, or a folder of annotation files. NAME= in front"
        " renames one. Default: learned.",
        "A,B",
        _DETECTORS,
        "--detector",
    ),
]
Detector = Annotated[
    str,
    Option(
        help="A name from `gpuqrs list`, file.py:function or exec:COMMAND.", metavar="NAME", rich_help_panel=_DETECTORS
    ),
]
Settings = Annotated[
    Many,
    text("Set a parameter, or sweep it with a list: threshold=0.2,0.3 or riesz.p=0.4.", "KEY=V", _DETECTORS, "--set"),
]
Denoisers = Annotated[Many, text("Put these in front: none, fzp, fzp:nu=-0.5, ...", "A,B", _DETECTORS, "--denoiser")]
Filters = Annotated[Many, text("Riesz filters: a `design` folder or an exported file.", "PATH", _DETECTORS, "--filter")]
Params = Annotated[Many, text("Also run what `tune` found: its folder or tuned.json.", "PATH", _DETECTORS)]
Timeout = Annotated[
    float | None, text("Time that an outside detector gets for a signal. Default: 300.", "S", _DETECTORS)
]

Ranges = Annotated[
    Many,
    text("A parameter to search, and its range. Default: those that `list` marks.", "KEY=LOW:HIGH", name="--range"),
]
Depends = Annotated[Many, text("A file or folder whose change makes outside detectors run again.", "PATH", _DETECTORS)]
Force = Annotated[bool, Option("--force", help="Run again what is done already.", rich_help_panel=_DETECTORS)]

Device = Annotated[str | None, text("auto (the default), cpu or cuda.", "NAME", _CLUSTER)]
OneDevice = Annotated[str, Option(help="cpu, cuda or auto.", metavar="NAME")]
Workers = Annotated[int | None, text("Local workers. Default: one for each core; 0 uses no cluster.", "N", _CLUSTER)]
Scheduler = Annotated[str | None, text("Join this running Dask scheduler.", "ADDRESS", _CLUSTER)]
Tls = Annotated[str | None, text("The certificate authority, certificate and key files.", "CA,CERT,KEY", _CLUSTER)]


def split(values: Many) -> list[str] | None:
    """An option may be repeated, hold a comma-separated list, or both."""
    return None if values is None else [part.strip() for value in values for part in value.split(",") if part.strip()]


def detectors(values: Many) -> list[str] | None:
    """As `split`, but a command runs to the end of its value, commas and all."""
    if values is None:
        return None
    found: list[str] = []
    for value in values:
        command = re.search(r"(?:^|,)\s*((?:[\w.+\- ]+=)?exec:.*)", value, re.DOTALL)
        found += [*(split([value[: command.start()]]) or ()), command[1]] if command else split([value]) or []
    return found


def pairs(values: Many, option: str = "--set") -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for value in values or ():
        key, equals, listed = value.partition("=")
        if not equals:
            raise InputError(f"{option} takes KEY=VALUE, got {value!r}")
        found.setdefault(key.strip(), []).extend(split([listed]) or ())
    return found


def ranges(values: Many) -> dict[str, list[str]]:
    found = {key: ",".join(own).split(":") for key, own in pairs(values, "--range").items()}
    if any(len(ends) != 2 for ends in found.values()):
        raise InputError("--range takes KEY=LOW:HIGH")
    return found
