"""What PG-EXTRA and NIDS have in common: each step ends with  x = prox(z),  for the kinks and the set."""

from typing import ClassVar

from saddlenet.agents.algorithms.base import Estimate
from saddlenet.agents.algorithms.baselines.constant_step import ConstantStep
from saddlenet.agents.algorithms.baselines.own_push import OwnPush
from saddlenet.agents.convex import operators


class ProximalGradient(ConstantStep):
    graphs = "fixed"
    composite: ClassVar[bool] = True

    def prepare(self) -> None:
        agent = self.agent
        self._length = self.length
        self._gradient = agent.gradient(self.parameters["batch"], smooth=True)
        self._prox = agent.proximal(self._length)
        smooth, rough = agent.cost.split()
        self._exact = operators.gradient(smooth)
        self._push = OwnPush(agent, rough, self._length)
        self._x = self._z = agent.start_point()

    def estimate(self) -> Estimate:
        return Estimate(self._x, gradient=self._exact(self._x) + self._push(self._z, self._x))
