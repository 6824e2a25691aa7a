"""Tracking-ADMM (Falsone, Notarnicola, Notarstefano and Prandini). d_i follows the mean excess of the rows:

    δ_i = Σ w_ij d_j                        ℓ_i = Σ w_ij λ_j
    x_i⁺ = argmin over its own set of  f_i(x) + ℓ_i' A_i x + c ‖A_i x − A_i x_i + δ_i‖² / 2
    d_i⁺ = δ_i + A_i x_i⁺ − A_i x_i         λ_i⁺ = ℓ_i + c d_i⁺

It starts from d_i = A_i x_i − b_i and λ_i = 0, and `penalty` is c. The weights are (I + W) / 2, for the Metropolis
matrix W, which makes them positive semidefinite. The published method has only equalities: on an inequality row,
each agent adds a slack of its own to A_i x.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from saddlenet.agents.algorithms.base import Algorithm, Estimate, Inbox, Outbox, Plan, Setup
from saddlenet.agents.algorithms.common.checks import positive, require_rows, shares_of
from saddlenet.agents.algorithms.common.penalized import PenalizedMinimizer
from saddlenet.agents.algorithms.handover import Handover
from saddlenet.agents.convex.arrays import Array, as_value, matrix_product, zeros


@dataclass(frozen=True)
class Penalties:
    penalty: Array
    """One for each row."""


class TrackingADMM(Algorithm):
    """Baseline: ADMM with the coupling rows' excess tracked by consensus. Coupled problems, any convex cost."""

    form = "coupled"
    graphs = "fixed"
    defaults: ClassVar = {"penalty": None, "shares": None}
    state_attributes = ("_x", "_multipliers", "_usage", "_excess")

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        """The inverse of the agents' response to a price, and less on a graph that mixes slowly."""
        require_rows(setup)
        summary = setup.summary
        given = positive(setup, "penalty")
        penalties = np.full(len(setup.problem.rows), given) if given else summary.mixing[0] / summary.response
        shown = {row.name: float(value) for row, value in zip(setup.problem.rows, penalties, strict=True)}
        return Plan({"penalty": penalties}, True, shown={"penalty": shown}, shares=shares_of(setup))

    def start(self) -> Outbox:
        agent = self.agent
        penalty = self.parameters_as(Penalties).penalty
        self._solve = PenalizedMinimizer(agent, 1 / penalty, np.zeros(agent.size))
        self._penalty, self._no_pull = as_value(penalty), zeros(agent.size)
        phase = agent.phase(0)
        self._own_weight = (1 + phase.own_weight) / 2
        self._senders = [(sender, weight / 2) for sender, weight in zip(phase.senders, phase.weights, strict=True)]
        self._x, self._multipliers = agent.start_point(), zeros(len(agent.rows))
        self._usage = matrix_product(agent.coupling)(self._x)
        self._excess = self._usage - agent.share_value()
        return self._excess, self._multipliers

    def take_over(self, handover: Handover[Self]) -> Outbox:
        if (earlier := handover.earlier) is not None:
            self._x = earlier._x
            self._multipliers = as_value(handover.by_row(earlier._multipliers))
            self._usage = matrix_product(self.agent.coupling)(self._x)
            self._excess = self._usage - self.agent.share_value()
        return self._excess, self._multipliers

    def step(self, t: int, inbox: Inbox) -> Outbox:
        excess, prices = self._own_weight * self._excess, self._own_weight * self._multipliers
        for sender, weight in self._senders:
            its_excess, its_prices = inbox.get(sender) or (self._excess, self._multipliers)
            excess, prices = excess + weight * its_excess, prices + weight * its_prices
        self.agent.count_solve()
        # With the square completed, the local solve returns λ⁺; d⁺ and the usage with its slack follow from that.
        self._x, self._multipliers = self._solve(excess - self._usage + prices / self._penalty, self._no_pull)
        self._excess = (self._multipliers - prices) / self._penalty
        self._usage = self._usage + self._excess - excess
        return self._excess, self._multipliers

    def estimate(self) -> Estimate:
        return Estimate(self._x, self._multipliers)
