"""Jobs on one record, which need no store and no cluster."""

from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from gpuqrs._util.files import is_url, output, suffix_of
from gpuqrs._util.signals import mapped, pieces
from gpuqrs.backends.base import Backend
from gpuqrs.config.variants import Variant, check_can_fuse
from gpuqrs.engine import scanning, signal_checks
from gpuqrs.engine.lists import Beats
from gpuqrs.engine.signals import OnHost
from gpuqrs.errors import InputError, check_choice
from gpuqrs.filters.apply import filtered
from gpuqrs.filters.denoisers import Denoiser
from gpuqrs.ingestion.leads import EcgRecord
from gpuqrs.ingestion.reading import read_record
from gpuqrs.jobs.worker.external import run_on_one
from gpuqrs.readers import writing
from gpuqrs.readers.annotations import encode_annotations, read_annotations
from gpuqrs.readers.record import Options, in_millivolts
from gpuqrs.results.schemas import FUSED
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.scoring.matching import match
from gpuqrs.scoring.metrics import counts, ratios
from gpuqrs.scoring.protocols import Protocol

_LINES_AT_ONCE = 1 << 16


class Detection(NamedTuple):
    beats: Beats
    fs: float
    advice: str = ""


def detect(record: EcgRecord, lead: str, variant: Variant, backend: Backend) -> Detection:
    """The beats of one lead, or of all fused."""
    if lead == "all":
        raise InputError(f"this takes one lead or {FUSED}; `gpuqrs evaluate --leads all` does each lead")
    chosen = record.choose("all" if lead == FUSED else lead)
    first = record.channels[chosen[0]]
    chosen = [k for k in chosen if record.channels[k].fs == first.fs]
    stored, channels = record.signals(chosen), [record.channels[k] for k in chosen]
    if lead == FUSED:
        check_can_fuse([variant])
    try:
        if not variant.chain:
            millivolts = in_millivolts(first.physical(stored[0][:]), first.unit)
            name = record.path.parent.name, record.path.stem
            return Detection(run_on_one(variant, name, millivolts, first.fs, backend), first.fs)
        items = [mapped(c.physical, x) if c.dtype == "int32" else x for c, x in zip(channels, stored, strict=True)]
        zeros = [0.0 if c.dtype == "int32" else c.baseline for c in channels]
        leads = np.array([0, len(items)]) if lead == FUSED else None
        beats = scanning.detect(OnHost(items, first.fs, np.array(zeros)), variant.chain, backend, True, leads)
        species = variant.chain.detector.species
        return Detection(beats, first.fs, signal_checks.on_beats(items[0], first.fs, species, beats.sample.size))
    except InputError as error:
        raise InputError(f"{record.path}: {error}") from error


def check_is_not_input(record: EcgRecord, *places: str) -> None:
    own = {file.resolve() for file in (record.path, *record.files)}
    for place in places:
        if not is_url(place) and Path(place).resolve() in own:
            raise InputError(f"{place}: is part of the record itself; write to another file")


def write_annotations(place: str, record: EcgRecord, beats: Beats, fs: float) -> None:
    check_is_not_input(record, place)
    if not is_url(place) and Path(place).exists() and suffix_of(place) in (".atr", ".ecg"):
        raise InputError(f"{place}: holds reference beats, which would be lost; use another extension")
    with output(place) as partial:
        partial.write_bytes(encode_annotations(Annotations.of_beats(beats.sample, fs, beats.columns.get("label"))))


def write_beats(file: IO[str], beats: Beats, fs: float) -> None:
    """As CSV, a share at a time: a fortnight's beats would take half a gigabyte as text."""
    columns = {"sample": (beats.sample, "d"), "time_s": (beats.sample / fs, ".4f")}
    titles = {
        "label": ("label", "c"),
        "confidence": ("confidence", ".3f"),
        "q": ("q_sample", "d"),
        "s": ("s_sample", "d"),
    }
    columns.update(
        {title: (beats.columns[name], style) for name, (title, style) in titles.items() if name in beats.columns}
    )
    line = ",".join(f"{{:{style}}}" for _, style in columns.values()) + "\n"
    file.write(",".join(columns) + "\n")
    for piece in pieces(beats.sample.size, _LINES_AT_ONCE):
        rows = zip(*(values[piece].tolist() for values, _ in columns.values()), strict=True)
        file.writelines(line.format(*row) for row in rows)


def score(path: Path, test_file: Path, options: Options, protocol: Protocol) -> dict[str, Any]:
    record = read_record(path, options)
    if record.annotations is None:
        raise InputError(f"{record.path}: has no reference beats beside it; name their extension with --annotator")
    lead = record.first_lead
    test = read_annotations(test_file, lead.fs, record.frame_rate).at_rate(lead.fs)
    totals = counts(match(record.annotations, test, lead.length, protocol))
    fractions = {
        f"{kind}_{name}": [totals[f"{kind}_tp"], totals[f"{kind}_{whole}"]]
        for kind in ("veb", "sveb")
        for name, whole in (("se", "reference"), ("ppv", "called"))
    }
    fractions["veb_fpr"] = [false := totals["veb_called"] - totals["veb_tp"], false + totals["veb_tn"]]
    return {
        "protocol": protocol.name,
        **{name: totals[name] for name in ("tp", "fp", "fn")},
        **ratios(totals),
        **fractions,
    }


def clean(path: Path, fs: float | None, leads: list[str], denoiser: str, out: str | IO[str], backend: Backend) -> None:
    """Write the denoised leads to a file, whose suffix says how, or as CSV to a stream."""
    method, record = Denoiser.parse(denoiser), read_record(path, Options(fs, "none"))
    chosen = list(dict.fromkeys(k for lead in leads for k in record.choose(lead)))
    channels = [record.channels[k] for k in chosen]
    rate, suffix = channels[0].fs, suffix_of(out) if isinstance(out, str) else ".csv"
    check_choice("output format", suffix, writing.SUFFIXES)
    if any(channel.fs != rate for channel in channels):
        raise InputError(f"{record.path}: its leads have different rates; choose some with --leads")
    cleaned = [filtered(signal, method.taps(rate), backend) for signal in record.physical(chosen)]
    names, units = [c.name for c in channels], [c.unit for c in channels]
    if not isinstance(out, str):
        writing.write_csv(out, cleaned, rate, names, units)
        return
    check_is_not_input(record, out, *[out[: -len(suffix)] + ".dat"] * (suffix == ".hea"))
    if suffix == ".hea":
        writing.write_wfdb(out, cleaned, rate, names, units)
        return
    with output(out) as partial, partial.open("wb" if suffix == ".npy" else "w") as file:
        if suffix == ".npy":
            writing.write_npy(file, cleaned)
        else:
            writing.write_csv(file, cleaned, rate, names, units)
