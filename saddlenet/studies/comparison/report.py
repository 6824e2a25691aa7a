"""The page of a comparison: its table, the error curves overlaid, and each cost against a varied number."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from saddlenet.agents.convex.arrays import Array
from saddlenet.broker.links.traffic import WORK
from saddlenet.report.canvas import COLUMN, GREY, Plate, in_decades, legend_below, literal, look, one_column
from saddlenet.report.page import Page
from saddlenet.report.run_figures import AXES, SMALLEST, axis_label
from saddlenet.results.costs import measure_of, spent
from saddlenet.results.result import Result
from saddlenet.results.run_folder import load_run, read_saved
from saddlenet.studies.comparison.study import COMPARISON_FILE
from saddlenet.studies.comparison.summary import Row, by_group, explanation, readable_table, shown

_PANELS_ACROSS = 3
_MOST_CURVES = 28  # the number of different line styles that `look` gives
_LONGEST_LABEL = 48


def comparison_page(folder: Path) -> Page:
    """Build the report page of the comparison that is saved in `folder`."""
    comparison = read_saved(folder, COMPARISON_FILE)
    page = Page(f"{comparison['scenario']}: a comparison")
    if comparison["interrupted"]:
        page.banner("interrupted", "some runs are missing; give the same command again to go on")
    page.paragraph(explanation(comparison))
    header, rows = readable_table(comparison)
    page.table("Costs", header, rows, text=(*range(header.index("reached")), len(header) - 1), scrolls=False)
    drawn = [(seeds[0], runs) for seeds in by_group(comparison["cells"]) if (runs := _runs(folder, seeds))]
    work = [cost for cost in WORK if any(spent(runs[0], cost)[-1] for _, runs in drawn)]
    page.figures(
        [*(_overlay(comparison, drawn, cost) for cost in (*AXES, "bytes", *work) if drawn), *_sweeps(comparison)]
    )
    return page


def _runs(folder: Path, seeds: Sequence[Row]) -> list[Result]:
    runs = (load_run(folder / name) for name in dict.fromkeys(cell["folder"] for cell in seeds) if name)
    return [run for run in runs if run.trace]


def _curves(runs: Sequence[Result], cost: str) -> tuple[Array, Array]:
    """Return a common grid of costs, and a row of errors on it for each run that has spent any of this cost.

    A run that has ended keeps its last error.
    """
    pairs = [(spent(run, cost), np.maximum(run.trace[measure_of(run)], SMALLEST)) for run in runs]
    pairs = [(costs[costs > 0], errors[costs > 0]) for costs, errors in pairs if costs.max() > 0]
    if not pairs:
        return np.zeros(0), np.zeros((1, 0))
    grid = np.unique(np.concatenate([costs for costs, _ in pairs]))
    return grid, np.exp([np.interp(grid, costs, np.log(errors)) for costs, errors in pairs])


def _label(row: Row, without: str = "") -> str:
    values = (
        f"{key}={shown(value)}".removeprefix("network.")
        for key, value in row["values"].items()
        if key != without and value is not None
    )
    return ", ".join([row["algorithm"].rpartition("/")[2], *values])


def _overlay(comparison: Row, drawn: Sequence[tuple[Row, Sequence[Result]]], cost: str) -> Plate:
    networks = list(dict.fromkeys(cell["network"] for cell, _ in drawn))
    labels = list(dict.fromkeys(_label(cell) for cell, _ in drawn))
    across = min(len(networks), _PANELS_ACROSS)
    down = -(-len(networks) // across)
    figure = Figure(figsize=(COLUMN[0], COLUMN[1]) if across == 1 else (7.2, 2.5 * down))
    panels: dict[str, Axes] = {}
    for number, network in enumerate(networks):
        first = next(iter(panels.values()), None)
        axes = panels[network] = figure.add_subplot(down, across, number + 1, sharex=first, sharey=first)
        axes.set(xscale="log", yscale="log", title=literal(network), xlabel=axis_label(cost, comparison["engine"]))
        target = axes.axhline(comparison["tolerance"], color=GREY, linestyle=":", linewidth=0.8)
        if number % across == 0:
            axes.set_ylabel("relative error")
        else:
            axes.tick_params(labelleft=False)
    lines: dict[str, Artist] = {}
    for cell, runs in drawn:
        costs, errors = _curves(runs, cost)
        if (number := labels.index(_label(cell))) < _MOST_CURVES and len(costs):
            panel, style = panels[cell["network"]], look(number)
            (lines[labels[number]],) = panel.plot(costs, np.median(errors, axis=0), linewidth=1, **style)
            if len(errors) > 1:
                panel.fill_between(costs, errors.min(axis=0), errors.max(axis=0), color=style["color"], alpha=0.2, lw=0)
    # A run that diverges, or ends on an exact answer, would otherwise flatten the rest.
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, comparison["tolerance"] / 100), min(max(high, 2 * comparison["tolerance"]), 1e3))
    in_decades(axes.yaxis)
    in_decades(axes.xaxis)
    legend_below(
        figure, [*((lines[label], label) for label in labels if label in lines), (target, "target")], _LONGEST_LABEL
    )
    name = AXES.get(cost, cost)
    caption = f"Error against {name}: the median over the seeds, and their range shaded."
    caption += f" The first {_MOST_CURVES} of {len(labels)} curves." * (len(labels) > _MOST_CURVES)
    return Plate(f"error-{name}", caption, figure)


def _sweeps(comparison: Row) -> Iterator[Plate]:
    several = len({group["network"] for group in comparison["groups"]}) > 1
    for number, key in enumerate(comparison["varied"], 1):
        series: dict[str, list[Row]] = defaultdict(list)
        for group in comparison["groups"]:
            if group["reached"] and type(group["values"].get(key)) in (int, float):
                series[_label(group, key) + f", {group['network']}" * several].append(group)
        for cost in AXES if series else ():
            figure, axes = one_column(literal(key, _LONGEST_LABEL), axis_label(cost, comparison["engine"]))
            entries = [
                (_sweep(axes, groups, key, cost, look(k)), label)
                for k, (label, groups) in enumerate(list(series.items())[:_MOST_CURVES])
            ]
            values = [group["values"][key] for groups in series.values() for group in groups]
            if min(values) > 0 and max(values) >= 50 * min(values):
                axes.set_xscale("log")
            axes.set_ylim(bottom=0)
            legend_below(figure, entries, _LONGEST_LABEL)
            caption = f"{AXES[cost].capitalize()} to the target against {key}: the median and the range over seeds."
            yield Plate(f"sweep{number}-{AXES[cost]}", caption, figure)


def _sweep(axes: Axes, groups: Sequence[Row], key: str, cost: str, style: dict[str, Any]) -> Artist:
    points = sorted((g["values"][key], g[cost]["median"], g[cost]["min"], g[cost]["max"]) for g in groups)
    values, middle, low, high = np.array(points, dtype=float).T
    bars = axes.errorbar(values, middle, [middle - low, high - middle], marker="o", markersize=3, capsize=2, **style)
    return bars.lines[0]
