"""Holds the outcome of a solve until the agents' last answers arrive. Times are in ms."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from saddlenet.broker.protocol.questions import Conclusion, Question
from saddlenet.broker.status import Status

_PATIENCE_MS = 3000.0  # the wait for an agent that is no longer heard: a few of its heartbeats
# The wait for one that is heard: on a busy machine its answer queues behind its reports.
_LONGEST_PATIENCE_MS = 60_000.0


@dataclass
class Ending:
    """How a solve has ended, and whose answers are still awaited."""

    status: Status
    message: str
    doubt: str
    since: float
    questions: Sequence[Question] = ()
    awaited: set[int] = field(default_factory=set)
    conclusions: dict[int, Conclusion] = field(default_factory=dict)

    def is_overdue(self, absent: set[int], now: float) -> bool:
        """Whether to stop waiting for the answers."""
        waited = now - self.since
        if self.awaited & absent:
            return waited > _PATIENCE_MS
        return waited > _LONGEST_PATIENCE_MS
