"""Answers the broker's questions about one agent's part of the problem. No algorithm has a say in the answers."""

import math
from functools import cached_property

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.domain import Domain
from saddlenet.agents.convex.errors import LocalSolveError
from saddlenet.agents.convex.solvers.least_value import LeastValue
from saddlenet.agents.convex.solvers.tangent import Prober, Tangent
from saddlenet.agents.problem import Part
from saddlenet.agents.runtime.convexity_watch import ConvexityWatch
from saddlenet.broker.protocol.matrices import packed
from saddlenet.broker.protocol.questions import Appraisal, Appraise, Probe, Probed, RowAndEdgePrices

_SAME_METRIC = 8.0  # within this factor the solver that was prepared last time will do
_SPARINGLY = 3  # a bound that costs as much as dozens of steps is worked out for the trace only so often
_ROUNDINGS = 100.0  # how far a cost object's rounding can move a probe, in units of its precision
_FIRMER = 1e7  # brings a move of that many float32 roundings below the 1e-11 at which the check tells normals apart


class CheckResponder:
    """Answers the verifier's questions from one agent's own cost, set and coupling rows."""

    def __init__(self, part: Part, convexity: ConvexityWatch | None = None) -> None:
        self._convexity = convexity or ConvexityWatch(part.cost, part.region)
        self._part = part
        self._prober: Prober | None = None
        self._surveys = 0

    @cached_property
    def _least(self) -> LeastValue:
        return LeastValue(self._part.cost, self._part.region)

    def _tilt(self, prices: RowAndEdgePrices) -> Array:
        if not prices.multipliers and prices.share:
            return np.negative(prices.share)
        tilt = np.dot(prices.multipliers, self._part.coupling)
        return np.asarray(tilt - prices.share if prices.share else tilt)

    def probe(self, question: Probe) -> Probed:
        """Make a proximal step from the question's x at its prices, and return the point, slope and curvature found."""
        if not self._convexity.holds:  # a point where its slopes balance need not be the optimum
            raise LocalSolveError("a cost is not convex, so no point can be shown to be optimal")
        cost = self._part.cost
        x = np.array(question.x)
        metric = cost.diagonal + question.metric
        if self._prober is None or np.abs(np.log(metric / self._prober.metric)).max() > np.log(_SAME_METRIC):
            self._prober = Prober(cost, self._part.region, metric)
        tilt = self._tilt(question.prices)
        tangent, metric = self._tangent(self._prober, x, tilt)
        point, curvature, pinned, normals, rough = tangent
        slope = metric * (x - point) - tilt
        if cost.smooth and not rough and cost.size > 1:
            slope = _cleaned(slope, cost.evaluate(point)[1], tangent, metric)
        return Probed(
            point=point.tolist(),
            slope=slope.tolist(),
            diagonal=(curvature if curvature.ndim == 1 else curvature.diagonal()).tolist(),
            curvature=packed(curvature) if curvature.ndim == 2 else None,
            pinned=pinned.nonzero()[0].tolist(),
            normals=packed(normals) if len(normals) else None,
            coupling=self._part.coupling.ravel().tolist(),
            rough=rough,
            outside=bool(cost.terms) and Domain(cost).excludes(point),
        )

    def _tangent(self, prober: Prober, x: Array, tilt: Array) -> tuple[Tangent, Array]:
        """Return the tangent at a point near x, and the metric of the proximal term that held the point there."""
        cost = self._part.cost
        tangent = prober(tilt - prober.metric * x)
        if not (cost.coarse and len(tangent.normals)):
            return tangent, prober.metric
        if np.abs(tangent.point - x).max() > _ROUNDINGS * cost.precision * max(1.0, np.abs(x).max()):
            return tangent, prober.metric
        # Only rounding has moved the point. On a curved set that all share, each agent's normal would then differ a
        # little, and the check would take them for as many constraints.
        firm = Prober(cost, self._part.region, _FIRMER * prober.metric)
        held = firm(tilt - firm.metric * x)
        if len(held.normals) == len(tangent.normals):
            return held, firm.metric
        return tangent, prober.metric

    def least(self, prices: RowAndEdgePrices) -> float:
        """Return the agent's term of the dual bound at these prices, or minus infinity if its cost is not convex."""
        if not self._convexity.holds:  # a local minimum is no lower bound
            return -math.inf
        return self._least(self._tilt(prices))

    def appraise(self, question: Appraise) -> Appraisal:
        """Return the agent's term of the dual bound and, if the question has an x, its cost and slope sizes there."""
        if question.x is None:
            self._surveys += 1
            costly = self._part.cost.terms and self._part.cost.size > 1
            return Appraisal(-math.inf if costly and self._surveys % _SPARINGLY else self.least(question.prices))
        objective, slope = self._part.cost.evaluate(np.array(question.x))
        return Appraisal(self.least(question.prices), objective, np.abs(slope).tolist())


def _cleaned(slope: Array, gradient: Array, tangent: Tangent, metric: Array) -> Array:
    """Return the gradient plus the constraints' normal force.

    This is `slope` without the rounding error that comes from multiplying a stiff metric by a small move.
    """
    push = (slope - gradient) * tangent.pinned
    if len(tangent.normals):
        normals = np.vstack([np.eye(len(slope))[tangent.pinned], tangent.normals]) / np.sqrt(metric)
        normals /= np.linalg.norm(normals, axis=1)[:, None]
        push = np.linalg.lstsq(normals.T, (slope - gradient) / np.sqrt(metric), rcond=1e-14)[0] @ normals
        push *= np.sqrt(metric)
    return np.asarray(gradient + push)
