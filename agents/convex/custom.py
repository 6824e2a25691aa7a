"""A cost given as the user's own object, with `value(x)` and `gradient(x)` or `prox(x, step)`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from saddlenet.agents.convex import interruption
from saddlenet.agents.convex.arrays import Array, as_array

DOUBLE_PRECISION = float(np.finfo(np.float64).eps)
SINGLE_PRECISION = float(np.finfo(np.float32).eps)

_TINY_STEP = 1e-7  # of a prox that stands in for a gradient; in double precision it leaves nine digits
_LEAST_DIFFERENCE = 1e-6  # relative to x; in double precision it leaves ten digits of a second derivative
_NOISE_ORDER = 6  # differences of this order, over a millionth of x, leave nothing of a smooth function but rounding
_NOISE_POINTS = 10


@dataclass(frozen=True)
class Custom:
    """The user's object, applied to x[start : start + size]."""

    cost: Any
    start: int
    size: int
    precision: float = DOUBLE_PRECISION
    """The relative rounding error of its answers, as set-up measured it."""
    convex: bool = True
    """False if set-up has shown that the cost which it is part of is not convex."""

    @property
    def part(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def smooth(self) -> bool:
        return hasattr(self.cost, "gradient")

    @property
    def coarse(self) -> bool:
        """Whether its answers are less accurate than double precision."""
        return self.precision > DOUBLE_PRECISION

    @property
    def strong_convexity(self) -> float:
        return float(getattr(self.cost, "strong_convexity", 0.0))

    @property
    def difference(self) -> float:
        """The relative step of a finite difference. The root of the precision balances rounding against truncation."""
        return max(_LEAST_DIFFERENCE, 4 * math.sqrt(self.precision))

    def value(self, x: Array) -> float:
        return float(as_array(self.cost.value(x[self.part].copy())).sum())

    def prox(self, x: Array, step: float) -> Array:
        interruption.check()
        result = x.copy()
        result[self.part] = as_array(self.cost.prox(x[self.part].copy(), step))
        return result

    def gradient(self, x: Array) -> Array:
        if not self.smooth:  # the Moreau envelope's gradient is a subgradient at a point next to x
            step = self.difference if self.coarse else _TINY_STEP
            return np.asarray((x - self.prox(x, step)) / step)
        interruption.check()
        result = np.zeros_like(x)
        result[self.part] = as_array(self.cost.gradient(x[self.part].copy()))
        return result

    def differences(self, x: Array) -> Array:
        """The Hessian by forward differences of the gradient. It may have negative eigenvalues."""
        result = np.zeros((len(x), len(x)))
        here = self.gradient(x)
        for k in range(self.start, self.start + self.size):
            moved = x.copy()
            moved[k] += self.difference * max(1.0, abs(x[k]))
            result[k] = (self.gradient(moved) - here) / (moved[k] - x[k])
        return np.asarray((result + result.T) / 2)

    def hessian(self, x: Array) -> Array:
        """By differences of the gradient, made positive semidefinite."""
        values, vectors = np.linalg.eigh(self.differences(x))
        return np.asarray((vectors * np.maximum(values, 0.0)) @ vectors.T)

    def answer(self, x: Array, step: float = 1.0) -> Array:
        """The gradient, or the prox if the object has no gradient."""
        return self.gradient(x) if self.smooth else self.prox(x, step)

    def noise(self, x: Array, length: Array, step: float = 1.0) -> Array:
        """The typical rounding error in each entry of `answer` near x. `length` is the scale of each entry of x.

        High differences along a short line remove the function and keep the noise: see Moré and Wild, "Estimating
        computational noise", SIAM J. Sci. Comput. 33 (2011).
        """
        uneven = 1 + np.sqrt(np.arange(len(x)) + 2.0) % 1  # so that the points do not fall on a grid of rounded numbers
        spacing = max(_LEAST_DIFFERENCE, 8 * self.precision) * length * uneven
        answers = np.array([self.answer(x + k * spacing, step) for k in range(_NOISE_POINTS)])
        variance = np.square(np.diff(answers, _NOISE_ORDER, axis=0)).mean(axis=0)
        return np.asarray(np.sqrt(variance / math.comb(2 * _NOISE_ORDER, _NOISE_ORDER)))
