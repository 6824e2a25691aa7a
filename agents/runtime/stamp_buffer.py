"""The buffer of an agent in lock-step: neighbours' messages, kept by stamp until they are read."""

from collections.abc import Sequence
from dataclasses import dataclass

from saddlenet.agents.algorithms.inbox import Arrival
from saddlenet.agents.mixing import Cycle


@dataclass(slots=True)
class Slot:
    """The messages of one stamp, by sender."""

    arrivals: dict[int, Arrival]
    due: int
    """The step at which the last of them is usable."""
    missing: int


class StampBuffer:
    """Holds at most `capacity` stamps, the oldest being the next one to be read."""

    __slots__ = ("_senders", "_slots", "capacity", "ignored", "oldest")

    def __init__(self, capacity: int, senders: Cycle[Sequence[int]]) -> None:
        """Stamp s is expected from senders[s % len(senders)]."""
        self.capacity = capacity
        self.oldest = 0
        self.ignored = 0
        """How many second copies and unexpected messages have come, since the driver last set this to zero."""
        self._senders = senders
        self._slots: dict[int, Slot] = {}

    def add(self, sender: int, due: int, arrival: Arrival) -> bool:
        """Keep a message that is usable from the step `due`. Returns whether the oldest stamp is now complete."""
        stamp = arrival[0]
        senders = self._senders[stamp % len(self._senders)]
        slot = self._slots.get(stamp)
        if sender not in senders or (slot is None and not 0 <= stamp - self.oldest < self.capacity):
            self.ignored += 1
            return False
        if slot is None:
            slot = self._slots[stamp] = Slot({sender: arrival}, due, len(senders) - 1)
        elif sender in slot.arrivals:
            self.ignored += 1
        else:
            slot.arrivals[sender] = arrival
            slot.missing -= 1
            if due > slot.due:
                slot.due = due
        return not slot.missing and stamp == self.oldest

    def take(self) -> Slot | None:
        """Remove and return the messages of the oldest stamp, or return None if some are still missing."""
        stamp = self.oldest
        slot = self._slots.get(stamp)
        if slot is None:
            if self._senders[stamp % len(self._senders)]:
                return None
            slot = Slot({}, 0, 0)
        elif slot.missing:
            return None
        else:
            del self._slots[stamp]
        self.oldest = stamp + 1
        return slot

    def missing(self) -> list[int]:
        """Return the senders whose message with the oldest stamp has not arrived."""
        present = self._slots[self.oldest].arrivals if self.oldest in self._slots else ()
        return [sender for sender in self._senders[self.oldest % len(self._senders)] if sender not in present]
