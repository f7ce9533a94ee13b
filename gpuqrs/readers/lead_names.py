"""Decide from their names and units which of a record's channels are ECG, and list the units of voltage."""

import functools
import re
from collections.abc import Sequence
from typing import Protocol

# The millivolts in each unit, by its name in lower case.
MILLIVOLTS_BY_UNIT = {"v": 1e3, "mv": 1.0, "uv": 1e-3, "µv": 1e-3, "μv": 1e-3, "nv": 1e-6}
MILLIVOLTS_BY_UNIT |= {
    f"{prefix}volt{plural}": MILLIVOLTS_BY_UNIT[unit]
    for prefix, unit in (("", "v"), ("milli", "mv"), ("micro", "uv"))
    for plural in ("", "s")
}
STANDARD_LEADS = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
_LEAD_PATTERN = r"(?:(?:ml|d|l)?\s?i{1,3}|-?av[rlf]|(?:m?v|mcl|ml|c[mcsr])\s?\d?r?|v[xyz]|[ae][-_]?[si])"
_ECG_NAME = re.compile(
    rf"e[ck]g|\blead|^cardiac$|心[电電]|экг|^(?:mod\.?\s?)?{_LEAD_PATTERN}(?:\s?[-_]\s?{_LEAD_PATTERN})?(?:#\d+)?$",
    re.IGNORECASE,
)
_LIMB_OR_EEG_NAME = re.compile(r"d\s?[1-3]", re.IGNORECASE)  # D1 is lead I, and also an electrode on an EEG cap
_EEG_ELECTRODE_NAME = re.compile(r"[a-h]\d\d?|(?:fp|af|f[ct]?|cp|tp?|po?|o)(?:\d\d?|z)|cz", re.IGNORECASE)
_NON_ECG_NAME = re.compile(
    r"resp|breath|flow|thora|abdo|pleth|ppg|pulse|s[apv]o2|co2|press|temp|e[emo]g|eda|gsr|acc|gyro|mark|event"
    r"|status|annot|label|quality|heart.?rate|bpm|lead.?off|trigger|digital|counter|packet|battery"
    r"|(?<![a-z])([an]?i?bp|bvp|rsp|art|pap|cvp|icp|hr|rr|n?seq|fp[12z]|[fcpo]z|[fcpot]\d-\w+)(?![a-z])",
    re.IGNORECASE,
)
_UNCALIBRATED_UNITS = {"", "adu", "adc", "au", "a.u.", "raw", "counts", "lsb"}


def is_named_ecg(name: str) -> bool:
    """Return whether a name is that of an ECG or one of its leads, and suggests no other kind of signal."""
    return bool(_ECG_NAME.search(name)) and not _NON_ECG_NAME.search(name)


def _may_be_ecg(name: str, unit: str) -> bool:
    """Return whether neither the name nor the unit of a channel rules out that it is ECG."""
    has_ecg_unit = unit.lower() in MILLIVOLTS_BY_UNIT.keys() | _UNCALIBRATED_UNITS
    return not _NON_ECG_NAME.search(name) and bool(has_ecg_unit or re.search("(?i)e[ck]g", name))


class _NamedChannel(Protocol):
    """Describe any channel that has a name and a unit."""

    @property
    def name(self) -> str:
        """Return the channel's name."""

    @property
    def unit(self) -> str:
        """Return the channel's physical unit, or empty text if it is not known."""


def classify_channels_by_name(channels: Sequence[_NamedChannel]) -> tuple[list[int], list[int]]:
    """Return the indices of the channels that are named as ECG, and of those whose name and unit leave it open.

    If any channel is named as ECG, D1 to D3 count as limb leads too, unless the record has electrodes of an EEG cap. In
    that case all the electrodes, with D1 to D3, are in neither list.
    """
    named, undecided = _classify(tuple((channel.name, channel.unit) for channel in channels))
    return list(named), list(undecided)


@functools.lru_cache(maxsize=64)  # the records of a database mostly have the same channels
def _classify(names_and_units: tuple[tuple[str, str], ...]) -> tuple[list[int], list[int]]:
    """Return the two lists of `classify_channels_by_name` for channels with these names and units."""
    possible = [k for k, (name, unit) in enumerate(names_and_units) if _may_be_ecg(name, unit)]
    names = [name for name, _ in names_and_units]
    named = [k for k in possible if _ECG_NAME.search(names[k])]
    if any(_EEG_ELECTRODE_NAME.fullmatch(name) and not _LIMB_OR_EEG_NAME.fullmatch(name) for name in names) and named:
        return named, [k for k in possible if k not in named and not _EEG_ELECTRODE_NAME.fullmatch(names[k])]
    if named:
        named = [k for k in possible if k in named or _LIMB_OR_EEG_NAME.fullmatch(names[k])]
    return named, [k for k in possible if k not in named]
