"""Where each agent's numbers stand when all are stacked, and what a distance in x is relative to."""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.planning.spec import Outline

# Entries whose natural units are within this factor of the largest yardstick all use that yardstick.
_ALIKE = 10.0


class Stacking:
    """The index arrays that relate the agents' stacked copies and rows to the entries of x and the coupling rows."""

    def __init__(self, outline: Outline) -> None:
        self.outline = outline
        self.starts = np.cumsum([0, *outline.sizes])
        edges = self.starts.tolist()
        self.slices = [slice(edges[k], edges[k + 1]) for k in outline.decisions]
        """Each agent's part of x."""
        self.entry = np.concatenate([np.arange(own.start, own.stop) for own in self.slices])
        """For the agents' copies, stacked: the entry of x that each is a copy of."""
        self.copies = np.bincount(self.entry)
        self.row = np.fromiter(chain.from_iterable(outline.rows), int)
        self.inequality = np.array(outline.inequality, dtype=bool)
        self.natural = np.ones(edges[-1]) if outline.unit is None else outline.unit
        self.visible = np.ones(edges[-1], dtype=bool)
        self.visible[list(outline.hidden)] = False
        self.members: list[list[int]] = [[] for _ in outline.sizes]
        for agent, decision in enumerate(outline.decisions):
            self.members[decision].append(agent)

    def mean(self, copies: Array) -> Array:
        """Return, for each entry of x, the mean of the agents' copies of it."""
        return np.asarray(np.bincount(self.entry, copies) / self.copies)

    def yardstick(self, x: Array) -> Array:
        """Return, for each entry of x, the length that a distance in it is divided by.

        It is at most the larger of 1 and the infinity norm of x, which the error is divided by. It is less for an entry
        whose natural unit is far below the others'. A hidden entry uses its natural unit plus its own size.
        """
        shown = np.abs(x) * self.visible
        natural = self.natural * max(float((shown / self.natural).max()), self.outline.least_unit)
        top = min(float(natural[self.visible].max()), max(1.0, float(shown.max())))
        return np.where(self.visible, np.where(_ALIKE * natural > top, top, natural), natural + np.abs(x))


def stacked(vectors: Iterable[list[float]]) -> Array:
    return np.fromiter(chain.from_iterable(vectors), float)
