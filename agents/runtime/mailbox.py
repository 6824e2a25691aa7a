"""The messages that an agent's steps may look at: the newest from each sender, and the last few arrivals."""

from collections import deque
from collections.abc import Sequence

from saddlenet.agents.algorithms.inbox import Arrival


class Mailbox:
    """Holds the messages that steps may read.

    A driver adds each one when it becomes usable, and sets the time before each step.
    """

    __slots__ = ("_history", "_recent", "clock", "latest", "now_ms")

    def __init__(self, history: int) -> None:
        self._history = history
        self._recent: dict[int, deque[Arrival]] = {}
        self.latest: dict[int, Arrival] = {}
        self.clock = 0
        self.now_ms = 0.0

    def add(self, sender: int, arrival: Arrival, is_newest: bool) -> None:
        """Add a message to its sender's history. A second copy of one that is still in the history is ignored."""
        if is_newest:
            self.latest[sender] = arrival
        recent = self._recent.get(sender)
        if recent is None:
            recent = self._recent[sender] = deque(maxlen=self._history)
        elif not is_newest and any(arrival[0] == earlier[0] for earlier in recent):
            return
        elif arrival[0] == recent[-1][0]:  # it was restored from a checkpoint, and has been sent again
            recent.pop()
        recent.append(arrival)

    def newest(self, sender: int) -> Arrival | None:
        return self.latest.get(sender)

    def arrivals(self, sender: int) -> Sequence[Arrival]:
        return self._recent.get(sender, ())
