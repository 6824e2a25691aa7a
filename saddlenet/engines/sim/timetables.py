"""Which messages each agent reads in each round, and at what time. That is worked out apart from the arithmetic.

It can be, on a network that at most delays by steps. The links draw the same delays as on the other engines.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from saddlenet.agents.algorithms.base import Outbox
from saddlenet.agents.algorithms.inbox import Arrival, Inbox
from saddlenet.agents.runtime.core import Core
from saddlenet.broker.links.link import Link
from saddlenet.broker.links.traffic import FIRST_AGENTS, FIRST_STAMPS, Flight
from saddlenet.broker.protocol.layouts import Message
from saddlenet.broker.protocol.messages import Settings
from saddlenet.broker.protocol.wire import integer_size

Whole = NDArray[np.int64]

_BLOCK = 128  # rounds whose delays are drawn at once
_NEXT_SIZE_FROM = np.array([128, 256, 65536, 2**32])
_SIZES = np.array([integer_size(value) for value in (0, *_NEXT_SIZE_FROM.tolist())])


class _View:
    """What one agent holds, worked out from the timetable only if its algorithm asks."""

    __slots__ = ("_agent", "_timetable")

    def __init__(self, timetable: "Timetable", agent: int) -> None:
        self._timetable = timetable
        self._agent = agent

    @property
    def clock(self) -> int:
        return self._timetable.stamp

    @property
    def now_ms(self) -> float:
        return self._timetable.time_of(self._agent)

    def newest(self, sender: int) -> Arrival | None:
        return self._timetable.newest(sender, self._agent)

    def arrivals(self, sender: int) -> list[Arrival]:
        last = self._timetable.last_arrival(sender, self._agent)
        return [] if last is None else [last]


class Timetable:
    """Of a perfect network: round t reads the messages stamped t - lag. The first agent counts everyone's traffic."""

    def __init__(self, cores: Sequence[Core], lag: int, waits: bool, settings: Settings, origin: float) -> None:
        """`origin` is the simulated time at the start, in ms."""
        phases = range(len(cores[0].agent.phases))
        self._senders = [[[j for j in c.agent.phases[p].senders if j in c.incoming] for c in cores] for p in phases]
        frames = [
            [c.frame_sizes[j] for c in cores for j in c.agent.phases[p].receivers if j in c.layouts] for p in phases
        ]
        self._loads = [(len(sizes), sum(sizes)) for sizes in frames]
        self._acknowledging = 0 if waits else sum(len(c.layouts.keys() & c.incoming.keys()) for c in cores)
        self._traffic = cores[0].traffic
        self._lag = lag
        self._one_for_all = not any(isinstance(core.first, dict) for core in cores)
        self._count = len(cores)
        self.sent: deque[list[Outbox]] = deque(maxlen=lag + len(phases))
        """Everyone's latest messages."""
        self.stamp = -1
        self._origin = origin
        self._step_ms = settings.network.step_ms
        self._views = [_View(self, core.index) for core in cores]
        for core, view in zip(cores, self._views, strict=True):
            core.hold(view)

    def time_of(self, agent: int) -> float:
        return self._origin + self.stamp * self._step_ms

    def _sent_ms(self, sender: int, stamp: int) -> float:
        return self._origin + stamp * self._step_ms

    def _message(self, sender: int, receiver: int, stamp: int) -> Message:
        outbox = self.sent[stamp - self.stamp - 1][sender]
        return outbox[receiver] if isinstance(outbox, dict) else outbox

    def _arrival(self, sender: int, receiver: int, stamp: int) -> Arrival:
        return stamp, stamp, self._sent_ms(sender, stamp), self._message(sender, receiver, stamp)

    def newest(self, sender: int, receiver: int) -> Arrival | None:
        wanted = max(self.stamp - self._lag, 0)
        for stamp in range(wanted, max(wanted - len(self._senders), -1), -1):
            if sender in self._senders[stamp % len(self._senders)][receiver]:
                return self._arrival(sender, receiver, stamp)
        return None

    def last_arrival(self, sender: int, receiver: int) -> Arrival | None:
        return self.newest(sender, receiver)

    def count_deliveries(self) -> None:
        """Bring the count of delivered messages up to date, which rounds need not do one by one."""
        unread = range(max(self.stamp - self._lag, min(self.stamp, 1)), self.stamp + 1)
        in_flight = sum(self._loads[stamp % len(self._loads)][0] for stamp in unread)
        self._traffic.delivered = self._traffic.messages - in_flight

    def clocks(self) -> list[int]:
        return [self.stamp] * self._count

    @property
    def latest_clock(self) -> int:
        return self.stamp

    def post(self, outboxes: list[Outbox]) -> None:
        self.sent.append(outboxes)
        self.stamp = t = self.stamp + 1
        count, fixed = self._loads[t % len(self._loads)]
        acknowledgements = count + min(self._acknowledging, count) * (integer_size(max(t - 1, 0)) - 1)
        self._traffic.messages += count
        self._traffic.bytes += fixed + count * integer_size(t) + acknowledgements
        self._time_messages(count)

    def _time_messages(self, count: int) -> None:
        """And count the bytes of their clocks and delays."""
        self._traffic.bytes += count * (integer_size(self.stamp) + 1)
        self._traffic.step_delays[0] += count

    def inboxes(self) -> Iterator[Inbox]:
        wanted = max(self.stamp - self._lag, 0)
        old = self.sent[wanted - self.stamp - 1]
        everyones = self._senders[wanted % len(self._senders)]
        self._traffic.ages[self.stamp - wanted] += self._loads[wanted % len(self._loads)][0]
        if self._one_for_all:  # a loop of its own, since on scalar problems this is a fifth of all the time
            for view, senders in zip(self._views, everyones, strict=True):
                inbox = Inbox()
                inbox._held = view
                for j in senders:
                    inbox[j] = old[j]
                yield inbox
            return
        for i, senders in enumerate(everyones):
            inbox = Inbox()
            inbox._held = self._views[i]
            for j in senders:
                message = old[j]
                inbox[j] = message[i] if isinstance(message, dict) else message
            yield inbox


