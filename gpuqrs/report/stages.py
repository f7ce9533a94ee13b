"""A stretch of a record with each stage of a detector."""

import numpy as np

from gpuqrs._files import output, suffix_of
from gpuqrs._paths import as_text
from gpuqrs.backends import get_backend
from gpuqrs.detectors.ramanujan import Ramanujan
from gpuqrs.engine import scanning
from gpuqrs.errors import check_range
from gpuqrs.jobs import single
from gpuqrs.jobs.variants import Variant
from gpuqrs.readers.record import Record
from gpuqrs.report import style
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.scoring.matching import UNMATCHED, match
from gpuqrs.scoring.protocols import protocol_of
from gpuqrs.species import HUMAN

_LONGEST = 600.0  # seconds
_CONTEXT = 10.0  # on either side, so that the stages look as they do in the whole record


def plot_stages(record: Record, lead: str, variant: Variant, start: float, seconds: float, out: str) -> None:
    backend, index = get_backend("cpu"), record.choose(lead)[0]
    channel, (beats, fs, _) = record.channels[index], single.detect(record, lead, variant, backend)
    check_range("--start", start, 0, (channel.length - 1) / fs)
    stop = min(start + check_range("--seconds", seconds, 0.1, _LONGEST), channel.length / fs)
    origin = max(start // _CONTEXT - 1, 0) * _CONTEXT
    piece = record.physical([index])[0][round(origin * fs) : round((stop + _CONTEXT) * fs)]
    traces = scanning.stages(piece, fs, variant.chain, backend) if variant.chain else {}
    protocol = protocol_of("whole", species=variant.chain.detector.species if variant.chain else HUMAN)
    has_plane = isinstance(variant.method, Ramanujan)

    def window(count: int, rate: float) -> tuple[np.ndarray, np.ndarray]:
        time = origin + np.arange(count) / rate
        return time[(time >= start) & (time <= stop)], (time >= start) & (time <= stop)

    def times(samples: np.ndarray) -> np.ndarray:
        return samples[(samples >= start * fs) & (samples <= stop * fs)] / fs

    with style.styled():
        figure, axes = style.panels(1 + len(traces) + has_plane, 1, 1.45, sharex=True)
        title = (
            f"{style.short(as_text(record.path.stem))}, lead {style.short(channel.name)}: {style.short(variant.label)}"
        )
        for panel, (name, (values, rate)) in zip(axes, {title: (piece, fs), **traces}.items(), strict=False):
            time, inside = window(values.size, rate)
            panel.plot(time, values[inside], color=style.INK if name == title else style.TRUE, lw=0.9)
            panel.set(title=name, xlim=(start, stop))
        axes[0].set_ylabel(channel.unit)
        reference, false, missed = np.empty(0), np.zeros(beats.sample.size, bool), np.empty(0)
        if record.annotations:
            pairs = match(record.annotations, Annotations.of_beats(beats.sample, fs), channel.length, protocol)
            reference, missed = (
                pairs.reference.sample[pairs.of_reference >= 0],
                pairs.reference.sample[pairs.of_reference == UNMATCHED],
            )
            false = pairs.of_test == UNMATCHED
        style.mark_beats(axes[0], *map(times, (reference, beats.sample[~false], beats.sample[false], missed)))
        for sample, label in zip(beats.sample, beats.columns.get("label", ()), strict=False):
            if start <= sample / fs <= stop and chr(label) != "N":
                axes[0].text(
                    sample / fs, 0.02, f"  {chr(label)}", color=style.TRUE, transform=axes[0].get_xaxis_transform()
                )
        if isinstance(variant.method, Ramanujan):
            rows = scanning.chain_row(piece, fs, scanning.Chain(variant.method, variant.denoiser), backend)
            rate, periods, plane = variant.method.plane(rows)
            time, inside = window(plane.shape[1], rate)
            axes[-1].pcolormesh(time, 1000 * periods, np.sqrt(plane[:, inside].clip(0)), cmap="magma", rasterized=True)
            axes[-1].set(title="time-period plane (amplitude)", ylabel="period, ms")
        axes[-1].set_xlabel("time, s")
        style.legend_below(figure)
        with output(out) as partial:
            figure.savefig(partial, format=suffix_of(out)[1:], dpi=130)
