"""What the two drivers that wait for no neighbour share. A message is sent once, and read when it has become usable."""

from collections import deque

from saddlenet.agents.algorithms.base import Algorithm, Outbox
from saddlenet.agents.algorithms.inbox import EPOCH_STAMPS, Arrival, Inbox
from saddlenet.agents.convex.arrays import as_list
from saddlenet.agents.runtime.bundle import Bundle
from saddlenet.agents.runtime.node import Incarnation, Node
from saddlenet.broker.events import EventQueue
from saddlenet.broker.links.link import Fate
from saddlenet.broker.protocol.layouts import Message
from saddlenet.broker.protocol.messages import Reading, Settings, Update
from saddlenet.broker.protocol.wire import integer_size


class UnsynchronizedNode(Node):
    """The base class of drivers that do not wait.

    Subclasses decide when to step, what a step reads, and which messages are sent.
    """

    def __init__(
        self, bundle: Bundle, cls: type[Algorithm], settings: Settings, incarnation: Incarnation, virtual: bool
    ) -> None:
        super().__init__(bundle, cls, settings, incarnation, virtual)
        self.sent = deque(self.sent, 1)
        self._base = incarnation.epoch * EPOCH_STAMPS
        self._delayed: EventQueue[tuple[int, Arrival]] = EventQueue()
        """The messages that have arrived, ordered by the step clock from which each is usable."""
        self._newest_stamps = dict.fromkeys(self.incoming, -1)
        self._recorded_adjustment = self.adjustment
        self._unrecorded: list[Reading] = []

    def _wire(self, settings: Settings, now: float) -> None:
        super()._wire(settings, now)
        self._heard = dict.fromkeys(self.incoming, now)

    def _take_usable(self) -> dict[int, Arrival]:
        """Move what is usable by now to the mailbox. Returns the newest message of each sender that has a new one."""
        news = {}
        delayed = self._delayed
        while delayed.next_time <= self.clock:
            sender, arrival = delayed.pop()[1]
            self.traffic.delivered += 1
            is_newest = arrival[0] > self._newest_stamps[sender]
            if is_newest:
                self._newest_stamps[sender] = arrival[0]
                news[sender] = arrival
            if self.varying and not arrival[3]:  # it says only that its sender had nothing to say
                continue
            self.mailbox.add(sender, arrival, is_newest)
            if self.settings.record:
                self._unrecorded.append(self.reading(sender, arrival, is_newest))
        return news

    def _update_with(self, t: int, arrivals: dict[int, Arrival], now: float) -> Outbox:
        """Make one step, which reads these messages."""
        clock = self.mailbox.clock = self.clock
        self.mailbox.now_ms = now
        inbox = Inbox()
        inbox._held = self.mailbox
        for sender, (_, sent_clock, _, message) in arrivals.items():
            if not self.varying or message:
                inbox[sender] = message
                self.traffic.read(max(clock - sent_clock, 0))
        senders = list(inbox) if self.settings.record else []
        outbox = self.step(t, inbox)
        self.steps += 1
        if self.settings.record:
            self._record(senders, now)
        return outbox

    def _record(self, senders: list[int], now: float) -> None:
        x = as_list(self.algorithm.estimate().x)
        adjustment = [] if self.adjustment is self._recorded_adjustment else self.adjustment
        self._recorded_adjustment = self.adjustment
        read = [(sender, self.mailbox.latest[sender][0]) for sender in senders]
        stamp = self._base + self.steps
        self.record.append(Update(stamp, self.clock, read, x, adjustment, self.backlogs, now, self._unrecorded))
        self._unrecorded = []

    def _post(self, receiver: int, ack: int, clock: int, message: Message, now: float) -> list[Fate]:
        """Put the latest message on one link. Returns the fate of each copy that will arrive."""
        stamp = self._base + self.steps
        size = self.frame_size(receiver, message) + integer_size(stamp) + integer_size(clock) + integer_size(ack) + 1
        fates = self.links[receiver].send(clock, now, size, self.steps)
        for delay, release in fates:
            self.outgoing.append((receiver, release, ack, (stamp, clock, delay, message)))
        return fates

    def silent(self, now: float) -> list[int]:
        return [j for j, heard in self._heard.items() if now - heard > self._silence]
