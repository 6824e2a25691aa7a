"""DDPG, CDPG and Asyn-DDPG: one recursion on the dual problem, with a lag d.

    α[t+1] = prox(α[t] − C (∇H(α[t]) + Zᵀ ω[t−d] + Zᵀ S Z α[t−d]))
    ω[t+1] = ω[t−d] + S Z α[t+1]

An agent's α is (μ, γ, θ): the multipliers of its non-smooth part, of agreement inside its cluster, and of the
coupling rows. `step` is c, `penalty` is π (γ in the DDPG paper) and `delay_bound` is q, with d = 2q + 1.
Both ends of an edge work out its ω from the same two α, so only α is sent.

With a lag, ω is d + 1 interleaved sequences, and their differences ring with period d + 1 long after the rest has
settled. So under the automatic rule the answer is the mean of the last `window` = d + 1 iterates, which cancels that.
"""

from collections import deque
from typing import Any, ClassVar

import numpy as np

from saddlenet.agents.algorithms.base import Algorithm, Estimate, Inbox, Outbox, Plan, Setup
from saddlenet.agents.algorithms.dual_proximal.tuning import plan_dual_proximal
from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Value, as_array, as_value, clipper, matrix_product, zeros
from saddlenet.agents.convex.region import Region


class _Consensus:
    """The pull of some edges on one block of α:  Zᵀ ω[t−d] + Zᵀ S Z α[t−d]."""

    def __init__(self, penalties: dict[int, Value], slot: int, zero: Value, lag: int) -> None:
        self._edges = [(j, penalty, deque([zero] * (lag + 1), lag + 1)) for j, penalty in penalties.items()]
        self._own = deque([zero] * (lag + 1), lag + 1)
        self._slot, self._zero = slot, zero
        self.remember = self._own.append

    def pull(self, inbox: Inbox) -> Value:
        own, slot, total = self._own[0], self._slot, self._zero
        for j, penalty, omegas in self._edges:
            gap = penalty * (own - inbox[j][slot])
            omega = omegas[0] + gap
            omegas.append(omega)
            total = total + omega + gap
        return total

    def multipliers(self, above: int) -> list[Value]:
        return [omegas[-1] for j, _, omegas in self._edges if j > above]


class DDPG(Algorithm):
    """Distributed dual proximal gradient: coupled problems with strongly convex costs, in lock-step."""

    form = "coupled"
    graphs = "fixed"
    paper: ClassVar[str] = "ddpg"
    defaults: ClassVar[dict[str, Any]] = {"step": None, "penalty": None, "step_rule": "auto", "multiplier_bound": None}

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        return plan_dual_proximal(setup, cls.paper)

    def start(self) -> Outbox:
        agent, given = self.agent, self.parameters
        caution = 0.5 ** given.get("backoff", 0)
        self._mu_step, self._gamma_step = caution * given["mu_step"], caution * given["gamma_step"]
        self._theta_step = as_value(caution * given["theta_step"])

        smooth, rough = operators.with_curvature(agent.cost, given["curvature_shift"]).split()
        # A cost such as exp or log is strongly convex only on the box, so its minimizer stays there.
        domain = Region.everywhere(agent.size) if smooth.is_quadratic else agent.region.bounding_box()
        self._minimize = operators.minimizer(smooth, domain)
        self._prox = operators.minimizer(rough, agent.region, self._mu_step)

        self._usage, self._price = matrix_product(agent.coupling), matrix_product(agent.coupling.T)
        self._share = agent.share_value()
        self._theta_limit = np.full(len(agent.rows), given["multiplier_bound"] or np.inf)
        self._clip_theta = clipper(np.where(agent.inequality, 0.0, -self._theta_limit), self._theta_limit)
        self._mu = self._mu_sum = zeros(agent.size)
        self._theta = self._theta_sum = zeros(len(agent.rows))
        penalties = {j: as_value(caution * value) for j, value in given["theta_penalties"].items()}
        self._theta_edges = _Consensus(penalties, 0, self._theta, given["lag"])

        self._laplacian = np.kron(given["laplacian"][:, None], np.eye(agent.size))
        self._spread, self._gather = matrix_product(self._laplacian), matrix_product(self._laplacian.T)
        self._gamma = self._gamma_sum = np.zeros(len(self._laplacian))
        self._gamma_limit = np.full(len(self._gamma), given.get("agreement_bound") or np.inf)
        self._clip_gamma = clipper(-self._gamma_limit, self._gamma_limit)
        penalties = {j: caution * value for j, value in given["gamma_penalties"].items()}
        self._gamma_edges = _Consensus(penalties, 1, self._gamma, given["lag"])

        self._steps = 0
        self._tension = self._x_sum = zeros(agent.size)
        self._x = self._minimize(self._mu)
        self._recent = deque([(self._x, self._theta, self._tension)], given["window"])
        return self._outbox()

    def step(self, t: int, inbox: Inbox) -> Outbox:
        x = self._x
        moved = self._mu + self._mu_step * x
        self._mu = mu = moved - self._mu_step * self._prox(-moved)  # Moreau: the prox of g* from that of g
        slope = self._share - self._usage(x) + self._theta_edges.pull(inbox)
        self._theta = theta = self._clip_theta(self._theta - self._theta_step * slope)
        self._theta_edges.remember(theta)
        if self.agent.mates:
            slope = self._gamma_edges.pull(inbox) - self._spread(x)
            self._gamma = gamma = self._clip_gamma(self._gamma - self._gamma_step * slope)
            self._gamma_edges.remember(gamma)
            self._gamma_sum = self._gamma_sum + gamma
            self._tension = self._gather(gamma)
        self._x = x = self._minimize(mu + self._tension + self._price(theta))
        self._recent.append((x, theta, self._tension))
        self._steps += 1
        self._mu_sum, self._theta_sum, self._x_sum = self._mu_sum + mu, self._theta_sum + theta, self._x_sum + x
        return self._outbox()

    def _outbox(self) -> Outbox:
        if not self.agent.mates:
            return (self._theta,)
        outbox = dict.fromkeys(self.agent.neighbours, (self._theta,))
        return outbox | dict.fromkeys(self.agent.mates, (self._theta, self._gamma))

    def estimate(self) -> Estimate:
        count = max(self._steps, 1)
        extras = {
            "mu": self._mu,
            "edge_multipliers": np.hstack([[], *self._theta_edges.multipliers(self.agent.index)]),
            "ergodic_x": self._x_sum / count,
            "ergodic_mu": self._mu_sum / count,
            "ergodic_multipliers": self._theta_sum / count,
        }
        if self.agent.mates:
            extras |= {"gamma": self._gamma, "ergodic_gamma": self._gamma_sum / count}
        x, theta, tension = (sum(values) / len(values) for values in zip(*self._recent, strict=True))
        return Estimate(x, theta, -tension - self.parameters["curvature_shift"] * x, extras)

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
    defaults: ClassVar[dict[str, Any]] = DDPG.defaults | {"agreement_bound": None}


class AsynDDPG(CDPG):
    """Asynchronous DDPG: reads messages 2q + 1 steps old, so delays up to q change nothing."""

    paper = "asyn-ddpg"
    defaults: ClassVar[dict[str, Any]] = CDPG.defaults | {"delay_bound": None}
