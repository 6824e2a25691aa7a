"""A problem over one stacked x. It holds the original data, against which every finding is checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.domain import Domain
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.sparse import Sparse
from saddlenet.agents.problem import Problem

FEASIBLE = 1e-7
"""The largest `violation` of a point that counts as feasible. It leaves room for a solver that stops at 1e-8."""

_AT_BOUND = 1e-6  # in units of x: an interior-point solver never ends exactly on a bound

Matrix = Any
"""SciPy's compressed rows, or a NumPy array if the `StackedProblem` is dense."""

Placed = tuple[int, Function]
"""The first entry of x that a function reads, and the function."""


@dataclass(frozen=True)
class LinearRows:
    """The linear constraints  low <= matrix @ x <= high."""

    matrix: Matrix
    low: Array
    high: Array

    def __add__(self, other: "LinearRows") -> "LinearRows":
        """Return these rows, followed by the others."""
        from scipy import sparse

        matrix = sparse.vstack([self.matrix, other.matrix], format="csr")
        return LinearRows(matrix, np.append(self.low, other.low), np.append(self.high, other.high))

    def norms(self, unit: Array) -> Array:
        """Return each row's length when x is measured in `unit`, or 1 for a row of zeros."""
        squares = self.matrix**2 if isinstance(self.matrix, np.ndarray) else self.matrix.power(2)
        norms = np.sqrt(squares @ unit**2)
        return np.where(norms > 0, norms, 1.0)

    def excess(self, x: Array) -> Array:
        """Return how far each row is beyond its nearer limit at x. It is negative within the limits."""
        values = self.matrix @ x
        return np.asarray(np.maximum(self.low - values, values - self.high))

    def violation(self, x: Array, unit: Array) -> float:
        """Return the distance, in `unit`, from x to the row that it breaks most."""
        return float((self.excess(x) / self.norms(unit)).max(initial=0.0))


class StackedProblem:
    """All decisions of a problem in one vector x, with their costs and constraints.

    `local` holds the decisions' own linear constraints, `curved` their nonlinear ones, and `coupling` the rows that
    tie them together. `width` is the range over which each entry is expected to vary.

    With `dense`, the matrices are NumPy arrays. That avoids SciPy, which takes longer to import than a small problem
    takes to solve.
    """

    def __init__(self, problem: Problem, dense: bool = False) -> None:
        self.problem = problem
        self.dense = dense
        self.starts = problem.starts()
        self.size = self.starts[-1]
        self.scales = scales_of(problem, natural=True)
        self.width = self.scales.frame.unit * self.scales.width
        self.regions = [problem.region_of(decision) for decision in problem.decisions]
        decisions = list(zip(self.starts, problem.decisions, strict=False))
        regions = list(zip(self.starts, self.regions, strict=False))
        self.costs = [(start, problem.cost_of(decision)) for start, decision in decisions]
        self.lower = np.concatenate([region.lower for region in self.regions])
        self.upper = np.concatenate([region.upper for region in self.regions])
        self.curved = [(start, function) for start, region in regions for function in region.convex]
        self.local = LinearRows(
            self.placed([(start, region.matrix) for start, region in regions if len(region.matrix)]),
            np.concatenate([region.at_least for region in self.regions]),
            np.concatenate([region.at_most for region in self.regions]),
        )
        blocks = [
            (row, start, Sparse.of(coefficients[None]))
            for start, decision in decisions
            for row, coefficients in decision.coupling.items()
        ]
        targets = np.array([row.target for row in problem.rows])
        floors = np.array([-np.inf if row.inequality else row.target for row in problem.rows])
        self.coupling = LinearRows(self._assembled(blocks, len(problem.rows)), floors, targets)

    def placed(self, blocks: Sequence[tuple[int, Array]]) -> Matrix:
        """Return a matrix with the blocks one below another, each starting at the column that is given with it."""
        located = []
        height = 0
        for column, block in blocks:
            located.append((height, column, Sparse.of(block)))
            height += len(block)
        return self._assembled(located, height)

    def _assembled(self, blocks: Sequence[tuple[int, int, Sparse]], height: int) -> Matrix:
        matrix = Sparse.assembled(blocks, height, self.size) if blocks else Sparse.listed([], height, self.size)
        if self.dense:
            return matrix.dense()
        return matrix.compressed().tocsr()

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """Return the total cost at x, and a subgradient."""
        parts = [cost.evaluate(x[start : start + cost.size]) for start, cost in self.costs]
        return sum(value for value, _ in parts), np.concatenate([slope for _, slope in parts])

    def violation(self, x: Array) -> float:
        """Return roughly how far x is from feasible, relative to its size. Outside a cost's domain it is infinite."""
        for start, cost in self.costs:
            if cost.terms and Domain(cost).excludes(x[start : start + cost.size]):
                return np.inf
        unit = np.maximum(self.width, np.abs(x))
        beyond_bounds = np.maximum(self.lower - x, x - self.upper) / unit
        distances = [float(beyond_bounds.max()), self.local.violation(x, unit), self.coupling.violation(x, unit)]
        for start, function in self.curved:
            own = slice(start, start + function.size)
            value, slope = function.evaluate(x[own])
            steepest = float(np.abs(slope * unit[own]).max())
            distances.append(value / (steepest or 1.0))
        return float(np.max(distances))

    def off_bounds(self, x: Array, unit: Array) -> Array:
        """Mark the entries of x that lie clearly between their bounds."""
        return np.asarray(np.minimum(x - self.lower, self.upper - x) > _AT_BOUND * unit)

    def name_at(self, entry: int) -> str:
        """Return the name of the decision to which this entry of x belongs."""
        position = int(np.searchsorted(self.starts, entry, side="right")) - 1
        return self.problem.decisions[position].name
