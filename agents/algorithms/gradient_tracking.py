"""Gradient tracking. Each agent follows the mean of everyone's gradients with y_i, which starts at its own:

    x_i⁺ = Σ w_ij x_j − α y_i        y_i⁺ = Σ w_ij y_j + ∇f_i(x_i⁺) − ∇f_i(x_i)

`step` is α. The published method has no constraints; where there is a common set, x_i⁺ is projected onto it.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

from saddlenet.agents.algorithms.base import Algorithm, Estimate, Inbox, Outbox, Plan, Setup, Unfit
from saddlenet.agents.algorithms.common.checks import positive
from saddlenet.agents.algorithms.handover import Handover


@dataclass(frozen=True)
class TrackingParameters:
    step: float
    backoff: int = 0


class GradientTracking(Algorithm):
    """Baseline: gradient tracking with a constant step. Smooth costs and one common set."""

    private_sets = False
    defaults: ClassVar = {"step": None}
    state_attributes = ("_x", "_tracker", "_slope")

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        """As long as the graph's fastest mode allows, but no longer than suits its slowest."""
        for member in setup.problem.members:
            if not member.cost.smooth:
                raise Unfit(f"needs gradients, and the cost of '{member.name}' is not smooth")
        summary = setup.summary
        given = positive(setup, "step")
        slowest, fastest = summary.mixing
        step = min(0.4 * (2 - fastest) ** 2 / summary.largest_curvature, 0.5 * slowest / summary.mean_curvature)
        assert setup.problem.common is not None
        bounded = not setup.problem.common.is_everywhere  # where too long a step oscillates instead of overflowing
        return Plan({"step": given or step}, True, backs_off=given is None, risky=given is None and bounded)

    def start(self) -> Outbox:
        agent = self.agent
        self._gradient = agent.gradient()
        self._project = None if agent.feasible.is_everywhere else agent.projection()
        given = self.parameters_as(TrackingParameters)
        self._length = given.step * 0.25**given.backoff
        self._mixing = [(p.own_weight, tuple(zip(p.senders, p.weights, strict=True))) for p in agent.phases]
        self._x = agent.start_point()
        self._tracker = self._slope = self._gradient(self._x)
        return self._x, self._tracker

    def take_over(self, handover: Handover[Self]) -> Outbox:
        """The trackers start again: their sum is right only if all agents have made the same number of steps."""
        if handover.earlier is not None:
            self._x = handover.earlier._x if self._project is None else self._project(handover.earlier._x)
            self._tracker = self._slope = self._gradient(self._x)
        return self._x, self._tracker

    def step(self, t: int, inbox: Inbox) -> Outbox:
        own_weight, senders = self._mixing[t % len(self._mixing)]
        x, tracker = own_weight * self._x - self._length * self._tracker, own_weight * self._tracker
        for sender, weight in senders:
            its_x, its_tracker = inbox[sender]
            x, tracker = x + weight * its_x, tracker + weight * its_tracker
        if self._project is not None:
            x = self._project(x)
        slope = self._gradient(x)
        self._x, self._tracker, self._slope = x, tracker + slope - self._slope, slope
        return x, self._tracker

    def estimate(self) -> Estimate:
        return Estimate(self._x, gradient=self._slope)
