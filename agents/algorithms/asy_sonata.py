"""ASY-SONATA (Tian, Sun and Scutari): gradient tracking by push-sum, on a digraph with any delay and loss.

    v_i = Π(x_i − γ z_i)                     x_i⁺ = w_ii v_i + Σ w_ij v_j
    z_i ← z_i + Σ (ρ_ij − ρ̃_ij) + ∇f_i(x_i⁺) − ∇f_i(x_i)          ρ̃_ij ← ρ_ij
    ρ_ji ← ρ_ji + a_ji z_i                   z_i ← a_ii z_i

v_j and ρ_ij are from the newest message of agent j, however old that is. The trackers z, with what is in flight, always
sum to the sum of the gradients. ρ_ij is the running sum of all that j has sent i of its tracker, so a late or lost
message is made good by the next. W is row-stochastic and A column-stochastic. `step` is γ, and `mixing` is the share
of the equal weights that the neighbours get.

The paper has no set. Π projects onto the common one, which keeps the fixed points: near the optimum each z_i is a
positive multiple of the summed gradient. An agent's own set X_i enters its gradient by the method of multipliers:

    ∇f_i(x) + c (x + u_i − P(x + u_i))          u_i ← u_i + η (x − P(x + u_i))          P projects onto X_i
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from saddlenet.agents.algorithms.base import Algorithm, Estimate, Inbox, Outbox, Plan, Setup, as_parameters, backed_off
from saddlenet.agents.algorithms.common.checks import positive, require_exact_messages, require_smooth
from saddlenet.agents.algorithms.common.summary import largest_summed_curvature
from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Value
from saddlenet.agents.graph import Graph

# These come from a grid search over `step` and `mixing` on random quadratic problems on digraphs of 3 to 20 agents,
# with delays of up to 25 steps. benchmarks/asy_sonata.py checks them on another family.
_MIXING_PER_STEP_OF_DELAY = 0.35
_LEAST_DELAY = 2.0  # about so many messages are in flight on a real link, even if the scenario knows of no delay
_SHARE_OF_DAMPING = 0.75  # the fastest step was 0.6 to 2 times the damping over the mean curvature
_LONGEST_STEP = 1.0  # over the largest curvature of any agent. From about 2 it diverged, on any graph
# These two were the best of eight pairs on ten generated fits with bounds, and dispatch problems.
_SET_PENALTY = 0.5  # times the largest curvature of the summed cost
_DUAL_STEP = 2.0  # times the rate at which the gradient steps reduce the error along that penalty
_MODIFIED = "each agent's own set enters its gradient through a multiplier"
_LARGEST_DENSE = 500  # agents, up to which the graph's eigenvalues are worked out


@dataclass(frozen=True)
class SonataParameters:
    step: float
    mixing: float
    set_penalty: float | None
    """c, if some agent has a set of its own."""
    backoff: int = 0


class AsySONATA(Algorithm):
    """Push-sum with gradient tracking: exact on any strongly connected digraph, under delay and loss. Smooth costs."""

    waits = False
    graphs = "any"
    defaults: ClassVar = {"step": None, "mixing": None}
    state_attributes = ("_x", "_moved", "_tracker", "_slope", "_sent", "_received", "_offset")

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        require_smooth(setup)
        require_exact_messages(setup, "its running sums must be exact")
        given = positive(setup, "step")
        mixing = positive(setup, "mixing", at_most=1.0) or _default_mixing(setup)
        own_sets = not all(member.region.is_everywhere for member in setup.problem.members)
        set_penalty = _SET_PENALTY * largest_summed_curvature(setup.problem) if own_sets else None
        step = given or _default_step(setup, mixing, set_penalty or 0.0)
        assert setup.problem.common is not None
        # Too long a step oscillates, and does not overflow, unless all is linear.
        linear = setup.problem.common.is_everywhere and all(m.cost.is_quadratic for m in setup.problem.members)
        return Plan(
            as_parameters(SonataParameters(step, mixing, set_penalty)),
            waits=False,
            shown={"modified": _MODIFIED if own_sets else None},
            backs_off=given is None,
            risky=given is None and (own_sets or not linear),
        )

    def start(self) -> Outbox:
        agent = self.agent
        given = self.parameters_as(SonataParameters)
        self._length = backed_off(given.step, given.backoff)
        self._senders = sorted({j for phase in agent.phases for j in phase.senders})
        receivers = sorted({j for phase in agent.phases for j in phase.receivers})
        self._weight = given.mixing / (1 + len(self._senders))
        self._part = given.mixing / (1 + len(receivers))
        self._gradient = agent.gradient()
        assert agent.common is not None
        self._project = None if agent.common.is_everywhere else operators.projection(agent.common)
        self._project_own = None if agent.region.is_everywhere else operators.projection(agent.region)
        self._set_penalty = given.set_penalty or 0.0
        self._dual_step = _DUAL_STEP * self._length * self._set_penalty / agent.count
        self._x = agent.start_point()
        self._offset = 0 * self._x
        self._tracker = self._slope = self._slope_at(self._x)
        self._sent: dict[int, Value] = dict.fromkeys(receivers, 0 * self._x)
        self._received: dict[int, Value] = dict.fromkeys(self._senders, 0 * self._x)
        return self._push_and_descend()

    def step(self, t: int, inbox: Inbox) -> Outbox:
        x = self._moved
        for sender in self._senders:
            latest = inbox.latest(sender)
            if latest is None:
                continue
            its_moved, running_sum = latest.message
            x = x + self._weight * (its_moved - self._moved)
            self._tracker = self._tracker + (running_sum - self._received[sender])
            self._received[sender] = running_sum
        slope = self._slope_at(x)
        self._tracker = self._tracker + (slope - self._slope)
        self._x = x
        self._slope = slope
        return self._push_and_descend()

    def _slope_at(self, x: Value) -> Value:
        """The gradient, with the push of the agent's own set. That also moves the set's multiplier."""
        if self._project_own is None:
            return self._gradient(x)
        nearest = self._project_own(x + self._offset)
        push = self._set_penalty * (x + self._offset - nearest)
        self._offset = self._offset + self._dual_step * (x - nearest)
        return self._gradient(x) + push

    def _push_and_descend(self) -> Outbox:
        """Share out the tracker, and step along the part that is kept."""
        part = self._part * self._tracker
        self._sent = {receiver: total + part for receiver, total in self._sent.items()}
        self._tracker = self._tracker - len(self._sent) * part
        moved = self._x - self._length * self._tracker
        self._moved = moved if self._project is None else self._project(moved)
        return {receiver: (self._moved, total) for receiver, total in self._sent.items()}

    def estimate(self) -> Estimate:
        return Estimate(self._x, gradient=self._slope)


def _default_mixing(setup: Setup) -> float:
    """Under a long delay, agents that give much away have little left: most of the tracker is then in flight."""
    delay = max(setup.network.bound("steps"), _LEAST_DELAY)
    return 1 / (1 + _MIXING_PER_STEP_OF_DELAY * delay)


def _default_step(setup: Setup, mixing: float, set_penalty: float) -> float:
    summary = setup.summary
    graph = setup.graph
    damping = _damping(graph) / len(graph.phases) if graph.count <= _LARGEST_DENSE else summary.mixing[0]
    damping *= mixing * setup.network.effects.link_chance
    mean_curvature = (largest_summed_curvature(setup.problem) + set_penalty) / graph.count
    return min(_SHARE_OF_DAMPING * damping / mean_curvature, _LONGEST_STEP / (summary.largest_curvature + set_penalty))


def _damping(graph: Graph) -> float:
    """The least Re(λ)² / |λ| over the eigenvalues of I − A other than zero, for equal weights A.

    A mode that mostly goes round, as on a directed ring, is the one that the gradient steps first make unstable.
    """
    weights = np.eye(graph.count)
    for sender, receiver in graph.links():
        weights[receiver, sender] = 1.0
    eigenvalues = 1 - np.linalg.eigvals(weights / weights.sum(axis=0))
    modes = eigenvalues[np.argsort(np.abs(eigenvalues))][1:]
    return float((modes.real**2 / np.abs(modes)).min(initial=1.0))
