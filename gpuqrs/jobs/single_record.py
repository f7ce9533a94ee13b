"""Detect, score or denoise a single record, with no store and no cluster."""

from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from gpuqrs._util.files import atomic_output, is_url, lowercase_suffix
from gpuqrs._util.signals import FUSED, map_samples, slice_into_pieces
from gpuqrs.backends.base import Backend
from gpuqrs.config.variants import Variant, check_can_fuse
from gpuqrs.engine import scanning, signal_checks
from gpuqrs.engine.candidates import Beats
from gpuqrs.engine.signals import HostSignals
from gpuqrs.errors import InputError, check_choice
from gpuqrs.filters.apply import filter_lazily
from gpuqrs.filters.denoisers import Denoiser
from gpuqrs.ingestion.leads import EcgRecord
from gpuqrs.ingestion.reading import read_record
from gpuqrs.jobs.worker.external import run_external_on_signal
from gpuqrs.readers import writing
from gpuqrs.readers.annotations import encode_annotations, read_annotations
from gpuqrs.readers.record import Options, convert_to_millivolts
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.scoring.matching import match
from gpuqrs.scoring.metrics import compute_ratios, counts_from_match
from gpuqrs.scoring.protocols import Protocol

_CSV_LINES_PER_WRITE = 1 << 16


class Detection(NamedTuple):
    """Hold the beats found in one record, their sampling rate, and a warning if the signal or result looks wrong."""

    beats: Beats
    fs: float
    warning: str = ""


def detect_beats(record: EcgRecord, lead: str, variant: Variant, backend: Backend) -> Detection:
    """Detect the beats in one lead of a record, or with "fused" in all its ECG leads that share the first's rate."""
    if lead == "all":
        raise InputError(f"this takes one lead or {FUSED}; `gpuqrs evaluate --leads all` does each lead")
    chosen = record.choose_channels("all" if lead == FUSED else lead)
    first = record.channels[chosen[0]]
    chosen = [k for k in chosen if record.channels[k].fs == first.fs]
    stored, channels = record.signals(chosen), [record.channels[k] for k in chosen]
    if lead == FUSED:
        check_can_fuse([variant])
    try:
        if not variant.chain:
            millivolts = convert_to_millivolts(first.physical(stored[0][:]), first.unit)
            record_name = record.path.parent.name, record.path.stem
            return Detection(run_external_on_signal(variant, record_name, millivolts, first.fs, backend), first.fs)
        # The engine takes samples as they are stored, except 32-bit integers, which are converted to physical units.
        signals = [
            map_samples(channel.physical, samples) if channel.dtype == "int32" else samples
            for channel, samples in zip(channels, stored, strict=True)
        ]
        baselines = [0.0 if channel.dtype == "int32" else channel.baseline for channel in channels]
        lead_offsets = np.array([0, len(signals)]) if lead == FUSED else None
        beats = scanning.detect(
            HostSignals(signals, first.fs, np.array(baselines)), variant.chain, backend, True, lead_offsets
        )
        species = variant.chain.detector.species
        return Detection(
            beats, first.fs, signal_checks.describe_suspect_result(signals[0], first.fs, species, beats.sample.size)
        )
    except InputError as error:
        raise InputError(f"{record.path}: {error}") from error


def _check_is_not_input(record: EcgRecord, *destinations: str) -> None:
    """Raise an error if writing to any of the destinations would overwrite one of the record's own files."""
    record_files = {file.resolve() for file in (record.path, *record.files)}
    for destination in destinations:
        if not is_url(destination) and Path(destination).resolve() in record_files:
            raise InputError(f"{destination}: is part of the record itself; write to another file")


def write_annotations(destination: str, record: EcgRecord, beats: Beats, fs: float) -> None:
    """Write beats as a WFDB annotation file, but never over the record's files or a local .atr or .ecg file."""
    _check_is_not_input(record, destination)
    if not is_url(destination) and Path(destination).exists() and lowercase_suffix(destination) in (".atr", ".ecg"):
        raise InputError(f"{destination}: holds reference beats, which would be lost; use another extension")
    with atomic_output(destination) as temporary_path:
        temporary_path.write_bytes(
            encode_annotations(Annotations.from_beats(beats.sample, fs, beats.columns.get("label")))
        )


