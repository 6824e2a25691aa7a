"""Which edges carry which rows, and which rows share a matrix penalty."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from saddlenet.agents.algorithms.common.spectrum import laplacian_range
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.graph import Graph, search

LARGEST_MATRIX = 200
"""With more rows than this their penalty is diagonal: each step would cost more than the matrix saves."""
_ENTANGLED = 0.02  # an eigenvalue of the rows' correlations below this slows a diagonal penalty about sevenfold


class Carriers(NamedTuple):
    neighbours: dict[int, list[int]]
    middle: float
    """Of the spectrum of their Laplacian."""


class Routing:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.carriers = cache(self._carriers)

    def _carriers(self, holders: tuple[int, ...]) -> Carriers:
        subgraph = self._spanning(holders)
        low, high = laplacian_range(subgraph)
        return Carriers(subgraph, (low * high) ** 0.5)

    def _spanning(self, holders: tuple[int, ...]) -> dict[int, list[int]]:
        """A connected subgraph with all the holders: theirs alone if that will do, or with those on paths between."""
        graph = self._graph
        subgraph = graph.within(holders)
        if len(search(subgraph, holders[0])) == len(holders):
            return subgraph
        parents, chosen = search(graph.neighbours, holders[0]), {holders[0]}
        for agent in holders:
            while agent not in chosen:
                chosen.add(agent)
                agent = parents[agent]
        return graph.within(sorted(chosen))


def blocks_of(holders: Sequence[set[int]], response: Array) -> list[list[int]]:
    """Rows with the same holders belong together, and so do rows that are nearly dependent."""
    groups: dict[frozenset[int], list[int]] = defaultdict(list)
    for row, own in enumerate(holders):
        groups[frozenset(own)].append(row)
    blocks = list(groups.values())
    if len(blocks) < 2:
        return blocks
    scale = np.sqrt(response.diagonal())
    values, vectors = np.linalg.eigh(response / np.outer(scale, scale))
    weak = (values < _ENTANGLED) & (values > 1e-14)
    entangled = np.square(vectors[:, weak]) @ (_ENTANGLED / values[weak]) > 0.1
    joined = sorted(row for block in blocks if entangled[block].any() for row in block)
    return [block for block in (joined, *(block for block in blocks if not entangled[block].any())) if block]
