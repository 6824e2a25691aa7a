"""Relaxed ADMM on the dual problem (Bastianello, Carli, Schenato and Todescato).

An agent that carries a row over n edges keeps one z_j for each, and Z = Σ z_j:

    x = argmin  f(x) + ‖A x − b + Z‖² / (2 ρ n)        (the positive part, on an inequality row)
    λ = (A x − b + Z) / (ρ n)                          (likewise)
    send j:  2 ρ λ − z_j        on a newer message m from j:  z_j ← (1 − a) z_j + a m

Agreement with a neighbour that holds the same decision is one more row, x_i − x_j = 0, held by those two.
`penalty` is ρ, `agreement_penalty` is ρ for those rows, and `relaxation` is a. z and the messages are kept
divided by ρ, as prices, so that those in flight still make sense when ρ is changed.

On linear costs the iterates spiral slowly in to the optimum. With `smoothing` k, step t first moves each z and its
running mean towards each other, which flattens the spiral and leaves the fixed points alone:

    d = (z − mean) k / t        mean ← mean + d        z ← z − 1.5 d        (from t = 2.5 k)
"""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from saddlenet.agents.algorithms.adaptation import Adapter, Adaptive
from saddlenet.agents.algorithms.base import Estimate, Inbox, Outbox, Plan, Setup
from saddlenet.agents.algorithms.common.penalized import PenalizedMinimizer
from saddlenet.agents.algorithms.dual_admm.balancing import Rebalancer
from saddlenet.agents.algorithms.dual_admm.tuning import ADMMParameters, plan_admm, relaxation_for
from saddlenet.agents.convex.arrays import Value, as_value, zeros
from saddlenet.broker.network import Network

_PULL = 1.5


class DualADMM(Adaptive):
    """Relaxed ADMM on the dual: any convex problem; never waits; survives delay, loss and restarts."""

    form = "any"
    waits = False
    graphs = "undirected"
    clusters = True
    rejoins = True
    defaults: ClassVar = {"penalty": None, "agreement_penalty": None, "relaxation": None}
    state_attributes = ("_z", "_u", "_looped", "_x", "_multipliers", "_means", "_steps", "_scales")
    survives_new_data = True

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        return plan_admm(setup)

    @classmethod
    def adapter(cls, settings: Mapping[str, object], network: Network) -> Adapter:
        return Rebalancer(network)

    def start(self) -> Outbox:
        agent = self.agent
        self._given = given = self.parameters_as(ADMMParameters)
        self._relaxations = dict.fromkeys((*agent.neighbours, agent.index), given.relaxation)
        self._zero = zeros(len(agent.rows))
        carried = given.carried
        self._z: dict[int, Value] = dict.fromkeys(carried, self._zero)
        # Edges that carry only some of the rows send only those, and keep zeros for the rest.
        self._partial = {j: list(rows) for j, rows in carried.items() if len(rows) < len(agent.rows)}
        self._alone = agent.index in carried  # a row nobody else carries goes round a loop
        self._looped: dict[int, Value] = {}
        self._plain = not (self._partial or self._alone or agent.mates)
        self._degrees = np.bincount([row for rows in carried.values() for row in rows], minlength=len(agent.rows))
        self._u: dict[int, Value] = dict.fromkeys(agent.mates, zeros(agent.size))
        self._share, self._no_pull = agent.share_value(), zeros(agent.size)
        self._smoothing, self._steps = given.smoothing, 0
        self._prepare((1.0, 1.0))
        return self.step(0, {})

    def _prepare(self, scales: Sequence[float]) -> None:
        penalty, stiffness = (
            scales[0] * self._given.penalty,
            1 / (scales[1] * self._given.agreement_penalty),
        )
        self._scales, self._penalty, self._stiffness = scales, as_value(penalty), as_value(stiffness)
        self._solve = PenalizedMinimizer(self.agent, 1 / (penalty * self._degrees), len(self._u) * stiffness)
        self._means: list[dict[int, Value]] = []

    def restore_state(self, state: Mapping[str, object]) -> None:
        super().restore_state(state)
        means = self._means
        self._prepare(self._scales)
        self._means = means

    def adjust(self, adjustment: Sequence[float]) -> None:
        """Go on with the two penalties multiplied by these two numbers, from the same prices, flows and x."""
        scales = tuple(adjustment)
        if scales == self._scales:
            return
        rows, agreement = self._scales[0] / scales[0], scales[1] / self._scales[1]
        for j, z in self._z.items():
            level = self._multipliers
            if j in self._partial:
                level = level * np.isin(np.arange(len(level)), self._partial[j])
            self._z[j] = level + rows * (z - level)
        self._u = {j: agreement * (u + self._x) - self._x for j, u in self._u.items()}
        self._prepare(scales)

    def damp(self, backlogs: Mapping[int, float]) -> None:
        if self._given.damps:
            planned = self._given.relaxation
            self._relaxations = {j: min(planned, relaxation_for(backlogs.get(j, 0.0))) for j in self._relaxations}

    def step(self, t: int, inbox: Inbox) -> Outbox:
        z, relaxations, pull = self._z, self._relaxations, self._no_pull
        if self._smoothing:
            self._smooth()
        if not self._plain:
            inbox = self._take_agreement(inbox)
            pull = self._stiffness * sum(self._u.values(), pull)
        for j, message in inbox.items():
            z[j] = z[j] + relaxations[j] * (message - z[j])
        self._x, self._multipliers = self._solve(self._penalty * sum(z.values()) - self._share, pull)
        doubled = 2 * self._multipliers
        outbox = {j: doubled - value for j, value in z.items()}
        return outbox if self._plain else self._add_agreement(outbox)

    def _smooth(self) -> None:
        self._steps += 1
        weight = self._smoothing / self._steps
        if weight * (1 + _PULL) > 1 or not self._means:  # until then the two would overshoot each other
            self._means = [self._z.copy(), self._u.copy()]
            return
        for values, means in zip((self._z, self._u), self._means, strict=True):
            for j, value in values.items():
                move = weight * (value - means[j])
                means[j], values[j] = means[j] + move, value - _PULL * move

    def _take_agreement(self, inbox: Inbox) -> Inbox:
        """Apply the agreement part of each message, and return the coupling parts at full length."""
        rows: dict[int, Value] = {}
        for j, message in {**inbox, **self._looped}.items():
            if j in self._u:
                self._u[j] = self._u[j] - self._relaxations[j] * (message[1] + self._u[j])
                message = message[0]
            if j in self._partial:
                rows[j] = np.zeros(len(self._zero))
                rows[j][self._partial[j]] = message
            elif j in self._z:
                rows[j] = message
        return rows

    def _add_agreement(self, outbox: dict[int, Value]) -> Outbox:
        for j, rows in self._partial.items():
            outbox[j] = as_value(outbox[j][rows])
        if self._alone:
            self._looped = {self.agent.index: outbox.pop(self.agent.index)}
        for j, u in self._u.items():
            outbox[j] = (outbox.get(j, _NOTHING), 2 * self._x + u)
        return outbox

    def estimate(self) -> Estimate:
        gradient = -self._stiffness * sum(self._x + u for u in self._u.values()) if self._u else None
        return Estimate(self._x, self._multipliers, gradient)


_NOTHING = np.zeros(0)
