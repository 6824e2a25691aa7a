"""The distributed projected subgradient method (Nedić and Ozdaglar):

    v_i = Σ w_ij x_j        x_i ← Π_Xi(v_i − α_t ∂f_i(v_i))        α_t = step / (t + 1)^decay

X_i is the agent's own set within the common one. `decay: 0` keeps the step constant, and the agents then stop
short of agreement, by a distance in proportion to it.
"""

from typing import ClassVar

import numpy as np

from saddlenet.agents.algorithms.base import Algorithm, Estimate, Inbox, Outbox, Plan, Setup
from saddlenet.agents.algorithms.common.checks import decay_or, positive
from saddlenet.agents.algorithms.common.diminishing_steps import BoundedGradients, Schedule, domain_margin
from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Value, as_array, as_value
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.solvers.general import GeneralSolver


class ProjectedGradient(Algorithm):
    """Baseline: average, take a subgradient step, project. Any convex problem, to low accuracy."""

    tolerance = 1e-2
    defaults: ClassVar = {"step": None, "decay": None}
    state_attributes = ("_x", "_moved", "_slope", "_length")

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        """Long enough for the mean cost's curvature, and for the first step to cross the decision's range."""
        summary = setup.summary
        given = positive(setup, "step")
        decay = decay_or(setup, 0.85)
        step = max(summary.width / summary.slope, 1 / summary.mean_curvature)
        # A step beyond the stable one is harmless only if it soon shrinks.
        step = min(step, 1 / summary.largest_curvature * (16 if decay >= 0.5 else 1))
        return Plan(
            {"step": given or step, "decay": decay, "domain_margin": domain_margin(setup)},
            True,
            backs_off=given is None,
        )

    def start(self) -> Outbox:
        agent = self.agent
        self._gradient = agent.gradient()
        self._project = agent.projection()
        self._schedule = self.parameters_as(Schedule)
        self._length = self._schedule.length(0)
        self._kinked = not agent.cost.smooth
        self._x = self._moved = agent.start_point()
        self._bounded = None if agent.width is None else BoundedGradients(agent, self._schedule)
        self._slope = self._gradient(self._x)
        return self._x

    def step(self, t: int, inbox: Inbox) -> Outbox:
        mixed = self.mix(t, self._x, inbox)
        if self._schedule.decay:
            self._length = self._schedule.length(t)
        slope = (
            self._gradient(mixed) if self._bounded is None else as_value(self._bounded.evaluate(as_array(mixed), t)[1])
        )
        # Subgradients at a kink never settle, but their recent mean does, and the verdict needs one that has.
        self._slope = self._slope + (slope - self._slope) / (1 + t / 50) if self._kinked else slope
        self._moved = moved = mixed - self._length * slope
        self._x = x = self._project(moved)
        return x

    def estimate(self) -> Estimate:
        if self.agent.region.is_everywhere:
            return Estimate(self._x, gradient=self._slope)
        return Estimate(self._x, gradient=self._slope + self._own_push() / self._length)

    def _own_push(self) -> Value:
        """How far the last projection moved x, less the common rows' part: the verdict prices those itself."""
        agent, push = self.agent, self._moved - self._x
        assert agent.common is not None
        if not len(agent.common.matrix):
            return push
        if not hasattr(self, "_solver"):
            self._solver = GeneralSolver(operators.with_curvature(Function.zero(agent.size), 1.0), agent.feasible)
        self._solver.solve(-as_array(self._moved))
        prices = self._solver.row_multipliers[len(agent.region.matrix) :][: len(agent.common.matrix)]
        return push - as_value(np.asarray(prices @ agent.common.matrix))
