"""Residual balancing for dual-admm: when a run stalls with one residual far above its partner, the penalty is off.

It changes the penalties a bounded number of times, so the method's convergence is untouched.
"""

from typing import Self

import numpy as np

from saddlenet.agents.algorithms.adaptation import Adapter, Imbalance
from saddlenet.broker.links.network import Network

_WINDOW_STEPS = 300
_MAX_CHANGES = 24
_PROGRESS = 3.0  # from one half of a window to the next; less is a stall
_IMBALANCE = 10.0
_LARGEST_CHANGE = 16.0
_PLATEAU = 0.05
_NOISE = 100.0
_SETTLED = 1e-11


class Rebalancer(Adapter):
    def __init__(self, network: Network, farthest: float = np.inf) -> None:
        self._farthest = farthest
        self.scales = [1.0, 1.0]
        """What the penalty of the coupling rows, and that of agreement, are multiplied by."""
        self._window = _WINDOW_STEPS * (1 + network.bound("steps") / 2 + 2 * bool(network.bound("ms")))
        self._start = 0
        self.changes = 0
        self._seen: list[Imbalance] = []

    def adjustment(self, agent: int) -> list[float]:
        return self.scales.copy()

    def shown(self) -> dict[str, float]:
        named = zip(("penalty_scale", "agreement_penalty_scale"), self.scales, strict=True)
        return {name: scale for name, scale in named if scale != 1}

    def inherit(self, earlier: Self) -> None:
        self.scales = earlier.scales.copy()

    def forget(self, steps: int) -> None:
        """Residuals during a fault say nothing about the penalties."""
        self._start, self._seen = steps, []

    def observe(self, steps: int, imbalance: Imbalance) -> bool:
        if steps >= self._start + self._window / 3:  # past the jolt of the last change
            self._seen.append(imbalance)
        if steps < self._start + self._window or len(self._seen) < 6 or self.changes >= _MAX_CHANGES:
            return False
        logs = np.log(np.maximum(self._seen[-200:], 1e-16))
        self.forget(steps)
        earlier, later = (half.mean(axis=0) for half in np.array_split(logs, 2))
        if later.max() < np.log(_SETTLED):
            return False
        flat = (np.ptp(logs, axis=0) < _PLATEAU) & (later > later.max() - np.log(_NOISE))
        if flat.any():  # x is stuck at its bounds while a price creeps, or the reverse; the creep's noise may be larger
            stalled, excess = int(np.where(flat, later, -np.inf).argmax()), np.inf
        else:
            stalled = int(later.argmax())
            excess = float(later[stalled] - later[stalled ^ 1])
            if later.max() < earlier.max() - np.log(_PROGRESS) or excess < np.log(_IMBALANCE):
                return False
        before = self.scales[stalled // 2]
        scale = before * min(float(np.exp(excess / 2)), _LARGEST_CHANGE) ** (1 if stalled % 2 else -1)
        self.scales[stalled // 2] = min(max(scale, 1 / self._farthest), self._farthest)
        if self.scales[stalled // 2] == before:
            return False
        self.changes += 1
        return True
