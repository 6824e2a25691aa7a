"""How to get from one iterate to the next, for each kind of program.

The constants were chosen on PGLib's typical cases with random loads, costs and ratings (benchmarks/grid_family.py),
and on the families of tests/helpers/random_problems.py.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from saddlenet.agents.algorithms.interior_point.chunked_channel import Task
from saddlenet.agents.algorithms.interior_point.direction import Directions, Measures, Step
from saddlenet.agents.algorithms.interior_point.standard_form import Point, StandardForm
from saddlenet.agents.algorithms.interior_point.tree import Totals, Tree

_LEAST_CURVATURE = 1e-9
_LARGEST_SHIFT = 1e8
_OFF_CENTRE = 1e10  # how far a product gap × z may be from the barrier
_LENGTHS = 0.5 ** np.arange(40.0)


class Position(NamedTuple):
    """Where an iteration starts from."""

    point: Point
    directions: Directions
    measures: Measures
    least_barrier: float


def quadratic_step(at: Position) -> Task[Point]:
    """Mehrotra's predictor and corrector."""
    barrier, probe = yield from _aim(at, 0.0)
    step = yield from at.directions.towards(barrier, _accuracy(barrier), probe.change)
    primal, dual = _lengths(step, at.measures.mean_product)
    return at.point.moved(step.change, primal, dual, dual)


def nonconvex_step(at: Position, last_shift: float, cautious: bool) -> Task[tuple[Point, float]]:
    """Also returns what had to be added to the Hessian, for the step to have positive curvature.

    There is no line search: on grids, each one that was tried jammed more often than it helped.
    """
    barrier, probe = yield from _aim(at, 0.01)
    shift, singular = 0.0, at.measures.singular
    while True:
        step = yield from at.directions.towards(barrier, _accuracy(barrier), probe.change)
        if (not singular and step.curvature >= _LEAST_CURVATURE * min(barrier, 1.0)) or shift > _LARGEST_SHIFT:
            break
        shift = 8 * shift if shift else max(last_shift / 3, 1e-8) if last_shift else 1e-4
        singular = (yield from at.directions.factor(shift)).singular
    primal, dual = _lengths(step, barrier)
    return _centred(at.point.moved(step.change, primal, dual, primal if cautious else dual), barrier), shift


def convex_step(at: Position, form: StandardForm, tree: Tree) -> Task[Point]:
    """The longest of ever shorter steps that lowers the barrier's cost plus a price on the rows' violation.

    A whole Newton step can overshoot without bound where a cost flattens out, as a logistic one does.
    """
    point, now = at.point, at.measures
    barrier, _ = yield from _aim(at, 0.01)
    barrier = max(barrier, min(now.mean_product, 0.01 * max(now.infeasibility, now.steepest)))
    step = yield from at.directions.towards(barrier, _accuracy(barrier))
    longest, dual = _lengths(step, barrier)
    slope = step.cost_slope + barrier * step.barrier_slope
    price = 2 * max(slope, 0.0) / now.violation + 1.0 if now.violation else 0.0

    def trial(length: float) -> list[float]:
        v, gaps = point.v + length * step.change.v, point.gaps + length * step.change.gaps
        cost = form.cost(v)[0]
        return [cost - barrier * np.log(gaps).sum(), abs(form.misses(v)).sum(), abs(cost)]

    length = longest * _LENGTHS[-1]
    for tried in np.split(longest * _LENGTHS, [1, 6]):
        totals = yield from tree.total(Totals.of(np.ravel([trial(each) for each in (0.0, *tried)])))
        costs, violations, sizes = totals.sums.reshape(-1, 3).T
        linear = max(now.violation - violations[0], 0.0)  # of the coupling rows, which shrinks with the step
        gains = costs[0] - costs[1:] + price * (violations[0] - violations[1:] + tried * linear)
        enough = gains >= 1e-4 * tried * (price * now.violation - slope) - 1e-12 * (sizes[0] + now.turnover)
        if enough.any():
            length = float(tried[enough.argmax()])
            break
    dual = dual if length == longest else min(dual, max(length, 0.1))
    return _centred(point.moved(step.change, length, dual, dual), barrier)


def _aim(at: Position, least_share: float) -> Task[tuple[float, Step]]:
    """The barrier to aim for: the lower, the further a step with none would get. And that step."""
    probe = yield from at.directions.towards(0.0, math.inf)
    primal, dual = min(probe.primal, 1.0), min(probe.dual, 1.0)
    left = float(probe.products @ [1, primal, dual, primal * dual]) / (at.measures.slackness or 1.0)
    share = max(min(max(left, 0.0), 1.0) ** 3, least_share)
    return max(share * at.measures.mean_product, at.least_barrier), probe


def _lengths(step: Step, barrier: float) -> tuple[float, float]:
    """Primal and dual. They stop short of the bounds, the less so the nearer the end."""
    share = min(max(0.99, 1 - barrier), 0.9999)
    return min(share * step.primal, 1.0), min(share * step.dual, 1.0)


def _accuracy(barrier: float) -> float:
    return min(max(1e-2 * barrier, 1e-10), 1e-6)


def _centred(point: Point, barrier: float) -> Point:
    centre = barrier / point.gaps
    return replace(point, z=np.clip(point.z, centre / _OFF_CENTRE, centre * _OFF_CENTRE))
