"""Which of a record's channels are ECG: by their names, and where those do not settle it, by their content."""

import re
from collections.abc import Sequence
from typing import Protocol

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


def is_named_ecg(name: str) -> bool:
    return bool(_ECG.search(name)) and not _OTHER.search(name)


def _may_be_ecg(name: str, unit: str) -> bool:
    has_its_unit = unit.lower() in MILLIVOLTS.keys() | _UNITLESS
    return not _OTHER.search(name) and bool(has_its_unit or re.search("(?i)e[ck]g", name))


class _Channel(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def unit(self) -> str: ...


def by_name(channels: Sequence[_Channel]) -> tuple[list[int], list[int]]:
    """The channels that are named as ECG, and those whose name and unit leave it open."""
    possible = [k for k, channel in enumerate(channels) if _may_be_ecg(channel.name, channel.unit)]
    names = [channel.name for channel in channels]
    named = [k for k in possible if _ECG.search(names[k])]
    if any(_SCALP.fullmatch(name) and not _LIMB_OR_SCALP.fullmatch(name) for name in names) and named:
        return named, [k for k in possible if k not in named and not _SCALP.fullmatch(names[k])]
    if named:
        named = [k for k in possible if k in named or _LIMB_OR_SCALP.fullmatch(names[k])]
    return named, [k for k in possible if k not in named]
