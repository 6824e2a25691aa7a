"""Projected push-sum gradient descent-ascent, for directed graphs.

    y_i ← Σ P_ij y_j                    z_i = Σ P_ij y_j x_j / y_i
    x_i ← Π_X(z_i − α_t ∇ₓL_i(z_i, μ_i) / y_i)        μ_i ← (μ_i + α_t g_i(z_i))₊

P is column-stochastic: an agent keeps one part of its mass (y x, y) and sends an equal part on each link,
unless the scenario or set-up chooses the weights.
X is the common set, and g_i <= 0 are the agent's private bounds and constraints. Where costs are nearly flat, x
and μ circle each other for long, so with the default step L uses (μ + damping · g)₊ in place of μ.

A message is the running sum of all the mass ever sent on its link, so a late or lost one is made good by the next.
On a perfect network the method runs in lock-step and is the paper's. Otherwise it never waits: an agent updates
when mass has arrived, by all the steps that have passed since it last did. Delay slows the mixing, and the agents'
disagreement is the step over the rate of mixing, so time is stretched: step t has length α(t / s) / s, where s is
`slowdown`. Most mass is then in flight, and the little that an agent holds jumps with each step. So its answer is the
mean of its recent z, weighted by their mass.
"""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from saddlenet.agents.algorithms.adaptation import Adapter, Adaptive
from saddlenet.agents.algorithms.base import Estimate, Inbox, Outbox, Plan, Setup
from saddlenet.agents.algorithms.common.diminishing_steps import SCHEDULE_DEFAULTS, BoundedGradients, RecentMean
from saddlenet.agents.algorithms.push_sum.tuning import Pacer, PushSumParameters, plan_push_sum
from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Array, as_value, on_arrays
from saddlenet.agents.convex.region import Constraints
from saddlenet.broker.links.network import Network

_MOST_STEPS_AT_ONCE = 50  # after a long silence, such as a partition, catching up would be one wild leap


class PushSum(Adaptive):
    """Push-sum gradient descent-ascent: a shared decision on any strongly connected digraph."""

    graphs = "any"
    tolerance = 1e-2
    defaults: ClassVar = SCHEDULE_DEFAULTS | {"synchronous": None, "slowdown": None, "damping": None}
    state_attributes = (
        "_x",
        "_mu",
        "_nu",
        "mass",
        "sent",
        "received",
        "_slope",
        "_last",
        "_stamp",
        "_slowdown",
        "_recent",
        "_owed",
    )

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        return plan_push_sum(setup)

    @classmethod
    def adapter(cls, settings: Mapping[str, object], network: Network) -> Adapter:
        return Pacer(float(str(settings["planned"])), bool(settings.get("default_step", True)))

    def adjust(self, adjustment: Sequence[float]) -> None:
        if self._given.stretched:  # the first release's records have dual-admm's adjustment for every method
            self._slowdown = adjustment[0]

    def start(self) -> Outbox:
        agent = self.agent
        self._given = self.parameters_as(PushSumParameters)
        self._slowdown = self._given.slowdown
        assert agent.common is not None
        self._project = on_arrays(operators.projection(agent.common))
        self._private = Constraints(agent.region, bounds=True)
        self._mu = self._given.first_multipliers(self._private.inequalities)
        self._nu = np.zeros(self._private.equalities)
        self._scales = self._row_scales(self._private.g(np.zeros(agent.size))[1])
        self._equality_scales = self._row_scales(self._private.equality_matrix)
        self._owed = 0.0
        self._cost = BoundedGradients(agent, self._given)
        self._x = agent.inside_domain(self._project(self._given.first_point(agent.size)), agent.common)
        self.mass = np.append(self._x, 1.0)
        self._recent = self.mass
        self.sent = dict.fromkeys({j for phase in agent.phases for j in phase.receivers}, np.zeros(agent.size + 1))
        self.received: dict[int, Array] = {}
        self._slope = RecentMean(self._cost.gradient(self._x, 0))
        self._last, self._stamp = -1, 0
        self._share_out()
        return self.sent.copy()

    def step(self, t: int, inbox: Inbox) -> Outbox:
        self._stamp += 1
        held = self.mass[-1]
        for j, total in inbox.items():
            self.mass = self.mass + (total - self.received.get(j, 0.0))
            self.received[j] = total
        if self.mass[-1] > held or self._given.synchronous or not self.sent:
            time = t / self._slowdown if self._given.stretched else t
            if self._given.stretched:
                self._recent = self.mass + self._recent * (1 - 1 / (2 * self._slowdown + self._stamp / 50))
            length = self._given.length(time) / self._slowdown
            self._owed = min(self._owed + length * (t - self._last), length * _MOST_STEPS_AT_ONCE)
            self._descend(t)
            self._last = t
            self._share_out()
        return self.sent.copy()

    def _row_scales(self, normals: Array) -> Array | float:
        """Under the default step, a constraint acts alike in whatever units it is written."""
        return 1 / np.maximum((normals * normals).sum(axis=1), 1e-200) if self._given.stiffness else 1.0

    def _descend(self, t: int) -> None:
        given, private = self._given, self._private
        weight = self.mass[-1]
        z = self.mass[:-1] / weight
        # A small mass would overshoot. What it cannot take of the step stays owed, or its cost would count for less.
        length = min(self._owed, weight / given.stiffness) if given.stiffness else self._owed
        self._owed -= length
        excess, normals = private.g(z)
        excess = excess * (self._row_scales(normals) if self.agent.region.convex else self._scales)
        prices = np.maximum(self._mu + given.damping * excess, 0.0) if given.damping else self._mu
        slope = self._cost.gradient(z, t) + prices @ normals
        dual_length = length * given.dual_scale
        if len(self._nu):
            gaps = private.h(z) * self._equality_scales
            slope = slope + (self._nu + given.damping * gaps) @ private.equality_matrix
            self._nu = self._nu + dual_length * gaps
        self._mu = np.maximum(self._mu + dual_length * excess, 0.0)
        self._x = self._project(z - length / weight * (slope if given.tilt is None else slope - given.tilt))
        self.mass = np.concatenate([weight * self._x, self.mass[-1:]])
        self._slope.add(slope)

    def _share_out(self) -> None:
        phase = self.agent.phase(self._stamp)
        parts = self._given.parts or dict(zip(phase.receivers, phase.parts()[1], strict=True))
        for j, part in parts.items():
            self.sent[j] = self.sent[j] + part * self.mass
        self.mass = (1 - sum(parts.values())) * self.mass

    def estimate(self) -> Estimate:
        x = self._recent[:-1] / self._recent[-1] if self._given.stretched else self._x
        return Estimate(as_value(x), gradient=self._slope.value, extras={"mu": self._mu})
