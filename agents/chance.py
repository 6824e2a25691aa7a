"""Random draws that every agent can make for itself, and that are the same in every engine and after a restart."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from saddlenet.agents.convex.arrays import Array, Value
from saddlenet.agents.mixing import Phase, edge_weight

Keys = Any
"""A whole number, or an array of uint64."""

_ALL_BITS = 2**64 - 1
_REMEMBERED_STEPS = 64
_SURELY = 20  # an edge that should have been up this many times has been: the chance against it is 2e-9


class Purpose(IntEnum):
    """Keeps the streams of one seed apart."""

    ACTIVATION = 1
    AVAILABILITY = 2
    PAIRING = 3
    COMPRESSION = 4
    NOISE = 5
    BATCH = 6
    HELD_NOISE = 7


def stream(seed: int, purpose: Purpose, agent: int, step: int) -> "np.random.Generator":
    return np.random.default_rng((seed, int(purpose), agent, step))


def _split_mix(seed: int, position: Keys) -> Keys:
    """That output of the SplitMix64 generator."""
    state = (position + 1) * 0x9E3779B97F4A7C15 + seed & _ALL_BITS
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 & _ALL_BITS
    state = (state ^ state >> 27) * 0x94D049BB133111EB & _ALL_BITS
    return state ^ state >> 31


def uniform(seed: int, purpose: Purpose, step: int, keys: Keys) -> Value:
    """A number from 0 to 1 for each key. Whoever asks about a key gets the same."""
    return (_split_mix(_split_mix(_split_mix(seed, 0), step << 3 | purpose), keys) >> 11) * 2.0**-53


@dataclass(frozen=True)
class RandomGraph:
    """One agent's view of a graph that is drawn anew at each step, from the scenario's edges."""

    agent: int
    seed: int
    edges: tuple[Array, ...]
    """For each phase of the scenario's graph: the edges of this agent and of its neighbours, as rows."""
    directed: bool
    rule: str
    """Of the weights."""
    most_links: int
    """Of any agent."""
    availability: float
    activation: float
    pairwise: bool
    """Whether to keep only edges that share no agent."""

    @property
    def period(self) -> int:
        """A number of steps in which each edge is all but sure to be up."""
        chance = self.availability * self.activation**2 / (2 * self.most_links if self.pairwise else 1)
        return len(self.edges) * math.ceil(_SURELY / chance)

    @cached_property
    def phase(self) -> Callable[[int], Phase]:
        return lru_cache(_REMEMBERED_STEPS)(self._draw)

    @cached_property
    def _ends(self) -> list[NDArray[np.int64]]:
        return [edges.astype(np.int64).reshape(-1, 2) for edges in self.edges]

    def _edges_at(self, step: int) -> NDArray[np.int64]:
        ends = self._ends[step % len(self._ends)]

        def draws(purpose: Purpose) -> Value:
            return uniform(self.seed, purpose, step, (ends[:, 0] << 32 | ends[:, 1]).view(np.uint64))

        if self.availability < 1:
            ends = ends[draws(Purpose.AVAILABILITY) < self.availability]
        if self.activation < 1:
            ends = ends[
                (uniform(self.seed, Purpose.ACTIVATION, step, ends.view(np.uint64)) < self.activation).all(axis=1)
            ]
        if self.pairwise and len(ends):  # an edge stays if it has drawn more than all that touch it
            ranks = draws(Purpose.PAIRING)[:, None]
            best = np.zeros(ends.max() + 1)
            np.maximum.at(best, ends, ranks)
            ends = ends[(best[ends] == ranks).all(axis=1)]
        return ends

    def _draw(self, step: int) -> Phase:
        ends = self._edges_at(step)
        receivers = ends[ends[:, 0] == self.agent, 1].tolist()
        senders = ends[ends[:, 1] == self.agent, 0].tolist()
        if self.directed:
            weights = [1 / (1 + len(senders))] * len(senders)
        else:
            senders = receivers = sorted(senders + receivers)
            degrees = np.bincount(ends.ravel())[senders].tolist()
            weights = [edge_weight(self.rule, len(senders), degree, self.most_links) for degree in degrees]
        return Phase(tuple(senders), tuple(receivers), tuple(weights), 1 - sum(weights))
