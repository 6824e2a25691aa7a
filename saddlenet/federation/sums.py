"""The layout of each masked sum. Agents fill in their terms, and the broker reads the totals. See docs/security.md."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from saddlenet.agents.convex.arrays import Array


@dataclass(frozen=True)
class _Sum:
    """The fields of one masked sum. An instance holds either one agent's terms or the totals over all agents.

    Each `Array` has an entry for each row, or for each pair of rows if its name ends in `matrix`.
    """

    def numbers(self) -> list[float]:
        """Return all fields as one flat list."""
        return [float(value) for item in fields(self) for value in np.ravel(getattr(self, item.name))]

    @classmethod
    def read(cls, numbers: list[float], rows: int) -> Self:
        """Rebuild the fields from the list that `numbers` made. Raises ValueError if it is too short or too long."""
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
    """The sums from which the problem's typical scales are estimated.

    Each agent's terms of the `log_` fields are logarithms to base 2, rounded to whole numbers.
    """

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
        """A typical coefficient of each row: the geometric mean over the agents in that row."""
        return np.exp2(self.log_coefficient / np.maximum(self.holders, 1))

    @property
    def width(self) -> float:
        """A typical width of an entry of x: the geometric mean over all entries."""
        return float(np.exp2(self.log_width / self.entries))


@dataclass(frozen=True)
class Responses(_Sum):
    """The sums that say how the agents respond to prices. Each agent rounds its terms to powers of the root of 2."""

    response: Array
    """How far the use of each row moves for a unit of its price."""
    summary: Array
    """The result of the algorithm's `summarize`, from which it tunes its default parameters."""


@dataclass(frozen=True)
class Survey(_Sum):
    """The sums that describe the agents' present estimates. Each agent keeps that estimate for the check."""

    overflowed: float
    usage: Array
    prices: Array
    squared_prices: Array
    squared_x: float
    objective: float


@dataclass(frozen=True)
class Response(_Sum):
    """The sums that describe the agents' best answers to given prices, near the estimates that they hold."""

    trouble: float
    usage: Array
    sensitivity_matrix: Array
    """How the usage falls with the prices."""
    squared_distance: float
    """The squared distance of the answer from the estimate, relative to the size of x."""
    squared_move: float
    """The squared distance of the answer from the previous answer, relative to the size of x."""
    hanging: float
    """An agent's term is 1 if only the pull towards the estimate keeps its answer from running off along a ray."""


def read_totals(totals: list[float], rows: int) -> tuple[ScaleSums, Responses]:
    """Split `Instructions.totals`, which holds the scale sums and then the responses, into those two."""
    return ScaleSums.read(totals[: -2 * rows], rows), Responses.read(totals[-2 * rows :], rows)
