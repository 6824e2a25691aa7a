"""Which messages each agent reads in each round, and at what time. That is worked out apart from the arithmetic.

It can be, on a network that at most delays by steps. The links draw the same delays as on the other engines.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from saddlenet.agents.algorithms.base import Inbox, Outbox
from saddlenet.agents.runtime.core import Core
from saddlenet.broker.layouts import Message
from saddlenet.broker.link import Link
from saddlenet.broker.messages import Settings
from saddlenet.broker.wire import integer_size

Whole = NDArray[np.int64]

_BLOCK = 128  # rounds whose delays are drawn at once
_NEXT_SIZE_FROM = np.array([128, 256, 65536, 2**32])
_SIZES = np.array([integer_size(value) for value in (0, *_NEXT_SIZE_FROM.tolist())])


class Timetable:
    """Of a perfect network: round t reads the messages stamped t - lag. The first agent counts everyone's traffic."""

    def __init__(self, cores: Sequence[Core], lag: int, waits: bool) -> None:
        phases = range(len(cores[0].agent.phases))
        self._senders = [[[j for j in c.agent.phases[p].senders if j in c.incoming] for c in cores] for p in phases]
        frames = [
            [c.frame_sizes[j] for c in cores for j in c.agent.phases[p].receivers if j in c.layouts] for p in phases
        ]
        self._loads = [(len(sizes), sum(sizes)) for sizes in frames]
        self._acknowledging = 0 if waits else sum(len(c.layouts.keys() & c.incoming.keys()) for c in cores)
        self._traffic = cores[0].traffic
        self._lag = lag
        self._one_for_all = not any(type(core.first) is dict for core in cores)
        self._count = len(cores)
        self.sent: deque[list[Outbox]] = deque(maxlen=lag + 1)
        """Everyone's latest messages."""
        self.stamp = -1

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
        old, everyones = self.sent[0], self._senders[max(self.stamp - self._lag, 0) % len(self._senders)]
        if self._one_for_all:  # a loop of its own, since on scalar problems this is a fifth of all the time
            for senders in everyones:
                inbox = {}
                for j in senders:
                    inbox[j] = old[j]
                yield inbox
            return
        for i, senders in enumerate(everyones):
            inbox = {}
            for j in senders:
                message = old[j]
                inbox[j] = message[i] if type(message) is dict else message
            yield inbox


class _Delayed(Timetable, ABC):
    """On a fixed graph. Arrays have an entry for each link, in the order of the receivers."""

    def __init__(self, cores: Sequence[Core], lag: int, waits: bool, settings: Settings) -> None:
        super().__init__(cores, lag, waits)
        network, seed = settings.network, settings.seed + settings.first_step
        pairs = [(j, i) for i, senders in enumerate(self._senders[0]) for j in senders]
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
        self._expect(due)

    @abstractmethod
    def _expect(self, due: Whole) -> None:
        """The clock from which each of the latest messages is usable."""


class Waiting(_Delayed):
    """A method that waits reads what it would on a perfect network. Only its clocks fall behind its steps."""

    def __init__(self, cores: Sequence[Core], lag: int, settings: Settings) -> None:
        super().__init__(cores, lag, True, settings)
        self._complete: deque[Whole] = deque(maxlen=lag + 1)
        """For each stamp in `sent`: when each agent has all of it."""

    def _expect(self, due: Whole) -> None:
        complete = np.zeros_like(self._clocks)
        np.maximum.at(complete, self._to, due)
        self._complete.append(complete)

    def inboxes(self) -> Iterator[Inbox]:
        if self.stamp:
            self._traffic.waits += int(np.count_nonzero(self._complete[0] > self._clocks))
        np.maximum(self._clocks, self._complete[0], out=self._clocks)
        return super().inboxes()


class NeverWaiting(_Delayed):
    """Each round reads the newest message that has become usable on each link, if there is one."""

    def __init__(self, cores: Sequence[Core], settings: Settings) -> None:
        super().__init__(cores, 0, False, settings)
        depth = int(settings.network.bound("steps")) + 2
        self._by_stamp: list[list[Outbox]] = [[]] * depth
        self._usable: Whole = np.full((depth, len(self._links)), -1)
        """The newest stamp that falls due at each of the coming rounds. Both are indexed modulo the depth."""
        self._used: Whole = np.full(len(self._links), -1)
        self._each = np.arange(len(self._links))

    def _expect(self, due: Whole) -> None:
        depth = len(self._usable)
        self._by_stamp[self.stamp % depth] = self.sent[-1]
        self._usable[due % depth, self._each] = self.stamp

    def inboxes(self) -> Iterator[Inbox]:
        depth, by_stamp = len(self._usable), self._by_stamp
        stamps = self._usable[self.stamp % depth]
        news = np.flatnonzero(stamps > self._used)
        np.maximum(self._used, stamps, out=self._used)
        inboxes: list[dict[int, Message]] = [{} for _ in range(self._count)]
        senders, receivers, places = self._from[news].tolist(), self._to[news].tolist(), (stamps[news] % depth).tolist()
        for j, i, place in zip(senders, receivers, places, strict=True):
            message = by_stamp[place][j]
            inboxes[i][j] = message[i] if type(message) is dict else message
        return iter(inboxes)
