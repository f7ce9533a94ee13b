"""Plot a stretch of a record with each stage of a detector, for `gpuqrs plot`."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gpuqrs._util.files import atomic_output, lowercase_suffix
from gpuqrs._util.paths import path_to_text
from gpuqrs._util.signals import Signal
from gpuqrs.backends import get_backend
from gpuqrs.config.variants import Variant
from gpuqrs.detectors.ramanujan import Ramanujan
from gpuqrs.engine import scanning
from gpuqrs.engine.candidates import Beats
from gpuqrs.engine.signals import HostSignals
from gpuqrs.errors import check_range
from gpuqrs.ingestion.leads import EcgRecord
from gpuqrs.jobs import single_record
from gpuqrs.readers.record import Channel
from gpuqrs.report import style
from gpuqrs.scoring.annotations import SYMBOLS, Annotations
from gpuqrs.scoring.matching import UNMATCHED, match
from gpuqrs.scoring.protocols import get_protocol
from gpuqrs.species import HUMAN

_MAX_DURATION_S = 600.0
_MARGIN_S = 10.0  # filtered on either side of the plot, so that the stages look as they do in the whole record
_MAX_NORMAL_LABELS = 80  # with more beats than this in the plot, only the abnormal ones are labelled


class _PlotWindow(NamedTuple):
    """Hold the times at which the plot starts and stops, and the earlier one from which the stages are computed."""

    origin_s: float
    start_s: float
    stop_s: float

    def contains(self, times_s: np.ndarray) -> np.ndarray:
        """Return whether each time lies within the plot."""
        return (times_s >= self.start_s) & (times_s <= self.stop_s)

    def crop(self, values: np.ndarray, fs: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the times and values within the plot of a stage whose last axis is time and starts at the origin."""
        times_s = self.origin_s + np.arange(values.shape[-1]) / fs
        return times_s[self.contains(times_s)], values[..., self.contains(times_s)]


def _draw_beat_labels(panel: Any, times_s: np.ndarray, symbols: Iterable[str], height: float, colour: str) -> None:
    """Write each beat's symbol beside its time, at a height that runs from 0 to 1 up the panel."""
    for time_s, symbol in zip(times_s, symbols, strict=True):
        if times_s.size <= _MAX_NORMAL_LABELS or symbol != "N":
            panel.text(time_s, height, f"  {symbol}", color=colour, va="center", transform=panel.get_xaxis_transform())


def _draw_beats(
    panel: Any, record: EcgRecord, channel: Channel, beats: Beats, species: str, window: _PlotWindow
) -> None:
    """Mark the detections and their labels; if the record is annotated, also its reference beats and the errors."""
    detected_s, is_false = beats.sample / channel.fs, np.zeros(beats.sample.size, bool)
    matched_s = missed_s = np.empty(0)
    if record.annotations:
        test, protocol = Annotations.from_beats(beats.sample, channel.fs), get_protocol("whole", species=species)
        pairs = match(record.annotations, test, channel.length, protocol)
        reference_s, is_false = pairs.reference.sample / channel.fs, pairs.test_partners == UNMATCHED
        matched_s, missed_s = (
            reference_s[pairs.reference_partners >= 0],
            reference_s[pairs.reference_partners == UNMATCHED],
        )
        is_shown = window.contains(reference_s) & (pairs.reference_partners >= UNMATCHED)  # leaves out unscored beats
        symbols = (SYMBOLS[code] for code in pairs.reference.code[is_shown])
        _draw_beat_labels(panel, reference_s[is_shown], symbols, 0.95, style.MUTED_COLOUR)
    marks = (matched_s, detected_s[~is_false], detected_s[is_false], missed_s)
    style.mark_beats(panel, *(times_s[window.contains(times_s)] for times_s in marks))
    if "label" in beats.columns:
        is_shown = window.contains(detected_s)
        labels = map(chr, beats.columns["label"][is_shown])
        _draw_beat_labels(panel, detected_s[is_shown], labels, 0.06, style.DETECTED_COLOUR)


