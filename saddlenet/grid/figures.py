"""Plots a grid's voltages against their limits, and its dispatch and prices over time."""

from collections.abc import Iterator

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from saddlenet.agents.convex.arrays import Array
from saddlenet.grid.listings import PRICE_UNIT
from saddlenet.grid.summary import GridSummary, Period
from saddlenet.report.canvas import COLOURS, GREY, Plate, legend_below, literal, look, one_column

_MOST_NAMED_BUSES = 30
_MOST_AS_VECTORS = 1000
_MOST_CURVES = 7
_AT_LIMIT = 1e-4  # p.u.


def voltages(period: Period) -> Iterator[Plate]:
    """Yield the figure of the bus voltages and their limits, or nothing if the period has no voltages."""
    levels, buses = period.at_buses("voltages"), period.grid.buses
    if not np.isfinite(levels).any():
        return
    count = len(buses)
    named, many = count <= _MOST_NAMED_BUSES, count > _MOST_AS_VECTORS
    limits = np.array([(bus.vmin, bus.vmax) for bus in buses])
    order = np.arange(count) if named else np.lexsort((levels, limits[:, 1], limits[:, 0]))
    levels, (low, high), positions = levels[order], limits[order].T, np.arange(count)
    figure, axes = one_column("bus" if named else "buses, in order of limits and voltage", "voltage (p.u.)")
    for limit in (low, high):
        edge = axes.stairs(limit, np.arange(count + 1) - 0.5, baseline=None, color=GREY, linestyle="--", linewidth=0.8)
    entries: list[tuple[Artist, str]] = [(edge, "limits")]
    room = np.minimum(levels - low, high - levels)
    kinds = {"within": room > _AT_LIMIT, "at a limit": np.abs(room) <= _AT_LIMIT, "beyond": room < -_AT_LIMIT}
    for (name, chosen), colour in zip(kinds.items(), (COLOURS[0], COLOURS[1], "black"), strict=True):
        if chosen.any():
            dots = axes.scatter(
                positions[chosen], levels[chosen], 16 if named else 4, colour, rasterized=many, zorder=3
            )
            entries.append((dots, name))
    if named:
        names = [literal(bus.name, 10) for bus in buses]
        upright = sum(map(len, names)) <= 24
        axes.set_xticks(positions, names, rotation=0 if upright else 90, fontsize=8 if upright else 6)
    axes.use_sticky_edges = False
    legend_below(figure, entries)
    caption = f"Voltages and their limits: {kinds['at a limit'].sum():,} of {count:,} buses at a limit"
    yield Plate("voltages", caption + f", {kinds['beyond'].sum():,} beyond" * int(kinds["beyond"].any()) + ".", figure)


def over_time(summary: GridSummary) -> Iterator[Plate]:
    """Yield the figures of dispatch and prices by period, or nothing if there is one period or no price."""
    if len(summary.periods) > 1 and np.isfinite(summary.shown.prices).any():
        yield _dispatch(summary)
        yield _prices(summary)


def _edges(summary: GridSummary) -> Array:
    return np.arange(len(summary.periods) + 1) + 0.5


def _mark_shown(axes: Axes, summary: GridSummary) -> tuple[Artist, str]:
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlim(0.5, len(summary.periods) + 0.5)
    return axes.axvline(summary.shown.number, color="black", linestyle=":", linewidth=0.8), "period drawn"


def _dispatch(summary: GridSummary) -> Plate:
    outputs = np.nan_to_num([period.at_generators("dispatch") for period in summary.periods]).T
    order, units = np.argsort(-np.abs(outputs).sum(axis=1), kind="stable"), summary.shown.grid.generators
    largest, rest = order[: _MOST_CURVES - 1], order[_MOST_CURVES - 1 :]
    layers = [(units[k].name, outputs[k : k + 1], colour) for k, colour in zip(largest, COLOURS, strict=False)]
    layers += [(f"{len(rest):,} more", outputs[rest], "#bbbbbb")] * bool(rest.size)
    figure, axes = one_column("period", "dispatch (MW)")
    entries: list[tuple[Artist, str]] = []
    stacks = np.zeros((2, len(summary.periods)))  # what draws power is stacked below zero
    for name, values, colour in layers:
        parts = np.array([np.maximum(values, 0).sum(axis=0), np.minimum(values, 0).sum(axis=0)])
        for base, part in zip(stacks, parts, strict=True):
            layer = axes.stairs(base + part, _edges(summary), baseline=base, fill=True, color=colour, linewidth=0)
        stacks = stacks + parts
        entries.append((layer, name))
    load = [period.load.sum() for period in summary.periods]
    entries.append((axes.stairs(load, _edges(summary), baseline=None, color="black", linewidth=1), "load"))
    legend_below(figure, [*entries, _mark_shown(axes, summary)])
    return Plate("dispatch", "Dispatch in each period, the largest generators first.", figure)


def _prices(summary: GridSummary) -> Plate:
    prices, edges = np.array([period.prices for period in summary.periods]), _edges(summary)
    figure, axes = one_column("period", literal(f"price ({PRICE_UNIT})"))
    low, high = np.fmin.reduce(prices, axis=1), np.fmax.reduce(prices, axis=1)
    entries: list[tuple[Artist, str]] = [
        (axes.stairs(high, edges, baseline=low, fill=True, color="#dddddd"), "range of all buses")
    ]
    means, names = (
        np.array([[a.price for a in period.balances] for period in summary.periods]),
        summary.shown.area_names,
    )
    for k, name in enumerate(names):
        if len(names) <= _MOST_CURVES:
            entries.append((axes.stairs(means[:, k], edges, baseline=None, linewidth=1.2, **look(k)), name))
        else:
            entries[1:] = [(axes.stairs(means[:, k], edges, baseline=None, linewidth=0.5, color=COLOURS[0]), "areas")]
    axes.use_sticky_edges = False
    legend_below(figure, [*entries, _mark_shown(axes, summary)])
    return Plate("prices", "Prices in each period: the mean of each area, weighted by load.", figure)
