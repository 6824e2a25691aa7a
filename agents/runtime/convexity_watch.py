"""Checks during a run that a user's cost object is convex at the points that the run visits."""

import numpy as np

from saddlenet.agents.convex.arrays import Array, Value, as_array
from saddlenet.agents.convex.convexity import UNCHECKED, Slope, concavity_among, falling_slope, trial_points
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.region import Region

_GROWTH = 10.0  # when x has grown by this factor, it is far from most of the points that have been tried


class ConvexityWatch:
    """Knows whether one agent's cost may still be taken as convex. It does nothing for a cost with no object."""

    def __init__(self, cost: Function, region: Region) -> None:
        self._cost = cost
        self._region = region
        self.holds = not cost.shown_not_convex
        self._proof: str | None = None
        self._previous: Slope | None = None
        self._size_tried = 1.0

    def visit(self, x: Value) -> None:
        """Test convexity with the agent's estimate x. Call it at each sample."""
        if not (self._cost.customs and self.holds):
            return
        point = as_array(x)
        if np.isfinite(point).all():
            self._proof = self._along_the_path(point) or self._around(point)
            self.holds = self._proof is None

    def _along_the_path(self, point: Array) -> str | None:
        if not all(custom.smooth for custom in self._cost.customs):
            return None
        previous = self._previous
        self._previous = Slope(point, self._cost.evaluate(point)[1])
        if previous is None:
            return None
        proof = falling_slope(self._cost, [previous, self._previous])
        # Some methods pass through points outside the set, where a cost need not be convex.
        if proof and max(self._region.violation(previous.point), self._region.violation(point)) <= 0:
            return proof
        return None

    def _around(self, point: Array) -> str | None:
        size = float(np.abs(point).max())
        if size < _GROWTH * self._size_tried:
            return None
        self._size_tried = size
        return concavity_among(self._cost, self._region, trial_points(self._cost, self._region, point))

    def warnings(self, agent: str) -> list[str]:
        """Return a warning if the run has shown that the cost is not convex. Set-up gives its own warnings."""
        if self._proof is None:
            return []
        return [f"the cost of '{agent}' is not convex: {self._proof}. {UNCHECKED}"]
