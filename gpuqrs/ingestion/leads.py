"""Decide which of a record's channels are ECG: by their names or, failing that, by finding beats in them."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence

import numpy as np

from gpuqrs.backends import get_backend
from gpuqrs.detectors.registry import DEFAULT, DETECTORS
from gpuqrs.engine import scanning, signal_checks
from gpuqrs.engine.signals import HIGHEST_RATE, LOWEST_RATE, OnHost
from gpuqrs.errors import InputError, SignalWarning
from gpuqrs.readers.lead_names import by_name
from gpuqrs.readers.record import Channel, Record
from gpuqrs.species import HUMAN

_JUDGED, _WINDOW = 600.0, 20.0  # seconds from a record's start, and seconds in which beats are counted


_SURE, _FEWEST_A_SECOND = 0.9, 1 / 3


_MANY_LEADS, _FEWEST_SAMPLES = 8, 16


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

    if not LOWEST_RATE <= fs <= HIGHEST_RATE or values.size < fs:
        return False
    beats = scanning.detect(OnHost([values], fs), scanning.Chain(DETECTORS[DEFAULT]), get_backend("cpu"), True)
    sure, window = beats.sample[beats.columns["confidence"] > _SURE] / fs, min(_WINDOW, values.size / fs)
    most = (np.searchsorted(sure, sure + window) - np.arange(sure.size)).max(initial=0)
    return bool(most >= _FEWEST_A_SECOND * window or signal_checks.on_species(values, fs, HUMAN))


def _openings(record: Record, wanted: list[int]) -> dict[int, np.ndarray]:
    channels, parts = record.channels, {k: [np.empty(0)] for k in wanted}
    lacking = {k: min(round(_JUDGED * channels[k].fs), channels[k].length) for k in wanted}
    for piece in record.pieces():
        for k in wanted:
            parts[k].append(channels[k].physical(piece[k][: lacking[k]]))
            lacking[k] -= parts[k][-1].size
        if not any(lacking.values()):
            break
    return {k: np.concatenate(own) for k, own in parts.items()}


def judge(record: Record) -> tuple[list[int], str]:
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


class EcgRecord(Record):
    """Extend a record with the choice of its ECG leads, which is made when it is first needed."""

    @classmethod
    def from_record(cls, record: Record) -> "EcgRecord":
        """Return a copy of `record` that can choose its leads."""
        return cls(**{field.name: getattr(record, field.name) for field in dataclasses.fields(record)})

    @functools.cached_property
    def _judged(self) -> tuple[list[int], str]:
        if self.is_all_ecg:
            named, undecided = by_name(self.channels)
            return named or undecided, ""
        return judge(self)

    @property
    def ecg(self) -> list[int]:
        """The ECG channels."""
        return self._judged[0]

    @property
    def choice(self) -> str:
        """How they were chosen, unless their names settled it."""
        return self._judged[1]

    @property
    def first_lead(self) -> Channel:
        """The one whose samples labels count. Only if the rates differ does it matter which."""
        return self.channels[(self.ecg or [0])[0] if len({own.fs for own in self.channels}) > 1 else 0]

    def choose(self, lead: str = "first") -> list[int]:
        """The channels that `first`, `all` or a name stands for."""
        names = [channel.name for channel in self.channels]
        if lead in ("first", "all"):
            chosen = self.ecg[: 1 if lead == "first" else None]
            if chosen and self.choice:
                warnings.warn(f"{self.path}: {self.choice}", SignalWarning, stacklevel=3)
        else:
            exact = [k for k, name in enumerate(names) if name == lead]
            chosen = exact or [k for k, name in enumerate(names) if name.lower() == lead.lower()][:1]
        if not chosen:
            raise InputError(f"{self.path}: {no_such_lead(lead, names)}")
        return chosen


def no_such_lead(lead: str, names: Sequence[str]) -> str:
    what = "no ECG channel; name one to use it anyway" if lead in ("first", "all") else f"no lead {lead!r}"
    return f"{what}. Its channels are {', '.join(names)}"
