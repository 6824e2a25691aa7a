"""An agent's evidence for the verdict: its estimate, and how nearly that solves its own part of the problem.

The check is the same for every algorithm and does not trust any of them.
"""

from collections.abc import Sequence

import numpy as np

from saddlenet.agents.algorithms.base import Estimate
from saddlenet.agents.algorithms.iterate import Iterate
from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Array, Value, as_array, as_list, as_value, matrix_product, zeros
from saddlenet.agents.convex.errors import LocalSolveError
from saddlenet.agents.convex.solvers.general import GeneralSolver
from saddlenet.agents.runtime.bundle import Bundle
from saddlenet.agents.runtime.convexity_watch import ConvexityWatch
from saddlenet.broker.links.traffic import Counts
from saddlenet.broker.protocol.messages import Sample
from saddlenet.broker.protocol.questions import Conclude

CURVATURE_FLOOR = 1e-3
"""Curvature below this share of the typical stiffness counts as this share, or rounding would swamp the check."""
_SAME_SLOPE = 0.02  # a move that changes the slope by less than this share leaves the curvature as it was measured


def power_of_two_below(values: Array) -> Array:
    """Round each positive value down to a power of two. Any other value gives zero."""
    return np.where(values > 0, np.ldexp(0.5, np.frexp(values)[1]), 0.0)


class Evidence:
    """Makes one agent's samples, and works out its cost and outputs at the end."""

    def __init__(self, bundle: Bundle, convexity: ConvexityWatch | None = None) -> None:
        self._convexity = convexity or ConvexityWatch(bundle.agent.cost, bundle.agent.feasible)
        self._bundle, self._agent = bundle, bundle.agent
        self._usage, self._price = matrix_product(self._agent.coupling), matrix_product(self._agent.coupling.T)
        self._gradient = operators.gradient(self._agent.cost)
        self._value = operators.valuation(self._agent.cost)
        self._size = self._agent.size
        self._quadratic = self._agent.cost.is_quadratic
        self._unconstrained = self._agent.feasible.is_everywhere
        self._solvable = True
        self._curvature: list[float] = []
        self._metric: Value = 0.0
        self._measured_at: Value = 0.0
        self._leeway: Value = 0.0
        self._units = np.ones(self._agent.size) if bundle.unit is None else bundle.unit
        self._unit = as_value(self._units)

    def sample(self, estimate: Estimate, step: int, clock: int, traffic: Counts) -> Sample:
        """Return the estimate as a sample. Its `gap` is how far a proximal step moves x, in natural units."""
        agent = self._agent
        x = _checked(estimate.x, self._size, "x")
        price: Value = 0.0
        prices: list[float] = []
        usage: list[float] = []
        if agent.rows or estimate.multipliers is not None:
            multipliers = _checked(estimate.multipliers, len(agent.rows), "multipliers")
            price, prices, usage = self._price(multipliers), as_list(multipliers), as_list(self._usage(x))
        self._convexity.visit(x)
        own_slope = estimate.gradient is None and bool(agent.mates)
        gradient = self._gradient(x) + price if own_slope else _checked(estimate.gradient, self._size, "gradient")
        if not self._curvature or not (self._quadratic or np.all(abs(x - self._measured_at) <= self._leeway)):
            self._measure_curvature(as_array(x))
        # With its own slope taken off, a cost without constraints has its minimum at x.
        nearest = x if own_slope and self._unconstrained else self._nearest(x, price - gradient - self._metric * x)
        gap = abs(x - nearest) / self._unit
        stage = (estimate.iterations, estimate.final) if isinstance(estimate, Iterate) else (None, False)
        return Sample(
            step,
            clock,
            as_list(x),
            prices,
            usage,
            as_list(gradient),
            self._curvature,
            gap if type(gap) is float else float(gap.max()),
            self._value(x),
            traffic,
            {name: as_list(value) for name, value in estimate.extras.items()} if estimate.extras else {},
            *stage,
        )

    def _nearest(self, x: Value, tilt: Value) -> Value:
        """Return the result of a proximal step from x.

        The algorithm may need no such solve, so a failure to solve with a cost object must not end the run here.
        """
        cost = self._agent.cost
        if not cost.customs:
            return self._solve(tilt)
        if self._solvable and self._convexity.holds:
            try:
                return self._solve(tilt)
            except LocalSolveError:
                self._solvable = False
        # A gradient step on the objects comes to rest at the same points.
        return operators.minimizer(cost.linearized_objects(as_array(x)), self._agent.feasible, self._metric)(tilt)

    def _measure_curvature(self, x: Array) -> None:
        cost = self._agent.cost
        units = self._units
        bend = cost.diagonal if cost.is_quadratic else np.nan_to_num(cost.hessian(x).diagonal())
        curvature = power_of_two_below(bend * units**2)
        # Too stiff a metric would hide the gap, so set-up's guess is never taken above what this cost shows here.
        stiffness = self._bundle.stiffness * units**2
        slope = np.abs(cost.evaluate(x)[1])
        if curvature.any():
            reach = max(np.abs(x / units).max(), 1e-300)
            stiffness = np.fmin(stiffness, curvature.max() + (slope * units).max() / reach)
        floor = stiffness * (1.0 if self._agent.mates else CURVATURE_FLOOR)
        metric = power_of_two_below(np.where(curvature > 0, np.maximum(curvature, floor), stiffness)) / units**2
        if not self._curvature or np.any((metric > 2 * self._metric) | (metric < self._metric / 2)):
            self._metric, self._solve = as_value(metric), self._agent.minimizer(metric)
        self._measured_at, self._leeway = as_value(x), as_value(_SAME_SLOPE * slope / metric)
        self._curvature = (curvature / units**2).tolist()

    def objective(self, x: Sequence[float]) -> float:
        return self._value(as_value(np.array(x)))

    def outputs(self, question: Conclude) -> list[tuple[str, str, float]]:
        """Return the table, name and value of each output, at the point that the run returns."""
        point = np.array(question.x)
        prices = np.zeros(0)
        if any(output.function is None for output in self._bundle.outputs):
            metric = self._bundle.stiffness
            cost = self._agent.cost if self._convexity.holds else self._agent.cost.linearized_objects(point)
            solver = GeneralSolver(operators.with_curvature(cost, metric), self._agent.feasible)
            solver.solve(np.array(question.multipliers) @ self._agent.coupling - question.gradient - metric * point)
            prices = -solver.row_multipliers
        values = [
            (o, o.function.evaluate(point)[0] if o.function else o.scale * float(prices[o.row]))
            for o in self._bundle.outputs
        ]
        return [(o.table, o.name, abs(value) if o.absolute else value) for o, value in values]


def _checked(value: Value | None, size: int, name: str) -> Value:
    if value is None:
        return zeros(size)
    if type(value) is float and size == 1:
        return value
    array = as_array(value)
    if array.shape != (size,):
        raise ValueError(f"estimate() returned {name} with shape {array.shape}, but it must have {size} entries")
    return as_value(array)
