"""A queue of items that are due at given times, such as the simulator's events or a process's delayed frames."""

import heapq
import math
from collections.abc import Iterator
from itertools import count
from typing import Generic, TypeVar

Item = TypeVar("Item")


class EventQueue(Generic[Item]):
    """A queue that gives out the earliest item first.

    Items with equal times come out by rank, then in the order they went in, so a run can be repeated exactly.
    """

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, int, Item]] = []
        self._order = count()

    def __len__(self) -> int:
        return len(self._heap)

    def __iter__(self) -> Iterator[Item]:
        """Iterate over the items in no particular order."""
        return (entry[3] for entry in self._heap)

    @property
    def next_time(self) -> float:
        """The time of the earliest item, or infinity if the queue is empty."""
        return self._heap[0][0] if self._heap else math.inf

    def add(self, time: float, item: Item, rank: int = 0) -> None:
        heapq.heappush(self._heap, (time, rank, next(self._order), item))

    def pop(self) -> tuple[float, Item]:
        """Remove the earliest item, and return its time and the item."""
        time, _, _, item = heapq.heappop(self._heap)
        return time, item
