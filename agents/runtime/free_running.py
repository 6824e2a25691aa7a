"""The driver under `pace: adaptive` when nobody waits: a step gets each neighbour's newest message, if it is new.

It updates when every neighbour has been heard, or a moment after any has. Three brakes keep it from spinning or
flooding: a window on each link, longer and longer pauses while nothing arrives, and the same while nothing changes.

The window withholds messages, which is harmless only if each repeats what the one before said. With varying messages
that is not so, and silence is normal. So such a method has no window, and its pauses do not grow in a silence.
"""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from saddlenet.agents.algorithms.base import Algorithm, Outbox
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.runtime.bundle import Bundle
from saddlenet.agents.runtime.node import Incarnation
from saddlenet.agents.runtime.unsynchronized import UnsynchronizedNode
from saddlenet.broker.links.traffic import FIRST_STAMPS, Flight
from saddlenet.broker.protocol.messages import Settings
from saddlenet.broker.protocol.wire import Entry

_LONGEST_IDLE_MS = 250.0  # the longest pause while nothing arrives
_LONGEST_CALM_MS = 50.0  # the longest pause while nothing changes
_CHECK_STEPS = 16  # steps between the checks for backlogs and for messages that no longer change
_WIDE, _NARROW = 8, 2  # messages in flight, on a link that takes no time and on one that does
_CLOCK_SLACK = 2  # neighbours' clocks pull this one along only when it trails by more


class _Window:
    """Lets a few messages onto a link for each round trip, and ever fewer while none is acknowledged."""

    __slots__ = ("_heard", "_last_sent", "_unacknowledged", "crossed", "size")

    def __init__(self, size: int) -> None:
        self.size, self._last_sent = size, -math.inf
        self._unacknowledged: deque[tuple[int, float, int]] = deque()
        self._heard = 0
        self.crossed = 0
        """How many messages came the other way during the latest round trip."""

    def admit(self, stamp: int, now: float) -> bool:
        """Return whether the message with this stamp may be sent now. If so, it is counted as sent."""
        waiting = self._unacknowledged
        if len(waiting) >= self.size and now - self._last_sent < min(
            (now - waiting[0][1]) / self.size, _LONGEST_IDLE_MS
        ):
            return False
        if len(waiting) < 4 * self.size:
            waiting.append((stamp, now, self._heard))
        self._last_sent = now
        return True

    def acknowledge(self, stamp: int) -> None:
        self._heard += 1
        while self._unacknowledged and self._unacknowledged[0][0] <= stamp:
            self.crossed = self._heard - self._unacknowledged.popleft()[2]


