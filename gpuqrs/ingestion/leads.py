"""Decide which of a record's channels are ECG: by their names or, failing that, by finding beats in them."""

import functools
import warnings
from collections.abc import Sequence

import numpy as np

from gpuqrs._util.signals import FUSED
from gpuqrs.backends import get_backend
from gpuqrs.config import defaults
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.engine import scanning, signal_checks
from gpuqrs.engine.signals import MAX_DETECTOR_RATE_HZ, MIN_DETECTOR_RATE_HZ, HostSignals
from gpuqrs.errors import InputError, SignalWarning
from gpuqrs.readers.lead_names import classify_channels_by_name
from gpuqrs.readers.record import Channel, Record
from gpuqrs.species import HUMAN

_EXCERPT_S = 600.0  # how much of a channel's start is examined
_BEAT_WINDOW_S = 20.0  # the window in which beats are counted
_MIN_CONFIDENCE = 0.9  # only beats above this are counted
_MIN_BEATS_PER_SECOND = 1 / 3
_MANY_LEADS = 8  # with this many channels that have beats, the other plausible ones may be ECG too
_MIN_SAMPLES = 16  # with fewer, a channel cannot be recognised as a counter


def _is_counter_or_digital(values: np.ndarray) -> bool:
    """Return whether a channel looks like a counter, a clock or a digital line, and so cannot be ECG.

    Such a channel changes by equal steps, only rises, or takes just two values.
    """
    finite = values[np.isfinite(values)]
    if finite.size < _MIN_SAMPLES:
        return False
    steps = np.diff(finite)
    nonzero_steps = steps[steps != 0]
    if nonzero_steps.size < 2:
        return bool(nonzero_steps.size)
    is_counter = (
        np.mean(np.isclose(nonzero_steps, np.median(nonzero_steps), rtol=0.01, atol=0)) > 0.85
        or (nonzero_steps > 0).all()
    )
    return bool(is_counter) or np.unique(finite[:100_000]).size <= 2


def _has_beats(values: np.ndarray, fs: float) -> bool:
    """Return whether any window of a signal holds enough confident beats for it to be ECG.

    This uses the default detector, which finds next to none in other signals. A signal that looks like a small
    animal's ECG counts too.
    """
    if not MIN_DETECTOR_RATE_HZ <= fs <= MAX_DETECTOR_RATE_HZ or values.size < fs:
        return False
    beats = scanning.detect(
        HostSignals([values], fs), scanning.Chain(DETECTORS[defaults.DETECTOR]), get_backend("cpu"), True
    )
    beat_times_s = beats.sample[beats.columns["confidence"] > _MIN_CONFIDENCE] / fs
    window_s = min(_BEAT_WINDOW_S, values.size / fs)
    beats_in_window = np.searchsorted(beat_times_s, beat_times_s + window_s) - np.arange(beat_times_s.size)
    max_beats_in_window = beats_in_window.max(initial=0)
    return bool(
        max_beats_in_window >= _MIN_BEATS_PER_SECOND * window_s
        or signal_checks.describe_species_mismatch(values, fs, HUMAN)
    )


def _read_excerpts(record: Record, channel_indices: list[int]) -> dict[int, np.ndarray]:
    """Read the first `_EXCERPT_S` seconds of these channels in physical units, and return them by channel index."""
    channels, parts = record.channels, {k: [np.empty(0)] for k in channel_indices}
    remaining_samples = {k: min(round(_EXCERPT_S * channels[k].fs), channels[k].length) for k in channel_indices}
    for piece in record.pieces():
        for k in channel_indices:
            parts[k].append(channels[k].physical(piece[k][: remaining_samples[k]]))
            remaining_samples[k] -= parts[k][-1].size
        if not any(remaining_samples.values()):
            break
    return {k: np.concatenate(channel_parts) for k, channel_parts in parts.items()}


