"""Carries arrays between neighbours, for a method that is written as a generator and resumed at every step."""

from collections import defaultdict, deque
from collections.abc import Generator, Mapping
from typing import TypeVar

import numpy as np

from saddlenet.agents.convex.arrays import Array

Result = TypeVar("Result")
Task = Generator[None, None, Result]
"""Yields whenever it has to wait for the next step."""

_PIECE = 100_000  # numbers in one message, which keeps it well within a frame
_LARGEST = 1e300


def finite(numbers: Array) -> Array:
    """The wire takes no others. Whoever gets one this large treats it as a failure."""
    return numbers if np.isfinite(numbers).all() else np.nan_to_num(numbers, True, _LARGEST, _LARGEST, -_LARGEST)


class ChunkedChannel:
    """A message is a piece of an array, followed by the number of pieces that are still to come."""

    def __init__(self) -> None:
        self._leaving: dict[int, deque[Array]] = defaultdict(deque)
        self._arrived: dict[int, deque[Array]] = defaultdict(deque)

    def send(self, receiver: int, *parts: Array) -> None:
        numbers = finite(np.concatenate([part.ravel() for part in parts]))
        count = len(numbers) // _PIECE + 1
        for k in range(count):
            self._leaving[receiver].append(np.append(numbers[k * _PIECE : (k + 1) * _PIECE], count - 1 - k))

    def receive(self, sender: int) -> Task[Array]:
        arrived = self._arrived[sender]
        while not arrived or arrived[-1][-1]:
            yield
        numbers = np.concatenate([piece[:-1] for piece in arrived])
        arrived.clear()
        return numbers

    def take(self, inbox: Mapping[int, Array]) -> None:
        for sender, piece in inbox.items():
            self._arrived[sender].append(piece)

    def outbox(self) -> dict[int, Array]:
        return {receiver: pieces.popleft() for receiver, pieces in self._leaving.items() if pieces}
