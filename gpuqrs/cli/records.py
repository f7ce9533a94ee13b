"""The commands that work on one record, without a cluster."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from gpuqrs.cli import groups as g
from gpuqrs.cli import options as o
from gpuqrs.cli.console import print_table, say
from gpuqrs.cli.outcomes import call, conclude
from gpuqrs.errors import InputError
from gpuqrs.report.tables import DETECTION

if TYPE_CHECKING:
    from gpuqrs.backends.base import Backend
    from gpuqrs.config.variants import Variant


def one_backend(device: str) -> "Backend":
    from gpuqrs.backends import get_backend

    backend = get_backend(device)
    if device != "cpu":
        from gpuqrs.jobs.worker.selfcheck import trusted_backend

        say(f"device: {trusted_backend(device).description}")
    return backend


def one_variant(detector: str, settings: o.Many, denoisers: o.Many, species: str) -> "Variant":
    from gpuqrs.config.variants import expand

    variants = expand(o.detectors([detector]) or [], o.pairs(settings), o.split(denoisers) or [], species=species)
    if len(variants) > 1:
        raise InputError("this command runs one detector with one value for each setting; `evaluate` sweeps")
    return variants[0]


def detect(
    file: o.RecordFile,
    detector: o.Detector = "learned",
    settings: o.Settings = None,
    denoisers: o.Denoisers = None,
    lead: Annotated[str, o.text("A lead's name, or fused. Default: the first ECG lead.", "NAME", "Input")] = "first",
    fs: o.Fs = None,
    species: o.Species = "human",
    annotations: Annotated[str | None, o.text("Also write the beats as a WFDB annotation file.", "FILE")] = None,
    device: o.OneDevice = "cpu",
) -> None:
    """Print one record's beats as CSV."""
    from gpuqrs.ingestion.reading import read_record
    from gpuqrs.jobs import single
    from gpuqrs.readers.record import Options

    variant, record = one_variant(detector, settings, denoisers, species), read_record(Path(file), Options(fs, "none"))
    beats, rate, advice = single.detect(record, lead, variant, one_backend(device))
    if annotations:
        single.write_annotations(annotations, record, beats, rate)
    single.write_beats(sys.stdout, beats, rate)
    for kind, what in enumerate(("warning: hard to read", "pauses", "atrial fibrillation")):
        if (spans := beats.stretches_of(kind) / rate).size:
            seconds = (spans[:, 1] - spans[:, 0]).sum()
            say(f"{what}: {seconds:.0f} s in all, the first stretch from {spans[0, 0]:.0f} s on")
    if advice:
        say(f"warning: {record.path}: {advice}")


def score(
    record: Annotated[Path, typer.Argument(metavar="RECORD", help="The record, with its reference beats beside it.")],
    test_file: Annotated[Path, typer.Argument(metavar="TEST_FILE", help="Beats as WFDB annotations or CSV.")],
    annotator: o.Annotator = None,
    fs: o.Fs = None,
    as_json: Annotated[
        bool, Option("--json", help="Print JSON; veb_se and its like are [numerator, denominator].")
    ] = False,
    *,
    scoring: g.Scoring,
) -> None:
    """Score anyone's beats against a record's reference, by the EC57 rules."""
    from gpuqrs.jobs import single
    from gpuqrs.readers.record import Options
    from gpuqrs.scoring.protocols import protocol_of

    protocol = protocol_of(scoring.protocol, scoring.window, scoring.species)
    result = single.score(record, test_file, Options(fs, annotator), protocol)
    if as_json:
        print(json.dumps(result))
        return
    print_table(
        f"{record}, protocol {protocol.name}, within {1000 * protocol.window:g} ms. Statistics in %",
        [result],
        {
            "TP": "tp:,",
            **DETECTION,
            "error rate": "der:.3f",
            "accuracy": "accuracy:.2f",
            "timing ms": "timing_error_ms:.2f",
        },
    )
    classes = {"V Se": "veb_se", "V +P": "veb_ppv", "V false": "veb_fpr", "S Se": "sveb_se", "S +P": "sveb_ppv"}
    fractions = {name: "{}/{}".format(*result[name]) for name in classes.values()}
    print_table("Ventricular and supraventricular beats", [fractions], classes)


def denoise(
    sources: o.Sources,
    out: Annotated[
        str | None, o.text("A .csv, .npy or .hea file (default: CSV on stdout); with --study, a folder.", "PATH")
    ] = None,
    denoisers: Annotated[
        o.Many,
        o.text(
            "From `gpuqrs list denoisers`, as in fzp:nu=-0.5. Default: fzp; all in a study.", "NAME", name="--denoiser"
        ),
    ] = None,
    study: Annotated[bool, Option("--study", help="Add noise to the sources and compare the denoisers on it.")] = False,
    noise: Annotated[
        o.Many, o.text("mains, mains60, muscle or white. Default: mains,muscle,white.", "A,B", "Study")
    ] = None,
    nu: Annotated[o.Many, o.text("Orders of fzp to sweep. Default: -0.1 to -1.", "A,B", "Study")] = None,
    seconds: Annotated[float | None, o.text("How much of each signal; 0 is all. Default: 10.", "S", "Study")] = None,
    seed: o.Seed = 0,
    leads: Annotated[
        o.Many, o.text("first, all or lead names. Default: all; first in a study.", "A,B", "Input")
    ] = None,
    records: o.Records = None,
    fs: o.Fs = None,
    store: o.Store = None,
    mirror: o.Mirror = None,
    prune: o.Prune = False,
    *,
    cluster: g.Cluster,
) -> None:
    """Clean one record, or with --study compare denoisers by SNR and MSE."""
    names = o.split(denoisers)
    if study:
        if not out:
            raise InputError("a study needs --out DIR")
        where = cluster.keywords()
        from gpuqrs.api.jobs import denoising_study

        results = call(
            denoising_study,
            sources,
            out,
            denoisers=names,
            noise=o.split(noise),
            nu=o.split(nu),
            seconds=seconds,
            seed=seed,
            leads=o.split(leads),
            records=o.split(records),
            fs=fs,
            store=store,
            mirror=mirror,
            prune=prune,
            **where,
        )
        conclude(results, out)
        return
    if len(sources) > 1 or len(names or ()) > 1 or noise or nu or records or seconds is not None:
        raise InputError("cleaning takes one record and one denoiser; to compare on several, add --study")
    from gpuqrs.jobs import single

    chosen, backend = o.split(leads) or ["all"], one_backend(cluster.device or "cpu")
    single.clean(Path(sources[0]), fs, chosen, (names or ["fzp"])[0], out or sys.stdout, backend)
