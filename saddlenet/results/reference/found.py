"""A central solution, and what it proves about another answer."""

import math
from dataclasses import dataclass

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.results.reference.refining import ACCURACY, Refiner
from saddlenet.results.reference.whole import Whole
from saddlenet.verification.convex.check import Search

FEASIBLE = 1e-7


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


def proven(whole: Whole, refiner: Refiner, search: Search) -> Reference:
    x = np.clip(search.state.x, whole.lower, whole.upper)
    isolated = refiner.is_isolated(search)
    unique = isolated or refiner.second_optimum(search) is None
    accuracy = max(100 * ACCURACY, 10 * float(search.noise.max())) if isolated else math.inf
    return Reference(x, whole.evaluate(x)[0], search.state.multipliers, unique, accuracy, whole, True)
