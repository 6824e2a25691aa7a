"""EXTRA and PG-EXTRA (Shi, Ling, Wu and Yin). With the cost f = s + r, s smooth, and W̃ = (I + W) / 2:

    z¹ = W x⁰ − α ∇s(x⁰)        zᵏ⁺² = zᵏ⁺¹ + W xᵏ⁺¹ − W̃ xᵏ − α (∇s(xᵏ⁺¹) − ∇s(xᵏ))        xᵏ = prox(zᵏ)

Summed over k, that is  z = W x − α ∇s(x) − u  and  u ← u + (x − W x) / 2.  EXTRA is the case with no r and no set.
"""

from collections.abc import Mapping

from saddlenet.agents.algorithms.base import Inbox, Outbox
from saddlenet.agents.algorithms.baselines.proximal import ProximalGradient
from saddlenet.agents.algorithms.common.summary import Summary


class PGEXTRA(ProximalGradient):
    """Baseline: proximal gradient EXTRA. A shared decision, costs with kinks, private sets."""

    state_attributes = ("_x", "_z", "_correction")

    @classmethod
    def choose_defaults(cls, summary: Summary) -> Mapping[str, object]:
        """The theorem allows less than (1 + the least eigenvalue of W) / L."""
        return {"step": 0.7 * (2 - summary.mixing[1]) / summary.largest_curvature}

    def start(self) -> Outbox:
        self.prepare()
        self._correction = 0 * self._x
        return self._x

    def step(self, t: int, inbox: Inbox) -> Outbox:
        mixed = self.mix(t, self._x, inbox)
        self._z = mixed - self._length * self._gradient(self._x) - self._correction
        self._correction = self._correction + (self._x - mixed) / 2
        self._x = self._prox(self._z)
        return self._x


class EXTRA(PGEXTRA):
    """Baseline: gradient descent with a correction that makes it exact. Smooth costs, no constraints."""

    composite = False
