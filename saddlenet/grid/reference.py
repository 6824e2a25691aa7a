"""Finds the central solution of a grid in sparse areas, with which the agents' answer is compared."""

from dataclasses import dataclass

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.grid.area import Area
from saddlenet.agents.grid.units import least_turnover
from saddlenet.agents.problem import Problem
from saddlenet.broker.errors import InputError
from saddlenet.grid.central import solve_area
from saddlenet.grid.shortfall import why_infeasible
from saddlenet.grid.stacked import stacked


@dataclass(frozen=True)
class GridReference:
    """The `CentralSolution` of a grid. `whole` is the grid with all its areas joined into one.

    Grids often have many optima of the same cost, so answers are compared by their costs.
    """

    x: Array
    objective: float
    multipliers: Array
    whole: Area
    unique: bool = False
    confirmed: bool = True

    def objection(self, low: Array, high: Array, limit: float) -> str | None:
        """Return an objection if the answer `low` costs noticeably more than the central solution, or else None.

        An AC answer never gets one, because another local optimum is no mistake.
        """
        cost, slope = self.whole.cost(low)
        size = max(float(abs(slope) @ abs(low)), least_turnover([self.whole]))
        if self.whole.ends is None and cost - self.objective > max(limit, 1e-5) * size:
            return f"the central solution is feasible and costs {cost - self.objective:.3g} less"
        return None


def solve_centrally(problem: Problem, source: str) -> GridReference | None:
    """Solve the whole grid in one place. Return None if no solver succeeds.

    Raises InputError if a DC grid is infeasible.
    """
    whole = stacked(problem)
    if (found := solve_area(whole)) is not None:
        multipliers = found.duals[len(found.duals) - len(problem.rows) :]
        return GridReference(found.x, whole.cost(found.x)[0], multipliers, whole)
    if whole.ends is None and (why := why_infeasible(problem)):
        raise InputError(f"{source}: the problem is infeasible: {why}")
    return None