class _Delayed(Timetable, ABC):
    """On a fixed graph. Arrays have an entry for each link, in the order of the receivers."""

    def __init__(self, cores: Sequence[Core], lag: int, waits: bool, settings: Settings, origin: float) -> None:
        super().__init__(cores, lag, waits, settings, origin)
        network, seed = settings.network, settings.seed + settings.first_step
        pairs = [(j, i) for i, senders in enumerate(self._senders[0]) for j in senders]
        self._places = {pair: place for place, pair in enumerate(pairs)}
        self._from, self._to = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        self._links = [Link(network, j, i, seed, self._traffic) for j, i in pairs]
        self._in_order = np.array([not network.profile(*pair).reorder for pair in pairs], dtype=bool)
        self._drawn: Whole = np.zeros((_BLOCK, len(pairs)), np.int64)
        self._last_due: Whole = np.zeros(len(pairs), np.int64)
        self._clocks: Whole = np.zeros(len(cores), np.int64)

    def clocks(self) -> list[int]:
        return list(self._clocks.tolist())

    @property
    def latest_clock(self) -> int:
        return int(self._clocks.max())

    def _time_messages(self, count: int) -> None:
        if self.stamp % _BLOCK == 0:
            stamps = range(self.stamp, self.stamp + _BLOCK)
            self._drawn = np.array([link.draws(stamps) for link in self._links], np.int64).reshape(-1, _BLOCK).T
        self._clocks += self.stamp > 0
        sent_at = self._clocks[self._from]
        due = self._last_due = np.maximum(sent_at + self._drawn[self.stamp % _BLOCK], self._last_due * self._in_order)
        traffic = self._traffic
        traffic.bytes += int(_SIZES[np.searchsorted(_NEXT_SIZE_FROM, sent_at, "right")].sum())
        for delay, times in enumerate(np.bincount(due - sent_at).tolist()):
            if times:
                traffic.step_delays[delay] += times
                traffic.bytes += times * integer_size(delay)
        if self.stamp < FIRST_STAMPS:
            self._log(sent_at.tolist(), due.tolist())
        self._expect(due)

    def _log(self, sent_at: list[int], due: list[int]) -> None:
        for (sender, receiver), sent, arrived in zip(self._places, sent_at, due, strict=True):
            if max(sender, receiver) < FIRST_AGENTS:
                times = sent, sent * self._step_ms, arrived, arrived * self._step_ms
                self._traffic.log(Flight(sender, receiver, self.stamp, "delivered", *times))

    @abstractmethod
    def _expect(self, due: Whole) -> None:
        """The clock from which each of the latest messages is usable."""


