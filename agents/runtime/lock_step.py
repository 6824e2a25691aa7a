"""The driver under `late: wait`: step t reads exactly the messages stamped t - lag, whatever the network does."""

import math
from collections import deque
from collections.abc import Callable
from itertools import islice
from typing import TypeVar

from saddlenet.agents.algorithms.base import Algorithm, Outbox
from saddlenet.agents.algorithms.inbox import Inbox
from saddlenet.agents.mixing import Cycle, Endless, Phase
from saddlenet.agents.runtime.bundle import Bundle
from saddlenet.agents.runtime.node import Incarnation, Node
from saddlenet.agents.runtime.stamp_buffer import Slot, StampBuffer
from saddlenet.broker.links.link import Link
from saddlenet.broker.links.timing import Pace
from saddlenet.broker.protocol.layouts import Message
from saddlenet.broker.protocol.messages import Settings
from saddlenet.broker.protocol.wire import Entry, integer_size

Item = TypeVar("Item")

_TIMER_MS = 2.0  # how late a real timer may fire. A periodic agent makes that much up
_BURST = 64  # updates made before the engine gets a turn
_REST_MS = 500.0  # between the samples of an area that has finished: they are large, and all the same


class LockStepNode(Node):
    """Runs an agent that makes a step only when it has every neighbour's message for that step."""

    def __init__(
        self, bundle: Bundle, cls: type[Algorithm], settings: Settings, incarnation: Incarnation, virtual: bool
    ) -> None:
        super().__init__(bundle, cls, settings, incarnation, virtual)
        phases, self._lag = self.agent.phases, bundle.lag
        two_way = len(phases) == 1 and phases[0].senders == phases[0].receivers
        # A sender gets ahead by at most lag + 1 for each hop on the way back to it.
        period = len(phases) if self.agent.random_graph is None else self.agent.random_graph.period
        capacity = (2 if two_way else self.agent.count) * period * (self._lag + 1) + 2
        self._in_flight = capacity
        # A restarted agent may be back at the checkpoint before its last, and is then sent all that it has missed.
        self._missed = capacity + 2 * (settings.keep_every + _BURST)
        self._buffer = StampBuffer(
            self._missed, self._by_step(lambda phase: [j for j in phase.senders if j in self.incoming])
        )
        self._buffer.oldest = max(self.steps - self._lag, 0)
        self.sent = deque(self.sent, self._missed)
        self._messages: dict[int, Message] = {}
        self._primed = False
        self._burst = 1 if self.varying else _BURST  # a message must not wait for a factorization in the next step
        self._held_until = dict.fromkeys(self.links, -math.inf)
        self._parked: list[tuple[int, int, Message]] = []
        """The receiver, stamp and message of each message that could not be sent, as its link's fault has no end."""

    def _wire(self, settings: Settings, now: float) -> None:
        super()._wire(settings, now)
        routes = {j: (j, None if link.perfect else link) for j, link in self.links.items()}
        self._routes = self._by_step(lambda phase: [routes[j] for j in phase.receivers if j in routes])
        self._ready_at, self._max_steps = now, settings.max_steps
        self._on_time = self.timing.pace != Pace.ADAPTIVE
        self._blocked_since: float | None = None
        self._clock_origin = now - self.clock * settings.network.step_ms

    def _by_step(self, of: Callable[[Phase], Item]) -> Cycle[Item]:
        if self.agent.random_graph is None:
            return list(map(of, self.agent.phases))
        return Endless(lambda step: of(self.agent.phase(step)))

    def rewire(self, settings: Settings, now: float) -> None:
        super().rewire(settings, now)
        parked, self._parked = self._parked, []
        self.sent_at = now
        for receiver, stamp, message in parked:
            self._post(self.links[receiver], receiver, stamp, message, now)

    def receive(self, sender: int, ack: int, entry: Entry | None, sent_ms: float, now: float) -> bool:
        if entry is None:
            return False
        stamp, clock, delay, message = entry
        self._count_arrival(sender, entry, sent_ms, now)
        # Ages are by stamp here. A clock also counts waiting, which leaves no trace in the iterates.
        return self._buffer.add(sender, clock + delay, (stamp, stamp, sent_ms, message))

    def _open(self, slot: Slot) -> None:
        """Make the messages of the next stamp those that steps read."""
        self._messages = messages = {}
        for sender, arrival in slot.arrivals.items():
            if not self.varying or arrival[3]:
                messages[sender] = arrival[3]
                self.mailbox.add(sender, arrival, True)
        self.traffic.delivered += len(slot.arrivals) + self._buffer.ignored
        self._buffer.ignored = 0

    def _inbox_for(self, step: int, now: float) -> Inbox:
        mailbox = self.mailbox
        mailbox.clock = step
        mailbox.now_ms = max(now, self._time_on_the_clock()) if self._virtual else now
        self.traffic.ages[step if step < self._lag else self._lag] += len(self._messages)
        inbox = Inbox(self._messages)
        inbox._held = mailbox
        return inbox

    def _time_on_the_clock(self) -> float:
        """Return the time that the step clock stands for. In the simulator a delay in steps takes time too."""
        return self._clock_origin + self.clock * self.settings.network.step_ms

    def advance(self, now: float) -> float:
        last = self.steps + self._burst
        while (step := self.steps) < last:
            if step >= self._max_steps or (self._crashes and self._crash_due(now)):
                return math.inf
            if now < self._ready_at:
                return self._ready_at
            if step > self._lag or not self._primed:
                if (slot := self._buffer.take()) is None:
                    if self._blocked_since is None:
                        self._blocked_since = now
                    return math.inf
                self._open(slot)
                self._primed = True
                if slot.due > self.clock:
                    self.clock = slot.due
                    self.traffic.waits += step > 0
                elif not self._logical and self._blocked_since is not None:
                    self.traffic.waits += step > 0
                self._blocked_since = None
            outbox = self.step(step, self._inbox_for(step, now))
            pace = self._pace if self._durations is None else self.settings.network.step_ms * self._next_duration()
            self.steps, self.clock = step + 1, self.clock + self._tick
            if self._virtual:
                self._ready_at = max(now + pace, self._time_on_the_clock())
                self._send(outbox, self._ready_at)
            else:
                self._ready_at = max(self._ready_at, now - _TIMER_MS) + pace if self._on_time else now + pace
                self._send(outbox, now)
            if self.steps == self._next_sample:
                self._take_planned_sample()
                has_finished = self.agent.area is not None and self.samples[-1].final
                if has_finished and not (self._virtual or self.settings.exact):
                    self._ready_at = now + _REST_MS
        return now

    def _send(self, outbox: Outbox, now: float) -> None:
        stamp, clock, outgoing, each = self.steps, self.clock, self.outgoing, isinstance(outbox, dict)
        self.sent_at = now
        self.sent.append(outbox)
        for receiver, link in self._routes[stamp % len(self._routes)]:
            message = outbox[receiver] if each else outbox
            if link is None:
                self.traffic.messages += 1
                outgoing.append((receiver, now, 0, (stamp, clock, 0, message)))
            else:
                self._post(link, receiver, stamp, message, now)

    def _post(self, link: Link, receiver: int, stamp: int, message: Message, now: float) -> None:
        clock = self.clock
        size = self.frame_size(receiver, message) + integer_size(stamp) + integer_size(clock) + 2
        if not (fates := link.send_reliably(clock, now, size, stamp)):
            self._parked.append((receiver, stamp, message))
        for delay, release in fates:
            self.outgoing.append((receiver, release, 0, (stamp, clock, delay, message)))
            self._held_until[receiver] = max(self._held_until[receiver], release)

    def keep_little(self) -> None:
        """Keep only the sent messages that may be in transit.

        That is enough if no neighbour can be restarted without this agent.
        """
        self.sent = deque(self.sent, self._in_flight)

    def repeat(self, receiver: int, stamp: int, now: float, at_once: bool = False) -> bool:
        """Send again from this stamp on, but not through a cut. False if those messages are no longer kept.

        Unless `at_once`, not while injected delay still holds one either, since that explains why the receiver asks.
        """
        first = self.steps + 1 - len(self.sent)
        if stamp < first:
            return False
        last = min([number for j, number, _ in self._parked if j == receiver], default=self.steps + 1)
        if at_once or now >= self._held_until[receiver]:
            self.sent_at = now
            release = max(now, self._held_until[receiver])
            for number, outbox in islice(enumerate(self.sent, first), stamp - first, max(last - first, 0)):
                if receiver in self.agent.phase(number).receivers:
                    self.traffic.messages += 1
                    self.traffic.retransmitted += 1
                    message = outbox[receiver] if isinstance(outbox, dict) else outbox
                    self.outgoing.append((receiver, release, 0, (number, min(number, self.clock), 0, message)))
        return True

    @property
    def wanted_stamp(self) -> int:
        return self._buffer.oldest

    def awaited(self, now: float, for_ms: float) -> list[int]:
        if self._blocked_since is None or now - self._blocked_since < for_ms:
            return []
        return self._buffer.missing()

    def silent(self, now: float) -> list[int]:
        return self.awaited(now, self._silence)
