"""A stretch of a record with each stage of a detector."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gpuqrs._util.files import output, suffix_of
from gpuqrs._util.paths import as_text
from gpuqrs._util.signals import Signal
from gpuqrs.backends import get_backend
from gpuqrs.config.variants import Variant
from gpuqrs.detectors.ramanujan import Ramanujan
from gpuqrs.engine import scanning
from gpuqrs.engine.lists import Beats
from gpuqrs.engine.signals import OnHost
from gpuqrs.errors import check_range
from gpuqrs.ingestion.leads import EcgRecord
from gpuqrs.jobs import single
from gpuqrs.readers.record import Channel
from gpuqrs.report import style
from gpuqrs.scoring.annotations import SYMBOLS, Annotations
from gpuqrs.scoring.matching import UNMATCHED, match
from gpuqrs.scoring.protocols import protocol_of
from gpuqrs.species import HUMAN

_LONGEST = 600.0  # seconds
_CONTEXT = 10.0  # on either side, so that the stages look as they do in the whole record
_MOST_LABELS = 80


class _Stretch(NamedTuple):
    """What is drawn, in seconds. The stages are worked out from `origin` on."""

    origin: float
    start: float
    stop: float

    def holds(self, times: np.ndarray) -> np.ndarray:
        return (times >= self.start) & (times <= self.stop)

    def cut(self, values: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
        """A stage's times and values."""
        time = self.origin + np.arange(values.shape[-1]) / rate
        return time[self.holds(time)], values[..., self.holds(time)]


def _write_types(panel: Any, times: np.ndarray, symbols: Iterable[str], height: float, colour: str) -> None:
    for time, symbol in zip(times, symbols, strict=True):
        if times.size <= _MOST_LABELS or symbol != "N":
            panel.text(time, height, f"  {symbol}", color=colour, va="center", transform=panel.get_xaxis_transform())


def _draw_beats(panel: Any, record: EcgRecord, channel: Channel, beats: Beats, species: str, stretch: _Stretch) -> None:
    found, is_false = beats.sample / channel.fs, np.zeros(beats.sample.size, bool)
    matched = missed = np.empty(0)
    if record.annotations:
        test, protocol = Annotations.of_beats(beats.sample, channel.fs), protocol_of("whole", species=species)
        pairs = match(record.annotations, test, channel.length, protocol)
        reference, is_false = pairs.reference.sample / channel.fs, pairs.of_test == UNMATCHED
        matched, missed = reference[pairs.of_reference >= 0], reference[pairs.of_reference == UNMATCHED]
        shown = stretch.holds(reference) & (pairs.of_reference >= UNMATCHED)
        _write_types(
            panel, reference[shown], (SYMBOLS[code] for code in pairs.reference.code[shown]), 0.95, style.MUTED
        )
    style.mark_beats(panel, *(own[stretch.holds(own)] for own in (matched, found[~is_false], found[is_false], missed)))
    if "label" in beats.columns:
        shown = stretch.holds(found)
        _write_types(panel, found[shown], map(chr, beats.columns["label"][shown]), 0.06, style.TRUE)


def _draw_grounds(
    panel: Any, signal: Signal, fs: float, chain: scanning.Chain, beats: Beats, stretch: _Stretch
) -> None:
    """From the whole record, as the decisions are."""
    ((_, candidates),) = scanning.scan(OnHost([signal], fs), [chain], get_backend("cpu"))
    grounds, times = chain.detector.grounds(candidates), candidates.timeline.sample / fs
    shown, is_kept = stretch.holds(times), np.zeros(times.size, bool)
    found = beats.sample[stretch.holds(beats.sample / fs)] / fs
    is_kept[[np.abs(times - time).argmin() for time in found]] = True  # a mark may have moved to another lobe
    for own, colour, label in ((shown & is_kept, style.TRUE, "kept"), (shown & ~is_kept, style.MUTED, "rejected")):
        panel.vlines(times[own], 0, grounds.values[own], color=colour, lw=0.7)
        panel.plot(times[own], grounds.values[own], "o", color=colour, ms=4, label=label)
    thresholds = np.broadcast_to(grounds.thresholds, times.shape)
    panel.plot(times[shown], thresholds[shown], "--", color=style.FALSE, drawstyle="steps-mid", label="threshold")
    panel.set(title=grounds.title, ylim=(0, None))


def _draw_plane(panel: Any, piece: np.ndarray, fs: float, chain: scanning.Chain, stretch: _Stretch) -> None:
    assert isinstance(chain.detector, Ramanujan)
    rate, periods, plane = chain.detector.plane(scanning.chain_row(piece, fs, chain, get_backend("cpu")))
    time, shown = stretch.cut(plane, rate)
    panel.pcolormesh(time, 1000 * periods, np.sqrt(shown.clip(0)), cmap="magma", rasterized=True)
    panel.set(title="time-period plane (amplitude)", ylabel="period, ms")


def plot_stages(record: EcgRecord, lead: str, variant: Variant, start: float, seconds: float, out: str) -> None:
    backend, index, chain = get_backend("cpu"), record.choose(lead)[0], variant.chain
    channel, (beats, fs, _) = record.channels[index], single.detect(record, lead, variant, backend)
    check_range("--start", start, 0, (channel.length - 1) / fs)
    stop = min(start + check_range("--seconds", seconds, 0.1, _LONGEST), channel.length / fs)
    stretch, (signal,) = _Stretch(max(start // _CONTEXT - 1, 0) * _CONTEXT, start, stop), record.physical([index])
    piece = signal[round(stretch.origin * fs) : round((stop + _CONTEXT) * fs)]
    traces = scanning.stages(piece, fs, chain, backend) if chain else {}
    has_plane = isinstance(variant.method, Ramanujan)
    title = f"{style.short(as_text(record.path.stem))}, lead {style.short(channel.name)}: {style.short(variant.label)}"

    with style.styled():
        figure, axes = style.panels(1 + len(traces) + has_plane + bool(chain), 1, 1.45, sharex=True)
        for panel, (name, (values, rate)) in zip(axes, {title: (piece, fs), **traces}.items(), strict=False):
            panel.plot(*stretch.cut(values, rate), color=style.INK if name == title else style.TRUE, lw=0.9)
            panel.set(title=name, xlim=(start, stop))
        axes[0].set_ylabel(channel.unit)
        _draw_beats(axes[0], record, channel, beats, chain.detector.species if chain else HUMAN, stretch)
        if chain:
            _draw_grounds(axes[-1], signal, fs, chain, beats, stretch)
        if chain and has_plane:
            _draw_plane(axes[-2], piece, fs, chain, stretch)
        axes[-1].set_xlabel("time, s")
        style.legend_below(figure)
        with output(out) as partial:
            figure.savefig(partial, format=suffix_of(out)[1:], dpi=130)
