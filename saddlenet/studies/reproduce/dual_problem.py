"""The dual problem of the DDPG papers, for their examples: scalar decisions within bounds, and one coupling row.

    Φ(λ) = Σ_i  f_i*(−μ_i − L_iᵀ γ_i − A_i θ_i) + b_i θ_i + g_i*(μ_i)        subject to  Z λ = 0

λ is laid out as all μ, all γ and all θ; ω as the edges inside clusters, and then all edges.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.region import Region
from saddlenet.studies.reproduce.history import History


@dataclass(frozen=True)
class SaddlePoint:
    """An optimum of the dual problem: λ*, the multipliers ω* of Z λ = 0, and the value Φ(λ*)."""

    multipliers: Array
    edge_multipliers: Array
    value: float


class DualProblem:
    """Evaluates the dual function Φ, its saddle point and the theorems' constant for a recorded run."""

    def __init__(self, history: History) -> None:
        self._history = history
        bundles = history.job.bundles
        self._agents = agents = [bundle.agent for bundle in bundles]
        self._lower, self._upper = np.array([(agent.region.lower[0], agent.region.upper[0]) for agent in agents]).T
        self._shares = np.concatenate([agent.share for agent in agents])
        self._columns = [np.asarray(bundle.parameters["laplacian"]) for bundle in bundles]
        self._gains = np.array([agent.coupling.item() for agent in agents])
        count = len(agents)
        self._to_slopes = np.hstack(
            [np.eye(count), block_diag(*(c[None] for c in self._columns)), np.diag(self._gains)]
        )
        self._minimizers = [
            operators.minimizer(a.cost, Region.everywhere(1) if a.cost.is_quadratic else a.region) for a in agents
        ]
        starts = np.cumsum([count, *map(len, self._columns)])
        identity = np.eye(self._to_slopes.shape[1])
        gammas, thetas = np.split(identity[: starts[-1]], starts[:-1])[1:], identity[starts[-1] :]
        inner = [gammas[a.index] - gammas[j] for a in agents for j in a.mates if j > a.index]
        outer = [thetas[a.index] - thetas[j] for a in agents for j in a.neighbours if j > a.index]
        self.consensus = np.vstack([*inner, *outer])
        """The matrix Z. Z λ = 0 says that neighbours agree on γ and θ."""
        steps = np.array([bundle.parameters["mu_step"] for bundle in bundles], dtype=float)
        self.steps = np.concatenate([steps, np.repeat(steps, list(map(len, self._columns))), steps])
        """The step size of each entry of λ. These form the diagonal of the papers' matrix C."""

    def iterates(self, *, ergodic: bool = False) -> Array:
        """Return λ at each sampled step or, with `ergodic`, its mean over the steps so far."""
        names = ["ergodic_" * ergodic + name for name in ("mu", "gamma", "multipliers")]
        return np.hstack([self._history.stacked(name) for name in names if name in self._history.states])

    def edge_iterates(self) -> Array:
        """Return the edge multipliers ω at each sampled step."""
        names = ("agreement_multipliers", "edge_multipliers")
        return np.hstack([self._history.stacked(name) for name in names if name in self._history.states])

    def smooth_part(self, point: Array) -> float:
        """Return Φ at λ = `point`, without the terms g_i*(μ_i) of the bounds."""
        total = float(self._shares @ point[-len(self._agents) :])
        for agent, minimize, slope in zip(
            self._agents, self._minimizers, (self._to_slopes @ point).tolist(), strict=True
        ):
            x = minimize(slope)
            total -= agent.cost.evaluate(np.array([x]))[0] + slope * x
        return total

    def value(self, point: Array) -> float:
        """Return Φ at λ = `point`."""
        mu = point[: len(self._agents)]
        return self.smooth_part(point) + float(np.maximum(mu * self._lower, mu * self._upper).sum())

    def saddle_point(self) -> SaddlePoint:
        """Compute the saddle point from the central solution. Where γ and ω are not unique, take the shortest."""
        history = self._history
        problem, reference = history.job.parts.problem, history.result.reference
        assert reference is not None
        (price,) = reference["multipliers"].values()
        x = history.optimum[[member.decision for member in problem.members]]
        slopes = np.array([agent.cost.evaluate(x[[agent.index]])[1].item() for agent in self._agents])
        slopes += price * self._gains
        mu = np.zeros(len(x))
        gammas = [np.zeros(0)] * len(x)
        for members in (list(decision.members) for decision in problem.decisions):
            # The bounds balance the summed slopes. That force goes to the member whose bound is the tightest.
            push = -slopes[members].sum()
            mu[members[int(np.argmin(self._upper[members] if push > 0 else -self._lower[members]))]] = push
            if len(members) > 1:
                laplacian = np.array([self._columns[k] for k in members])
                gamma = np.linalg.lstsq(laplacian, -(slopes + mu)[members], rcond=None)[0]
                gammas = [gamma if k in members else other for k, other in enumerate(gammas)]
        point = np.concatenate([mu, *gammas, np.full(len(x), price)])
        gradient = -x @ self._to_slopes
        gradient[-len(x) :] += self._shares
        edges = np.linalg.lstsq(self.consensus.T, -gradient, rcond=None)[0]
        return SaddlePoint(point, edges, self.value(point))

    def constant(self, saddle: SaddlePoint, penalty: float, lag: int) -> float:
        """Return the constant in the theorems' error bound: Θ, or Asyn-DDPG's Ξ if there is a lag.

        The formula uses that the run starts from zero, and that Z λ* = 0.
        """
        point, edges = saddle.multipliers, saddle.edge_multipliers
        constant = float(4 * (1 + lag) * edges @ edges / penalty + point @ (point / self.steps) / 2)
        # The sets Y and J need only hold the iterates, so their radius ι is the largest that those reached.
        states = self._history.states
        radius = max(
            float(np.linalg.norm(part, axis=1).max()) for n in ("gamma", "multipliers") for part in states.get(n, ())
        )
        return constant + 2 * len(self._agents) * penalty * lag * radius**2
