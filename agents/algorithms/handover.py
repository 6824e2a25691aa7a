"""What an agent has left from before a change of the problem, so that it need not start from nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from saddlenet.agents.convex.arrays import Array, Value, as_array

Earlier = TypeVar("Earlier")


@dataclass(frozen=True)
class Handover(Generic[Earlier]):
    """Agents stop at different steps, and messages in flight are lost. Parameters are chosen anew."""

    earlier: Earlier | None
    """The algorithm as it was. None if the agent is new, was restarted, or has another size now."""
    neighbours: Mapping[int, int]
    """For each neighbour that it had before too: its index now -> its index then."""
    lines: Sequence[int]
    """For each of `agent.rows`: its place among the rows then, or -1."""

    def by_row(self, earlier: Value) -> Array:
        """A number for each of the rows then -> one for each row now. New rows get zero."""
        return np.asarray(np.append(as_array(earlier), 0.0)[list(self.lines)])
