"""The look that all figures share."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import matplotlib as mpl
from cycler import cycler
from matplotlib.figure import Figure

from gpuqrs._util.rows import Fetch

INK, MUTED, TRUE, FALSE, MISSED = "#1f2933", "#7b8794", "#0072b2", "#d55e00", "#b0379b"
PALETTE = ["#0072b2", "#d55e00", "#009e73", "#b0379b", "#e69f00", "#56b4e9", "#52606d", "#8c6d31", "#7a5fd0", "#000000"]
_STYLE: Any = {
    "text.parse_math": False,  # names are text, dollar signs and all
    "svg.hashsalt": "gpuqrs",
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":"]) * cycler(color=PALETTE),
    "grid.color": "#e4e7eb",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(count: int, columns: int, height: float, **shared: Any) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(10 if count > 1 else 7, rows * height + 0.4), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel().tolist()
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def legend_below(figure: Figure) -> None:
    """One entry for each label in any panel."""
    entries = {
        label: line for axes in figure.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    widest = max(map(len, entries), default=1)
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=max(min(6, 100 // (widest + 6)), 1))


class Looks:
    """One colour and line style for each detector of a folder, or each of some names, in every figure."""

    def __init__(self, names: Fetch | Iterable[str]) -> None:
        if callable(names):
            names = (row["detector"] for row in names("SELECT detector FROM signals UNION SELECT detector FROM stress"))
        self.names = sorted(names)

    def __call__(self, name: str) -> dict[str, str]:
        turn, place = divmod(self.names.index(name), len(PALETTE))
        return {"color": PALETTE[place], "linestyle": ("-", "--", ":")[turn % 3], "label": short(name)}


def short(name: str, length: int = 44) -> str:
    name = "".join(c if c.isprintable() else "?" for c in name)
    return name if len(name) <= length else name[: length - 1] + "…"


def mark_beats(axes: Any, reference: Any, found: Any, false: Any, missed: Any) -> None:
    """Reference beats along the top and detections along the bottom, at these times."""
    across = axes.get_xaxis_transform()
    for times, height, marker, colour, label in (
        (reference, 0.96, "v", MUTED, "reference"),
        (found, 0.04, "^", TRUE, "detected"),
        (false, 0.04, "X", FALSE, "false"),
        (missed, 0.96, "D", MISSED, "missed"),
    ):
        if len(times):
            axes.plot(times, [height] * len(times), marker, color=colour, ms=6, ls="", label=label, transform=across)
    for times, colour in ((false, FALSE), (missed, MISSED)):
        for time in times:
            axes.axvline(time, color=colour, alpha=0.25, lw=3, zorder=0)
    axes.margins(y=0.16)
