"""Finds the central solution: scales the problem, solves it, refines the result, and checks it.

If that gives no confirmed optimum, other solvers and scalings are tried.
"""

import math
from collections.abc import Iterator

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.problem import Problem
from saddlenet.broker.errors import InputError
from saddlenet.reference.confirming import confirm
from saddlenet.reference.found import Reference
from saddlenet.reference.infeasibility import why_infeasible
from saddlenet.reference.libraries import by_another, by_clarabel
from saddlenet.reference.model import Model
from saddlenet.reference.refining import Refiner
from saddlenet.reference.stacked_problem import FEASIBLE, StackedProblem
from saddlenet.reference.unboundedness import why_unbounded

_ZOOMS = (1e-1, 1e-3, 1e-5)  # in widths: the units of later solves, which resolve what a large cost has hidden
_MOST_DENSE_WORK = 3e9  # the sum of the decisions' sizes cubed; refining more would take longer than most runs
_SAME_COST = 1e-9  # relative: a later solver's point must save more than this, so that noise does not replace a point
_TRIES_WITHOUT_SOLVER = 6  # twice the usual number, because the search then starts far from the optimum


def solve_centrally(problem: Problem, source: str) -> Reference | None:
    """Return the central solution, or None if no solver succeeds.

    Raises InputError, with `source` in its message, if the problem is proven infeasible or unbounded.
    """
    with np.errstate(all="ignore"):
        return _solve(StackedProblem(problem), source)


def _solve(stacked: StackedProblem, source: str) -> Reference | None:
    dense_work = sum(float(decision.size) ** 3 for decision in stacked.problem.decisions)
    refiner = Refiner(stacked) if dense_work < _MOST_DENSE_WORK else None
    best = None
    for attempt, candidate in enumerate(_candidates(stacked)):
        if candidate is not None:
            x, multipliers = candidate
            if stacked.violation(x) <= FEASIBLE:
                cost = stacked.evaluate(x)[0]
                if best is None or best.objective > cost + _SAME_COST * abs(cost):
                    best = Reference(x, cost, multipliers, unique=True, accuracy=math.inf, stacked=stacked)
                if refiner is None:
                    return best
            if refiner is not None:
                confirmed = confirm(stacked, refiner, refiner.refine(x, multipliers), rival=best)
                if confirmed is not None:
                    return confirmed
        if attempt == 0:
            _refuse_if_no_optimum(stacked, source)
    if best is None and refiner is not None:
        # Newton's method alone solves some problems that are too ill-conditioned for the libraries.
        no_prices = np.zeros(len(stacked.problem.rows))
        search = refiner.refine(stacked.scales.point, no_prices, _TRIES_WITHOUT_SOLVER)
        return confirm(stacked, refiner, search, rival=None)
    return best


def _refuse_if_no_optimum(stacked: StackedProblem, source: str) -> None:
    why = why_infeasible(stacked)
    if why:
        raise InputError(f"{source}: the problem is infeasible: {why}")
    why = why_unbounded(stacked)
    if why:
        raise InputError(f"{source}: the problem is unbounded: {why}")


def _candidates(stacked: StackedProblem) -> Iterator[tuple[Array, Array] | None]:
    """Yield x and the multipliers from one attempt after another. The first is None if it fails."""
    scales = stacked.scales
    cost_unit = scales.slope * float(np.median(scales.width))
    model = Model(stacked, scales.point, stacked.width, cost_unit)
    problem = model.problem()
    found = None
    if by_clarabel(problem):
        found = (model.x, model.multipliers)
    yield found
    if by_another(problem):
        other = (model.x, model.multipliers)
        yield other
        found = found or other
    if found is None:
        model = Model(stacked, np.zeros(stacked.size), np.ones(stacked.size), 1.0)
        if not by_clarabel(model.problem()):
            return
        found = (model.x, model.multipliers)
        yield found
    # A solver's gap is absolute. So look ever closer, and measure the cost by how much it changes there.
    for zoom in _ZOOMS:
        x = found[0]
        unit = zoom * stacked.width
        changes = np.abs(stacked.evaluate(x)[1]) * unit
        largest_change = float(changes[stacked.off_bounds(x, unit)].max(initial=0.0))
        cost_unit = largest_change or zoom * cost_unit
        model = Model(stacked, x, unit, cost_unit)
        if by_clarabel(model.problem()):
            found = (model.x, model.multipliers)
            yield found
