"""The broker's half of keeping the penalties in step with the problem's stiffness, as the agents find it on their way.

It sums what they report, at ever longer intervals and a bounded number of times, so convergence is untouched.
"""

import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from saddlenet.agents.algorithms.common.matrices import diagonal_of, packed, towards, unpacked
from saddlenet.agents.algorithms.dual_admm.balancing import Rebalancer
from saddlenet.agents.convex.arrays import Array, add_matrices, compact, dense
from saddlenet.broker.links.network import Network

_LARGEST_CHANGE = 30.0  # in one update. On tests/helpers/hard_problems.py 300 does as well
_WORTHWHILE = 2.0
_MOST_CHANGES = 20
_FARTHEST_SCALE = 256.0  # further out the rebalancer is chasing rounding noise


@dataclass(frozen=True)
class Stiffnesses:
    """What the penalties are made from."""

    rows: Sequence[Sequence[int]]
    """Those that each agent carries."""
    decisions: Sequence[int]
    """Each agent's."""
    blocks: Sequence[Sequence[int]]
    """The rows, in groups that have the same carriers and one matrix."""
    factors: Sequence[float]
    """A block's penalty is its response times this."""
    responses: Sequence[Array]
    """Of each block."""
    means: dict[int, Array]
    """For each decision that several agents hold: the mean of their stiffnesses."""

    @cached_property
    def _block_of(self) -> dict[int, int]:
        return {row: k for k, block in enumerate(self.blocks) for row in block}

    def places(self, agent: int) -> dict[int, list[int]]:
        """Block -> where its rows are among the agent's."""
        places: dict[int, list[int]] = {}
        for position, row in enumerate(self.rows[agent]):
            places.setdefault(self._block_of[row], []).append(position)
        return places

    def penalty(self, agent: int) -> Array:
        """Over the rows that it carries."""
        count = len(self.rows[agent])
        places = self.places(agent)
        whole = any(self.responses[block].ndim == 2 for block in places)
        penalty = np.zeros((count, count) if whole else count)
        for block, at in places.items():
            part = self.factors[block] * self.responses[block]
            penalty[np.ix_(at, at) if whole else at] = dense(part) if whole else part
        return penalty


class Tracker(Rebalancer):
    """An adjustment is the rebalancer's two scales, a version, the agent's row penalty and its decision's mean."""

    def __init__(self, first: Stiffnesses, network: Network) -> None:
        super().__init__(network, _FARTHEST_SCALE)
        self._now = first
        self._updates = 0
        self._first_version = 0

    def resume(self) -> None:
        self._first_version = 1000 * random.randrange(1, 2**20)  # apart from every version that agents may have

    def adjustment(self, agent: int) -> list[float]:
        if not (version := self._first_version + self._updates + self.changes):
            return []
        now = self._now
        return [*self.scales, version, *packed(now.penalty(agent), now.means.get(now.decisions[agent], np.zeros(0)))]

    def inherit(self, earlier: Self) -> None:
        if _shape(earlier._now) == _shape(self._now) and earlier._updates + earlier.changes:
            super().inherit(earlier)
            self._now = replace(self._now, responses=earlier._now.responses, means=earlier._now.means)
            self._updates = 1

    def shown(self) -> dict[str, float]:
        return super().shown() | ({"penalty_updates": self._updates} if self._updates else {})

    def take_feedback(self, feedback: Sequence[Sequence[float]]) -> bool:
        if self._updates >= _MOST_CHANGES or not all(np.isfinite(own).all() for own in feedback):
            return False
        now = self._now
        try:
            responses, means = self._summed(feedback)
            responses_moved = [towards(*pair, _LARGEST_CHANGE) for pair in zip(now.responses, responses, strict=True)]
            means_moved = {k: towards(now.means[k], mean, _LARGEST_CHANGE) for k, mean in means.items()}
        except (ValueError, IndexError):  # an agent's numbers have the wrong shape, or have overflowed
            return False
        if not _WORTHWHILE < np.max([change for _, change in (*responses_moved, *means_moved.values())]) < np.inf:
            return False
        self._now = replace(
            now,
            responses=[matrix for matrix, _ in responses_moved],
            means={k: matrix for k, (matrix, _) in means_moved.items()},
        )
        self._updates += 1
        return True

    def _summed(self, feedback: Sequence[Sequence[float]]) -> tuple[list[Array], dict[int, Array]]:
        now = self._now
        responses = [np.zeros(len(block)) for block in now.blocks]
        means = {k: np.zeros(len(mean)) for k, mean in now.means.items()}
        holders = np.bincount(now.decisions)
        for agent, numbers in enumerate(feedback):
            response, stiffness = unpacked(numbers)
            for block, at in now.places(agent).items():
                part = compact(response[np.ix_(at, at)]) if response.ndim == 2 else diagonal_of(response)[at]
                responses[block] = add_matrices(responses[block], part)
            if (decision := now.decisions[agent]) in means:
                means[decision] = add_matrices(means[decision], stiffness / holders[decision])
        return responses, means


def _shape(first: Stiffnesses) -> tuple[object, ...]:
    return first.rows, first.decisions, first.blocks, {k: len(mean) for k, mean in first.means.items()}
