"""DDPG, CDPG and Asyn-DDPG: one recursion on the dual problem, with a lag d.

    α[t+1] = prox(α[t] − C (∇H(α[t]) + Zᵀ ω[t−d] + Zᵀ S Z α[t−d]))
    ω[t+1] = ω[t−d] + S Z α[t+1]

An agent's α is (μ, γ, θ): the multipliers of its non-smooth part, of agreement inside its cluster, and of the
coupling rows. `step` is c, `penalty` is π (γ in the DDPG paper) and `delay_bound` is q, with d = 2q + 1.
Both ends of an edge work out its ω from the same two α, so only α is sent. The parameter `lag` is d, so the inbox
of step t has α[t−d]. If a message is stale or skipped, the two ends no longer agree on ω, and that shifts the optimum.

With a lag, ω is d + 1 interleaved sequences, and their differences ring with period d + 1 long after the rest has
settled. So under the automatic rule the answer is a moving mean over `window` = d + 1 iterates. The period is not
exact, so one mean leaves some of the oscillation, and a federation takes it twice.
"""

from collections import deque
from collections.abc import Mapping
from functools import cache, reduce
from operator import mul
from typing import ClassVar, Self

import numpy as np

from saddlenet.agents.algorithms.base import Algorithm, Estimate, Inbox, Outbox, Plan, Setup, Unfit
from saddlenet.agents.algorithms.dual_proximal.tuning import Common, Steps, dual_curvature, plan_dual_proximal
from saddlenet.agents.algorithms.handover import Handover
from saddlenet.agents.algorithms.state import Stateful
from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Array, Value, as_array, as_value, clipper, matrix_product, zeros
from saddlenet.agents.convex.curvature import strong_convexity
from saddlenet.agents.convex.region import Region
from saddlenet.agents.problem import Part


class _Consensus(Stateful):
    """The pull of some edges on one block of α:  Zᵀ ω[t−d] + Zᵀ S Z α[t−d]."""

    state_attributes = ("_omegas", "own", "_agreeing")

    def __init__(self, penalties: dict[int, Value], slot: int, first: Value, lag: int) -> None:
        zero = first - first
        self._penalties = penalties
        self._omegas = {j: deque([zero] * (lag + 1), lag + 1) for j in penalties}
        self.own = deque([first] * (lag + 1), lag + 1)
        self._slot = slot
        self._zero = zero
        self._agreeing = 0

    def start_from(self, own: Value, omegas: Mapping[int, Value]) -> dict[int, Value]:
        """Returns each edge's ω, which the messages stamped 0 then carry in place of α.

        The two ends may have stopped at different steps, and any mismatch between their ω would shift the optimum.
        """
        length = self._agreeing = len(self.own)
        self.own = deque([own] * length, length)
        self._omegas = {j: deque([omegas.get(j, self._zero)] * length, length) for j in self._penalties}
        return self.latest()

    def latest(self) -> dict[int, Value]:
        return {j: omegas[-1] for j, omegas in self._omegas.items()}

    def pull(self, inbox: Inbox) -> Value:
        if self._agreeing:
            self._agreeing -= 1
            for j, omegas in self._omegas.items():
                theirs = inbox[j][self._slot] if j in inbox else -omegas[0]
                omegas.append((omegas[0] - theirs) / 2)
            return sum(self.latest().values(), self._zero)
        own, total, penalties, slot = self.own[0], self._zero, self._penalties, self._slot
        for j, omegas in self._omegas.items():
            gap = penalties[j] * (own - inbox[j][slot]) if j in inbox else self._zero
            omega = omegas[0] + gap
            omegas.append(omega)
            total = total + omega + gap
        return total

    def multipliers(self, above: int) -> Array:
        return np.array([omegas[-1] for j, omegas in self._omegas.items() if j > above], dtype=float).ravel()


@cache
def _weights_of_means(window: int, means: int) -> tuple[float, ...]:
    return tuple(reduce(np.convolve, [np.ones(window)] * means).tolist())


