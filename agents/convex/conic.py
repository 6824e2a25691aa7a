"""A function or a set in conic form, which is how a CVXPY expression reaches an agent."""

from dataclasses import dataclass

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.cones import Cone, solve_conic
from saddlenet.agents.convex.errors import LocalSolveError

_STEEPEST = 1e4  # times the cost's largest coefficient: how it goes on outside its domain
_INSIDE = 1e-2  # the slope of the distance to a set has length 1 outside it, and 0 inside


@dataclass(frozen=True, slots=True)
class Conic:
    """u -> the least  y'Py / 2 + q'y  over the y that begin with u and lie in all the cones.

    For a set, P and q are zero, and the value is the distance to it.
    """

    quadratic: Array
    linear: Array
    cones: tuple[Cone, ...]
    is_set: bool = False

    def evaluate(self, u: Array) -> tuple[float, Array]:
        """The value and a subgradient."""
        size = len(self.linear)
        if not np.isfinite(u).all():
            return np.nan, np.full(len(u), np.nan)
        if not self.is_set:
            try:
                fixed = solve_conic(self.quadratic, self.linear, [Cone("zero", np.eye(len(u), size), -u), *self.cones])
                return fixed.value, fixed.prices[0]
            except LocalSolveError:
                pass  # u is outside the domain, or on its edge
        steepness = 1.0 if self.is_set else _STEEPEST * max(np.abs(self.linear).max(), self.quadratic.max(), 1e-300)
        distance = np.vstack([np.eye(1, size + 1, size), np.eye(len(u), size + 1)])
        near = Cone("second_order", distance, np.append(0.0, -u))
        loose = solve_conic(self.quadratic, np.append(self.linear, steepness), [near, *self.cones])
        slope = loose.prices[0][1:]
        if self.is_set and np.linalg.norm(slope) < _INSIDE:
            return 0.0, np.zeros(len(u))  # the solver's own figures are rounding, and their ratio could be anything
        return loose.value, slope
