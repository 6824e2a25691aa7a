"""LEAD (Liu, Li, Wang, Tang and Yan): exact under compression, since it sends only a difference that tends to zero.

    y = x − η ∇f(x) − η d        q = compress(y − h)        ŷ = h + q        ŷ_w = h_w + W q
    h ← h + α q        h_w ← h_w + α W q        d ← d + γ (ŷ − ŷ_w) / (2η)        x ← x − η ∇f(x) − η d

η is `step`, α `memory` and γ `agreement`. h, h_w and d start at zero, and x at x⁰ − η ∇f(x⁰).
The compressor is the network's.
"""

from collections.abc import Mapping
from typing import ClassVar

from saddlenet.agents.algorithms.base import Estimate, Inbox, Outbox, Plan, Setup
from saddlenet.agents.algorithms.baselines.constant_step import ConstantStep
from saddlenet.agents.algorithms.common.checks import positive
from saddlenet.agents.algorithms.common.summary import Summary


class LEAD(ConstantStep):
    """Baseline: NIDS for compressed messages. Smooth costs, no constraints."""

    graphs = "fixed"
    defaults: ClassVar = ConstantStep.defaults | {"memory": None, "agreement": None}
    state_attributes = ("_x", "_descent", "_dual", "_own", "_mixed", "_difference")

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        positive(setup, "memory", at_most=1.0)
        positive(setup, "agreement", at_most=2.0)
        return super().plan(setup)

    @classmethod
    def choose_defaults(cls, summary: Summary) -> Mapping[str, object]:
        """As in the theorem, γ falls with the compressor's error."""
        error = summary.compression_error
        return {"step": 1 / summary.largest_curvature, "memory": 0.5, "agreement": 1 / (1 + 2 * error)}

    def start(self) -> Outbox:
        self._length = self.length
        self._memory = self.parameters["memory"] * 0.5 ** self.parameters.get("backoff", 0)
        self._gain = self.parameters["agreement"] / (2 * self.parameters["step"])
        self._gradient = self.agent.gradient(self.parameters["batch"])
        first = self.agent.start_point()
        self._dual = self._own = self._mixed = 0 * first
        self._x = first - self._length * self._gradient(first)
        return self._message()

    def _message(self) -> Outbox:
        self._descent = self._x - self._length * self._gradient(self._x)
        self._difference = self._descent - self._length * self._dual - self._own
        return self._difference

    def step(self, t: int, inbox: Inbox) -> Outbox:
        sent = self.agent.compressed(t, self._difference)
        mixed = self.mix(t, sent, inbox)
        self._dual = self._dual + self._gain * (self._own + sent - self._mixed - mixed)
        self._own = self._own + self._memory * sent
        self._mixed = self._mixed + self._memory * mixed
        self._x = self._descent - self._length * self._dual
        return self._message()

    def estimate(self) -> Estimate:
        return Estimate(self._x)
