"""Define the colours, layout and beat markers that all figures share."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import matplotlib as mpl
from cycler import cycler
from matplotlib.figure import Figure

from gpuqrs._util.rows import FetchRows

INK_COLOUR = "#1f2933"  # for the ECG and other main lines
MUTED_COLOUR = "#7b8794"  # for axes and reference beats
DETECTED_COLOUR = "#0072b2"
FALSE_COLOUR = "#d55e00"
MISSED_COLOUR = "#b0379b"
PALETTE = ["#0072b2", "#d55e00", "#009e73", "#b0379b", "#e69f00", "#56b4e9", "#52606d", "#8c6d31", "#7a5fd0", "#000000"]
_RC_PARAMS: Any = {
    "text.parse_math": False,  # Names are plain text, even if they hold dollar signs.
    "svg.hashsalt": "gpuqrs",
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED_COLOUR,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":"]) * cycler(color=PALETTE),
    "grid.color": "#e4e7eb",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
}


@contextlib.contextmanager
def figure_style() -> Iterator[None]:
    """Apply the shared Matplotlib settings within a `with` block, and silence warnings about missing glyphs."""
    with mpl.rc_context(_RC_PARAMS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def make_panels(
    count: int, max_columns: int, row_height_inches: float, **subplot_options: Any
) -> tuple[Figure, list[Any]]:
    """Create a figure with `count` panels in a grid, and return it with the panels in reading order."""
    columns = min(max_columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(10 if count > 1 else 7, rows * row_height_inches + 0.4), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **subplot_options).ravel().tolist()
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def add_legend_below(figure: Figure) -> None:
    """Add a legend under a figure, with one entry for each distinct label in any of its panels."""
    entries = {
        label: line for axes in figure.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    longest = max(map(len, entries), default=1)
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=max(min(6, 100 // (longest + 6)), 1))


class LineStyles:
    """Give each name the same colour and line style in every figure.

    It takes the names, or a function that runs SQL, in which case the names are all of that result folder's detectors.
    """

    def __init__(self, names: FetchRows | Iterable[str]) -> None:
        if callable(names):
            names = (row["detector"] for row in names("SELECT detector FROM signals UNION SELECT detector FROM stress"))
        self.names = sorted(names)

    def __call__(self, name: str) -> dict[str, str]:
        """Return the colour, line style and label of a name, as keyword arguments for Matplotlib's `plot`."""
        cycle, colour_index = divmod(self.names.index(name), len(PALETTE))
        return {"color": PALETTE[colour_index], "linestyle": ("-", "--", ":")[cycle % 3], "label": shorten(name)}


def shorten(name: str, max_length: int = 44) -> str:
    """Make a name fit in a figure: replace unprintable characters, and cut a long name short with an ellipsis."""
    name = "".join(character if character.isprintable() else "?" for character in name)
    return name if len(name) <= max_length else name[: max_length - 1] + "…"


def mark_beats(panel: Any, reference_s: Any, detected_s: Any, false_s: Any, missed_s: Any) -> None:
    """Mark the times of reference beats along a panel's top and of detections along its bottom; highlight errors."""
    transform = panel.get_xaxis_transform()  # x is in seconds, and y runs from 0 to 1 up the panel
    for times_s, height, marker, colour, label in (
        (reference_s, 0.96, "v", MUTED_COLOUR, "reference"),
        (detected_s, 0.04, "^", DETECTED_COLOUR, "detected"),
        (false_s, 0.04, "X", FALSE_COLOUR, "false"),
        (missed_s, 0.96, "D", MISSED_COLOUR, "missed"),
    ):
        if len(times_s):
            heights = [height] * len(times_s)
            panel.plot(times_s, heights, marker, color=colour, ms=6, ls="", label=label, transform=transform)
    for times_s, colour in ((false_s, FALSE_COLOUR), (missed_s, MISSED_COLOUR)):
        for time_s in times_s:
            panel.axvline(time_s, color=colour, alpha=0.25, lw=3, zorder=0)
    panel.margins(y=0.16)
