"""The history buffer of a method that waits: neighbours' messages, kept by stamp until they are read."""

from collections.abc import Sequence
from dataclasses import dataclass

from saddlenet.agents.mixing import Cycle
from saddlenet.broker.layouts import Message


@dataclass(slots=True)
class Slot:
    """The messages of one stamp, by sender."""

    messages: dict[int, Message]
    due: int
    """The step at which the last of them is usable."""
    missing: int


class History:
    """Holds at most `capacity` stamps, the oldest being the next one to be read."""

    __slots__ = ("_senders", "_slots", "capacity", "oldest")

    def __init__(self, capacity: int, senders: Cycle[Sequence[int]]) -> None:
        """Stamp s is expected from senders[s % len(senders)]."""
        self.capacity, self.oldest, self._senders = capacity, 0, senders
        self._slots: dict[int, Slot] = {}

    def add(self, sender: int, stamp: int, due: int, message: Message) -> bool:
        """Whether that completes the oldest stamp. Duplicates, and what is not expected, are ignored."""
        senders = self._senders[stamp % len(self._senders)]
        if sender not in senders:
            return False
        slot = self._slots.get(stamp)
        if slot is None:
            if not 0 <= stamp - self.oldest < self.capacity:
                return False
            slot = self._slots[stamp] = Slot({sender: message}, due, len(senders) - 1)
        elif sender not in slot.messages:
            slot.messages[sender] = message
            slot.missing -= 1
            if due > slot.due:
                slot.due = due
        return not slot.missing and stamp == self.oldest

    def take(self) -> Slot | None:
        """The oldest stamp, if it is complete."""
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
        """Those whose message the oldest stamp lacks."""
        present = self._slots[self.oldest].messages if self.oldest in self._slots else ()
        return [sender for sender in self._senders[self.oldest % len(self._senders)] if sender not in present]
