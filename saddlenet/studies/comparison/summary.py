"""A comparison's cells gathered over their seeds, as data, as CSV and as a table to read."""

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import median
from typing import Any

from saddlenet.broker.status import Status
from saddlenet.results.costs import COSTS
from saddlenet.results.run_folder import csv_text

Row = dict[str, Any]
_SPREAD = {"median": median, "min": min, "max": max}


def group_key(cell: Row) -> str:
    """Return a key that is the same for cells that differ only in their seed."""
    return json.dumps([cell["algorithm"], cell["network"], cell["values"]])


def by_group(cells: Sequence[Row]) -> list[list[Row]]:
    """Sort the cells into groups whose members differ only in their seed."""
    groups: dict[str, list[Row]] = defaultdict(list)
    for cell in cells:
        groups[group_key(cell)].append(cell)
    return list(groups.values())


def groups_of(cells: Sequence[Row]) -> list[Row]:
    """Return a summary row for each group of cells.

    The median, minimum and maximum of each cost are taken over the seeds that reached the target.
    """
    groups = []
    for seeds in by_group(cells):
        reached = [cell for cell in seeds if cell["reached"]]
        group = {key: seeds[0][key] for key in ("algorithm", "network", "values", "tuned")}
        group |= {"runs": len(seeds), "reached": len(reached)}
        for cost in COSTS:
            values = [cell[cost] for cell in reached if cell.get(cost) is not None]
            group[cost] = {name: of(values) for name, of in _SPREAD.items()} if values else None  # type: ignore[operator]
        groups.append(group | {"note": _note([cell for cell in seeds if not cell["reached"]])})
    return groups


def _note(missed: Sequence[Row]) -> str:
    """Return the gravest reason why these cells missed the target, or an empty string if there are no cells."""
    for status in (Status.FAILED, Status.REFUSED, Status.DIVERGED, Status.NOT_RUN):
        for cell in missed:
            if cell["status"] == status:
                lines = cell["message"].splitlines() or [""]
                reason = " ".join(dict.fromkeys((lines[0].strip(), lines[-1].strip())))  # first and last line only
                return {Status.NOT_RUN: "not run yet", Status.DIVERGED: "diverged"}.get(status, f"{status}: {reason}")
    if not missed:
        return ""
    worst = max(missed, key=lambda cell: math.inf if cell["final_error"] is None else cell["final_error"])
    if worst["final_error"] is None:
        return f"{worst['status']} before the first sample"
    ending = "" if worst["status"] == Status.MAX_STEPS else f" ({worst['status']})"
    return f"{worst['measure']} {worst['final_error']:.1e} after {worst['final_steps']:,} steps{ending}"


def shown(value: object) -> str:
    """Return a value as text: a string as it is, and anything else as JSON."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _place(row: Row, varied: Sequence[str]) -> list[object]:
    values = [row["values"].get(key, "") for key in varied]
    return [row["algorithm"], row["network"], *(v if type(v) in (int, float) else shown(v) for v in values)]


def cells_csv(comparison: Row) -> str:
    """Return the text of `cells.csv`, which has a row for each run."""
    varied = comparison["varied"]
    keys = ("seed", "status", "reached", *COSTS, "final_error", "final_steps", "wall_seconds", "folder", "message")
    rows = ([*_place(cell, varied), *(cell[key] for key in keys)] for cell in comparison["cells"])
    return csv_text(("algorithm", "network", *varied, *keys), rows)


def summary_csv(comparison: Row) -> str:
    """Return the text of `summary.csv`, which has a row for each group of seeds."""
    varied, pairs = comparison["varied"], [(cost, name) for cost in COSTS for name in _SPREAD]
    rows = (
        [*_place(group, varied), group["runs"], group["reached"], *((group[c] or {}).get(n) for c, n in pairs)]
        for group in comparison["groups"]
    )
    return csv_text(("algorithm", "network", *varied, "runs", "reached", *map("_".join, pairs)), rows)


def trials_csv(comparison: Row) -> str:
    """Return the text of `trials.csv`, which has a row for each run that tuning tried."""
    varied = comparison["varied"]
    keys = ("status", "reached", "steps", "final_error", "folder")
    rows = ([*_place(trial, varied), tuning_of(trial), *map(trial.get, keys)] for trial in comparison["trials"])
    return csv_text(("algorithm", "network", *varied, "tuned", *keys), rows)


def tuning_of(row: Row) -> str:
    """Return a row's tuned parameters as text, or "default" if it has none."""
    return ", ".join(f"{name}={value:g}" for name, value in row["tuned"].items()) or "default"


def costs_shown(comparison: Row) -> list[str]:
    """Return the names of the costs that get a column in the readable table.

    `gradients` and `solves` appear only if some run that reached the target has any. `samples` appears only if the runs
    differ in their samples per gradient, as they do with minibatches.
    """
    cells = [cell for cell in comparison["cells"] if cell["reached"]]
    costs = [*COSTS[:4], *(cost for cost in ("gradients", "solves") if any(cell.get(cost) for cell in cells))]
    per_call = {round(cell["samples"] / cell["gradients"], 1) for cell in cells if cell.get("gradients")}
    return [*costs, "samples"] if per_call and max(per_call) > 1.5 * min(per_call) else costs


def _figure(spread: dict[str, float] | None, cost: str) -> str:
    if spread is None:
        return "-"
    middle, half = spread["median"], (spread["max"] - spread["min"]) / 2
    text = f"{middle:,.3f}" if cost == "seconds" else f"{middle:,.0f}"
    percent = round(100 * half / middle) if middle else 0
    return f"{text} ±{percent}%" if percent else text


def readable_table(comparison: Row) -> tuple[list[str], list[list[str]]]:
    """Return the table's header and its rows, as text. The last column says why a row missed the target."""
    varied, groups = comparison["varied"], comparison["groups"]
    costs, tuned = costs_shown(comparison), bool(comparison.get("trials"))
    rows = [
        [
            *map(shown, _place(group, varied)),
            *([tuning_of(group)] if tuned else []),
            f"{group['reached']}/{group['runs']}",
            *(_figure(group[cost], cost) for cost in costs),
            group["note"],
        ]
        for group in groups
    ]
    header = ["algorithm", "network", *varied, *["tuned"] * tuned, "reached", *costs, ""]
    if not any(group["network"] for group in groups):
        for row in (header, *rows):
            del row[1]
    return header, rows


def explanation(comparison: Row) -> str:
    """Return the caption that says what the table's figures mean."""
    blind = any(cell["measure"] == "residual" for cell in comparison["cells"])
    seconds = "simulated" if comparison["engine"] == "sim" else "wall-clock"
    return (
        f"Cost of reaching, and staying within, an error of {comparison['tolerance']:g}"
        + (" (the largest residual, where there is no central reference)" if blind else "")
        + f": the median ± half the range, over the seeds that reached it. Seconds are {seconds}."
        + " Steps were tuned on the first seed, over the grid in trials.csv." * bool(comparison.get("trials"))
    )
