"""NIDS (Li, Shi and Yan). With the cost f = s + r, s smooth, and W̃ = (I + W) / 2:

    z¹ = x⁰ − α ∇s(x⁰)        zᵏ⁺¹ = zᵏ − xᵏ + W̃ (2 xᵏ − xᵏ⁻¹ − α ∇s(xᵏ) + α ∇s(xᵏ⁻¹))        xᵏ = prox(zᵏ)

The term in brackets is the message. z¹ needs none, so after t steps the agent holds xᵗ⁺¹.
"""

from collections.abc import Mapping

from saddlenet.agents.algorithms.base import Inbox, Outbox
from saddlenet.agents.algorithms.baselines.proximal import ProximalGradient
from saddlenet.agents.algorithms.common.summary import Summary


class NIDS(ProximalGradient):
    """Baseline: like PG-EXTRA, with a step that does not depend on the graph."""

    state_attributes = ("_x", "_z", "_descent", "_sent")

    @classmethod
    def choose_defaults(cls, summary: Summary) -> Mapping[str, object]:
        """The theorem allows less than 2 / L."""
        return {"step": 1 / summary.largest_curvature}

    def start(self) -> Outbox:
        self.prepare()
        self._z = self._descent = self._x - self._length * self._gradient(self._x)
        return self._advance()

    def step(self, t: int, inbox: Inbox) -> Outbox:
        self._z = self._z - self._x + (self._sent + self.mix(t, self._sent, inbox)) / 2
        return self._advance()

    def _advance(self) -> Outbox:
        self._x = self._prox(self._z)
        descent = self._x - self._length * self._gradient(self._x)
        self._sent = self._x + descent - self._descent
        self._descent = descent
        return self._sent