class FreeNode(UnsynchronizedNode):
    """Runs an agent that waits for no neighbour, at a pace that adapts to the arrival of messages."""

    def __init__(
        self, bundle: Bundle, cls: type[Algorithm], settings: Settings, incarnation: Incarnation, virtual: bool
    ) -> None:
        super().__init__(bundle, cls, settings, incarnation, virtual)
        self._acks = dict.fromkeys(self.incoming, 0)
        self._fresh = dict.fromkeys(self.incoming, 0)
        self._explained = 1.5 * settings.network.bound("steps") + 3
        self._in_flight: dict[int, float] = {}

    def _wire(self, settings: Settings, now: float) -> None:
        super()._wire(settings, now)
        network = settings.network
        # Real processes take turns on the cores, so a neighbour that is merely next in line gets a moment longer.
        self._grace = network.step_ms if self._virtual else min(max(2.0, self.agent.count / 4), 20.0)
        latency = min((network.profile(j, self.index).delay.bound for j in self.incoming), default=0.0)
        self._planned_idle = self._grace if self._logical else max(self._grace, min(latency, _LONGEST_IDLE_MS))
        self._shortest_idle = self._planned_idle
        self._spacing = 0.0
        """The least time between steps, where links have no window and only this can keep them from flooding."""
        steady = len(self.agent.phases) == 1 and self.agent.random_graph is None and not self.varying
        acknowledged = self.incoming.keys() & self.links.keys() if steady else ()
        self._windows = {j: _Window(_WIDE if self.links[j].logical else _NARROW) for j in acknowledged}
        self._last_news, self._last_step = now, now - self._pace
        self._calm = 0.0
        self._compared: Array = np.zeros(0)

    def follow_latency(self, latencies: Mapping[int, float]) -> None:
        """Take the measured delays. A link that is really slow is treated like one with that delay injected."""
        slow = {j: latency for j, latency in latencies.items() if latency > 2 * self._grace}
        for j, window in self._windows.items():
            window.size = _WIDE if self.links[j].logical and j not in slow else _NARROW
        least = min((slow.get(j, 0.0) for j in latencies), default=0.0)
        self._shortest_idle = min(least, _LONGEST_IDLE_MS) or self._planned_idle
        unacknowledged = (slow.get(j, 0.0) for j in self.links if j not in self._windows)
        self._spacing = min(min(unacknowledged, default=0.0), _LONGEST_IDLE_MS)

    def receive(self, sender: int, ack: int, entry: Entry | None, sent_ms: float, now: float) -> bool:
        self._heard[sender] = self._last_news = now
        if self._fresh[sender] < 2:
            self._fresh[sender] += 1
        if sender in self._windows:
            self._windows[sender].acknowledge(ack)
        if entry is not None and self.steps < self.settings.max_steps:
            stamp, clock, delay, message = entry
            if stamp > self._acks[sender]:
                self._acks[sender] = stamp
            if clock - _CLOCK_SLACK > self.clock:
                self.clock = clock - _CLOCK_SLACK
            self._delayed.add(clock + delay, (sender, (stamp, clock, sent_ms, message)))
            self._count_arrival(sender, entry, sent_ms, now)
        return True

    def advance(self, now: float) -> float:
        if self.steps >= self.settings.max_steps or (self._crashes and self._crash_due(now)):
            return math.inf
        due = self._last_step + self._pause()
        if now < due - 1e-6:
            return due
        self._step(now)
        return now + self._pause()

    def _pause(self) -> float:
        fresh = self._fresh.values()
        if all(fresh):
            pause = 0.0
        elif self._delayed or any(fresh):
            pause = self._grace
        elif self.varying:
            pause = self._shortest_idle
        else:
            pause = min(max((self._last_step - self._last_news) / 4, self._shortest_idle), _LONGEST_IDLE_MS)
        return max(pause, self._pace, self._calm, self._spacing)

    def _step(self, now: float) -> None:
        if self._calm or (
            self.settings.network.events and any(link.cut(self.clock, now) for link in self.links.values())
        ):
            # The step clock runs on through a pause, or a fault that ends at a given step would never end.
            self.clock += max(0, int(self._pause() / self.settings.network.step_ms) - self._tick)
        news = self._take_usable()
        outbox = self._update_with(self.clock, news, now)
        self.clock += self._tick
        self._last_step = now
        for sender, count in self._fresh.items():
            self._fresh[sender] = count and count - 1
        if self.activation_filter is None or not self.activation_filter.sat_out:
            self._send(outbox, now + self._pace if self._virtual else now)
            if (
                (self._calm or self.steps % _CHECK_STEPS == 0)
                and (news or not self._delayed)
                and not self.settings.exact
            ):
                self._check_calm(outbox)
        if self.steps % _CHECK_STEPS == 0:
            self._check_backlogs()
        if self.steps == self._next_sample:
            self._take_planned_sample()

    def _send(self, outbox: Outbox, now: float) -> None:
        stamp = self._base + self.steps
        active = self.agent.phase(self.steps).receivers
        self.sent_at = now
        self.sent.append(outbox)
        for receiver, link in self.links.items():
            if receiver in self._windows and not self._windows[receiver].admit(stamp, now):
                self.traffic.withheld += 1
                if stamp < FIRST_STAMPS:
                    self.traffic.log(Flight(self.index, receiver, stamp, "withheld", self.clock, now))
                continue
            ack = self._acks.get(receiver, 0)
            message = outbox[receiver] if isinstance(outbox, dict) else outbox
            has_message = receiver in active and (not self.varying or bool(message))
            if has_message and self._post(receiver, ack, self.clock, message, now):
                continue
            if link.logical and not self._virtual and not link.cut(self.clock, now):
                self.outgoing.append((receiver, now, ack, None))  # so that a logical loss costs no wall time

    def _check_backlogs(self) -> None:
        """Finds the delay that set-up could not know of: a real network's own, or a spike. A passing one is ignored."""
        before, now = self._in_flight, {j: window.crossed / 2 for j, window in self._windows.items()}
        for sender, _ in self._delayed:
            now[sender] = now.get(sender, 0.0) + 1 / self._tick
        self._in_flight = now
        self.damp({j: least for j in now if (least := min(now[j], before.get(j, 0.0))) > self._explained})

    def _check_calm(self, outbox: Outbox) -> None:
        messages = outbox.values() if isinstance(outbox, dict) else [outbox]
        parts = [part for message in messages for part in (message if type(message) is tuple else (message,))]
        if not parts or type(parts[0]) is bytes:  # with no numbers to compare, there is only the estimate to go by
            estimate = self.algorithm.estimate()
            parts = [value for value in (estimate.x, estimate.multipliers) if value is not None]
        before, after = self._compared, np.hstack([[], *parts])
        if len(before) == len(after) > 0 and np.abs(after - before).max() <= 1e-13 * np.abs(after).max():
            self._calm = min(max(2 * self._calm, self._grace), _LONGEST_CALM_MS)
        else:
            self._calm = 0.0
        self._compared = after
