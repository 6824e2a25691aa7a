"""A cost given as the user's own object, with `value(x)` and `gradient(x)` or `prox(x, step)`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from saddlenet.agents.convex import interruption
from saddlenet.agents.convex.arrays import Array, as_array

_TINY_STEP = 1e-7


@dataclass(frozen=True)
class Custom:
    """The user's object, applied to x[start : start + size]."""

    cost: Any
    start: int
    size: int

    @property
    def part(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def smooth(self) -> bool:
        return hasattr(self.cost, "gradient")

    @property
    def strong_convexity(self) -> float:
        return float(getattr(self.cost, "strong_convexity", 0.0))

    def value(self, x: Array) -> float:
        return float(np.sum(self.cost.value(x[self.part].copy())))

    def prox(self, x: Array, step: float) -> Array:
        interruption.check()
        result = x.copy()
        result[self.part] = as_array(self.cost.prox(x[self.part].copy(), step))
        return result

    def gradient(self, x: Array) -> Array:
        if not self.smooth:  # the Moreau envelope's gradient is a subgradient at a point next to x
            return np.asarray((x - self.prox(x, _TINY_STEP)) / _TINY_STEP)
        interruption.check()
        result = np.zeros_like(x)
        result[self.part] = as_array(self.cost.gradient(x[self.part].copy()))
        return result

    def hessian(self, x: Array) -> Array:
        """By differences of the gradient, made positive semidefinite."""
        result, here = np.zeros((len(x), len(x))), self.gradient(x)
        for k in range(self.start, self.start + self.size):
            moved = x.copy()
            moved[k] += 1e-6 * max(1.0, abs(x[k]))
            result[k] = (self.gradient(moved) - here) / (moved[k] - x[k])
        values, vectors = np.linalg.eigh((result + result.T) / 2)
        return np.asarray((vectors * np.maximum(values, 0.0)) @ vectors.T)
