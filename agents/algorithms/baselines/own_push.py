"""What an agent's own set and kinks add to its gradient, for the verdict."""

import numpy as np

from saddlenet.agents.agent import Agent
from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Value, as_array, as_value
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.solvers.general import GeneralSolver


class OwnPush:
    """From a step that took `moved` to `x`, by the proximal operator of `rough` within the agent's feasible set."""

    def __init__(self, agent: Agent, rough: Function, length: float = 1.0) -> None:
        self._agent = agent
        self._length = length
        self._cost = operators.with_curvature(rough, 1 / length)
        self._solver: GeneralSolver | None = None

    def __call__(self, moved: Value, x: Value) -> Value:
        """Less the common rows' part: the verdict prices those itself."""
        agent, push = self._agent, (moved - x) / self._length
        assert agent.common is not None
        if not len(agent.common.matrix) or self._cost.customs:
            return push
        self._solver = self._solver or GeneralSolver(self._cost, agent.feasible)
        self._solver.solve(-as_array(moved) / self._length)
        prices = self._solver.row_multipliers[len(agent.region.matrix) :][: len(agent.common.matrix)]
        return push - as_value(np.asarray(prices @ agent.common.matrix))
