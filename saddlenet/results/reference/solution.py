"""Finds the central solution: scale, solve, refine; then another solver, if that gave no proven optimum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.problem import Problem
from saddlenet.broker.errors import InputError
from saddlenet.monitoring.check import Search
from saddlenet.results.reference.infeasibility import why_infeasible
from saddlenet.results.reference.libraries import by_another, by_clarabel
from saddlenet.results.reference.model import Model
from saddlenet.results.reference.refining import ACCURACY, Refiner
from saddlenet.results.reference.unboundedness import why_unbounded
from saddlenet.results.reference.whole import Whole

_FEASIBLE = 1e-7
_ZOOMS = (1e-1, 1e-3, 1e-5)
_MOST_DENSE_WORK = 3e9  # the sum of the decisions' sizes cubed; refining more would take longer than most runs


@dataclass(frozen=True)
class Reference:
    """x has the hidden entries too."""

    x: Array
    objective: float
    multipliers: Array
    unique: bool
    """False only if a second optimum was found."""
    accuracy: float
    """Relative to max(1, max|x|). Infinite unless x is proven to be the only optimum."""
    whole: Whole
    confirmed: bool = False
    """Whether Newton's method on the original data has come to rest at x."""

    def objection(self, low: Array, high: Array, limit: float) -> str | None:
        """Why an answer whose copies range from `low` to `high` cannot be within `limit` of an optimum."""
        visible = self.whole.problem.visible()
        size = max(1.0, float(np.abs(self.x[visible]).max()))
        error = float(np.abs(np.array([low, high]) - self.x)[:, visible].max()) / size
        if error > limit + self.accuracy:
            return f"the central solution is {error:.2g} away"
        # By convexity, a point that near an optimum costs at most its slope times the distance more.
        cost, slope = self.whole.evaluate((low + high) / 2)
        scales = self.whole.scales
        rounding = 1e-6 * (abs(self.objective) + scales.slope * float(scales.width.sum()))
        if cost - self.objective > limit * size * float(np.abs(slope).sum()) + rounding:
            return f"the central solution is feasible and costs {cost - self.objective:.3g} less"
        return None


def solve_centrally(problem: Problem, source: str) -> Reference | None:
    """None if no solver succeeds. Raises InputError if the problem is proven infeasible or unbounded."""
    with np.errstate(all="ignore"):
        return _solve(Whole(problem), source)


def _solve(whole: Whole, source: str) -> Reference | None:
    affordable = sum(float(decision.size) ** 3 for decision in whole.problem.decisions) < _MOST_DENSE_WORK
    refiner = Refiner(whole) if affordable else None
    best = None
    for number, candidate in enumerate(_candidates(whole)):
        if candidate is not None:
            x, multipliers = candidate
            if whole.violation(x) <= _FEASIBLE:
                found = Reference(x, whole.evaluate(x)[0], multipliers, True, math.inf, whole)
                if refiner is None:
                    return found
                best = best if best and best.objective <= found.objective + 1e-9 * abs(found.objective) else found
            if refiner is not None and (search := refiner.refine(x, multipliers)).settled:
                proven = _proven(whole, refiner, search)
                if whole.violation(proven.x) <= _FEASIBLE and not (best and best.objection(proven.x, proven.x, 1e-4)):
                    return proven
        if number == 0:
            if why := why_infeasible(whole):
                raise InputError(f"{source}: the problem is infeasible: {why}")
            if why := why_unbounded(whole):
                raise InputError(f"{source}: the problem is unbounded: {why}")
    if best is None and refiner is not None:  # Newton's method alone solves what is too ill-conditioned for the rest
        search = refiner.refine(whole.scales.point, np.zeros(len(whole.problem.rows)), 6)
        if search.settled and whole.violation(search.state.x) <= _FEASIBLE:
            return _proven(whole, refiner, search)
    return best


def _candidates(whole: Whole) -> Iterator[tuple[Array, Array] | None]:
    """x and the multipliers, from one attempt after another."""
    scales = whole.scales
    worth = scales.slope * float(np.median(scales.width))
    model = Model(whole, scales.point, whole.width, worth)
    problem = model.problem()
    found = (model.x, model.multipliers) if by_clarabel(problem) else None
    yield found
    if by_another(problem):
        yield (other := (model.x, model.multipliers))
        found = found or other
    if found is None:
        model = Model(whole, np.zeros(whole.size), np.ones(whole.size), 1.0)
        if not by_clarabel(model.problem()):
            return
        yield (found := (model.x, model.multipliers))
    # A solver's gap is absolute. So look ever closer, and measure the cost in what it proves to be worth there.
    for zoom in _ZOOMS:
        x, unit = found[0], zoom * whole.width
        inside = np.minimum(x - whole.lower, whole.upper - x) > 1e-6 * unit
        seen = float((np.abs(whole.evaluate(x)[1]) * unit)[inside].max(initial=0.0))
        model = Model(whole, x, unit, worth := seen or zoom * worth)
        if by_clarabel(model.problem()):
            yield (found := (model.x, model.multipliers))


def _proven(whole: Whole, refiner: Refiner, search: Search) -> Reference:
    x = np.clip(search.state.x, whole.lower, whole.upper)
    isolated = refiner.is_isolated(search)
    unique = isolated or refiner.second_optimum(search) is None
    accuracy = max(100 * ACCURACY, 10 * float(search.noise.max())) if isolated else math.inf
    return Reference(x, whole.evaluate(x)[0], search.state.multipliers, unique, accuracy, whole, True)