def find_ecg_channels(record: Record) -> tuple[list[int], str]:
    """Return the indices of a record's ECG channels, and a note for the user if their content decided.

    Channels that are named as ECG are always taken, as is a record's only channel unless its name or unit rules it out.
    Those whose names leave it open are *plausible* unless they are counters or digital lines, and are taken if they
    have beats. All the plausible ones are taken if at least `_MANY_LEADS` and two thirds of them have beats, or if no
    channel would be taken otherwise.
    """
    (named, undecided), channels = classify_channels_by_name(record.channels), record.channels
    if not undecided or len(channels) == 1:
        return sorted(named + undecided), ""

    def format_names(indices: list[int]) -> str:
        """Join the names of the first twelve of these channels."""
        return ", ".join(channels[k].name for k in indices[:12]) + (", ..." if len(indices) > 12 else "")

    excerpts = _read_excerpts(record, undecided)
    plausible = [k for k in undecided if not _is_counter_or_digital(excerpts[k])]
    accepted = [k for k in plausible if _has_beats(excerpts[k], channels[k].fs)]
    if len(accepted) >= max(_MANY_LEADS, 2 * len(plausible) / 3):  # one poor lead among many is still a lead
        accepted = plausible
    rejected = [k for k in undecided if k not in accepted]
    if named:
        accepted_note = f"{format_names(accepted)} taken as ECG too" if accepted else ""
        rejected_note = f"{format_names(rejected)} left out as no ECG" if rejected else ""
        return named + accepted, f"by content, {', and '.join(filter(None, (accepted_note, rejected_note)))}"
    if accepted:
        rejected_note = f", and not {format_names(rejected)}" if rejected else ""
        return accepted, f"no channel is named as ECG; by content, took {format_names(accepted)}{rejected_note}"
    fallback_note = f"; took {format_names(plausible)}" if plausible else ""
    return plausible, f"no channel is named as ECG, and none looks like one{fallback_note}"


class EcgRecord(Record):
    """Extend a record with the choice of its ECG leads, which is made when it is first needed."""

    @classmethod
    def from_record(cls, record: Record) -> "EcgRecord":
        """Return a copy of `record` that can choose its leads."""
        return cls(**vars(record))

    @functools.cached_property
    def _ecg_channels_and_note(self) -> tuple[list[int], str]:
        """Choose the ECG channels once, and return their indices with the note on how they were chosen.

        With `is_all_ecg`, names and units alone decide: the channels named as ECG or, if there are none, all that may
        be ECG.
        """
        if self.is_all_ecg:
            named, undecided = classify_channels_by_name(self.channels)
            return named or undecided, ""
        return find_ecg_channels(self)

    @property
    def ecg_channels(self) -> list[int]:
        """Return the indices of the ECG channels, first lead first."""
        return self._ecg_channels_and_note[0]

    @property
    def lead_note(self) -> str:
        """Return how the ECG channels were chosen, for the user, or "" if their names decided."""
        return self._ecg_channels_and_note[1]

    @property
    def annotation_channel(self) -> Channel:
        """Return the channel in whose samples the reference labels are counted.

        That is the first ECG channel. If all the channels have one rate it does not matter which, and channel 0 is
        returned without choosing the leads.
        """
        rates_differ = len({channel.fs for channel in self.channels}) > 1
        return self.channels[self.ecg_channels[0] if rates_differ and self.ecg_channels else 0]

    def choose_channels(self, lead: str = "first") -> list[int]:
        """Return the indices of the channels that `lead` stands for: "first", "all" or a channel's name.

        A name is matched exactly if possible, and otherwise in any case. Raises `InputError` if no channel matches,
        and gives a `SignalWarning` if the ECG channels were chosen by their content.
        """
        names = [channel.name for channel in self.channels]
        if lead in ("first", "all"):
            chosen = self.ecg_channels[: 1 if lead == "first" else None]
            if chosen and self.lead_note:
                warnings.warn(f"{self.path}: {self.lead_note}", SignalWarning, stacklevel=3)
        else:
            exact_matches = [k for k, name in enumerate(names) if name == lead]
            chosen = exact_matches or [k for k, name in enumerate(names) if name.lower() == lead.lower()][:1]
        if not chosen:
            raise InputError(f"{self.path}: {missing_lead_message(lead, names)}")
        return chosen


def is_lead_needed(leads: Sequence[str] | None, name: str, ecg_rank: int) -> bool:
    """Return whether a job on `leads` reads a channel, given its name and its rank among the ECG leads, or -1.

    Each of `leads` is "first", "all", "fused" or a channel's name in any case. None stands for every channel.
    """
    if leads is None:
        return True
    for lead in leads:
        if lead in ("all", FUSED):
            is_match = ecg_rank >= 0
        else:
            is_match = ecg_rank == 0 if lead == "first" else lead.lower() == name.lower()
        if is_match:
            return True
    return False


def missing_lead_message(lead: str, channel_names: Sequence[str]) -> str:
    """Return the error message for a lead that a record lacks, which lists the channels that it has."""
    problem = "no ECG channel; name one to use it anyway" if lead in ("first", "all") else f"no lead {lead!r}"
    return f"{problem}. Its channels are {', '.join(channel_names)}"
