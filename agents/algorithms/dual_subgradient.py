"""The distributed dual subgradient method (Falsone, Margellos, Garatti and Prandini):

    ℓ_i = Σ w_ij λ_j                        x_i = argmin over its own set of  f_i(x) + ℓ_i' A_i x
    λ_i ← ℓ_i + α_t (A_i x_i − b_i)         (the positive part, on an inequality row)
    x̂_i ← x̂_i + (x_i − x̂_i) α_t / Σ α      α_t = step / (t + 1)^decay

With `average: true` the answer is x̂, as published. That is the default unless every cost is strongly convex,
when x itself converges, and far sooner.
"""

from typing import Any, ClassVar

import numpy as np

from saddlenet.agents.algorithms.base import Algorithm, Estimate, Inbox, Outbox, Plan, Setup
from saddlenet.agents.convex.arrays import clipper, matrix_product, zeros
from saddlenet.agents.tuning.baselines import plan_dual_subgradient


class DualSubgradient(Algorithm):
    """Baseline: average the prices, respond to them, and raise them by the excess. Coupled problems, low accuracy."""

    form = "coupled"
    tolerance = 1e-2
    defaults: ClassVar[dict[str, Any]] = {"step": None, "decay": None, "average": None}

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        return plan_dual_subgradient(setup)

    def start(self) -> Outbox:
        agent, given = self.agent, self.parameters
        self._first_length = given["step"] * 0.25 ** given.get("backoff", 0)
        self._decay, self._average, self._travelled = given["decay"], given["average"], 0.0
        self._respond, self._share = agent.minimizer(), agent.share_value()
        self._usage, self._price = matrix_product(agent.coupling), matrix_product(agent.coupling.T)
        self._clip = clipper(np.where(agent.inequality, 0.0, -np.inf), np.full(len(agent.rows), np.inf))
        self._x, self._multipliers = agent.start_point(), zeros(len(agent.rows))
        return self._multipliers

    def step(self, t: int, inbox: Inbox) -> Outbox:
        mixed, length = self.mix(t, self._multipliers, inbox), self._first_length / (t + 1) ** self._decay
        x = self._respond(self._price(mixed))
        self._multipliers = self._clip(mixed + length * (self._usage(x) - self._share))
        self._travelled += length
        self._x = self._x + (x - self._x) * (length / self._travelled) if self._average else x
        return self._multipliers

    def estimate(self) -> Estimate:
        return Estimate(self._x, self._multipliers)
