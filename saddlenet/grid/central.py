"""Solves a grid in one place: by Clarabel where that applies, and otherwise by our own method with one agent."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from saddlenet.agents.algorithms.interior_point.chunked_channel import ChunkedChannel, Task
from saddlenet.agents.algorithms.interior_point.iteration import Iteration, kind_of
from saddlenet.agents.algorithms.interior_point.standard_form import StandardForm
from saddlenet.agents.algorithms.interior_point.tree import Place, Tree
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.cones import run_clarabel
from saddlenet.agents.grid.area import Area
from saddlenet.agents.grid.optimality import optimality
from saddlenet.agents.grid.units import LEAST_TURNOVER, least_turnover, worth_of

_NONE = np.zeros(0)
_ACCURACY = 1e-9
_ACCEPTED = 1e-6


class Central(NamedTuple):
    """The variables `x` that a central solver found, and the multipliers `duals` of the area's constraints."""

    x: Array
    duals: Array


def solve_area(area: Area, worth: float | None = None) -> Central | None:
    """Solve an area that has no coupling rows, such as a whole grid from `stacked`.

    Return None unless the answer passes the check that the agents' answers get. `worth` is a typical cost of one unit
    of power. By default it is taken from the area's costs.
    """
    least = LEAST_TURNOVER * worth if worth else least_turnover([area])
    worth = worth or worth_of([area])
    with np.errstate(all="ignore"):
        for solve in (_by_clarabel, partial(_by_interior_point, least=least))[0 if area.quadratic else 1 :]:
            found = solve(area, worth)
            check = optimality(area, *found, _NONE)
            if max(check.violation, check.gap / max(check.turnover, least)) <= _ACCEPTED:
                return found
    return None


def _by_clarabel(area: Area, worth: float) -> Central:
    """Solve a quadratic program with Clarabel, with powers scaled by `area.power` and costs by `worth`."""
    matrix = sparse.vstack([area.matrix.compressed(), sparse.eye(area.size)], format="csr")
    low, high = np.append(area.at_least, area.lower) / area.power, np.append(area.at_most, area.upper) / area.power
    equal = low == high
    below, above = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    solution = run_clarabel(
        sparse.diags(2 * area.polynomials[2] * area.power**2 / worth, format="csc"),
        area.polynomials[1] * area.power / worth,
        sparse.vstack([matrix[equal], matrix[above], -matrix[below]], format="csc"),
        np.concatenate([high[equal], high[above], -low[below]]),
        [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(above.sum() + below.sum()))],
        _ACCURACY,
    )
    duals = np.zeros(len(low))
    duals[equal], duals[above], lower = np.split(np.array(solution.z), np.cumsum([equal.sum(), above.sum()]))
    duals[below] -= lower
    x = np.clip(np.array(solution.x) * area.power, area.lower, area.upper)
    return Central(x, duals[: len(area.at_most)] * worth / area.power)


def _by_interior_point(area: Area, worth: float, least: float) -> Central:
    form = StandardForm(area, _NONE, _NONE, worth)
    alone = Tree(Place(None, (), (), (), [()], 0), ChunkedChannel())
    iteration = Iteration(form, alone, kind_of([area]), _ACCURACY, least / worth)
    found = []

    def work() -> Task[None]:
        stand = yield from iteration.first()
        while not stand.final:
            stand = yield from iteration.after(stand)
        found.append(
            Central(form.x_within_bounds(stand.point.v), form.with_worth_times(stand.worth).duals(stand.point))
        )

    with suppress(StopIteration):
        next(work())  # A lone agent never waits for a message, so one call runs it to the end.
    return found[0]