class DDPG(Algorithm):
    """Distributed dual proximal gradient: coupled problems with strongly convex costs, in lock-step."""

    form = "coupled"
    graphs = "fixed"
    paper: ClassVar[str] = "ddpg"
    defaults: ClassVar = {
        "step": None,
        "penalty": None,
        "step_rule": "auto",
        "multiplier_bound": None,
        "start_multipliers": None,
        "shares": None,
    }
    state_attributes = (
        *("_x", "_mu", "_theta", "_gamma", "_tension", "_theta_edges", "_gamma_edges"),
        *("_steps", "_recent", "_x_sum", "_mu_sum", "_theta_sum", "_gamma_sum"),
    )

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        return plan_dual_proximal(setup, cls.paper)

    @classmethod
    def summarize(cls, part: Part, stiffness: Array) -> Array:
        if (sigma := strong_convexity(part.cost.split()[0], part.region)) <= 0:
            raise Unfit("needs strongly convex costs, and this one is not (a linear cost, for instance)")
        return dual_curvature(part.coupling, sigma)

    def start(self) -> Outbox:
        agent = self.agent
        common = self.parameters_as(Common)
        given = self.parameters_as(Steps)
        caution = 0.5**common.backoff
        self._shift = given.curvature_shift
        self._mu_step, self._gamma_step = caution * given.mu_step, caution * given.gamma_step
        self._theta_step = as_value(caution * given.theta_step)

        smooth, rough = operators.with_curvature(agent.cost, given.curvature_shift).split()
        # A cost such as exp or log is strongly convex only on the box, so its minimizer stays there.
        domain = Region.everywhere(agent.size) if smooth.is_quadratic else agent.region.bounding_box()
        self._minimize = operators.minimizer(smooth, domain)
        self._prox = operators.minimizer(rough, agent.region, self._mu_step)

        self._usage, self._price = matrix_product(agent.coupling), matrix_product(agent.coupling.T)
        self._share = agent.share_value()
        self._theta_limit = np.full(len(agent.rows), common.multiplier_bound or np.inf)
        self._clip_theta = clipper(np.where(agent.inequality, 0.0, -self._theta_limit), self._theta_limit)
        self._mu = self._mu_sum = zeros(agent.size)
        self._theta = self._theta_sum = zeros(len(agent.rows))
        if common.start_multipliers is not None:
            self._theta = as_value(np.array(common.start_multipliers))
        penalties = {j: as_value(caution * value) for j, value in given.theta_penalties.items()}
        self._theta_edges = _Consensus(penalties, 0, self._theta, common.lag)

        self._laplacian = np.kron(given.laplacian[:, None], np.eye(agent.size))
        self._spread, self._gather = matrix_product(self._laplacian), matrix_product(self._laplacian.T)
        self._gamma = self._gamma_sum = np.zeros(len(self._laplacian))
        self._gamma_limit = np.full(len(self._gamma), common.agreement_bound or np.inf)
        self._clip_gamma = clipper(-self._gamma_limit, self._gamma_limit)
        penalties = {j: caution * value for j, value in given.gamma_penalties.items()}
        self._gamma_edges = _Consensus(penalties, 1, self._gamma, common.lag)

        self._steps = 0
        self._tension = self._x_sum = zeros(agent.size)
        self._x = self._minimize(self._mu + self._price(self._theta))
        self._weights = _weights_of_means(common.window, common.means)
        self._recent = deque([(self._x, self._theta, self._tension)], len(self._weights))
        return self._outbox()

    def take_over(self, handover: Handover[Self]) -> Outbox:
        flows: dict[int, Value] = {}
        forces: dict[int, Value] = {}
        if (earlier := handover.earlier) is not None:
            self._mu = earlier._mu
            self._theta = self._clip_theta(as_value(handover.by_row(earlier._theta)))
            before = earlier._theta_edges.latest()
            flows = {j: as_value(handover.by_row(before[then])) for j, then in handover.neighbours.items()}
            if np.array_equal(earlier._laplacian, self._laplacian) and self.agent.mates:
                self._gamma = earlier._gamma
                self._tension = self._gather(self._gamma)
                before = earlier._gamma_edges.latest()
                forces = {j: before[then] for j, then in handover.neighbours.items() if then in before}
            self._x = self._minimize(self._mu + self._tension + self._price(self._theta))
            self._recent = deque([(self._x, self._theta, self._tension)], self._recent.maxlen)
        flows = self._theta_edges.start_from(self._theta, flows)
        forces = self._gamma_edges.start_from(self._gamma, forces)
        return {j: (flow, forces[j]) if j in forces else (flow,) for j, flow in flows.items()}

    def step(self, t: int, inbox: Inbox) -> Outbox:
        x = self._x
        moved = self._mu + self._mu_step * x
        self._mu = mu = moved - self._mu_step * self._prox(-moved)  # Moreau: the prox of g* from that of g
        slope = self._share - self._usage(x) + self._theta_edges.pull(inbox)
        self._theta = theta = self._clip_theta(self._theta - self._theta_step * slope)
        self._theta_edges.own.append(theta)
        if mates := self.agent.mates:
            slope = self._gamma_edges.pull(inbox) - self._spread(x)
            self._gamma = gamma = self._clip_gamma(self._gamma - self._gamma_step * slope)
            self._gamma_edges.own.append(gamma)
            self._gamma_sum = self._gamma_sum + gamma
            self._tension = self._gather(gamma)
        self._x = x = self._minimize(mu + self._tension + self._price(theta))
        self._recent.append((x, theta, self._tension))
        self.agent.count_solve()
        self._steps += 1
        self._mu_sum, self._theta_sum, self._x_sum = self._mu_sum + mu, self._theta_sum + theta, self._x_sum + x
        return self._outbox() if mates else (theta,)

    def _outbox(self) -> Outbox:
        if not self.agent.mates:
            return (self._theta,)
        outbox = dict.fromkeys(self.agent.neighbours, (self._theta,))
        return outbox | dict.fromkeys(self.agent.mates, (self._theta, self._gamma))

    def estimate(self) -> Estimate:
        count = max(self._steps, 1)
        extras = {
            "mu": self._mu,
            "edge_multipliers": self._theta_edges.multipliers(self.agent.index),
            "ergodic_x": self._x_sum / count,
            "ergodic_mu": self._mu_sum / count,
            "ergodic_multipliers": self._theta_sum / count,
        }
        if self.agent.mates:
            extras |= {"gamma": self._gamma, "ergodic_gamma": self._gamma_sum / count}
            extras["agreement_multipliers"] = self._gamma_edges.multipliers(self.agent.index)
        weights = self._weights[: len(self._recent)]
        total = sum(weights)
        x, theta, tension = (sum(map(mul, weights, values)) / total for values in zip(*self._recent, strict=True))
        return Estimate(x, theta, -tension - self._shift * x, extras)

    def warnings(self) -> list[str]:
        limits = {
            "multiplier_bound": (self._theta, self._theta_limit),
            "agreement_bound": (self._gamma, self._gamma_limit),
        }
        return [
            f"`{name}` is active at the end, so it may be cutting off the optimum; raise or remove it"
            for name, (value, limit) in limits.items()
            if (np.abs(as_array(value)) >= limit * (1 - 1e-9)).any()
        ]


class CDPG(DDPG):
    """Cluster-based dual proximal gradient: DDPG for clusters that share a decision."""

    clusters = True
    paper = "cdpg"
    defaults: ClassVar = DDPG.defaults | {"agreement_bound": None}


class AsynDDPG(CDPG):
    """Asynchronous DDPG: reads messages 2q + 1 steps old, so delays up to q change nothing."""

    paper = "asyn-ddpg"
    defaults: ClassVar = CDPG.defaults | {"delay_bound": None}
