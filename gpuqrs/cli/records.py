"""Define the commands that work on one record, without a cluster."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from gpuqrs.cli.console import print_message, print_rows
from gpuqrs.cli.flags import format_default, with_flags
from gpuqrs.cli.options import RecordFile, Sources
from gpuqrs.cli.outcomes import call_job, finish_job
from gpuqrs.config import defaults, parsing, specs
from gpuqrs.config.cluster import Cluster
from gpuqrs.config.options import Option as DeclaredOption
from gpuqrs.config.options import Panel
from gpuqrs.errors import InputError
from gpuqrs.report.tables import DETECTION_COLUMNS

if TYPE_CHECKING:
    from gpuqrs.backends.base import Backend
    from gpuqrs.config.variants import Variant

# The options that choose one detector variant. They are those of the jobs, reworded because nothing can be swept.
VARIANT_OPTIONS = [
    specs.Tune.declaration("detector"),
    specs.Detecting.declaration("set", help="Set a parameter of the detector.", flag_help="For example threshold=0.2."),
    specs.Detecting.declaration(
        "denoisers",
        help="Run this denoiser first: one from `gpuqrs list denoisers`, as in fzp:nu=-0.5.",
        metavar="NAME",
    ),
    specs.Detecting.declaration("species"),
]
_CLEANED_LEADS = "all"  # what `denoise` takes without --study and --leads


def _open_backend(device: str) -> "Backend":
    """Return a device's backend. Unless the CPU was asked for, check the device and say which it is."""
    from gpuqrs.backends import get_backend

    backend = get_backend(device)
    if device != "cpu":
        from gpuqrs.jobs.worker.selfcheck import verified_backend

        print_message(f"device: {verified_backend(device).description}")
    return backend


def choose_variant(options: dict[str, Any]) -> "Variant":
    """Return the one detector variant that the `VARIANT_OPTIONS` among a command's options describe."""
    from gpuqrs.config.variants import expand_variants

    values = {option.name: option.default for option in VARIANT_OPTIONS} | options
    detectors = parsing.split_detectors([values["detector"]])
    variants = expand_variants(detectors, values["set"], values["denoisers"], species=values["species"])
    if len(variants) > 1:
        raise InputError("this command runs one detector with one value for each setting; `evaluate` sweeps")
    return variants[0]


@with_flags(
    *VARIANT_OPTIONS,
    specs.Reading.declaration("fs"),
    Cluster.declaration("device", default=defaults.SINGLE_RECORD_DEVICE, panel=Panel.GENERAL),
)
def detect(
    file: RecordFile,
    lead: Annotated[
        str, Option(metavar="NAME", help="A lead's name, `first` (the first ECG lead) or `fused` (all together).")
    ] = defaults.LEAD,
    annotations: Annotated[
        str | None, Option(metavar="FILE", help="Also write the beats to this WFDB annotation file.")
    ] = None,
    **options: Any,
) -> None:
    """Find the beats of one record, and print them as CSV."""
    from gpuqrs.ingestion.reading import read_record
    from gpuqrs.jobs import single_record
    from gpuqrs.readers.record import Options

    variant = choose_variant(options)
    record = read_record(Path(file), Options(options.get("fs"), "none"))
    backend = _open_backend(options.get("device", defaults.SINGLE_RECORD_DEVICE))
    beats, fs, warning = single_record.detect_beats(record, lead, variant, backend)
    if annotations:
        single_record.write_annotations(annotations, record, beats, fs)
    single_record.write_beats(sys.stdout, beats, fs)
    for kind, title in enumerate(("warning: hard to read", "pauses", "atrial fibrillation")):
        if (spans_s := beats.stretches_of_kind(kind) / fs).size:
            total_s = (spans_s[:, 1] - spans_s[:, 0]).sum()
            print_message(f"{title}: {total_s:.0f} s in all, the first stretch from {spans_s[0, 0]:.0f} s on")
    if warning:
        print_message(f"warning: {record.path}: {warning}")


