"""Relaxed ADMM on the dual problem (Bastianello, Carli, Schenato and Todescato).

An agent that carries a row over n edges keeps one z_j for each, and Z = Σ z_j:

    x = argmin  f(x) + ‖A x − b + Z‖² / (2 ρ n)        (the positive part, on an inequality row)
    λ = (A x − b + Z) / (ρ n)                          (likewise)
    send j:  2 ρ λ − z_j        on a newer message m from j:  z_j ← (1 − a) z_j + a m

Agreement with a neighbour that holds the same decision is one more row, x_i − x_j = 0, held by those two.
`penalty` is ρ, `agreement_penalty` is ρ for those rows, and `relaxation` is a.

Where ρ is only ever rescaled, z and the messages are kept divided by it, so that those in flight still make sense.
Where it tracks the stiffness it may be a matrix, and ‖v‖² / ρ stands for v'ρ⁻¹v. Dividing by that would lose the
digits of the softest direction, so there a message says which ρ it was made with, and one with another is ignored.

On linear costs the iterates spiral slowly in to the optimum. With `smoothing` k, step t first moves each z and its
running mean towards each other, which flattens the spiral and leaves the fixed points alone:

    d = (z − mean) k / t        mean ← mean + d        z ← z − 1.5 d        (from t = 2.5 k)
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from saddlenet.agents.algorithms.adaptation import Adapter, Adaptive
from saddlenet.agents.algorithms.base import Estimate, Inbox, Outbox, Plan, Setup
from saddlenet.agents.algorithms.common import matrices
from saddlenet.agents.algorithms.common.penalized import PenalizedMinimizer
from saddlenet.agents.algorithms.dual_admm.balancing import Rebalancer
from saddlenet.agents.algorithms.dual_admm.stiffness import response, stiffness_at
from saddlenet.agents.algorithms.dual_admm.tracking import Stiffnesses, Tracker
from saddlenet.agents.algorithms.dual_admm.tuning import ADMMParameters, plan_admm, relaxation_for
from saddlenet.agents.convex.arrays import Operator, Value, as_array, as_value, zeros
from saddlenet.broker.network import Network

_PULL = 1.5
_SETTLED_REPORTS = 5  # about 45 steps
_OWN_CHANGE = 1e3  # the broker limits the change in the sum, so this only keeps the matrix regular


class DualADMM(Adaptive):
    """Relaxed ADMM on the dual: any convex problem; never waits; survives delay, loss and restarts."""

    form = "any"
    waits = False
    graphs = "undirected"
    clusters = True
    rejoins = True
    defaults: ClassVar = {"penalty": None, "agreement_penalty": None, "relaxation": None}
    state_attributes = (
        "_z",
        "_u",
        "_looped",
        "_x",
        "_multipliers",
        "_means",
        "_steps",
        "_adjustment",
        "_wanted",
        "_level",
    )
    survives_new_data = True

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        return plan_admm(setup)

    @classmethod
    def adapter(cls, settings: Mapping[str, object], network: Network) -> Adapter:
        given: dict[str, Any] = dict(settings)
        return Tracker(Stiffnesses(**given), network) if given else Rebalancer(network)

    def start(self) -> Outbox:
        agent = self.agent
        self._given = given = self.parameters_as(ADMMParameters)
        self._relaxations = dict.fromkeys((*agent.neighbours, agent.index), given.relaxation)
        self._zero = zeros(len(agent.rows))
        carried = given.carried
        self._z: dict[int, Value] = dict.fromkeys(carried, self._zero)
        # Edges that carry only some of the rows send only those, and keep zeros for the rest.
        self._partial = {j: np.array(rows) for j, rows in carried.items() if len(rows) < len(agent.rows)}
        self._alone = agent.index in carried  # a row nobody else carries goes round a loop
        self._looped: dict[int, Value] = {}
        self._plain = not (self._partial or self._alone or agent.mates or given.tracks)
        self._degrees = np.bincount([row for rows in carried.values() for row in rows], minlength=len(agent.rows))
        self._share = agent.share_value() if given.share is None else as_value(given.share)
        self._no_pull = zeros(agent.size)
        self._smoothing = given.smoothing
        self._steps = 0
        self._mean = given.stiffness
        self._wanted: list[float] = []
        self._prepare([1.0, 1.0])
        origin = self._no_pull if given.start is None else as_value(given.start)
        self._u: dict[int, Value] = dict.fromkeys(agent.mates, 0.0 - self._from_x(origin))
        self._reports = 0
        self._seen = as_array(origin), np.zeros(agent.size)
        return self.step(0, {})

    def _prepare(self, adjustment: Sequence[float]) -> None:
        """See `Tracker` for what an adjustment holds."""
        given = self._given
        self._adjustment = list(adjustment)
        self._version = float(adjustment[2]) if len(adjustment) > 2 else 0.0
        penalty = given.penalty
        if self._version:
            penalty, mean = matrices.unpacked(adjustment[3:])
            self._mean = mean if len(mean) else self._mean
        penalty = adjustment[0] * penalty
        stiffness = 1 / (adjustment[1] * given.agreement_penalty)
        if self._mean is not None:
            stiffness = self._mean / (adjustment[1] * given.agreement_factor)
        self._solve = PenalizedMinimizer(self.agent, penalty * self._degrees, len(self.agent.mates) * stiffness)
        self._means: list[dict[int, Value]] = []
        self._penalty, self._stiffness = matrices.product(penalty), matrices.product(stiffness)
        self._to_flow: Operator = _same if given.tracks else self._penalty
        self._from_price: Operator = self._penalty if given.tracks else _same
        self._to_force: Operator = _same if given.tracks else self._stiffness
        self._from_x: Operator = self._stiffness if given.tracks else _same
        if penalty.ndim == 2:  # the same, without the rounding of a product with a matrix and its inverse
            self._from_price = lambda _: self._solve.excess / self._degrees

    def restore_state(self, state: Mapping[str, object]) -> None:
        super().restore_state(state)
        means = self._means
        self._prepare(self._adjustment)
        self._means = means

    def adjust(self, adjustment: Sequence[float]) -> None:
        """It takes effect at the next step, so that a record of steps says all that happened."""
        self._wanted = list(adjustment) if list(adjustment) != self._adjustment else []

    def _change_penalties(self) -> None:
        """Go on from the same prices, flows and x."""
        before, adjustment = self._adjustment, self._wanted
        self._wanted = []
        price, x = self._level, self._from_x(self._x)
        self._prepare(adjustment)
        if self._given.tracks:
            self._looped = {}
            change = self._penalty(self._multipliers) - price
            self._z = {j: z + self._over(j, change) for j, z in self._z.items()}
            self._u = {j: u + x - self._stiffness(self._x) for j, u in self._u.items()}
        else:
            rows, agreement = before[0] / adjustment[0], adjustment[1] / before[1]
            self._z = {j: (level := self._over(j, price)) + rows * (z - level) for j, z in self._z.items()}
            self._u = {j: agreement * (u + x) - x for j, u in self._u.items()}

    def _over(self, neighbour: int, values: Value) -> Value:
        """With zeros for the rows that the edge does not carry."""
        if neighbour not in self._partial:
            return values
        return values * np.isin(np.arange(len(values)), self._partial[neighbour])

    def feedback(self) -> list[float]:
        """The response of its rows, and its stiffness if it shares its decision."""
        agent, holders = self.agent, self._given.holders
        if self._mean is None or not self._given.reports:
            return []
        x = as_array(self._x)
        force = as_array(self._gradient() if self._u else 0.0) - as_array(self._multipliers) @ agent.coupling
        moved = x - self._seen[0], force - self._seen[1]
        self._seen = x, force
        self._reports += 1
        own = stiffness_at(
            agent.cost, agent.feasible, x, force, moved, self._mean, holders, self._reports >= _SETTLED_REPORTS
        )
        if holders == 1:
            self._mean = matrices.towards(self._mean, own, _OWN_CHANGE)[0]
        return matrices.packed(response(agent.coupling, self._mean), own if holders > 1 else np.zeros(0))

    def damp(self, backlogs: Mapping[int, float]) -> None:
        if self._given.damps:
            planned = self._given.relaxation
            self._relaxations = {j: min(planned, relaxation_for(backlogs.get(j, 0.0))) for j in self._relaxations}

    def step(self, t: int, inbox: Inbox) -> Outbox:
        if self._wanted:
            self._change_penalties()
        z, relaxations, pull = self._z, self._relaxations, self._no_pull
        if self._smoothing:
            self._smooth()
        if not self._plain:
            inbox = self._take_agreement(inbox)
            pull = self._to_force(sum(self._u.values(), pull))
        for j, message in inbox.items():
            z[j] = z[j] + relaxations[j] * (message - z[j])
        self._x, self._multipliers = self._solve(self._to_flow(sum(z.values(), self._zero)) - self._share, pull)
        self._level: Value = self._from_price(self._multipliers)
        doubled = 2 * self._level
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
            if self._given.tracks and j != self.agent.index:
                if message[-1] != self._version:  # made with other penalties, so as good as lost
                    continue
                message = message if j in self._u else message[0]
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
        version = (self._version,) if self._given.tracks else ()
        for j in outbox if version else ():
            if j not in self._u:
                outbox[j] = (outbox[j], *version)
        doubled = 2 * self._from_x(self._x) if self._u else None
        for j, u in self._u.items():
            outbox[j] = (outbox.get(j, _NOTHING), doubled + u, *version)
        return outbox

    def _gradient(self) -> Value:
        x = self._from_x(self._x)
        return -self._to_force(sum(x + u for u in self._u.values()))

    def estimate(self) -> Estimate:
        return Estimate(self._x, self._multipliers, self._gradient() if self._u else None)


_NOTHING = np.zeros(0)


def _same(value: Value) -> Value:
    return value
