"""What is kept of whose ECG it is: age, sex and diagnosis codes, and never a name or an identifier."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_AGE = re.compile(r"(?:^|\s)<?age>?\s*[:=]\s*(\d{1,3}(?:\.\d+)?)\b", re.IGNORECASE)
_SEX = re.compile(r"(?:^|\s)<?(?:sex|gender)>?\s*[:=]\s*(\w+)", re.IGNORECASE)
_BOTH = re.compile(r"(\d{1,3}|-1|\?)\s+([MF?])(?:\s|$)")  # as in mitdb
_CODES = re.compile(r"^dx\s*:\s*(\S+(?:,\s*\S+)*)$", re.IGNORECASE)
_OLDEST = 125


class Subject(NamedTuple):
    age: float | None = None
    sex: str | None = None  # M or F
    diagnoses: tuple[str, ...] = ()


def sex_of(text: str) -> str | None:
    return {"m": "M", "male": "M", "f": "F", "female": "F"}.get(text.strip().lower())


def subject_of(comments: Sequence[str]) -> Subject:
    """From a WFDB header's comments."""

    def first(pattern: re.Pattern[str]) -> str:
        return next((found[1] for found in map(pattern.search, comments) if found), "")

    both = _BOTH.match(comments[0]) if comments else None
    age, sex = both.groups() if both else (first(_AGE), first(_SEX))
    codes = (code.strip() for code in first(_CODES).split(","))
    years = float(age) if age[:1].isdigit() and float(age) <= _OLDEST else None
    return Subject(years, sex_of(sex), tuple(code for code in codes if code and code.lower() != "unknown"))
