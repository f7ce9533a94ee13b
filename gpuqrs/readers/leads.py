"""Which of a record's channels are ECG: by their names, and where those do not settle it, by their content."""

import functools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from gpuqrs.readers.record import Channel, Record

MILLIVOLTS = {"v": 1e3, "mv": 1.0, "uv": 1e-3, "µv": 1e-3, "μv": 1e-3, "nv": 1e-6}
MILLIVOLTS |= {
    f"{prefix}volt{s}": MILLIVOLTS[unit]
    for prefix, unit in (("", "v"), ("milli", "mv"), ("micro", "uv"))
    for s in ("", "s")
}
STANDARD_LEADS = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
_LEAD = r"(?:(?:ml|d|l)?\s?i{1,3}|-?av[rlf]|(?:m?v|mcl|ml|c[mcsr])\s?\d?r?|v[xyz]|[ae][-_]?[si])"
_ECG = re.compile(
    rf"e[ck]g|\blead|^cardiac$|心[电電]|экг|^(?:mod\.?\s?)?{_LEAD}(?:\s?[-_]\s?{_LEAD})?(?:#\d+)?$", re.IGNORECASE
)
_LIMB_OR_SCALP = re.compile(r"d\s?[1-3]", re.IGNORECASE)  # D1 is lead I, and also an electrode on an EEG cap
_SCALP = re.compile(r"[a-h]\d\d?|(?:fp|af|f[ct]?|cp|tp?|po?|o)(?:\d\d?|z)|cz", re.IGNORECASE)
_OTHER = re.compile(
    r"resp|breath|flow|thora|abdo|pleth|ppg|pulse|s[apv]o2|co2|press|temp|e[emo]g|eda|gsr|acc|gyro|mark|event"
    r"|status|annot|label|quality|heart.?rate|bpm|lead.?off|trigger|digital|counter|packet|battery"
    r"|(?<![a-z])([an]?i?bp|bvp|rsp|art|pap|cvp|icp|hr|rr|n?seq|fp[12z]|[fcpo]z|[fcpot]\d-\w+)(?![a-z])",
    re.IGNORECASE,
)
_UNITLESS = {"", "adu", "adc", "au", "a.u.", "raw", "counts", "lsb"}
_JUDGED, _WINDOW = 600.0, 20.0  # seconds from a record's start, and seconds in which beats are counted
_SURE, _FEWEST_A_SECOND = 0.9, 1 / 3
_MANY_LEADS, _FEWEST_SAMPLES = 8, 16


def is_named_ecg(name: str) -> bool:
    return bool(_ECG.search(name)) and not _OTHER.search(name)


@functools.lru_cache(maxsize=1024)
def _may_be_ecg(name: str, unit: str) -> bool:
    has_its_unit = unit.lower() in MILLIVOLTS.keys() | _UNITLESS
    return not _OTHER.search(name) and bool(has_its_unit or re.search("(?i)e[ck]g", name))


def by_name(channels: Sequence["Channel"]) -> tuple[list[int], list[int]]:
    """The channels that are named as ECG, and those whose name and unit leave it open."""
    possible = [k for k, channel in enumerate(channels) if _may_be_ecg(channel.name, channel.unit)]
    names = [channel.name for channel in channels]
    named = [k for k in possible if _ECG.search(names[k])]
    if any(_SCALP.fullmatch(name) and not _LIMB_OR_SCALP.fullmatch(name) for name in names) and named:
        return named, [k for k in possible if k not in named and not _SCALP.fullmatch(names[k])]
    if named:
        named = [k for k in possible if k in named or _LIMB_OR_SCALP.fullmatch(names[k])]
    return named, [k for k in possible if k not in named]


def _only_counts(values: np.ndarray) -> bool:
    """A counter, a clock or a digital line."""
    present = values[np.isfinite(values)]
    if present.size < _FEWEST_SAMPLES:
        return False
    steps = np.diff(present)
    moves = steps[steps != 0]
    if moves.size < 2:
        return bool(moves.size)
    is_even = np.mean(np.isclose(moves, np.median(moves), rtol=0.01, atol=0)) > 0.85 or (moves > 0).all()
    return bool(is_even) or np.unique(present[:100_000]).size <= 2


def _has_beats(values: np.ndarray, fs: float) -> bool:
    """In any window, by the default detector, which finds next to none in other signals."""
    from gpuqrs.backends import get_backend
    from gpuqrs.detectors.registry import DEFAULT, DETECTORS
    from gpuqrs.engine import advice, scanning
    from gpuqrs.engine.signals import HIGHEST_RATE, LOWEST_RATE, OnHost
    from gpuqrs.species import HUMAN

    if not LOWEST_RATE <= fs <= HIGHEST_RATE or values.size < fs:
        return False
    beats = scanning.detect(OnHost([values], fs), scanning.Chain(DETECTORS[DEFAULT]), get_backend("cpu"), True)
    sure, window = beats.sample[beats.columns["confidence"] > _SURE] / fs, min(_WINDOW, values.size / fs)
    most = (np.searchsorted(sure, sure + window) - np.arange(sure.size)).max(initial=0)
    return bool(most >= _FEWEST_A_SECOND * window or advice.on_species(values, fs, HUMAN))


def _openings(record: "Record", wanted: list[int]) -> dict[int, np.ndarray]:
    channels, parts = record.channels, {k: [np.empty(0)] for k in wanted}
    lacking = {k: min(round(_JUDGED * channels[k].fs), channels[k].length) for k in wanted}
    for piece in record.pieces():
        for k in wanted:
            parts[k].append(channels[k].physical(piece[k][: lacking[k]]))
            lacking[k] -= parts[k][-1].size
        if not any(lacking.values()):
            break
    return {k: np.concatenate(own) for k, own in parts.items()}


def judge(record: "Record") -> tuple[list[int], str]:
    """The ECG channels, and what to tell the user if their content decided."""
    (named, undecided), channels = by_name(record.channels), record.channels
    if not undecided or len(channels) == 1:
        return sorted(named + undecided), ""

    def names(some: list[int]) -> str:
        return ", ".join(channels[k].name for k in some[:12]) + ", ..." * (len(some) > 12)

    openings = _openings(record, undecided)
    plausible = [k for k in undecided if not _only_counts(openings[k])]
    alike = [k for k in plausible if _has_beats(openings[k], channels[k].fs)]
    if len(alike) >= max(_MANY_LEADS, 2 * len(plausible) / 3):  # one poor lead among many is still a lead
        alike = plausible
    rest = [k for k in undecided if k not in alike]
    if named:
        taken, left = f"{names(alike)} taken as ECG too" * bool(alike), f"{names(rest)} left out as no ECG" * bool(rest)
        return named + alike, f"by content, {', and '.join(filter(None, (taken, left)))}"
    if alike:
        return (
            alike,
            f"no channel is named as ECG; by content, took {names(alike)}" + f", and not {names(rest)}" * bool(rest),
        )
    return plausible, "no channel is named as ECG, and none looks like one" + f"; took {names(plausible)}" * bool(
        plausible
    )
