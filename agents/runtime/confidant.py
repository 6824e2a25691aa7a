"""What an agent process of a federation needs beside its bundle."""

from typing import Protocol

from saddlenet.agents.algorithms.base import Estimate
from saddlenet.agents.runtime.bundle import Bundle
from saddlenet.broker.questions import Answer, Numbers, Tally


class Confidant(Protocol):
    """Stands between the agent and the broker, which gets no sample and no answer but this one's."""

    def tuned(self, totals: Numbers) -> Bundle:
        """The agent's bundle, with defaults that suit these sums."""

    def answer(self, question: Tally, estimate: Estimate | None) -> Answer:
        """`estimate` is None before the algorithm has started."""

    def seal(self, neighbour: int, frame: bytes) -> bytes: ...
    def unseal(self, neighbour: int, sealed: bytes) -> bytes: ...