class Waiting(_Delayed):
    """A method that waits reads what it would on a perfect network. Only its clocks fall behind its steps."""

    def __init__(self, cores: Sequence[Core], lag: int, settings: Settings, origin: float) -> None:
        super().__init__(cores, lag, True, settings, origin)
        self._sent_clocks: deque[Whole] = deque(maxlen=lag + 1)
        self._complete: deque[Whole] = deque(maxlen=lag + 1)
        """For each stamp in `sent`: when each agent has all of it."""

    def _expect(self, due: Whole) -> None:
        complete = np.zeros_like(self._clocks)
        np.maximum.at(complete, self._to, due)
        self._complete.append(complete)
        self._sent_clocks.append(self._clocks.copy())

    def time_of(self, agent: int) -> float:
        return self._origin + int(self._clocks[agent]) * self._step_ms

    def _sent_ms(self, sender: int, stamp: int) -> float:
        return self._origin + int(self._sent_clocks[stamp - self.stamp - 1][sender]) * self._step_ms

    def inboxes(self) -> Iterator[Inbox]:
        if self.stamp:
            self._traffic.waits += int(np.count_nonzero(self._complete[0] > self._clocks))
        np.maximum(self._clocks, self._complete[0], out=self._clocks)
        return super().inboxes()


class NeverWaiting(_Delayed):
    """Each round reads the newest message that has become usable on each link, if there is one."""

    def __init__(self, cores: Sequence[Core], settings: Settings, origin: float) -> None:
        super().__init__(cores, 0, False, settings, origin)
        # The last arrival may have come one longest delay ago, and have been under way for another.
        depth = 2 * int(settings.network.bound("steps")) + 2
        self._by_stamp: list[list[Outbox]] = [[]] * depth
        self._due: Whole = np.full((depth, len(self._links)), -1)
        """When the messages of each recent stamp fall due."""
        self._usable: Whole = np.full((depth, len(self._links)), -1)
        """The newest stamp that falls due at each of the coming rounds. All three are indexed modulo the depth."""
        self._used: Whole = np.full(len(self._links), -1)
        self._each = np.arange(len(self._links))

    def _expect(self, due: Whole) -> None:
        depth = len(self._usable)
        self._by_stamp[self.stamp % depth] = self.sent[-1]
        self._due[self.stamp % depth] = due
        self._usable[due % depth, self._each] = self.stamp

    def _message(self, sender: int, receiver: int, stamp: int) -> Message:
        outbox = self._by_stamp[stamp % len(self._by_stamp)][sender]
        return outbox[receiver] if isinstance(outbox, dict) else outbox

    def newest(self, sender: int, receiver: int) -> Arrival | None:
        place = self._places.get((sender, receiver))
        if place is None or self._used[place] < 0:
            return None
        return self._arrival(sender, receiver, int(self._used[place]))

    def last_arrival(self, sender: int, receiver: int) -> Arrival | None:
        if self.newest(sender, receiver) is None:
            return None
        depth = len(self._due)
        due = self._due[:, self._places[sender, receiver]].tolist()
        stamps = range(max(self.stamp - depth + 1, 0), self.stamp + 1)
        _, last = max((due[stamp % depth], stamp) for stamp in stamps if due[stamp % depth] <= self.stamp)
        return self._arrival(sender, receiver, last)

    def count_deliveries(self) -> None:
        self._traffic.delivered = self._traffic.messages - int(np.count_nonzero(self._due >= self.stamp))

    def inboxes(self) -> Iterator[Inbox]:
        now = self.stamp
        depth = len(self._usable)
        stamps = self._usable[now % depth]
        news = np.flatnonzero(stamps > self._used)
        np.maximum(self._used, stamps, out=self._used)
        inboxes = []
        for view in self._views:
            inbox = Inbox()
            inbox._held = view
            inboxes.append(inbox)
        by_stamp = self._by_stamp
        ages = self._traffic.ages
        for j, i, stamp in zip(self._from[news].tolist(), self._to[news].tolist(), stamps[news].tolist(), strict=True):
            message = by_stamp[stamp % depth][j]
            inboxes[i][j] = message[i] if isinstance(message, dict) else message
            ages[now - stamp] += 1
        return iter(inboxes)
