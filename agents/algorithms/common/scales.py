"""The natural units of a problem, read off its bounds, right-hand sides and costs. Nothing is solved."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.region import Region
from saddlenet.agents.problem import Problem


@dataclass(frozen=True)
class Scales:
    """Arrays run over all decisions, stacked."""

    width: Array
    """How far each entry can be expected to range."""
    curvature: Array
    """The cost's second derivative at a typical point."""
    slope: float
    """A typical marginal cost."""
    extent: float
    """How large x can be expected to get."""
    steepest: float
    """The largest marginal cost that any one agent has at that point."""
    gentlest: float
    """The smallest that is not zero."""

    def stiffness(self, linear_share: float) -> Array:
        """Marginal cost per unit of x: the curvature, or what bounds amount to where costs are flat."""
        return np.maximum(self.curvature, linear_share * self.slope / self.width)


_MEASURED: WeakKeyDictionary[Problem, Scales] = WeakKeyDictionary()


def scales_of(problem: Problem) -> Scales:
    problem = problem.original or problem
    if problem not in _MEASURED:
        _MEASURED[problem] = _measure(problem)
    return _MEASURED[problem]


def _measure(problem: Problem) -> Scales:
    starts = problem.starts()
    costs = [problem.cost_of(decision) for decision in problem.decisions]
    regions = [problem.region_of(decision) for decision in problem.decisions]
    lower, upper = np.concatenate([r.lower for r in regions]), np.concatenate([r.upper for r in regions])
    bend = np.concatenate([c.quadratic if c.quadratic.ndim == 1 else c.quadratic.diagonal() for c in costs])
    linear = np.concatenate([cost.linear for cost in costs])

    # The size of x is what a row that caps it shares out; or else what the rows and the costs' own minima suggest.
    shares, hints = _tighten(problem, lower, upper)
    hints += [hint for region in regions for hint in _constraint_hints(region)]
    span, minima = upper - lower, _typical(np.abs(linear[bend > 0] / bend[bend > 0]), 0.0)
    implied = _typical(np.array(shares), max(_typical(np.array(hints), 0.0), minima))
    usual = _typical(span, implied or 1.0)
    if (shares or minima) and usual > 100 * implied > 0:  # bounds such as 1e6 stand for "none"
        usual = 10 * implied
    width = np.where(np.isfinite(span) & (span > 0), np.clip(span, 1e-3 * usual, 100 * usual), usual)
    anchor = np.clip(0.0, lower, upper)
    stride = (
        np.where(upper - anchor >= anchor - lower, anchor + width / 2, anchor - width / 2).clip(lower, upper) - anchor
    )
    extent = max(1.0, float((np.abs(anchor) + 2 * width).max()))

    slopes, curvature, steepest = [], bend.copy(), 0.0
    for start, decision, cost in zip(starts, problem.decisions, costs, strict=False):
        own = slice(start, start + decision.size)
        if not cost.is_quadratic:
            shrink = _before_explosion(cost, anchor[own], stride[own])
            stride[own], width[own] = shrink * stride[own], shrink * width[own]
            curvature[own] = cost.hessian(anchor[own] + stride[own]).diagonal()
        each = np.abs([problem.members[k].cost.evaluate(anchor[own] + stride[own])[1] for k in decision.members])
        slopes.append(each.sum(axis=0))
        steepest = max(steepest, float(each.max()))
    marginal = np.maximum(np.concatenate(slopes), curvature * np.minimum(width, usual) / 4)
    slope = _typical(marginal, 1.0)
    gentlest = max(float(marginal[marginal > 0].min(initial=slope)), 1e-6 * slope)
    return Scales(width, curvature, slope, extent, steepest or slope, gentlest)


def _tighten(problem: Problem, lower: Array, upper: Array) -> tuple[list[float], list[float]]:
    """Narrow the bounds, in place, to what each row leaves room for.

    Returns twice an equal share of the room for the rows that cap their x, and of the right-hand side for the rest.
    """
    entries: list[tuple[list[int], list[float]]] = [([], []) for _ in problem.rows]
    for start, decision in zip(problem.starts(), problem.decisions, strict=False):
        for k, coefficients in decision.coupling.items():
            entries[k][0].extend(range(start, start + decision.size))
            entries[k][1].extend(coefficients.tolist())
    shares, hints = [], []
    for row, (positions, values) in zip(problem.rows, entries, strict=True):
        used = np.array(values) != 0
        at, a = np.array(positions)[used], np.array(values)[used]
        hints.append(2 * abs(row.target) / float(np.abs(a).sum()))
        sign = -1.0 if a.max() < 0 and not row.inequality else 1.0
        room = sign * row.target - float(sign * a @ lower[at]) if (sign * a > 0).all() else np.inf
        if 0 < room < np.inf:
            upper[at] = np.minimum(upper[at], lower[at] + room / np.abs(a))
            shares.append(float(np.median(2 * room / len(a) / np.abs(a))))
    return shares, hints


def _before_explosion(cost: Function, anchor: Array, stride: Array) -> float:
    """How much of the stride to take. Half way across a loose box, an exponential is beyond any optimum."""

    def slope(share: float) -> float:
        return float(np.abs(cost.evaluate(anchor + share * stride)[1]).max())

    share = 1.0
    while share > 1e-9 and slope(share) > 30 * max(slope(share / 2), slope(share / 4)) > 0:
        share /= 2
    return share


def _constraint_hints(region: Region) -> list[float]:
    if not len(region.matrix):
        return []
    limits = np.where(np.isfinite(region.at_most), region.at_most, region.at_least)
    return list(2 * np.abs(limits) / np.maximum(np.abs(region.matrix).sum(axis=1), 1e-300))


def _typical(values: Array, default: float) -> float:
    values = values[np.isfinite(values) & (values > 0)]
    return float(np.median(values)) if len(values) else default
