"""Sweeps over the spanning tree: sums go up to the root, and the totals and the solution come down again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saddlenet.agents.algorithms.interior_point.chunked_channel import ChunkedChannel, Task, finite
from saddlenet.agents.algorithms.interior_point.merging import Load, Merger, Prices
from saddlenet.agents.convex.arrays import Array


@dataclass(frozen=True)
class Place:
    """One agent's place in the tree. Rows are coupling rows, in ascending order."""

    parent: int | None
    children: Sequence[int]
    own_rows: Sequence[int]
    child_rows: Sequence[Sequence[int]]
    """For each child: the rows that its subtree is in, and some agent outside it too."""
    closing: Sequence[Sequence[int]]
    """The rows whose last holder is the agent itself; then those whose last holder comes with each child."""
    lead: int
    """How many steps after this agent the deepest one hears from the root."""


class Totals(NamedTuple):
    """Numbers that are added over the agents, and numbers of which the greatest counts."""

    sums: Array
    tops: Array

    @classmethod
    def of(cls, sums: Sequence[object] | Array = (), tops: Sequence[object] = ()) -> "Totals":
        return cls(np.array(sums, dtype=float), np.array(tops, dtype=float))

    def joined(self, numbers: Array) -> "Totals":
        count = len(self.sums)
        return Totals(self.sums + numbers[:count], np.maximum(self.tops, numbers[count:]))


class Solved(NamedTuple):
    prices: Prices
    totals: Totals
    excess_sum: float
    excess_top: float
    """Of all coupling rows, by how much the first right-hand side misses them: the sum and the greatest."""


class Tree:
    def __init__(self, place: Place, channel: ChunkedChannel) -> None:
        self.place = place
        self._channel = channel
        self._mergers = [Merger(place.own_rows, (), place.closing[0])]
        for rows, closing in zip(place.child_rows, place.closing[1:], strict=True):
            self._mergers.append(Merger(self._mergers[-1].rows.tolist(), rows, closing))

    def total(self, own: Totals) -> Task[Totals]:
        """Every agent gets the very same numbers, and so makes the same decisions."""
        for child in self.place.children:
            own = own.joined((yield from self._channel.receive(child)))
        own = _parted((yield from self._ask_parent(*own)) if self.place.parent is not None else np.hstack(own), own)
        for child in self.place.children:
            self._channel.send(child, *own)
        yield from self._wait_for_the_deepest()
        return own

    def _wait_for_the_deepest(self) -> Task[None]:
        """So all agents do their heavy work in the same step. In different steps they would take turns at it."""
        for _ in range(self.place.lead):
            yield

    def _ask_parent(self, *parts: Array) -> Task[Array]:
        assert self.place.parent is not None
        self._channel.send(self.place.parent, *parts)
        return (yield from self._channel.receive(self.place.parent))

    def solve(self, load: Load, own: Totals, response: Array | None = None, softness: float = 0.0) -> Task[Solved]:
        """The prices on the agent's own rows. Without its `response` S, the matrices are those of the last sweep."""
        columns = load.usage.shape[1]
        totals = Totals(np.append(own.sums, 0.0), np.append(own.tops, 0.0))
        count = len(totals.sums) + len(totals.tops)
        children = zip((None, *self.place.children), ((), *self.place.child_rows), self._mergers, strict=True)
        for child, rows, merger in children:
            numbers = np.zeros(0)
            if child is not None:
                numbers = yield from self._channel.receive(child)
                totals = totals.joined(numbers[:count])
            middle = count + 2 * len(rows) * columns
            theirs, triangle = numbers[count:middle], numbers[middle:]
            if response is not None:
                response = merger.factor(response, _from_triangle(triangle, len(rows)), softness)
            load, missed = merger.reduce(load, Load(*theirs.reshape(2, len(rows), columns)))
            totals.sums[-1] += np.abs(missed).sum()
            totals.tops[-1] = np.abs(missed).max(initial=totals.tops[-1])
        numbers = np.hstack(totals)
        if self.place.parent is not None:
            matrix = np.zeros(0) if response is None else (response + response.T)[np.tri(len(response), dtype=bool)] / 2
            numbers = yield from self._ask_parent(numbers, *load, matrix)
        totals = _parted(numbers[:count], totals)
        prices = Prices(*numbers[count:].reshape(2, len(load.usage), columns))
        for child, merger in zip((*self.place.children[::-1], None), self._mergers[::-1], strict=True):
            prices, theirs_too = merger.expand(prices)
            if child is not None:
                self._channel.send(child, *totals, *theirs_too)
        yield from self._wait_for_the_deepest()
        return Solved(prices, Totals(totals.sums[:-1], totals.tops[:-1]), totals.sums[-1], totals.tops[-1])


def _parted(numbers: Array, like: Totals) -> Totals:
    numbers = finite(numbers)  # as the others will get them
    return Totals(numbers[: len(like.sums)], numbers[len(like.sums) :])


def _from_triangle(triangle: Array, size: int) -> Array:
    matrix = np.empty((size, size))
    lower = np.tri(size, dtype=bool)
    matrix[lower] = triangle
    matrix.T[lower] = triangle
    return matrix
