"""The layout of each masked sum. Agents fill in their terms, and the broker reads the totals. See docs/security.md."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from saddlenet.agents.convex.arrays import Array


@dataclass(frozen=True)
class _Sum:
    """Each `Array` has an entry for each row, unless its name ends in `matrix`."""

    def numbers(self) -> list[float]:
        return [float(value) for item in fields(self) for value in np.ravel(getattr(self, item.name))]

    @classmethod
    def read(cls, numbers: list[float], rows: int) -> Self:
        """Raises ValueError if there are too few or too many."""
        parts: list[object] = []
        at = 0
        for item in fields(cls):
            shape = () if item.type is float else (rows, rows) if item.name.endswith("matrix") else (rows,)
            part = np.reshape(numbers[at : (at := at + int(np.prod(shape)))], shape)
            parts.append(part if shape else float(part))
        if at != len(numbers):
            raise ValueError("sums of the wrong shape")
        return cls(*parts)


@dataclass(frozen=True)
class ScaleSums(_Sum):
    """Logarithms to base 2, rounded to whole numbers."""

    holders: Array
    log_coefficient: Array
    priced: Array
    """Whether the agent is in the row, and has a marginal cost."""
    log_price: Array
    entries: float
    flat_entries: float
    log_width: float

    @property
    def price(self) -> Array:
        """A typical multiplier of each row."""
        return np.exp2(self.log_price / np.maximum(self.priced, 1))

    @property
    def coefficient(self) -> Array:
        return np.exp2(self.log_coefficient / np.maximum(self.holders, 1))

    @property
    def width(self) -> float:
        return float(np.exp2(self.log_width / self.entries))


@dataclass(frozen=True)
class Responses(_Sum):
    """Rounded to powers of the root of 2."""

    response: Array
    """How far the use of each row moves for a unit of its price."""
    summary: Array
    """The algorithm's own."""


@dataclass(frozen=True)
class Survey(_Sum):
    """Of the estimate that the agent holds from now on."""

    overflowed: float
    usage: Array
    prices: Array
    squared_prices: Array
    squared_x: float
    objective: float


@dataclass(frozen=True)
class Response(_Sum):
    """Of the agent's best answer to given prices, near the estimate that it holds."""

    trouble: float
    usage: Array
    sensitivity_matrix: Array
    """How the usage falls with the prices."""
    squared_distance: float
    """From the estimate, relative to the size of x."""
    squared_move: float
    """Likewise, from its answer before."""
    hanging: float
    """One if only the pull towards the estimate holds the answer, which would otherwise run off along a ray."""


def read_totals(totals: list[float], rows: int) -> tuple[ScaleSums, Responses]:
    """`Instructions.totals` has one after the other."""
    return ScaleSums.read(totals[: -2 * rows], rows), Responses.read(totals[-2 * rows :], rows)
