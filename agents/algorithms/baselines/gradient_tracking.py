"""Gradient tracking. Each agent follows the mean of everyone's gradients with y_i, which starts at its own:

    x_i⁺ = Σ w_ij x_j − α y_i        y_i⁺ = Σ w_ij y_j + ∇f_i(x_i⁺) − ∇f_i(x_i)

`step` is α. The published method has no constraints; where there is a common set, x_i⁺ is projected onto it.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

from saddlenet.agents.algorithms.base import Algorithm, Estimate, Inbox, Outbox, Plan, Setup, backed_off
from saddlenet.agents.algorithms.common.checks import batch_of, positive, require_smooth
from saddlenet.agents.algorithms.handover import Handover


@dataclass(frozen=True)
class TrackingParameters:
    step: float
    batch: int | None = None
    backoff: int = 0


class GradientTracking(Algorithm):
    """Baseline: gradient tracking with a constant step. Smooth costs and one common set."""

    private_sets = False
    defaults: ClassVar = {"step": None, "batch": None}
    state_attributes = ("_x", "_tracker", "_slope")

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        """As long as the graph's fastest mode allows, but no longer than suits its slowest."""
        require_smooth(setup)
        batch = batch_of(setup)
        summary = setup.summary
        given = positive(setup, "step")
        slowest, fastest = summary.mixing
        step = min(0.4 * (2 - fastest) ** 2 / summary.largest_curvature, 0.5 * slowest / summary.mean_curvature)
        assert setup.problem.common is not None
        bounded = not setup.problem.common.is_everywhere  # where too long a step oscillates instead of overflowing
        risky = given is None and bounded and not (batch or setup.network.effects.distorts)
        return Plan({"step": given or step, "batch": batch}, True, backs_off=given is None, risky=risky)

    def start(self) -> Outbox:
        agent = self.agent
        self._project = None if agent.feasible.is_everywhere else agent.projection()
        given = self.parameters_as(TrackingParameters)
        self._gradient = agent.gradient(given.batch)
        self._length = backed_off(given.step, given.backoff)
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
        phase = self.agent.phase(t)
        own_weight = phase.own_weight
        x, tracker = own_weight * self._x - self._length * self._tracker, own_weight * self._tracker
        for sender, weight in zip(phase.senders, phase.weights):  # noqa: B905 - `strict` doubles the cost
            its_x, its_tracker = inbox.get(sender) or (self._x, self._tracker)
            x, tracker = x + weight * its_x, tracker + weight * its_tracker
        if self._project is not None:
            x = self._project(x)
        slope = self._gradient(x)
        self._x, self._tracker, self._slope = x, tracker + slope - self._slope, slope
        return x, self._tracker

    def estimate(self) -> Estimate:
        return Estimate(self._x)
