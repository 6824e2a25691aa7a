"""Checks and completes the agents' answer in the launcher, which knows the whole grid."""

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
    """An `Auditor` that checks an answer against the power-flow equations."""

    flow: PowerFlow
    problem: Problem

    def completed(self, outputs: Tables) -> Tables:
        """Return the outputs in order, with the energy, congestion and loss parts of the prices added.

        If the user has a table with the name of one of those parts, the user's table is kept.
        """
        return in_order(self.flow, price_parts(self.flow, outputs) | outputs)

    def findings(self, outputs: Tables) -> dict[str, float | None]:
        """Return the largest power mismatch and the largest limit violation, for the result's `check`."""
        return audit(self.flow, outputs).findings()

    def objection(self, x: Sequence[float], outputs: Tables, objective: float, tolerance: float) -> str | None:
        """Return why these outputs cannot be a solution, or None if nothing speaks against them.

        A grid in dense form is not judged here: it has another verdict, and may include a user's own costs.
        """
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
        """Return the text of the solved MATPOWER cases for the run's folder, by file name."""
        return solved_cases(self.flow, self.problem, outputs, converged)

    def explanation(self, seconds: float) -> str | None:
        """Return why a run found no solution, if the grid is found to be infeasible within `seconds`.

        Return None otherwise, and for any grid in dense form.
        """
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
