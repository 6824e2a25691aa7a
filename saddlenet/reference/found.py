"""A central solution, and what it proves about another answer."""

from dataclasses import dataclass

import numpy as np

from saddlenet.agents.convex.arrays import Array, dense
from saddlenet.reference.optimality import is_optimal
from saddlenet.reference.stacked_problem import FEASIBLE, Matrix, StackedProblem

_COST_DOUBT = 1e-6  # of the cost's size: a solver's point may be slightly infeasible, and so cheaper than the optimum
_STRICTLY_CONVEX = frozenset({"exp", "neglog", "logistic", "negentropy"})


@dataclass(frozen=True)
class Reference:
    """The solution that a run is compared with. Its x includes the hidden entries."""

    x: Array
    objective: float
    multipliers: Array
    unique: bool
    """This is False only if a second optimum was found."""
    accuracy: float
    """The error of x, relative to max(1, max|x|). It is infinite unless x is proven to be the only optimum."""
    stacked: StackedProblem
    confirmed: bool = False
    """Whether Newton's method came to rest at x, and the separate check of `is_optimal` then accepted it."""

    def objection(self, low: Array, high: Array, limit: float) -> str | None:
        """Say why an answer cannot be within `limit` of an optimum, or return None if nothing proves that.

        The agents' copies of the answer range from `low` to `high`. `limit` is relative to max(1, max|x|).
        """
        visible = self.stacked.problem.visible()
        size = max(1.0, float(np.abs(self.x[visible]).max()))
        error = float(np.abs(np.array([low, high]) - self.x)[:, visible].max()) / size
        if error > limit + self.accuracy:
            return f"the central solution is {error:.2g} away"
        answer = (low + high) / 2
        saving = self.saving_over(answer, limit * size)
        if saving:
            return f"the central solution is feasible and costs {saving:.3g} less"
        if self.confirmed or error <= limit:
            return None
        # Nothing confirms the search here, and the verdict used the same one. So use the evidence that needs neither.
        reach = np.full(len(answer), np.inf)  # nothing is promised of a hidden entry
        reach[visible] = limit * size
        if self._breaks_a_constraint(answer, reach):
            return f"x breaks a constraint, and the central solution is {error:.2g} away"
        # If x is within the limit of an optimum, then an answer that is too differs from it by at most twice that.
        differs = self._differs_where_optima_agree(answer, 2 * reach)
        if differs and is_optimal(self.stacked, self.x, self.multipliers, distance=limit):
            return f"the central solution is {error:.2g} away"
        return None

    def saving_over(self, answer: Array, distance: float) -> float:
        """Return how much less x costs than `answer`, or 0 if an answer within `distance` of x could cost as much."""
        cost, slope = self.stacked.evaluate(answer)
        scales = self.stacked.scales
        doubt = _COST_DOUBT * (abs(self.objective) + scales.slope * float(scales.width.sum()))
        # By convexity, a point that near an optimum costs at most its slope times the distance more.
        explained = distance * float(np.abs(slope).sum())
        saving = cost - self.objective
        return saving if saving > explained + doubt else 0.0

    def _breaks_a_constraint(self, answer: Array, reach: Array) -> bool:
        """Tell whether some constraint is broken at every point within `reach` of the answer."""
        stacked = self.stacked
        reach = reach + FEASIBLE * stacked.width
        if (np.maximum(stacked.lower - answer, answer - stacked.upper) > reach).any():
            return True
        for rows in (stacked.local, stacked.coupling):
            if (rows.excess(answer) > _largest_change(rows.matrix, reach)).any():
                return True
        for start, function in stacked.curved:
            own = slice(start, start + function.size)
            value, slope = function.evaluate(answer[own])
            if value > _largest_change(slope[None], reach[own])[0]:
                return True
        return False

    def _differs_where_optima_agree(self, answer: Array, reach: Array) -> bool:
        """Tell whether the answer differs from x, by more than `reach`, in the argument of a strictly convex term.

        All optima give such a term the same argument, or a point between two of them would cost less.
        """
        difference = answer - self.x
        for start, cost in self.stacked.costs:
            own = slice(start, start + cost.size)
            strict = [term for term in cost.terms if term.kind in _STRICTLY_CONVEX and not term.inner]
            arguments = np.vstack([dense(cost.quadratic), *(term.matrix[term.weight > 0] for term in strict)])
            if (np.abs(arguments @ difference[own]) > _largest_change(arguments, reach[own])).any():
                return True
        return False


def _largest_change(matrix: Matrix, reach: Array) -> Array:
    """Return how much each row can change when every entry of x moves by up to its `reach`, which may be infinite."""
    unlimited = np.isinf(reach)
    change = abs(matrix) @ np.where(unlimited, 0.0, reach)
    return np.where(abs(matrix) @ unlimited.astype(float) > 0, np.inf, change)