def write_beats(file: IO[str], beats: Beats, fs: float) -> None:
    """Write beats as CSV, a chunk at a time, since a fortnight's beats would take half a gigabyte as text."""
    columns = {"sample": (beats.sample, "d"), "time_s": (beats.sample / fs, ".4f")}
    optional = {  # the heading and the format of each column that a detector may give
        "label": ("label", "c"),
        "confidence": ("confidence", ".3f"),
        "q": ("q_sample", "d"),
        "s": ("s_sample", "d"),
    }
    columns.update(
        {heading: (beats.columns[name], style) for name, (heading, style) in optional.items() if name in beats.columns}
    )
    line_format = ",".join(f"{{:{style}}}" for _, style in columns.values()) + "\n"
    file.write(",".join(columns) + "\n")
    for chunk in slice_into_pieces(beats.sample.size, _CSV_LINES_PER_WRITE):
        rows = zip(*(values[chunk].tolist() for values, _ in columns.values()), strict=True)
        file.writelines(line_format.format(*row) for row in rows)


def score_annotation_file(path: Path, test_file: Path, options: Options, protocol: Protocol) -> dict[str, Any]:
    """Score an annotation file against a record's reference beats, and return the counts and ratios by name.

    Each statistic of the ventricular (`veb`) and supraventricular (`sveb`) ectopic beats is [numerator, denominator].
    """
    record = read_record(path, options)
    if record.annotations is None:
        raise InputError(f"{record.path}: has no reference beats beside it; name their extension with --annotator")
    lead = record.annotation_channel
    test = read_annotations(test_file, lead.fs, record.frame_rate).at_rate(lead.fs)
    totals = counts_from_match(match(record.annotations, test, lead.length, protocol))
    fractions = {
        f"{beat_class}_{name}": [totals[f"{beat_class}_tp"], totals[f"{beat_class}_{denominator}"]]
        for beat_class in ("veb", "sveb")
        for name, denominator in (("se", "reference"), ("ppv", "called"))
    }
    false_vebs = totals["veb_called"] - totals["veb_tp"]
    fractions["veb_fpr"] = [false_vebs, false_vebs + totals["veb_tn"]]
    return {
        "protocol": protocol.name,
        **{name: totals[name] for name in ("tp", "fp", "fn")},
        **compute_ratios(totals),
        **fractions,
    }


def denoise_record(
    path: Path, fs: float | None, leads: list[str], denoiser: str, out: str | IO[str], backend: Backend
) -> None:
    """Denoise some leads of a record, and write them to a file in the format of its suffix, or to a stream as CSV."""
    method, record = Denoiser.parse(denoiser), read_record(path, Options(fs, "none"))
    chosen = list(dict.fromkeys(k for lead in leads for k in record.choose_channels(lead)))
    channels = [record.channels[k] for k in chosen]
    lead_fs, suffix = channels[0].fs, lowercase_suffix(out) if isinstance(out, str) else ".csv"
    check_choice("output format", suffix, writing.SUFFIXES)
    if any(channel.fs != lead_fs for channel in channels):
        raise InputError(f"{record.path}: its leads have different rates; choose some with --leads")
    denoised = [filter_lazily(signal, method.taps(lead_fs), backend) for signal in record.physical(chosen)]
    names, units = [channel.name for channel in channels], [channel.unit for channel in channels]
    if not isinstance(out, str):
        writing.write_csv(out, denoised, lead_fs, names, units)
        return
    _check_is_not_input(record, out)
    if suffix == ".hea":
        _check_is_not_input(record, out[: -len(suffix)] + ".dat")
        writing.write_wfdb(out, denoised, lead_fs, names, units)
        return
    with atomic_output(out) as temporary_path, temporary_path.open("wb" if suffix == ".npy" else "w") as file:
        if suffix == ".npy":
            writing.write_npy(file, denoised)
        else:
            writing.write_csv(file, denoised, lead_fs, names, units)
