"""Average consensus. Each agent starts at the minimizer of its own cost, and from then on only averages:

    x_i ← Σ w_ij x_j

The weights are doubly stochastic, so the mean never moves and every x_i tends to it.
"""

from functools import reduce
from operator import and_

import numpy as np

from saddlenet.agents.algorithms.base import Algorithm, Estimate, Inbox, Outbox, Plan, Setup, Unfit
from saddlenet.agents.convex.arrays import Array, as_value
from saddlenet.agents.convex.curvature import least_curvature
from saddlenet.agents.convex.function import Function

_ROUNDING = 1e-9
_LIMIT = "only averages the agents' own minimizers"


class Consensus(Algorithm):
    """Baseline: plain averaging, for problems whose optimum is the mean of the agents' own minimizers."""

    state_attributes = ("_x",)

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        problem = setup.problem
        if problem.original is not None or problem.common is None:
            raise Unfit(f"{_LIMIT}, so it needs one decision shared by all")
        for member in problem.members:
            if not (member.cost.is_quadratic and least_curvature(member.cost.quadratic).min() > 0):
                raise Unfit(f"{_LIMIT}, and the cost of '{member.name}' is not a strictly convex quadratic")
        mean = np.mean([_own_minimizer(member.cost) for member in problem.members], axis=0)
        slack = _ROUNDING * max(1.0, float(np.abs(mean).max()))
        if np.abs(mean - _own_minimizer(problem.cost_of(problem.decisions[0]))).max() > slack:
            raise Unfit(f"{_LIMIT}, and their mean is not the optimum, since the costs differ in curvature")
        if reduce(and_, (member.region for member in problem.members), problem.common).violation(mean) > slack:
            raise Unfit(f"{_LIMIT}, and their mean breaks a bound or a constraint")
        return super().plan(setup)

    def start(self) -> Outbox:
        self._x = as_value(_own_minimizer(self.agent.cost))
        return self._x

    def step(self, t: int, inbox: Inbox) -> Outbox:
        self._x = x = self.mix(t, self._x, inbox)
        return x

    def estimate(self) -> Estimate:
        return Estimate(self._x)


def _own_minimizer(cost: Function) -> Array:
    if cost.quadratic.ndim == 1:
        return -cost.linear / cost.quadratic
    return np.linalg.solve(cost.quadratic, -cost.linear)