@with_flags(*specs.Scoring.options("fs", "annotator", "protocol", "window", "species"))
def score(
    record: Annotated[Path, Argument(metavar="RECORD", help="The record, with its reference beats beside it.")],
    test_file: Annotated[Path, Argument(metavar="TEST_FILE", help="The beats to score, as WFDB annotations or CSV.")],
    as_json: Annotated[
        bool, Option("--json", help="Print JSON. The statistics of beat classes, such as veb_se, are [count, total].")
    ] = False,
    **options: Any,
) -> None:
    """Score any detector's beats against a record's reference beats, by the rules of ANSI/AAMI EC57."""
    from gpuqrs.jobs import single_record
    from gpuqrs.readers.record import Options

    spec = specs.Scoring.of(options)
    protocol = spec.rules()
    result = single_record.score_annotation_file(record, test_file, Options(spec.fs, spec.annotator), protocol)
    if as_json:
        print(json.dumps(result))
        return
    print_rows(
        f"{record}, protocol {protocol.name}, within {1000 * protocol.window:g} ms. Statistics in %",
        [result],
        {
            "TP": "tp:,",
            **DETECTION_COLUMNS,
            "error rate": "der:.3f",
            "accuracy": "accuracy:.2f",
            "timing ms": "timing_error_ms:.2f",
        },
    )
    columns = {"V Se": "veb_se", "V +P": "veb_ppv", "V false": "veb_fpr", "S Se": "sveb_se", "S +P": "sveb_ppv"}
    fractions = {name: "{}/{}".format(*result[name]) for name in columns.values()}
    print_rows("Ventricular and supraventricular beats", [fractions], columns)


def _describe_defaults(cleaning_default: str, study_option: DeclaredOption) -> str:
    """Return the text for an option of `denoise` whose default depends on --study."""
    return f"{cleaning_default}; with --study, {format_default(study_option)}"


@with_flags(
    *specs.Denoise.options(),
    *Cluster.options(),
    specs.Denoise.declaration("seed", panel=Panel.STUDY),
    specs.Denoise.declaration(
        "denoisers", default_text=_describe_defaults(defaults.DENOISER, specs.Denoise.declaration("denoisers"))
    ),
    specs.Denoise.declaration(
        "leads",
        help="The leads to use: their names, `first` (the first ECG lead) or `all`.",
        default_text=_describe_defaults(_CLEANED_LEADS, specs.Denoise.declaration("leads")),
    ),
    Cluster.declaration(
        "device", default_text=_describe_defaults(defaults.SINGLE_RECORD_DEVICE, Cluster.declaration("device"))
    ),
)
def denoise(
    sources: Sources,
    out: Annotated[
        str | None,
        Option(
            metavar="PATH", help="A .csv, .npy or .hea file; with --study, the result folder. [default: CSV on stdout]"
        ),
    ] = None,
    study: Annotated[bool, Option("--study", help="Add noise to the sources, and compare denoisers on it.")] = False,
    **options: Any,
) -> None:
    """Filter the noise out of one record, or with --study compare denoisers on many.

    A study reports each denoiser's signal-to-noise ratio and mean squared error. Without `--study`, only `--out`,
    `--denoiser`, `--leads`, `--fs` and `--device` apply.
    """
    if study:
        if not out:
            raise InputError("a study needs --out DIR")
        from gpuqrs.api.jobs import denoising_study

        finish_job(call_job(denoising_study, sources, out, **options), out)
        return
    denoisers = options.get("denoisers") or [defaults.DENOISER]
    if len(sources) > 1 or len(denoisers) > 1 or options.keys() & {"noise", "nu", "records", "seconds"}:
        raise InputError("cleaning takes one record and one denoiser; to compare on several, add --study")
    from gpuqrs.jobs import single_record

    leads = options.get("leads") or [_CLEANED_LEADS]
    backend = _open_backend(options.get("device") or defaults.SINGLE_RECORD_DEVICE)
    single_record.denoise_record(Path(sources[0]), options.get("fs"), leads, denoisers[0], out or sys.stdout, backend)
