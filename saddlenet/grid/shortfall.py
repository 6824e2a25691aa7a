"""Explains an infeasible grid by the least widening of its limits, or else the least imbalance at its buses."""

import math
from dataclasses import replace

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.sparse import Sparse
from saddlenet.agents.grid.area import Area
from saddlenet.agents.problem import Problem
from saddlenet.grid.central import solve_area
from saddlenet.grid.stacked import stacked

_MOST_NAMED = 5
_NOTICEABLE = 1e-5  # A violation below this share of one unit of power is ignored.
_PRICES = {"line": 1.0, "ramp": 1.0, "angle": 10.0, "reactive": 30.0, "bus": 300.0}
"""The penalty for violating a row, by the first word of the row's name.

A bus has the highest, so that it is left out of balance only where no widening of the limits would do.
"""


def why_infeasible(problem: Problem) -> str | None:
    """Return which limits would have to be widened, or which buses cannot be balanced, to solve the grid.

    Return None if nothing has to change, or if no solver succeeds. For an AC grid the change is only a local minimum,
    so it does not prove that the grid is infeasible.
    """
    whole = stacked(problem)
    prices = np.array([_PRICES.get(name.partition(" ")[0], 0.0) for name in whole.row_names])
    worth = max(_PRICES.values()) * whole.power  # With scaled slopes above 1, AC ends in wild local optima.
    if (found := solve_area(_elastic(whole, prices), worth)) is None:
        return None
    x = found.x[: whole.size]
    values = whole.rows(x)
    excess = (values - np.clip(values, whole.at_least, whole.at_most)) * (prices > 0)
    broken = [row for row in np.argsort(-abs(excess) * prices) if abs(excess[row]) > _NOTICEABLE * whole.power]
    if not broken:
        return None
    if buses := [row for row in broken if whole.row_names[row].startswith("bus ")]:
        return _imbalance(whole, buses, excess * whole.base)
    tables = {
        (table, name): value
        for area, own in zip(problem.areas, np.split(x, problem.starts()[1:-1]), strict=True)
        for table, name, value in area.outputs(own, np.zeros(len(area.at_most)))
    }
    worst = {whole.row_names[row]: row for row in reversed(broken)}  # an AC line has a row for each end
    needs = [
        _need(whole, row, values[row], excess[row], tables) for row in broken if worst[whole.row_names[row]] == row
    ]
    return f"{_listed(needs)}. That is about the least change of the limits that would do"


def _elastic(area: Area, prices: Array) -> Area:
    """Return the area with slack variables on the rows that have a price. Its only cost is that of the slack."""
    up, down = (np.flatnonzero((prices > 0) & np.isfinite(limit)) for limit in (area.at_least, area.at_most))
    rows, signs = np.append(up, down), np.append(np.ones(len(up)), -np.ones(len(down)))
    count, height = len(rows), len(prices)
    polynomials = np.zeros((3, area.size + count))
    polynomials[1, area.size :] = prices[rows]
    giving = Sparse(rows, np.arange(count), signs, height, count)
    return replace(
        area,
        lower=np.append(area.lower, np.zeros(count)),
        upper=np.append(area.upper, np.full(count, np.inf)),
        start=np.append(area.start, np.zeros(count)),
        reach=np.append(area.reach, np.full(count, area.power)),
        polynomials=polynomials,
        matrix=Sparse.assembled([(0, 0, area.matrix), (0, area.size, giving)], height, area.size + count),
        coupling=Sparse.listed([], 0, area.size + count),
    )


def _imbalance(area: Area, buses: list[int], excess: Array) -> str:
    """Say how much load cannot be served, or how much power has nowhere to go, and at which buses."""
    lacking = excess[buses[0]] < 0
    buses = [row for row in buses if (excess[row] < 0) == lacking]
    total = abs(excess[buses].sum())
    what = f"{total:.6g} MW of load cannot be served" if lacking else f"{total:.6g} MW has nowhere to go"
    places = _listed([f"{area.row_names[row]} ({abs(excess[row]):.4g} MW)" for row in buses])
    fix = "Add generation or lines, or lower the load" if lacking else "Lower the generators' minimum output"
    return f"whatever the lines' ratings, {what}, for example at {places}. {fix}"


def _need(area: Area, row: int, value: float, excess: float, tables: dict[tuple[str, str], float]) -> str:
    """Say what the grid needs at one violated row: more rating, angle or ramp, or a change in reactive power."""
    name = area.row_names[row]
    kind, _, element = name.partition(" ")
    if kind == "reactive":
        return f"{element} {'lacks' if excess < 0 else 'must absorb'} {abs(excess) * area.base:.4g} MVAr"
    if kind == "angle":
        limit, needed = (math.degrees(abs(angle)) for angle in (value - excess, value))
        return f"line {element} may have {limit:.4g}° between its ends and needs {needed:.4g}°"
    if kind == "ramp":
        return f"the {name} is limited to {abs(value - excess):.6g} MW and must be {abs(value):.6g}"
    loading = tables.get(("loading", element), 0.0) / 100
    if area.ends is not None:
        rating = 2 * area.at_most[row] * area.base
        return f"{name} is rated {rating:.6g} MVA and must carry {loading * rating:.6g}"
    flow = abs(tables["flows", element])
    limit = flow - abs(excess)
    if math.isclose(loading * limit, flow, rel_tol=1e-6):
        return f"{name} is rated {limit:.6g} MW and must carry {flow:.6g}"
    return f"{name} is held to {limit:.6g} MW by its angle limit and must carry {flow:.6g}"


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_MOST_NAMED]) + f", and {len(items) - _MOST_NAMED:,} more" * (len(items) > _MOST_NAMED)
