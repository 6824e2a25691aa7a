"""The push-pull gradient method (Pu, Shi, Xu and Nedić), for directed graphs:

    x⁺ = R (x − α y)        y⁺ = C y + ∇f(x⁺) − ∇f(x)        y⁰ = ∇f(x⁰)

R is row-stochastic: an agent weighs itself and its senders alike. C is column-stochastic: it splits y equally between
itself and its receivers, or as the scenario's matrix of weights says.
"""

from collections.abc import Mapping

from saddlenet.agents.algorithms.base import Estimate, Inbox, Outbox
from saddlenet.agents.algorithms.baselines.constant_step import ConstantStep
from saddlenet.agents.algorithms.common.summary import Summary


class PushPull(ConstantStep):
    """Baseline: gradient tracking on any strongly connected digraph. Smooth costs, no constraints."""

    graphs = "any"
    state_attributes = ("_x", "_tracker", "_slope")

    @classmethod
    def choose_defaults(cls, summary: Summary) -> Mapping[str, object]:
        return {"step": min(0.5 / summary.largest_curvature, summary.directed_mixing / summary.mean_curvature)}

    def start(self) -> Outbox:
        self._length = self.length
        self._gradient = self.agent.gradient(self.parameters["batch"])
        self._receivers = {j for phase in self.agent.phases for j in phase.receivers}
        self._x = self.agent.start_point()
        self._tracker = self._slope = self._gradient(self._x)
        return self._messages(0)

    def _messages(self, t: int) -> Outbox:
        """Where links come and go, the first step that an agent takes part in decides how y is split."""
        phase = self.agent.phase(self.agent.next_turn(t))
        parts = dict(zip(phase.receivers, phase.parts()[1], strict=True))
        pulled = self._x - self._length * self._tracker
        return {j: (pulled, parts.get(j, 0.0) * self._tracker) for j in self._receivers}

    def step(self, t: int, inbox: Inbox) -> Outbox:
        phase = self.agent.phase(t)
        pulled = self._x - self._length * self._tracker
        x = pulled
        tracker = phase.parts()[0] * self._tracker
        for sender in phase.senders:
            its_pulled, its_part = inbox.get(sender) or (pulled, 0.0)
            x = x + its_pulled
            tracker = tracker + its_part
        self._x = x / (1 + len(phase.senders))
        slope = self._gradient(self._x)
        self._tracker = tracker + slope - self._slope
        self._slope = slope
        return self._messages(t + 1)

    def estimate(self) -> Estimate:
        return Estimate(self._x)
