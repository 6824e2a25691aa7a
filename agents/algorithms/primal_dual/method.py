"""DLPDS and DPPDS (Zhu and Martínez): primal-dual subgradient methods on balanced, time-varying graphs.

Each agent mixes its neighbours' x, multipliers and value estimate y into v, takes one step, and tracks the
optimal value by dynamic average consensus:  y ← v_y + N (f(x[k]) − f(x[k−1])).

    DLPDS   x ← Π_Xi(v_x − α (∂f + v_μ ∂g))                    μ ← Π_M(v_μ + α g(v_x))
    DPPDS   x ← Π_X(v_x − α (∂f + v_μ ∂[g]₊ + v_λ ∂|h|))       μ ← v_μ + α [g(v_x)]₊     λ ← v_λ + α |h(v_x)|

g <= 0 and h = 0 are the common constraints, and the common bounds belong to the sets. A message is one array:
x, the multipliers, y, and for DLPDS the two numbers that its dual bound is agreed from.
"""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from saddlenet.agents.algorithms.base import Algorithm, Estimate, Inbox, Outbox, Plan, Setup
from saddlenet.agents.algorithms.common.diminishing_steps import (
    SCHEDULE_DEFAULTS,
    BoundedGradients,
    RecentMean,
    Schedule,
)
from saddlenet.agents.algorithms.primal_dual.tuning import DLPDSParameters, plan_dlpds, plan_dppds
from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Array, as_array, as_value, on_arrays
from saddlenet.agents.convex.region import Constraints

_NO_BOUND = 1e100  # the paper's sets are compact; without bounds a cost may have no floor


class _PrimalDual(Algorithm):
    tolerance = 1e-2
    defaults: ClassVar = {**SCHEDULE_DEFAULTS, "min_steps": 0}
    state_attributes = ("_x", "_duals", "_last_cost", "_value", "_slope", "_tail", "_sent")

    def start(self) -> Outbox:
        agent = self.agent
        self._schedule = self.parameters_as(Schedule)
        assert agent.common is not None
        self._constraints = Constraints(agent.common, bounds=False)
        self._set = agent.region & agent.common.bounding_box()
        self._project = on_arrays(operators.projection(self._set))
        self._cost = BoundedGradients(agent, self._schedule)
        self._x = agent.inside_domain(self._project(self._schedule.first_point(agent.size)), self._set)
        self._duals = self._schedule.first_multipliers(self._constraints.inequalities + self._constraints.equalities)
        self._last_cost = self._cost.value(self._x, 0)
        self._value = agent.count * self._last_cost
        self._slope = RecentMean(self._cost.gradient(self._x, 0))
        self._tail = self._set_up()
        return self._message()

    def _message(self) -> Array:
        self._sent = np.concatenate([self._x, self._duals, [self._value], self._tail])
        return self._sent

    def step(self, t: int, inbox: Inbox) -> Outbox:
        size, duals = self.agent.size, len(self._duals)
        mixed = self.mix(t, self._sent, inbox)
        if t > 0:
            cost = self._cost.value(self._x, t)
            self._value = float(mixed[size + duals]) + self.agent.count * (cost - self._last_cost)
            self._last_cost = cost
        self._update(t, mixed[:size], mixed[size : size + duals], inbox)
        return self._message()

    def estimate(self) -> Estimate:
        extras = {"optimal_value": self._value, "mu": self._duals}
        return Estimate(as_value(self._x), gradient=self._slope.value, extras=extras)

    def _set_up(self) -> Array:
        return np.zeros(0)

    @abstractmethod
    def _update(self, t: int, x: Array, duals: Array, inbox: Inbox) -> None: ...


class DLPDS(_PrimalDual):
    """Lagrangian primal-dual subgradient: a shared decision, common inequalities, private sets."""

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        return plan_dlpds(setup)

    def _set_up(self) -> Array:
        """(b, -c) at the Slater point, so that one max-consensus finds b* and c*."""
        given = self.parameters_as(DLPDSParameters)
        self._setup_steps = given.setup_steps
        point = np.array(given.slater_point)
        cost = self.agent.cost
        floor = -np.inf
        if np.isfinite(self._set.lower).all() and np.isfinite(self._set.upper).all():
            floor = cost.evaluate(as_array(operators.minimizer(cost, self._set)(as_value(0 * point))))[0]
        excess = self._constraints.g(point)[0]
        return np.array([min(cost.evaluate(point)[0] - floor, _NO_BOUND), excess.max() if len(excess) else -1.0])

    def _update(self, t: int, x: Array, duals: Array, inbox: Inbox) -> None:
        length, slope = self._schedule.length(t), self._cost.gradient(x, t)
        excess, normals = self._constraints.g(x)
        moved = x - length * (slope + duals @ normals)
        self._x = self._project(moved)
        self._slope.add(slope + (moved - self._x) / length)
        self._duals = np.maximum(duals + length * self._schedule.dual_scale * excess, 0.0)
        if t < self._setup_steps:  # the bound is known, and applied, only once the consensus is over
            self._tail = np.max([self._tail, *(message[-2:] for message in inbox.values())], axis=0)
        elif (norm := float(np.sqrt(self._duals @ self._duals))) > self._dual_bound:
            self._duals = self._duals * (self._dual_bound / norm)

    @property
    def _dual_bound(self) -> float:
        return float(self.agent.count * self._tail[0] / -self._tail[1]) + 1.0

    def estimate(self) -> Estimate:
        estimate = super().estimate()
        estimate.extras["dual_bound"] = self._dual_bound
        return estimate


class DPPDS(_PrimalDual):
    """Penalty primal-dual subgradient: a shared decision in one common set, with equalities too."""

    private_sets = False

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        return plan_dppds(setup)

    def _update(self, t: int, x: Array, duals: Array, inbox: Inbox) -> None:
        length, slope, constraints = self._schedule.length(t), self._cost.gradient(x, t), self._constraints
        (excess, normals), gaps = constraints.g(x), constraints.h(x)
        mu, lam = duals[: len(excess)], duals[len(excess) :]
        penalty = (mu * (excess > 0)) @ normals + (lam * np.sign(gaps)) @ constraints.equality_matrix
        tilt = self._schedule.tilt
        self._x = self._project(x - length * (slope + penalty if tilt is None else slope - tilt + penalty))
        self._slope.add(slope)
        violations = np.concatenate([np.maximum(excess, 0.0), np.abs(gaps)])
        self._duals = duals + length * self._schedule.dual_scale * violations
