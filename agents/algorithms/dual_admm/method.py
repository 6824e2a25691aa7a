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
from typing import Any, ClassVar, Self

import numpy as np

from saddlenet.agents.algorithms.adaptation import Adapter, Adaptive
from saddlenet.agents.algorithms.base import Estimate, Messages, Outbox, Plan, Setup
from saddlenet.agents.algorithms.common import matrices
from saddlenet.agents.algorithms.common.penalized import PenalizedMinimizer
from saddlenet.agents.algorithms.dual_admm.balancing import Rebalancer
from saddlenet.agents.algorithms.dual_admm.edges import Edges
from saddlenet.agents.algorithms.dual_admm.grid_tuning import plan_for_areas
from saddlenet.agents.algorithms.dual_admm.stiffness import response, stiffness_at
from saddlenet.agents.algorithms.dual_admm.tracking import Stiffnesses, Tracker
from saddlenet.agents.algorithms.dual_admm.tuning import ADMMParameters, plan_admm, relaxation_for
from saddlenet.agents.algorithms.handover import Handover
from saddlenet.agents.algorithms.iterate import Iterate
from saddlenet.agents.convex.arrays import Array, Operator, Value, as_array, as_value, zeros
from saddlenet.agents.grid.ipopt import AreaMinimizer
from saddlenet.agents.problem import Part
from saddlenet.broker.links.network import Network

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
    grid_models = ("ac-opf",)
    defaults: ClassVar = {"penalty": None, "agreement_penalty": None, "relaxation": None}
    state_attributes = ("_z", "_looped", "_x", "_multipliers", "_own", "_means", "_steps", "_adjustment", "_wanted")

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        return plan_for_areas(setup) if setup.problem.areas else plan_admm(setup)

    @classmethod
    def summarize(cls, part: Part, stiffness: Array) -> Array:
        return np.asarray(part.coupling**2 @ (1 / stiffness))

    @classmethod
    def adapter(cls, settings: Mapping[str, object], network: Network) -> Adapter:
        given: dict[str, Any] = dict(settings)
        return Tracker(Stiffnesses(**given), network) if given else Rebalancer(network)

    def start(self) -> Outbox:
        agent = self.agent
        self._given = given = self.parameters_as(ADMMParameters)
        carried = given.carried
        self._degrees = np.bincount([row for rows in carried.values() for row in rows], minlength=len(agent.rows))
        self._share = as_value(agent.share if given.extra_share is None else agent.share + given.extra_share)
        self._no_pull = zeros(agent.size)
        self._smoothing = given.smoothing
        self._steps = 0
        self._mean = given.stiffness
        self._wanted: list[float] = []
        self._area = None if agent.area is None else AreaMinimizer(agent.area, given.worth)
        self._prepare([1.0, 1.0])
        origin = np.zeros(agent.size) if given.start is None else given.start
        self._own: Array = np.zeros(0)
        self._reports = 0
        self._seen = origin, np.zeros(agent.size)
        self._looped: dict[int, Array] = {}  # a row that nobody else carries goes round a loop
        self._z: dict[int, Value] = dict.fromkeys(carried, zeros(len(agent.rows)))
        """By neighbour, where all edges are alike and floats may serve; or else one vector, for `Edges`."""
        self._edges = None
        partial = any(len(rows) < len(agent.rows) for rows in carried.values())
        if partial or agent.index in carried or agent.mates or given.tracks:
            self._edges = Edges(agent, carried, given.tracks)
            self._z = {0: self._edges.at_rest(self._stacked(np.zeros(len(agent.rows)), as_value(origin)))}
        self._relax(dict.fromkeys((*agent.neighbours, agent.index), given.relaxation))
        return self.step(0, {})

    def _stacked(self, level: Value, x: Value) -> Array:
        """In the units of z. The version is halved, since a message doubles it."""
        own = np.empty(len(self._degrees) + self.agent.size + 1)
        own[: len(self._degrees)] = level
        own[len(self._degrees) : -1] = self._from_x(x)
        own[-1] = self._version / 2
        return own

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
        if self._area is not None:
            self._area.penalty = penalty * self._degrees
        self._solve = self._area or PenalizedMinimizer(
            self.agent, penalty * self._degrees, len(self.agent.mates) * stiffness
        )
        self._means: dict[int, Value] = {}
        self._penalty, self._stiffness = matrices.product(penalty), matrices.product(stiffness)
        self._to_flow: Operator = _same if given.tracks else self._penalty
        self._from_price: Operator = self._penalty if given.tracks else _same
        self._to_force: Operator = _same if given.tracks else self._stiffness
        self._from_x: Operator = self._stiffness if given.tracks else _same
        if penalty.ndim == 2:  # the same, without the rounding of a product with a matrix and its inverse
            self._from_price = lambda _: self._solve.excess / self._degrees

    def take_over(self, handover: Handover[Self]) -> Outbox:
        """Go on from the same prices, x, and flows along the edges, whatever the penalties are now."""
        if (earlier := handover.earlier) is not None:
            if self._mean is not None and earlier._mean is not None and self._given.holders == 1:
                self._mean = earlier._mean
            rows, before = len(self._degrees), earlier._flows()
            prices = as_value(handover.by_row(earlier._multipliers))
            flows = {j: before[then] for j, then in handover.neighbours.items() if then in before}
            scale = self._flow_scale()
            offsets = {
                j: np.concatenate([handover.by_row(flow[: len(earlier._degrees)]), flow[len(earlier._degrees) :]])
                / scale
                for j, flow in flows.items()
            }
            if self._edges is None:
                self._z = {j: prices + as_value(offsets[j][:rows]) if j in offsets else prices for j in self._z}
            else:
                level = self._penalty(prices) if self._given.tracks and rows else prices
                self._z = {0: self._edges.at_rest(self._stacked(level, earlier._x)) + self._edges.joined(offsets)}
                self._looped = {}
        return self.step(0, {})

    def _flow_scale(self) -> Array:
        """What turns z, less its value at rest, into flows on the rows and forces on x."""
        flow, force = (
            self._to_flow(as_value(np.ones(len(self._degrees)))),
            self._to_force(as_value(np.ones(self.agent.size))),
        )
        return np.hstack([flow, force, 1.0])

    def _flows(self) -> dict[int, Array]:
        """By neighbour, laid out as `_stacked`."""
        if self._edges is None:
            idle = np.zeros(self.agent.size + 1)
            offsets = {j: np.hstack([z - self._multipliers, idle]) for j, z in self._z.items()}
        else:
            offsets = self._edges.parted(self._z[0] - self._edges.at_rest(self._own))
        return {j: offset * self._flow_scale() for j, offset in offsets.items()}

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
        before, after = self._adjustment, self._wanted
        self._wanted = []
        self._prepare(after)
        rows, agreement = before[0] / after[0], after[1] / before[1]
        if (edges := self._edges) is None:
            self._z = {j: self._multipliers + rows * (z - self._multipliers) for j, z in self._z.items()}
        elif self._given.tracks:
            change = self._stacked(self._penalty(self._multipliers), self._x) - self._own
            self._z = {0: self._z[0] + edges.at_rest(change)}
        else:
            level = edges.at_rest(self._own)
            self._z = {0: level + edges.spread(self._stacked(rows, agreement)) * (self._z[0] - level)}

    def feedback(self) -> list[float]:
        """The response of its rows, and its stiffness if it shares its decision."""
        agent, holders = self.agent, self._given.holders
        if self._mean is None or not self._given.reports:
            return []
        x = as_array(self._x)
        force = as_array(self._gradient() if agent.mates else 0.0) - as_array(self._multipliers) @ agent.coupling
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
            self._relax({j: min(planned, relaxation_for(backlogs.get(j, 0.0))) for j in self._relaxations})

    def _relax(self, relaxations: dict[int, float]) -> None:
        self._relaxations = relaxations
        if self._edges is not None:
            self._edges.relax(relaxations)

    def step(self, t: int, inbox: Messages) -> Outbox:
        self.agent.count_solve()
        if self._wanted:
            self._change_penalties()
        if self._smoothing:
            self._smooth()
        if self._edges is not None:
            return self._step_over(self._edges, inbox)
        z, relaxations = self._z, self._relaxations
        for j, message in inbox.items():
            z[j] = z[j] + relaxations[j] * (message - z[j])
        self._x, self._multipliers = self._solve(self._penalty(sum(z.values())) - self._share, self._no_pull)
        doubled = 2 * self._multipliers
        return {j: doubled - value for j, value in z.items()}

    def _step_over(self, edges: Edges, inbox: Messages) -> Outbox:
        self._z[0] = z = edges.taken(self._z[0], {**inbox, **self._looped} if self._looped else inbox, self._version)
        sums, rows = edges.sums(z), len(self._degrees)
        offset = self._to_flow(as_value(sums[:rows])) - self._share if rows else self._share
        pull = self._to_force(as_value(sums[rows:-1])) if self.agent.mates else self._no_pull
        self._x, self._multipliers = self._solve(offset, pull)
        self._own = self._stacked(self._from_price(self._multipliers) if rows else 0.0, self._x)
        outbox = edges.messages(z, self._own)
        if (index := self.agent.index) in outbox:
            self._looped = {index: outbox.pop(index)}
        return outbox

    def _smooth(self) -> None:
        self._steps += 1
        weight = self._smoothing / self._steps
        z, means = self._z, self._means
        if weight * (1 + _PULL) > 1 or not means:  # until then the two would overshoot each other
            self._means = z.copy()
            return
        for j, value in z.items():
            move = weight * (value - means[j])
            means[j], z[j] = means[j] + move, value - _PULL * move

    def _gradient(self) -> Value:
        assert self._edges is not None
        flows = self._edges.sums(self._z[0] - self._edges.at_rest(self._own))
        return -self._to_force(as_value(flows[len(self._degrees) : -1]))

    def estimate(self) -> Estimate:
        if self._area is not None:
            return Iterate(self._x, self._multipliers, duals=self._area.duals)
        return Estimate(self._x, self._multipliers, self._gradient() if self.agent.mates else None)


def _same(value: Value) -> Value:
    return value
