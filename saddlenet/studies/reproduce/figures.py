"""The two kinds of figure that the papers have."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist

from saddlenet.agents.convex.arrays import Array
from saddlenet.report.canvas import COLOURS, GREY, Plate, in_decades, legend_below, look, one_column

# With more curves than this, the lines are drawn thinner and the legend does not name them.
_MOST_NAMED = 10
# Smaller errors are drawn at this value, since they show only rounding.
_SMALLEST = 1e-13


def trajectories(
    name: str,
    caption: str,
    label: str,
    steps: Array,
    series: Array,
    names: Sequence[str] = (),
    limits: Sequence[float] = (),
) -> Plate:
    """Plot each column of `series` against the steps, with the true `limits` as dotted lines.

    A curve named `centralized` is dashed black.
    """
    figure, axes = one_column("step", label)
    entries: list[tuple[Artist, str]] = []
    for k, column in enumerate(series.T):
        style = look(k) if names else {"color": COLOURS[k % len(COLOURS)]}
        if names and names[k] == "centralized":
            style = {"color": "black", "linestyle": "--"}
        (line,) = axes.plot(steps[1:], column[1:], linewidth=1 if len(series.T) <= _MOST_NAMED else 0.5, **style)
        entries += [(line, names[k])] if 0 < len(names) <= _MOST_NAMED else []
    dotted = [axes.axhline(limit, color=GREY, linestyle=":", linewidth=0.8) for limit in limits]
    axes.set_xscale("log")
    in_decades(axes.xaxis)
    legend_below(figure, entries + [(line, "true optimum") for line in dotted[:1]])
    return Plate(name, caption, figure)


def errors(name: str, caption: str, label: str, steps: Array, curves: Mapping[str, Array]) -> Plate:
    """Plot error curves against the steps, on log scales. A curve whose name begins with `bound` is dashed black."""
    figure, axes = one_column("step", label)
    entries: list[tuple[Artist, str]] = []
    for k, (title, curve) in enumerate(curves.items()):
        style = {"color": "black", "linestyle": "--"} if title.startswith("bound") else look(k)
        entries.append((axes.loglog(steps[steps > 0], np.maximum(curve[steps > 0], _SMALLEST), **style)[0], title))
    in_decades(axes.xaxis)
    in_decades(axes.yaxis)
    legend_below(figure, entries if len(entries) > 1 else [])
    return Plate(name, caption, figure)