def _draw_candidate_scores(
    panel: Any, signal: Signal, fs: float, chain: scanning.Chain, beats: Beats, window: _PlotWindow
) -> None:
    """Plot the score of each kept and rejected candidate, and the threshold that it faced.

    They are computed from the whole record, as the detector's decisions are.
    """
    ((_, candidates),) = scanning.scan(HostSignals([signal], fs), [chain], get_backend("cpu"))
    decision, times_s = chain.detector.decision_scores(candidates), candidates.timeline.sample / fs
    is_shown, is_kept = window.contains(times_s), np.zeros(times_s.size, bool)
    detected_s = beats.sample[window.contains(beats.sample / fs)] / fs
    # A detection may have moved to another lobe of its complex, so it is matched to the nearest candidate.
    is_kept[[np.abs(times_s - time_s).argmin() for time_s in detected_s]] = True
    for mask, colour, label in (
        (is_shown & is_kept, style.DETECTED_COLOUR, "kept"),
        (is_shown & ~is_kept, style.MUTED_COLOUR, "rejected"),
    ):
        panel.vlines(times_s[mask], 0, decision.values[mask], color=colour, lw=0.7)
        panel.plot(times_s[mask], decision.values[mask], "o", color=colour, ms=4, label=label)
    thresholds = np.broadcast_to(decision.thresholds, times_s.shape)[is_shown]
    panel.plot(times_s[is_shown], thresholds, "--", color=style.FALSE_COLOUR, drawstyle="steps-mid", label="threshold")
    panel.set(title=decision.title, ylim=(0, None))


def _draw_time_period_plane(
    panel: Any, excerpt: np.ndarray, fs: float, chain: scanning.Chain, window: _PlotWindow
) -> None:
    """Plot the amplitude of each filter in a Ramanujan bank against time, as a heat map."""
    assert isinstance(chain.detector, Ramanujan)
    plane_fs, periods_s, plane = chain.detector.time_period_plane(
        scanning.single_row_batch_for_chain(excerpt, fs, chain, get_backend("cpu"))
    )
    times_s, energy = window.crop(plane, plane_fs)
    panel.pcolormesh(times_s, 1000 * periods_s, np.sqrt(energy.clip(0)), cmap="magma", rasterized=True)
    panel.set(title="time-period plane (amplitude)", ylabel="period, ms")


def plot_stages(record: EcgRecord, lead: str, variant: Variant, start_s: float, duration_s: float, out: str) -> None:
    """Save a figure of a stretch of one lead, with its beats and a panel for each stage of a detector.

    An external detector has no stages to show, so its figure has only the ECG. The suffix of `out` sets the format.
    """
    backend, lead_index, chain = get_backend("cpu"), record.choose_channels(lead)[0], variant.chain
    channel, (beats, fs, _) = record.channels[lead_index], single_record.detect_beats(record, lead, variant, backend)
    check_range("--start", start_s, 0, (channel.length - 1) / fs)
    stop_s = min(start_s + check_range("--seconds", duration_s, 0.1, _MAX_DURATION_S), channel.length / fs)
    window = _PlotWindow(max(start_s // _MARGIN_S - 1, 0) * _MARGIN_S, start_s, stop_s)
    (signal,) = record.physical([lead_index])
    excerpt = signal[round(window.origin_s * fs) : round((stop_s + _MARGIN_S) * fs)]
    traces = scanning.compute_stages(excerpt, fs, chain, backend) if chain else {}
    has_plane = isinstance(variant.method, Ramanujan)
    record_name = style.shorten(path_to_text(record.path.stem))
    title = f"{record_name}, lead {style.shorten(channel.name)}: {style.shorten(variant.label)}"

    with style.figure_style():
        figure, axes = style.make_panels(1 + len(traces) + has_plane + bool(chain), 1, 1.45, sharex=True)
        for panel, (name, (values, stage_fs)) in zip(axes, {title: (excerpt, fs), **traces}.items(), strict=False):
            colour = style.INK_COLOUR if name == title else style.DETECTED_COLOUR
            panel.plot(*window.crop(values, stage_fs), color=colour, lw=0.9)
            panel.set(title=name, xlim=(start_s, stop_s))
        axes[0].set_ylabel(channel.unit)
        _draw_beats(axes[0], record, channel, beats, chain.detector.species if chain else HUMAN, window)
        if chain:
            _draw_candidate_scores(axes[-1], signal, fs, chain, beats, window)
        if chain and has_plane:
            _draw_time_period_plane(axes[-2], excerpt, fs, chain, window)
        axes[-1].set_xlabel("time, s")
        style.add_legend_below(figure)
        with atomic_output(out) as temporary_path:
            figure.savefig(temporary_path, format=lowercase_suffix(out)[1:], dpi=130)
