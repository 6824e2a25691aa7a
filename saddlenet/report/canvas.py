"""What all figures share: the style, user's text kept as text, and the file formats."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

COLUMN = (3.5, 2.6)
"""Inches: one column of a two-column paper."""
# Okabe and Ito's colours, which stay apart for colour-blind readers, without the yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#555555"
_DASHES = ("-", "--", "-.", ":")
_LONGEST_LABEL = 28
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

_STYLE = {
    "font.size": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.2,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.fonttype": "none",  # so that a browser finds glyphs that the bundled font lacks
    "svg.hashsalt": "saddlenet",
}
_NO_DATE: dict[str, dict[str, Any]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
FORMATS = tuple(_NO_DATE)


@dataclass(frozen=True)
class Plate:
    name: str
    """Of its file."""
    caption: str
    figure: Figure


@contextmanager
def paper_style() -> Iterator[None]:
    """Draw and render inside this, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        yield


def one_column(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=COLUMN)
    return figure, figure.add_subplot(xlabel=x_label, ylabel=y_label)


def in_decades(axis: Axis) -> None:
    """Tick a log axis at powers of ten only, in plain text: minor ticks and mathtext would double the time to draw."""
    low, high = axis.get_view_interval()
    if high < 100 * low:
        return
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: "10" + str(round(math.log10(value))).translate(_RAISED))


def look(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": _DASHES[number // len(COLOURS) % len(_DASHES)]}


def literal(text: str, longest: int = _LONGEST_LABEL) -> str:
    """A name as a label: short, printable, and never read as mathtext."""
    text = "".join(character if character.isprintable() else "?" for character in text)
    if len(text) > longest:
        text = text[: longest // 2] + "…" + text[-(longest // 2 - 1) :]
    return text.replace("$", r"\$")


def legend_below(figure: Figure, entries: Sequence[tuple[Artist, str]], longest: int = _LONGEST_LABEL) -> None:
    """The figure grows by the legend's height, so that the plot keeps its size."""
    if not entries:
        return
    labels = [literal(label, longest) for _, label in entries]
    width, height = figure.get_size_inches()
    columns = max(1, min(len(labels), int(width / (0.45 + 0.06 * max(map(len, labels))))))
    # The labels go in afterwards, since matplotlib drops those that begin with an underscore.
    legend = figure.legend(
        [handle for handle, _ in entries],
        ["."] * len(labels),
        loc="outside lower center",
        ncols=columns,
        columnspacing=1,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    figure.set_size_inches(width, height + 0.145 * -(-len(labels) // columns))


def rendered(figure: Figure, kind: str) -> bytes:
    # Laying out is most of the work. Once serves every format, and left to `savefig` it costs an extra drawing.
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
        with matplotlib.rc_context({"figure.constrained_layout.use": False}):
            figure.set_layout_engine(None)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, metadata=_NO_DATE[kind])
    return buffer.getvalue()
