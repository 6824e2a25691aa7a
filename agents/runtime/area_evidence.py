"""Computes the optimality residuals that a grid's area reports in its samples."""

from collections.abc import Sequence

import numpy as np

from saddlenet.agents.algorithms.base import Estimate
from saddlenet.agents.algorithms.iterate import Iterate
from saddlenet.agents.convex.arrays import as_array
from saddlenet.agents.grid.area import Area
from saddlenet.agents.grid.optimality import optimality
from saddlenet.broker.links.traffic import Counts
from saddlenet.broker.protocol.messages import AreaSample, Sample
from saddlenet.broker.protocol.questions import Conclude


class AreaEvidence:
    """Makes the samples, the cost and the outputs of one area of a grid. It has the same methods as `Evidence`."""

    def __init__(self, area: Area) -> None:
        self._area = area

    def sample(self, estimate: Estimate, step: int, clock: int, traffic: Counts) -> Sample:
        area = self._area
        assert isinstance(estimate, Iterate) and estimate.duals is not None and estimate.multipliers is not None
        x, multipliers = as_array(estimate.x), as_array(estimate.multipliers)
        found = optimality(area, x, estimate.duals, multipliers)
        return Sample(
            step=step,
            clock=clock,
            x=x.tolist(),
            multipliers=multipliers.tolist(),
            usage=(area.coupling @ x).tolist(),
            gradient=[],
            curvature=[],
            gap=found.gap,
            objective=area.cost(x)[0],
            traffic=traffic,
            extras={},
            iterations=estimate.iterations,
            final=estimate.final,
            area=AreaSample(estimate.duals.tolist(), found.violation, found.turnover),
        )

    def objective(self, x: Sequence[float]) -> float:
        return self._area.cost(np.array(x))[0]

    def outputs(self, question: Conclude) -> list[tuple[str, str, float]]:
        return list(self._area.outputs(np.array(question.x), np.array(question.duals)))
