"""LEAD (Liu, Li, Wang, Tang and Yan): exact under compression, since it sends only a difference that tends to zero.

    y = x − η ∇f(x) − η d        q = compress(y − h)        ŷ = h + q        ŷ_w = h_w + W q
    h ← h + α q        h_w ← h_w + α W q        d ← d + γ (ŷ − ŷ_w) / (2η)        x ← x − η ∇f(x) − η d

η is `step`, α `memory` and γ `agreement`. h, h_w and d start at zero, and x at x⁰ − η ∇f(x⁰).
The compressor is the network's. With random-k, ŷ and ŷ_w take q times n / k, which is unbiased.
"""

import math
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
        """γ falls with the compressor's error, as in the theorem. See benchmarks/baselines.py for how these hold."""
        step, compression = 1 / summary.largest_curvature, summary.compression
        if compression is None:
            return {"step": step, "memory": 0.5, "agreement": 1.0}
        if compression.kind != "quantize":
            return {"step": step, "memory": 1.0, "agreement": min(compression.amount / summary.size, 1.0) ** 2}
        # The levels' spacing, for normally distributed entries of size one. A sixth of its square is the error's.
        spacing = 2 * math.sqrt(1 + 2 * math.log(summary.size)) / max(2**compression.amount - 2, 1)
        return {"step": step, "memory": min(0.5, 6 / spacing**2), "agreement": 1 / (1 + spacing**2 / 3)}

    def start(self) -> Outbox:
        self._length = self.length
        self._memory = self.parameters["memory"]
        compression = self.agent.effects.compression
        random_k = compression is not None and compression.kind == "random_k"
        self._unbiasing = max(self.agent.size / compression.amount, 1.0) if compression and random_k else 1.0
        self._gain = self.parameters["agreement"] / (2 * self.parameters["step"])  # so a back-off quarters γ too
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
        self._dual = self._dual + self._gain * (self._own - self._mixed + self._unbiasing * (sent - mixed))
        self._own = self._own + self._memory * sent
        self._mixed = self._mixed + self._memory * mixed
        self._x = self._descent - self._length * self._dual
        return self._message()

    def estimate(self) -> Estimate:
        return Estimate(self._x)
