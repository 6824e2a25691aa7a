"""What the default steps of push-sum and DPPDS are chosen from. Nothing is solved.

With shrinking steps, agents disagree by the step times their own gradients. In a dispatch those all equal the price,
however near the optimum. But a multiple of a common equality may be taken off the costs without changing the problem,
and with the typical marginal cost as that multiple, little is left of them. We call this the tilt.
"""

from dataclasses import dataclass

import numpy as np

from saddlenet.agents.algorithms.common.diminishing_steps import Schedule
from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.curvature import largest_curvature_at
from saddlenet.agents.convex.domain import Domain
from saddlenet.agents.convex.region import Constraints
from saddlenet.agents.problem import Problem

# These and the methods' own constants come from a random search on seeds 0-99 of tests/helpers/dispatch_family.py.
_DECAY = 0.9  # 1 does as well there, but makes no progress along a direction that is flatter than expected
_STEP = 1.0
_OFFSET_PER_AGENT = 0.7
_REWEIGHTINGS = 20


@dataclass(frozen=True)
class StepScales:
    point: Array
    """A typical one that meets the common equalities."""
    tilts: Array | None
    """One row for each agent."""
    stiffness: float
    """Of the summed cost along a typical entry: its curvature, or what the tilted slope amounts to where it is flat."""
    curvatures: list[float]
    """The largest of each agent's cost."""

    def schedule(self) -> Schedule:
        """The mean of the agents' x moves by the mean gradient. The offset keeps the first steps stable."""
        count = len(self.curvatures)
        step = _STEP * count / self.stiffness
        offset = max(_OFFSET_PER_AGENT * count, (step * max(self.curvatures) / 2) ** (1 / _DECAY) - 1)
        return Schedule(step=step, decay=_DECAY, offset=offset)


def step_scales_of(problem: Problem) -> StepScales:
    assert problem.common is not None
    scales = scales_of(problem)
    common = Constraints(problem.common, bounds=False)
    rows = common.equality_matrix
    point = scales.point
    if len(rows):
        nearest = point - np.linalg.lstsq(rows, common.h(point), rcond=None)[0]
        smooth_there = all(
            member.cost.is_quadratic or Domain(member.cost).contains(nearest) for member in problem.members
        )
        point = nearest if smooth_there else point
    slopes = np.array([member.cost.evaluate(point)[1] for member in problem.members])
    tilts = None
    if len(rows):
        holders = np.where(slopes.any(axis=0), slopes != 0, True)
        tilts = holders / holders.sum(axis=0) * _explained(slopes.sum(axis=0), rows)
        slopes = slopes - tilts
    flat = np.abs(slopes).sum(axis=0) / scales.width
    stiffness = float(np.median(np.maximum(scales.curvature, flat)))
    least = 1e-3 * scales.slope / float(np.median(scales.width))  # for linear costs that tie
    curvatures = [largest_curvature_at(member.cost, scales.point) for member in problem.members]
    return StepScales(point, tilts, stiffness if scales.curvature.all() else max(stiffness, least), curvatures)


def _explained(slope: Array, rows: Array) -> Array:
    """The combination of the rows that is nearest in absolute values, so that one dear unit does not set it."""
    weights = np.ones(len(slope))
    for _ in range(_REWEIGHTINGS):
        fitted = np.linalg.lstsq((rows * weights).T, slope * weights, rcond=None)[0] @ rows
        weights = (np.abs(slope - fitted) + 1e-6 * np.abs(slope).max() + 1e-300) ** -0.5
    return np.asarray(fitted)
