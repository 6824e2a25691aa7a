"""Checks what `converged` requires of a DC grid in dense form, besides the distance of x from the optimum.

That distance is relative to the largest entry of x, which may be thousands of MW, and a short line turns a slight error
in its angles into a large flow. So it says little about the equations in per unit. See the verdict in
docs/power-flow.md.
"""

from collections.abc import Sequence

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.grid.units import LEAST_TURNOVER
from saddlenet.broker.protocol.messages import Sample
from saddlenet.planning.spec import Outline
from saddlenet.verification.convex.check import Gap
from saddlenet.verification.convex.stacking import Stacking, stacked

LOOSEST = 1e-2  # No tolerance allows a larger error than this, in per unit. It is one MW at the usual base.


class DenseGridCheck:
    """Holds a dense DC grid to the limits that `GridVerifier` sets for a sparse one."""

    def __init__(self, outline: Outline, tolerance: float) -> None:
        assert outline.power is not None and outline.tie_unit is not None
        self._power = outline.power
        self._tie_unit = outline.tie_unit
        self._common = outline.common
        self._stacking = Stacking(outline.original or outline)
        self._limit = min(tolerance, LOOSEST)

    def objection_to_state(self, x: Array, samples: Sequence[Sample]) -> tuple[str, float] | None:
        """Return how well the equations hold and how many times the limit that is, unless they hold well enough."""
        missed = self._violation(x, samples)
        if missed > self._limit:
            return f"the grid's equations hold only to {missed:.1e} p.u.", missed / self._limit
        return None

    def _violation(self, x: Array, samples: Sequence[Sample]) -> float:
        """Return the largest violation in per unit.

        An area that decides its own x meets its own equations, which leaves the ties. In a lifted problem x is a mean,
        and the common set has the ties first, and then whatever the areas have published.
        """
        common = self._common
        if common is None:
            outline = self._stacking.outline
            usage = np.bincount(self._stacking.row, stacked(sample.usage for sample in samples), len(outline.targets))
            excess = usage - outline.targets
            return float(np.max(np.where(outline.inequality, excess, np.abs(excess)) / self._tie_unit, initial=0.0))
        units = np.full(len(common.matrix), self._power)
        units[: len(self._tie_unit)] = self._tie_unit
        rows = common.matrix @ x
        beyond_rows = np.maximum(common.at_least - rows, rows - common.at_most) / units
        beyond_bounds = np.maximum(common.lower - x, x - common.upper) / self._power
        return float(np.concatenate([beyond_rows, beyond_bounds]).max(initial=0.0))

    def objection_to_cost(self, x: Array, gap: Gap, optimal_cost: float) -> str | None:
        """Return why the cost at x is not near enough, if it is not. `gap` is that of x."""
        if not gap.slopes.any():
            return None
        cheapest = float(gap.slopes[gap.slopes > 0].min())
        turnover = max(float(gap.slopes @ np.abs(x[self._stacking.entry])), LEAST_TURNOVER * self._power * cheapest)
        error = abs(gap.cost - optimal_cost)
        if error <= self._limit * turnover:
            return None
        return f"the cost is {error:.2g} from the optimal one"
