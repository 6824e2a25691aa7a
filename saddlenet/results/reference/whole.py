"""A problem over one stacked x, with sparse matrices: the original data that every finding is checked against."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.domain import Domain
from saddlenet.agents.convex.function import Function
from saddlenet.agents.problem import Problem

Placed = tuple[int, Function]
"""A function of the entries from this one on."""


@dataclass(frozen=True)
class Rows:
    """low <= matrix @ x <= high."""

    matrix: sparse.csr_matrix
    low: Array
    high: Array

    def __add__(self, other: "Rows") -> "Rows":
        matrix = sparse.vstack([self.matrix, other.matrix], format="csr")
        return Rows(matrix, np.append(self.low, other.low), np.append(self.high, other.high))

    def norms(self, unit: Array) -> Array:
        norms = np.sqrt(self.matrix.power(2) @ unit**2)
        return np.where(norms > 0, norms, 1.0)

    def violation(self, x: Array, unit: Array) -> float:
        values = self.matrix @ x
        return float((np.maximum(self.low - values, values - self.high) / self.norms(unit)).max(initial=0.0))


class Whole:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.starts = problem.starts()
        self.size = self.starts[-1]
        self.scales = scales = scales_of(problem, natural=True)
        self.width = scales.frame.unit * scales.width
        self.regions = regions = [problem.region_of(decision) for decision in problem.decisions]
        self.costs = [(start, problem.cost_of(d)) for start, d in zip(self.starts, problem.decisions, strict=False)]
        self.lower = np.concatenate([region.lower for region in regions])
        self.upper = np.concatenate([region.upper for region in regions])
        placed = list(zip(self.starts, regions, strict=False))
        self.curved = [(start, function) for start, region in placed for function in region.convex]
        self.local = Rows(
            self.placed([(start, region.matrix) for start, region in placed if len(region.matrix)]),
            np.concatenate([region.at_least for region in regions]),
            np.concatenate([region.at_most for region in regions]),
        )
        matrix = sparse.lil_matrix((len(problem.rows), self.size))
        for start, decision in zip(self.starts, problem.decisions, strict=False):
            for row, coefficients in decision.coupling.items():
                matrix.rows[row] += range(start, start + decision.size)
                matrix.data[row] += coefficients.tolist()
        targets = np.array([row.target for row in problem.rows])
        floors = np.array([-np.inf if row.inequality else row.target for row in problem.rows])
        self.coupling = Rows(matrix.tocsr(), floors, targets)

    def placed(self, blocks: Sequence[tuple[int, Array]]) -> sparse.csr_matrix:
        """The blocks one below another, each starting at its own column."""
        if not blocks:
            return sparse.csr_matrix((0, self.size))
        found = [np.nonzero(block) for _, block in blocks]
        tops = np.cumsum([0, *(len(block) for _, block in blocks)])
        rows = np.concatenate([top + at[0] for top, at in zip(tops, found, strict=False)])
        columns = np.concatenate([start + at[1] for (start, _), at in zip(blocks, found, strict=True)])
        values = np.concatenate([block[at] for (_, block), at in zip(blocks, found, strict=True)])
        return sparse.csr_matrix((values, (rows, columns)), shape=(tops[-1], self.size))

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The cost and a subgradient."""
        values, slopes = zip(*(cost.evaluate(x[start : start + cost.size]) for start, cost in self.costs), strict=True)
        return sum(values), np.concatenate(slopes)

    def violation(self, x: Array) -> float:
        """Roughly how far x is from feasible, relative to its size."""
        unit = np.maximum(self.width, np.abs(x))
        worst = [float((np.maximum(self.lower - x, x - self.upper) / unit).max())]
        worst += [self.local.violation(x, unit), self.coupling.violation(x, unit)]
        if any(cost.terms and Domain(cost).excludes(x[start : start + cost.size]) for start, cost in self.costs):
            return np.inf
        for start, function in self.curved:
            own = slice(start, start + function.size)
            value, slope = function.evaluate(x[own])
            worst.append(value / (float(np.abs(slope * unit[own]).max()) or 1.0))
        return float(np.max(worst))

    def name_at(self, entry: int) -> str:
        """Of the decision that has this entry."""
        return self.problem.decisions[int(np.searchsorted(self.starts, entry, side="right")) - 1].name
