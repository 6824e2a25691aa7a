"""A convex set: a box, two-sided linear rows, and convex functions that must not exceed zero."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.function import Function, widened


@dataclass(frozen=True, slots=True)
class Region:
    lower: Array
    upper: Array
    matrix: Array
    at_least: Array
    at_most: Array
    convex: tuple[Function, ...] = ()

    @classmethod
    def box(cls, lower: Array, upper: Array) -> Region:
        return cls(lower, upper, np.zeros((0, len(lower))), _NONE, _NONE)

    @classmethod
    def everywhere(cls, size: int) -> Region:
        return cls.box(np.full(size, -np.inf), np.full(size, np.inf))

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def is_box(self) -> bool:
        return not len(self.matrix) and not self.convex

    @property
    def is_everywhere(self) -> bool:
        return self.is_box and bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

    def __and__(self, other: Region) -> Region:
        return Region(
            np.maximum(self.lower, other.lower),
            np.minimum(self.upper, other.upper),
            np.vstack([self.matrix, other.matrix]),
            np.concatenate([self.at_least, other.at_least]),
            np.concatenate([self.at_most, other.at_most]),
            self.convex + other.convex,
        )

    def bounding_box(self) -> Region:
        return Region.box(self.lower, self.upper)

    def with_rows(self, matrix: Array, at_least: Array, at_most: Array) -> Region:
        return self & replace(Region.everywhere(self.size), matrix=matrix, at_least=at_least, at_most=at_most)

    def embedded(self, start: int, size: int) -> Region:
        """The same conditions on x[start : start + self.size], for an x of `size` entries."""
        return replace(
            self,
            lower=widened(self.lower, start, size, -np.inf),
            upper=widened(self.upper, start, size, np.inf),
            matrix=widened(self.matrix, start, size),
            convex=tuple(function.embedded(start, size) for function in self.convex),
        )

    def violation(self, x: Array, unit: Array | float = 1.0) -> float:
        """Roughly how far x is outside, in this unit."""
        rows, norms = self.matrix @ x, np.maximum(np.abs(self.matrix * unit).max(axis=1, initial=0.0), 1e-300)
        gaps = [
            (self.lower - x) / unit,
            (x - self.upper) / unit,
            (self.at_least - rows) / norms,
            (rows - self.at_most) / norms,
        ]
        worst = float(np.concatenate(gaps).max(initial=0.0))
        for function in self.convex:
            value, slope = function.evaluate(x)
            worst = max(worst, value / (float(np.abs(slope * unit).max()) or 1.0))
        return worst


_NONE = np.zeros(0)


class Constraints:
    """A region written as g(x) <= 0 and h(x) = 0, for methods that price constraints instead of projecting."""

    def __init__(self, region: Region, *, bounds: bool) -> None:
        matrix, at_least, at_most = region.matrix, region.at_least, region.at_most
        equal = at_least == at_most
        self.equality_matrix, self.equality_target = matrix[equal], at_most[equal]
        matrix, at_least, at_most = matrix[~equal], at_least[~equal], at_most[~equal]
        if bounds:
            matrix = np.vstack([np.eye(region.size), matrix])
            at_least, at_most = np.concatenate([region.lower, at_least]), np.concatenate([region.upper, at_most])
        below, above = np.isfinite(at_least), np.isfinite(at_most)
        self._matrix = np.vstack([-matrix[below], matrix[above]])
        self._limit = np.concatenate([-at_least[below], at_most[above]])
        self._convex = region.convex
        self.inequalities = len(self._limit) + len(self._convex)
        self.equalities = len(self.equality_target)

    def g(self, x: Array) -> tuple[Array, Array]:
        """The inequalities' values, and a subgradient of each as a row."""
        values = self._matrix @ x - self._limit
        if not self._convex:
            return values, self._matrix
        more = [function.evaluate(x) for function in self._convex]
        return np.append(values, [value for value, _ in more]), np.vstack([self._matrix, *(row for _, row in more)])

    def h(self, x: Array) -> Array:
        return np.asarray(self.equality_matrix @ x - self.equality_target)
