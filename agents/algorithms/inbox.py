"""What an algorithm's step is given: the messages to read, and their stamps, ages and history."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, NoReturn, Protocol

from saddlenet.broker.protocol.layouts import Message

EPOCH_STAMPS = 2**32
"""Inside the runtime a restarted agent's stamps begin this much higher, so that its messages count as newer."""

Arrival = tuple[int, int, float, Message]
"""A message that an agent holds: its stamp, the sender's step clock and time in ms when it left, and its contents."""


class Received(NamedTuple):
    """A message that an agent holds, and how old it is at the present step."""

    message: Message
    stamp: int
    """How many steps its sender had made."""
    age: int
    """In steps."""
    age_ms: float


class Held(Protocol):
    """The messages that one agent holds, and its present time. Whatever drives the algorithm provides this."""

    @property
    def clock(self) -> int: ...

    @property
    def now_ms(self) -> float: ...

    def newest(self, sender: int) -> Arrival | None: ...

    def arrivals(self, sender: int) -> Sequence[Arrival]: ...


class Inbox(dict[int, Message]):
    """The messages that one step is to read, as a dict by the sender's index.

    Its methods give the stamps and ages, and older messages too. They answer for the present step, so call them in
    `step`. For example, `inbox.latest(j).age` is how many steps old the newest message from agent j is.
    """

    # A step makes one of these, so there is no `__init__` to call: the driver sets `_held` itself.
    __slots__ = ("_held",)
    _held: Held

    def latest(self, sender: int) -> Received | None:
        """The newest message held from this sender, whether or not an earlier step has read it. None if none is."""
        arrival = self._held.newest(sender)
        if arrival is None and isinstance(sender, str):
            raise TypeError(f"an inbox knows a sender by its index, as in agent.neighbours, and not as {sender!r}")
        if arrival is None:
            return None
        received = self._received(arrival)
        if sender in self and self[sender] is not received.message:  # noise has made them differ
            return received._replace(message=self[sender])
        return received

    def history(self, sender: int) -> list[Received]:
        """This sender's last arrivals, oldest first, with overtaken ones. The class's `history` says how many."""
        latest = self.latest(sender)
        newest = self._held.newest(sender)
        return [
            latest if latest and newest and arrival[0] == newest[0] else self._received(arrival)
            for arrival in self._held.arrivals(sender)
        ]

    def at(self, sender: int, stamp: int) -> Received | None:
        """The message with this stamp, if it is in the sender's `history`."""
        for received in reversed(self.history(sender)):
            if received.stamp == stamp:
                return received
        return None

    def _received(self, arrival: Arrival) -> Received:
        stamp, clock, sent_ms, message = arrival
        held = self._held
        return Received(message, stamp % EPOCH_STAMPS, max(held.clock - clock, 0), max(held.now_ms - sent_ms, 0.0))

    def __missing__(self, sender: int) -> NoReturn:
        raise MissingMessage(sender)

    def __reduce__(self) -> tuple[type, tuple[dict[int, Message]]]:
        """A copy is a plain dict, which does not drag the runtime along."""
        return dict, (dict(self),)


class MissingMessage(KeyError):
    """A step has asked for `inbox[sender]`, and there is no such message."""

    def __str__(self) -> str:
        return (
            f"this step has no message from agent {self.args[0]!r}. Under `late: skip`, and in a method that never "
            "waits, a sender with nothing new is left out: use inbox.get, inbox.latest or self.mix"
        )


def inbox_of(messages: dict[int, Message], held: Held) -> Inbox:
    inbox = Inbox(messages)
    inbox._held = held
    return inbox


def converted(inbox: Inbox, messages: dict[int, Message], convert: Callable[[int, int, Message], Message]) -> Inbox:
    """An inbox with these messages, whose older ones pass through `convert(sender, stamp, message)` when asked for."""
    return inbox_of(messages, _Converted(inbox._held, convert))


@dataclass(slots=True)
class _Converted:
    held: Held
    convert: Callable[[int, int, Message], Message]

    @property
    def clock(self) -> int:
        return self.held.clock

    @property
    def now_ms(self) -> float:
        return self.held.now_ms

    def newest(self, sender: int) -> Arrival | None:
        arrival = self.held.newest(sender)
        return None if arrival is None else self._converted(sender, arrival)

    def arrivals(self, sender: int) -> Sequence[Arrival]:
        return [self._converted(sender, arrival) for arrival in self.held.arrivals(sender)]

    def _converted(self, sender: int, arrival: Arrival) -> Arrival:
        stamp, clock, sent_ms, message = arrival
        return stamp, clock, sent_ms, self.convert(sender, stamp, message)
