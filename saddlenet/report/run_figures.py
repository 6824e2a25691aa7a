"""The curves and the delay histogram of one run."""

from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from saddlenet.agents.convex.arrays import Array
from saddlenet.report.canvas import COLOURS, GREY, Plate, in_decades, legend_below, look, one_column
from saddlenet.report.faults import Fault, mark, step_axis
from saddlenet.results.costs import spent
from saddlenet.results.result import Result

AXES = {"steps": "steps", "seconds": "time", "messages": "messages"}
"""The costs that errors are drawn against, with their names in a file name."""
SMALLEST = 1e-16
"""Where an exact zero is drawn on a log scale."""
_MOST_NAMED = 10
_MOST_BARS = 60


def axis_label(cost: str, engine: str) -> str:
    labels = {"gradients": "gradient calls", "solves": "local solves", "samples": "rows of data read"}
    return (labels | {"seconds": "simulated time (s)" if engine == "sim" else "time (s)"}).get(cost, cost)


def entries_of(x: dict[str, Array]) -> dict[str, float]:
    return {name if len(v) == 1 else f"{name}[{k}]": float(v[k]) for name, v in x.items() for k in range(len(v))}


def convergence(result: Result, faults: Sequence[Fault]) -> list[Plate]:
    return [_errors(result, faults, cost) for cost in AXES] if result.trace else []


def curves(result: Result, faults: Sequence[Fault], signs: set[float]) -> Iterator[Plate]:
    """`signs` are those of the coupling rows: agents hold an `at_least` row negated."""
    if not result.trace:
        return
    trace, reference = result.trace, result.reference or {}
    best = list(entries_of(reference["x"]).values()) if reference.get("unique") else []
    if trace["x"].size:  # a federation's broker sees none
        yield _series(result, faults, "decisions", trace["x"], list(entries_of(result.x)), best)
    if trace["multipliers"].size:
        best = list(reference.get("multipliers", {}).values())
        # The trace does not say which row an estimate belongs to, so they are drawn only if that makes no difference.
        estimates = trace["multiplier_estimates"] * min(signs) if len(signs) == 1 else None
        yield _series(result, faults, "multipliers", trace["multipliers"], list(result.multipliers), best, estimates)
    if trace["edge_multipliers"].size:
        yield _series(result, faults, "edge multipliers", trace["edge_multipliers"], [], [])


def _marker(result: Result) -> str:
    return "o" if len(result.trace["steps"]) == 1 else ""


def _errors(result: Result, faults: Sequence[Fault], cost: str) -> Plate:
    measures = ["residual"] if result.reference is None else ["error", "residual"]
    label, costs = (
        step_axis(result, faults) if cost == "steps" else (axis_label(cost, result.engine), spent(result, cost))
    )
    figure, axes = one_column(label, f"relative {measures[0]}")
    entries: list[tuple[Artist, str]] = []
    for measure in measures:
        style: dict[str, Any] = {"color": COLOURS[0]} if measure == measures[0] else {"color": "#999999", "lw": 0.8}
        values = np.maximum(result.trace[measure], SMALLEST)
        (line,) = axes.plot(costs, values, marker=_marker(result), zorder=4 - len(entries), **style)
        entries.append((line, measure))
    if result.tolerance:
        entries.append((axes.axhline(result.tolerance, color=GREY, linestyle=":", linewidth=0.8), "tolerance"))
    axes.set_yscale("log")
    in_decades(axes.yaxis)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=cost != "seconds"))
    legend_below(figure, entries + mark(axes, faults, result, costs, cost == "steps"))
    what = "The largest optimality residual" if result.reference is None else "Error and the largest residual"
    return Plate(f"error-{AXES[cost]}", f"{what} against {AXES[cost]}.", figure)


def _series(
    result: Result,
    faults: Sequence[Fault],
    what: str,
    values: Array,
    names: Sequence[str],
    best: Sequence[float],
    faint: Array | None = None,
) -> Plate:
    label, steps = step_axis(result, faults)
    figure, axes = one_column(label, what)
    count = values.shape[1]
    named, caption = 0 < len(names) <= _MOST_NAMED, what.capitalize()
    caption += f": the first {count} of {len(names):,}." if len(names) > count else "."
    entries: list[tuple[Artist, str]] = []
    for k in range(count):
        style = look(k) if count <= _MOST_NAMED else {"color": matplotlib.colormaps["viridis"](0.9 * k / count)}
        (line,) = axes.plot(steps, values[:, k], marker=_marker(result), lw=1.2 if named else 0.7, zorder=3, **style)
        if named:
            entries.append((line, names[k]))
        if named and k < len(best):
            axes.axhline(best[k], color=style["color"], linestyle=":", linewidth=0.8)
    if named and best:
        entries.append(
            (
                Line2D([], [], color=GREY, linestyle=":", linewidth=0.8),
                "last optimum" if result.solutions else "optimum",
            )
        )
    if named and faint is not None and faint.size:
        entries.append((axes.plot(steps, faint, color="#aaaaaa", linewidth=0.5)[0], "agents' estimates"))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    later = np.append(values[steps >= steps[-1] / 50], best[:count])
    if (
        not result.solutions
        and np.isfinite(later).all()
        and 0 < (span := np.ptp(later)) < np.ptp(values) / 3
        and np.ptp(values[-1]) > span / 10
    ):
        axes.set_ylim(later.min() - span / 4, later.max() + span / 4)
        caption += " The first steps go off the scale."
    legend_below(figure, entries + mark(axes, faults, result, steps, True))
    return Plate(what.replace(" ", "-"), caption, figure)


def delays(result: Result) -> Iterator[Plate]:
    network = result.network
    for unit, pairs in network["delays"].items():
        bound = network["delay_bound"] if unit == network["delay_unit"] else 0
        assumed = result.parameters.get("delay_bound") if unit == "steps" else None
        if not pairs or not (bound or pairs[-1][0]):
            continue
        (lengths, counts), (figure, axes) = np.array(pairs, dtype=float).T, one_column(f"delay ({unit})", "messages")
        if unit == "steps" and lengths[-1] < _MOST_BARS:
            axes.bar(lengths, counts, color=COLOURS[0])
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        else:
            axes.hist(lengths, min(_MOST_BARS, max(10, len(lengths))), weights=counts, color=COLOURS[0])
        entries = []
        if bound:
            entries.append((axes.axvline(bound, color=COLOURS[1], linestyle="--"), "the network's bound"))
        if isinstance(assumed, int | float) and assumed != bound:
            entries.append((axes.axvline(assumed, color=COLOURS[2], linestyle=":"), "the algorithm's bound"))
        legend_below(figure, entries)
        beyond = int(counts[lengths > bound].sum())
        caption = f"Observed delays: the longest is {lengths[-1]:g} {unit}"
        caption += f", and {beyond:,} are beyond the bound of {bound:g}." if bound and beyond else "."
        yield Plate("delays" if unit == network["delay_unit"] else f"delays-{unit}", caption, figure)
