"""All of an agent's edges as one vector, so that a step costs the same few array operations whatever its degree."""

from collections.abc import Mapping, Sequence

import numpy as np

from saddlenet.agents.agent import Agent
from saddlenet.agents.convex.arrays import Array, Value


class Edges:
    """Each edge has a slice: the rows that it carries; then x, if it leads to a mate; then the version, if any.

    An agent's own values come as one vector too: all its rows, x, and the version.
    """

    def __init__(self, agent: Agent, carried: Mapping[int, Sequence[int]], versioned: bool) -> None:
        rows = len(agent.rows)
        self._versioned = versioned
        self._count = rows + agent.size + 1
        self._slices: dict[int, slice] = {}
        sources: list[int] = []
        for j in sorted({*carried, *agent.mates}):
            start = len(sources)
            sources += [*carried.get(j, ()), *range(rows, self._count - 1 if j in agent.mates else 0)]
            sources += [self._count - 1] * versioned
            self._slices[j] = slice(start, len(sources))
        # A neighbour without this class sends and takes a float where there is one number.
        self._floats = [j for j, own in self._slices.items() if own.stop - own.start == 1]
        self._sources = np.array(sources, dtype=int)
        self._signs = np.array([1.0] * rows + [-1.0] * agent.size + [0.0])[self._sources]

    def relax(self, relaxations: Mapping[int, float]) -> None:
        self._relaxations = np.zeros(len(self._sources))
        for j, own in self._slices.items():
            self._relaxations[own] = relaxations[j]

    def taken(self, z: Array, inbox: Mapping[int, Value], version: float) -> Array:
        """z after these messages. One that was made with other penalties is as good as lost."""
        usable = [j for j in self._slices if j in inbox and not (self._versioned and inbox[j][-1] != version)]
        if usable and len(usable) == len(self._slices) and not self._floats:
            target = self._signs * np.concatenate([inbox[j] for j in usable])
        else:
            target = z.copy()
            for j in usable:
                target[self._slices[j]] = self._signs[self._slices[j]] * inbox[j]
        return np.asarray(z + self._relaxations * (target - z))

    def sums(self, z: Array) -> Array:
        """Over the edges, for each of the agent's own values."""
        return np.bincount(self._sources, z, self._count)

    def parted(self, z: Array) -> dict[int, Array]:
        """Each edge's part, laid out as the agent's own values, with zeros for what it does not carry."""
        return {j: np.bincount(self._sources[own], z[own], self._count) for j, own in self._slices.items()}

    def joined(self, parts: Mapping[int, Array]) -> Array:
        """The reverse of `parted`."""
        z = np.zeros(len(self._sources))
        for j in self._slices.keys() & parts.keys():
            z[self._slices[j]] = parts[j][self._sources[self._slices[j]]]
        return z

    def spread(self, own: Array) -> Array:
        return np.asarray(own[self._sources])

    def at_rest(self, own: Array) -> Array:
        """The z at which nothing flows along any edge."""
        return np.asarray(self._signs * own[self._sources])

    def messages(self, z: Array, own: Array) -> dict[int, Value]:
        stacked = (own + own)[self._sources] - self._signs * z
        messages: dict[int, Value] = {j: stacked[part] for j, part in self._slices.items()}
        for j in self._floats:
            messages[j] = messages[j].item()
        return messages
