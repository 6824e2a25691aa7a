"""Draws a map of a grid: its areas, the prices at its buses, its tie lines and its congested lines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.spatial import KDTree

from saddlenet.agents.convex.arrays import Array
from saddlenet.grid.layout import bus_places
from saddlenet.grid.listings import PRICE_UNIT, amount
from saddlenet.grid.summary import GridSummary, Period, Positions, ranked
from saddlenet.report.canvas import COLOURS, GREY, Plate, legend_below, literal

_WIDTH = 7.2  # This width, in inches, spans both columns of a paper.
_MOST_NAMED_BUSES = 60
_MOST_PRICED_BUSES = 15
_MOST_NAMED_AREAS = 40
_MOST_NAMED_LINES = 5
_MOST_ON_FULL_SCALE = 200
_MOST_AS_VECTORS = 1000
_PIXELS = 700
_RED = "#D7191C"
_TINTS = 1 - 0.17 * (1 - np.array([to_rgb(colour) for colour in (*COLOURS, "#7B3294", "#A6A600")]))


def grid_map(summary: GridSummary) -> Plate:
    """Return the map of the grid, with its caption, for the period that is shown."""
    period = summary.shown
    places, count = bus_places(period.ends, period.area_of), len(period.area_of)
    # An area's colour reaches this far beyond its buses and lines.
    reach = max(0.33, float(np.ptp(places, axis=0).max()) / 60)
    low, high = places.min(axis=0) - 1.8 * reach, places.max(axis=0) + 1.8 * reach
    width = _WIDTH if count > _MOST_PRICED_BUSES else 5.6
    scale = min((width - 0.9) / (high - low)[0], 5.6 / (high - low)[1])
    figure = Figure(figsize=(width, max(scale * (high - low)[1], 2.0) + 0.1))
    axes = figure.add_subplot(aspect="equal", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set_axis_off()
    _shade_areas(axes, period, places, reach)
    entries = [*_draw_lines(axes, period, places), *_draw_buses(axes, period, places)]
    _name_things(_Labels(axes, _obstacles(period, places), scale), period, places)
    legend_below(figure, entries)
    return Plate("grid", _caption(summary), figure)


def _caption(summary: GridSummary) -> str:
    period = summary.shown
    caption = f"The grid: {len(period.area_of):,} buses and {len(period.lines):,} lines, with each area shaded."
    if not np.isfinite(period.prices).any():
        caption += " The run gave no prices."
    elif len(summary.periods) > 1:
        caption += f" Period {period.number} of {len(summary.periods)}, which has the widest spread of prices."
    if len(period.area_of) <= _MOST_PRICED_BUSES and np.isfinite(period.prices).any():
        caption += " Prices are in brackets."
    if len(period.congested) > _MOST_NAMED_LINES:
        caption += (
            f" Of {len(period.congested):,} congested lines, the {_MOST_NAMED_LINES} with the highest shadow prices"
            " are named."
        )
    return caption + " Places follow the connections, and are not geographic."


def _shade_areas(axes: Axes, period: Period, places: Array, reach: float) -> None:
    """Shade the areas. Each pixel takes the tint of the nearest bus or line within an area, if one is in `reach`."""
    inner = period.ends[~period.is_tie]
    each = 23 if len(places) <= _MOST_AS_VECTORS else 2
    points = np.concatenate([places, _along(places, inner, each)])
    areas = np.concatenate([period.area_of, np.tile(period.area_of[inner[:, 0]], each)])
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    step = max(right - left, top - bottom) / _PIXELS
    pixels = np.stack(np.meshgrid(np.arange(left, right, step), np.arange(bottom, top, step)), axis=-1)
    nearest = KDTree(points).query(pixels, distance_upper_bound=reach)[1]
    owners = np.append(areas, -1)[nearest]
    image = np.vstack([_TINTS[_tints(owners, len(period.area_names))], np.ones(3)])[owners]
    axes.imshow(image, origin="lower", extent=(left, right, bottom, top), interpolation="none", zorder=0)


def _tints(owners: Positions, count: int) -> Positions:
    """Choose for each area the tint that it shares the least border with. Among equals, take the least used."""
    borders = np.zeros((count + 1, count + 1))
    for one, other in ((owners[1:], owners[:-1]), (owners[:, 1:], owners[:, :-1])):
        np.add.at(borders, (one[one != other], other[one != other]), 1)
    borders += borders.T + 1e-3
    tints = np.zeros(count, dtype=np.intp)
    for area in range(1, count):
        tints[area] = np.bincount(tints[:area], borders[area, :area], len(_TINTS)).argmin()
    return tints


def _draw_lines(axes: Axes, period: Period, places: Array) -> list[tuple[Artist, str]]:
    width = float(np.clip(7 / len(places) ** 0.5, 0.15, 1.2))
    congested = np.isin(np.arange(len(period.lines)), [line.line for line in period.congested])
    kinds: list[tuple[str, Any, str, float, Any, float]] = [
        ("line", ~period.is_tie, "#8c8c8c", width, "-", 1.0),
        ("tie line", period.is_tie, "#222222", max(width, 0.3), "--", 2.2),
        ("congested", congested, _RED, max(2.6 * width, 1.5), "-", 2.1),
    ]
    entries: list[tuple[Artist, str]] = []
    for name, chosen, colour, thickness, dashes, layer in kinds:
        if chosen.any():
            drawn = LineCollection(list(places[period.ends[chosen]]), colors=colour, linewidths=thickness)
            drawn.set(linestyle=dashes, zorder=layer, rasterized=chosen.sum() > _MOST_AS_VECTORS)
            axes.add_collection(drawn, autolim=False)
            entries.append((Line2D([], [], color=colour, linestyle=dashes, linewidth=max(thickness, 0.8)), name))
    return entries


def _draw_buses(axes: Axes, period: Period, places: Array) -> list[tuple[Artist, str]]:
    count, prices = len(places), period.prices
    few, priced = count <= _MOST_AS_VECTORS, np.isfinite(prices)
    generates = np.isin(np.arange(count), [unit.bus for unit in period.grid.generators])
    norm, beyond = _price_scale(period)
    entries: list[tuple[Artist, str]] = []
    for name, marker, chosen in (("bus", "o", ~generates), ("generator", "s", generates)):
        style: dict[str, Any] = {"s": np.clip(700 / count**0.62, 1.5, 130), "marker": marker, "zorder": 3 if few else 2}
        style |= {"edgecolors": "#222222", "linewidths": 0.4 * few, "rasterized": not few}
        (x, y), blank, coloured = places.T, chosen & ~priced, chosen & priced
        axes.scatter(x[blank], y[blank], color="white" if few else GREY, **style)
        dots = axes.scatter(x[coloured], y[coloured], c=prices[coloured], norm=norm, cmap="viridis", **style)
        if chosen.any():
            entries.append((Line2D([], [], color=GREY, marker=marker, linestyle="", markerfacecolor="white"), name))
    if priced.any():
        label = literal(f"price ({PRICE_UNIT})")
        axes.figure.colorbar(dots, ax=axes, label=label, extend=beyond, shrink=0.7, fraction=0.04, pad=0.01)
    return entries


def _price_scale(period: Period) -> tuple[Normalize, str]:
    """Return the colour scale of the prices, and which ends of the colour bar have prices beyond them.

    In a large grid the scale leaves out the extreme buses, so that a few do not take all the colours. It also has a
    minimum width, so that rounding errors do not take them where the prices are all equal.
    """
    known = period.prices[np.isfinite(period.prices)]
    if not known.size:
        return Normalize(0, 1), "neither"
    low, high = np.percentile(known, (0, 100) if known.size <= _MOST_ON_FULL_SCALE else (1, 99))
    room = max(100 * period.price_noise - (high - low), 0.0) / 2
    low, high = low - room, high + room
    below, above = known.min() < low - period.price_noise, known.max() > high + period.price_noise
    return Normalize(low, high), ("neither", "min", "max", "both")[int(below) + 2 * int(above)]


def _along(places: Array, ends: Positions, count: int) -> Array:
    """Return `count` evenly spaced points on each line: the first of every line, then the second, and so on."""
    shares = np.linspace(0, 1, count + 2)[1:-1, None, None]
    return np.asarray(shares * places[ends[:, 0]] + (1 - shares) * places[ends[:, 1]]).reshape(-1, 2)


def _obstacles(period: Period, places: Array) -> Array:
    """Return the points that a label should not cover. What matters more is given more points."""
    congested = period.ends[[line.line for line in period.congested]]
    lines = _along(places, period.ends, 15 if len(places) <= _MOST_NAMED_BUSES else 0)
    return np.concatenate([np.repeat(places, 8 if lines.size else 1, axis=0), lines, _along(places, congested, 40)])


class _Labels:
    """Puts each label where it covers no earlier one, and the fewest obstacles. Lengths are in points."""

    def __init__(self, axes: Axes, obstacles: Array, inches_per_unit: float) -> None:
        self._axes, self._scale = axes, 72 * inches_per_unit
        self._obstacles = obstacles * self._scale
        self._frame = np.array([axes.get_xlim(), axes.get_ylim()]).T * self._scale
        self._taken = np.zeros((0, 4))

    def add(self, text: str, place: Array, gaps: Sequence[float], size: float, colour: str, kind: str = "bus") -> None:
        """Add a label near `place`, trying each of the distances in `gaps`.

        If the first gap is 0, the label stays as near as it can, whatever obstacles it covers. A label of the kind
        "pointer" has a line to its place.
        """
        rows = text.split("\n")
        half = np.array([0.31 * size * max(map(len, rows)) + 1, 0.62 * size * len(rows) + 1])
        turns = np.pi / 2 - np.arange(12) * np.pi / 6
        ways = np.column_stack([np.cos(turns), np.sin(turns)])
        offsets = np.concatenate([ways * (gap + half) * (gap > 0) for gap in gaps])
        centres = place * self._scale + offsets
        clashes = (np.abs(centres[:, None] - self._taken[:, :2]) < half + self._taken[:, 2:]).all(axis=2).sum(axis=1)
        outside = ((centres - half < self._frame[0]) | (centres + half > self._frame[1])).any(axis=1)
        covered = (np.abs(centres[:, None] - self._obstacles) < half + 2).all(axis=2).sum(axis=1)
        best = np.lexsort((covered * (gaps[0] > 0), clashes + outside))[0]
        self._taken = np.vstack([self._taken, [*centres[best], *half]])
        self._axes.annotate(
            text,
            (place[0], place[1]),
            tuple(offsets[best]),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=size,
            fontweight="bold" if kind == "area" else "normal",
            color=colour,
            bbox=None if kind == "bus" else {"boxstyle": "round,pad=0.15", "fc": "white", "lw": 0, "alpha": 0.85},
            arrowprops={"arrowstyle": "-", "color": colour, "lw": 0.6, "shrinkB": 0} if kind == "pointer" else None,
            zorder=5,
        ).set_in_layout(False)


def _name_things(labels: _Labels, period: Period, places: Array) -> None:
    buses, prices, count = period.grid.buses, period.prices, len(places)
    if count <= _MOST_NAMED_BUSES:
        few = count <= _MOST_PRICED_BUSES
        for bus, place, price in zip(buses, places, prices, strict=True):
            text = literal(bus.name, 14) + literal(f" ({amount(price)})") * bool(few and np.isfinite(price))
            labels.add(text, place, [8 if few else 5], 7 if few else 6, "black")
    elif period.price_spread > period.price_noise:
        order = ranked(prices)
        for word, k in (("highest", order[-1]), ("lowest", order[0])):
            text = f"{word}: bus {literal(buses[k].name, 14)}\n" + literal(f"{amount(prices[k])} {PRICE_UNIT}")
            labels.add(text, places[k], [14, 28, 42], 6.5, "black", "pointer")
    for line in period.congested[:_MOST_NAMED_LINES]:
        middle = places[period.ends[line.line]].mean(axis=0)
        labels.add(literal(period.lines[line.line].name), middle, [12, 24, 36], 7, _RED, "pointer")
    for area, name in enumerate(period.area_names if len(period.area_names) <= _MOST_NAMED_AREAS else ()):
        own = places[period.area_of == area]
        # The middle of a bent area can lie in another area, so the label goes to its bus nearest to the middle.
        central = own[np.linalg.norm(own - np.median(own, axis=0), axis=1).argmin()]
        labels.add(literal(name, 20), central, [0, 2, 8] if count > _MOST_AS_VECTORS else [5, 12], 7.5, GREY, "area")
