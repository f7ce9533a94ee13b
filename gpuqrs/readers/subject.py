"""Extract the subject's age, sex and diagnosis codes. A name or an identifier is never kept."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_AGE = re.compile(r"(?:^|\s)<?age>?\s*[:=]\s*(\d{1,3}(?:\.\d+)?)\b", re.IGNORECASE)
_SEX = re.compile(r"(?:^|\s)<?(?:sex|gender)>?\s*[:=]\s*(\w+)", re.IGNORECASE)
_AGE_AND_SEX = re.compile(r"(\d{1,3}|-1|\?)\s+([MF?])(?:\s|$)")  # as in mitdb
_DIAGNOSIS_CODES = re.compile(r"^dx\s*:\s*(\S+(?:,\s*\S+)*)$", re.IGNORECASE)
_MAX_AGE_YEARS = 125


class Subject(NamedTuple):
    """Hold the age in years, the sex and the diagnosis codes of the person whose ECG a record is.

    The names of the fields are columns of a store's index.
    """

    age: float | None = None
    sex: str | None = None  # M or F
    diagnoses: tuple[str, ...] = ()


def parse_sex(text: str) -> str | None:
    """Return "M" or "F" for text that names a sex, or else None."""
    return {"m": "M", "male": "M", "f": "F", "female": "F"}.get(text.strip().lower())


def parse_subject(comments: Sequence[str]) -> Subject:
    """Extract the age, the sex and the diagnosis codes from the comments of a WFDB header."""

    def first_match(pattern: re.Pattern[str]) -> str:
        """Return the pattern's group from the first comment that matches it, or empty text if none does."""
        return next((match[1] for match in map(pattern.search, comments) if match), "")

    age_and_sex = _AGE_AND_SEX.match(comments[0]) if comments else None
    age, sex = age_and_sex.groups() if age_and_sex else (first_match(_AGE), first_match(_SEX))
    codes = (code.strip() for code in first_match(_DIAGNOSIS_CODES).split(","))
    years = float(age) if age[:1].isdigit() and float(age) <= _MAX_AGE_YEARS else None
    return Subject(years, parse_sex(sex), tuple(code for code in codes if code and code.lower() != "unknown"))
