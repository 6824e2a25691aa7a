"""What a launcher, which knows the whole grid, adds to the agents' answer."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from saddlenet.agents.convex.interruption import SolveAbandoned
from saddlenet.agents.problem import Problem
from saddlenet.grid.equations import audit
from saddlenet.grid.prices import in_order, price_parts
from saddlenet.grid.solved_case import solved_cases
from saddlenet.grid.stacked import stacked
from saddlenet.reference.finding import in_time
from saddlenet.results.auditor import Tables
from saddlenet.scenarios.power_flow.problem import PowerFlow
from saddlenet.scenarios.scenario import ScenarioParts


@dataclass(frozen=True)
class GridAuditor:
    """An `Auditor` that holds an answer against the power-flow equations."""

    flow: PowerFlow
    problem: Problem

    def completed(self, outputs: Tables) -> Tables:
        """With the parts of the prices. A table of the user's own keeps its name."""
        return in_order(self.flow, price_parts(self.flow, outputs) | outputs)

    def findings(self, outputs: Tables) -> dict[str, float | None]:
        """For the result's `check`."""
        return audit(self.flow, outputs).findings()

    def objection(self, x: Sequence[float], outputs: Tables, objective: float, tolerance: float) -> str | None:
        """Why these outputs cannot be a solution. A dense problem has another verdict, and may have a user's costs."""
        if not self.problem.areas:
            return None
        return audit(self.flow, outputs).objection(objective, tolerance) or self._saddle(x, tolerance)

    def _saddle(self, x: Sequence[float], tolerance: float) -> str | None:
        if not self.flow.ac:
            return None
        from saddlenet.grid.saddle import saving_nearby  # SciPy is slow to import

        if not (saving := saving_nearby(stacked(self.problem), np.array(x), 10 * tolerance)):
            return None
        return (
            f"this is a saddle point: a feasible point nearby costs {saving:.3g} less. "
            "Negative prices can cause that. Try dual-admm"
        )

    def files(self, outputs: Tables, converged: bool) -> dict[str, str]:
        """MATPOWER files for the run's folder, by name."""
        return solved_cases(self.flow, self.problem, outputs, converged)

    def explanation(self, seconds: float) -> str | None:
        """Of a run that found no solution."""
        from saddlenet.grid.shortfall import why_infeasible  # SciPy is slow to import

        if not self.problem.areas:
            return None
        with suppress(SolveAbandoned), in_time(seconds):
            why = why_infeasible(self.problem)
            if why:
                return f"the grid appears to be infeasible: {why}"
        return None


def auditor_for(parts: ScenarioParts, problem: Problem) -> GridAuditor:
    """Return the auditor of a scenario that has a grid."""
    assert parts.grid is not None
    return GridAuditor(parts.grid, problem)
