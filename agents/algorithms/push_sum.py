"""Projected push-sum gradient descent-ascent, for directed graphs.

    y_i ← Σ P_ij y_j                    z_i = Σ P_ij y_j x_j / y_i
    x_i ← Π_X(z_i − α_t ∇ₓL_i(z_i, μ_i) / y_i)        μ_i ← (μ_i + α_t g_i(z_i))₊

P is column-stochastic: an agent keeps one part of its mass (y x, y) and sends an equal part on each link.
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
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from saddlenet.agents.algorithms.adaptation import Adapter, Adaptive
from saddlenet.agents.algorithms.base import Adaptation, Estimate, Inbox, Outbox, Plan, Setup, as_parameters
from saddlenet.agents.algorithms.common.checks import positive
from saddlenet.agents.algorithms.common.diminishing_steps import (
    SCHEDULE_DEFAULTS,
    BoundedGradients,
    RecentMean,
    Schedule,
    plan_schedule,
)
from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Array, as_value, on_arrays
from saddlenet.agents.convex.region import Constraints
from saddlenet.broker.network import Network

_DAMPING = 2.0
_EAGERNESS = 5.0
# A slowdown of about 3 on links that stall. In benchmarks/slowdown.py, 1 and 3 do about equally well with the default
# step, and 6 is worse. A longer step needs more.
_PER_STALE_STEP = 2.0
_WORTHWHILE = 1.5  # a smaller rise of the slowdown is noise
_MOST_STEPS_AT_ONCE = 50  # after a long silence, such as a partition, catching up would be one wild leap


@dataclass(frozen=True, kw_only=True)
class PushSumParameters(Schedule):
    synchronous: bool
    slowdown: float
    damping: float
    stretched: bool = False
    """False for what the first release set up, where `slowdown` only divided the steps."""


class Pacer(Adapter):
    """Fits `slowdown` to the measured delay. Agents that chose their own would weigh their costs unequally."""

    def __init__(self, planned: float) -> None:
        self._planned = self._slowdown = planned

    def follow_delay(self, staleness: float) -> bool:
        wanted = max(self._planned, 1 + _PER_STALE_STEP * staleness)
        if 1 / _WORTHWHILE**2 < wanted / self._slowdown < _WORTHWHILE:
            return False
        self._slowdown = wanted
        return True

    def adjustment(self, agent: int) -> list[float]:
        return [self._slowdown]

    def shown(self) -> dict[str, float]:
        return {"slowdown": self._slowdown}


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
    )

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        asked = setup.parameters["synchronous"]
        synchronous = setup.network.perfect if asked is None else bool(asked)
        schedule = plan_schedule(setup, _EAGERNESS)
        automatic = setup.parameters["step"] is None
        parameters = PushSumParameters(
            **vars(schedule),
            synchronous=synchronous,
            # A round of mixing takes about one step, and half the longest delay.
            slowdown=positive(setup, "slowdown") or (1.0 if synchronous else 1 + setup.summary.delay / 2),
            damping=positive(setup, "damping") or (_DAMPING * schedule.dual_scale**0.5 if automatic else 0.0),
            stretched=not synchronous,
        )
        follows = not synchronous and setup.parameters["slowdown"] is None
        adaptation = Adaptation("push-sum", {"planned": parameters.slowdown}) if follows else None
        return Plan(
            as_parameters(parameters),
            synchronous,
            shown={"stretched": None},
            backs_off=automatic,
            adaptation=adaptation,
        )

    @classmethod
    def adapter(cls, settings: Mapping[str, object], network: Network) -> Adapter:
        return Pacer(float(str(settings["planned"])))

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
        self._mu, self._nu = np.zeros(self._private.inequalities), np.zeros(self._private.equalities)
        self._cost = BoundedGradients(agent, self._given)
        self._x = agent.inside_domain(self._project(self._given.first_point(agent.size)), agent.common)
        self.mass = np.append(self._x, 1.0)
        self._recent = self.mass
        self.sent = dict.fromkeys({j for phase in agent.phases for j in phase.receivers}, np.zeros(agent.size + 1))
        self.received: dict[int, Array] = {}
        self._slope = RecentMean(self._cost.evaluate(self._x, 0)[1])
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
            self._descend(t, self._given.length(time) * min(t - self._last, _MOST_STEPS_AT_ONCE) / self._slowdown)
            self._last = t
            self._share_out()
        return self.sent.copy()

    def _descend(self, t: int, length: float) -> None:
        weight = self.mass[-1]
        z = self.mass[:-1] / weight
        excess, normals = self._private.g(z)
        damping = self._given.damping
        prices = np.maximum(self._mu + damping * excess, 0.0) if damping else self._mu
        slope = self._cost.evaluate(z, t)[1] + prices @ normals
        dual_length = length * self._given.dual_scale
        if len(self._nu):
            slope = slope + (self._nu + damping * self._private.h(z)) @ self._private.equality_matrix
            self._nu = self._nu + dual_length * self._private.h(z)
        self._mu = np.maximum(self._mu + dual_length * excess, 0.0)
        self._x = self._project(z - length / weight * slope)
        self.mass = np.append(weight * self._x, weight)
        self._slope.add(slope)

    def _share_out(self) -> None:
        receivers = self.agent.phase(self._stamp).receivers
        self.mass = self.mass / (len(receivers) + 1)
        for j in receivers:
            self.sent[j] = self.sent[j] + self.mass

    def estimate(self) -> Estimate:
        x = self._recent[:-1] / self._recent[-1] if self._given.stretched else self._x
        return Estimate(as_value(x), gradient=self._slope.value, extras={"mu": self._mu})
