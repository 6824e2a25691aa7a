"""The link model that every engine shares. It runs at the sender, so no two clocks need to agree.

A message's fate is a delay in steps, which travels with it and is served on the receiver's step clock,
and a release time in ms, until which the sender holds it.
"""

import math
from collections.abc import Sequence
from random import Random

import numpy as np
from numpy.typing import NDArray

from saddlenet.broker.links.delays import DelayFunction, draw_many, sampler
from saddlenet.broker.links.network import LOST, Network
from saddlenet.broker.links.traffic import FIRST_STAMPS, Flight, Traffic

Fate = tuple[int, float]
_LONGEST_QUEUE_MS = 2000.0  # a link that is short of bandwidth drops what would queue for longer
# A delay function that loses one message more often than this has cut the link for good.
_MOST_SCRIPTED_LOSSES = 10_000


class Link:
    """Decides the delay, loss and duplication of the messages in one direction of one edge.

    Each link has its own random generator. In the methods, `clock` is the sender's step clock, `now` is the time in ms
    and `size` is in bytes.
    """

    def __init__(
        self,
        network: Network,
        sender: int,
        receiver: int,
        seed: int,
        traffic: Traffic,
        function: DelayFunction | None = None,
    ) -> None:
        self._profile = profile = network.profile(sender, receiver)
        self._ends = sender, receiver
        self._traffic = traffic
        self._step_ms = network.step_ms
        self._random = Random(f"{seed}:{sender}:{receiver}")
        if function is not None and profile.delay.kind == "function":
            self._draw = function.on_link(profile.delay, sender, receiver)
        else:
            self._draw = sampler(profile.delay, self._random)
        events = [event for event in network.events if event.touches(sender, receiver)]
        self._partitions = [event for event in events if event.kind == "partition"]
        self._spikes = [(event, sampler(event.delay, self._random)) for event in events if event.kind == "spike"]
        self._in_steps = profile.delay.unit == "steps"
        self._lossy = profile.loss.rate > 0
        self._ms_per_byte = 1000.0 / profile.bandwidth
        self._bad = False
        self._drawn = 0.0
        self._drawn_until = -math.inf
        self._last_due = 0
        self._last_release = 0.0
        self._busy_until = 0.0
        self._only_delays = not (
            self._lossy or self._partitions or profile.duplicate or self._ms_per_byte or profile.delay.may_lose
        )
        self.perfect = profile.perfect and not events
        self.logical = self._in_steps and not self._ms_per_byte
        """Whether the link's own delay takes no real time: it is in steps, and the bandwidth is unlimited."""

    def cut(self, clock: int, now: float) -> bool:
        """Return whether a partition cuts this link at the given time."""
        return any(event.active(clock, now) for event in self._partitions)

    def draws(self, stamps: range) -> Sequence[float] | NDArray[np.float64]:
        """Return the delays of the messages with these stamps, on a link that does nothing else to them.

        The delays are not yet adjusted to keep the messages in order.
        """
        return draw_many(self._profile.delay, self._draw, self._random, stamps)

    def send(self, clock: int, now: float, size: int, stamp: int = 0) -> list[Fate]:
        """Send a message once, and return the fate of each copy that arrives. There may be none, one or two."""
        self._traffic.messages += 1
        if self._only_delays:
            return [self._arrival(self._delay(stamp, now), stamp, clock, clock, now)]
        if not self.cut(clock, now) and self._busy_until - now <= _LONGEST_QUEUE_MS:
            now = self._serialize(now, size)
            delay = self._delay_or_loss(stamp, now)
            if delay != LOST:
                return self._copies(delay, stamp, clock, clock, now)
        self._drop(size, stamp, clock, now)
        return []

    def send_reliably(self, clock: int, now: float, size: int, stamp: int = 0) -> list[Fate]:
        """Send a message until it arrives, and return the fate of each copy, or none if the link is cut for good.

        The message is sent again a round trip after every loss, and across a partition once that heals.
        """
        self._traffic.messages += 1
        if self._only_delays:
            return [self._arrival(self._delay(stamp, now), stamp, clock, clock, now)]
        attempt = clock
        # `place` indexes an aligned trace or a function. It moves on with each try, or a loss would repeat for ever.
        place = stamp
        while True:
            partition = next((event for event in self._partitions if event.active(attempt, now)), None)
            now = self._serialize(now, size)
            delay = LOST if partition else self._delay_or_loss(place, now)
            if delay != LOST:
                return self._copies(delay, place, clock, attempt, now)
            self._drop(size, stamp, attempt, now)
            if self._profile.loss.rate >= 1 or (partition and partition.until == math.inf):
                return []
            if self._profile.delay.may_lose and place - stamp >= _MOST_SCRIPTED_LOSSES:
                return []
            place += 1
            if partition and partition.unit == "steps":
                attempt = math.ceil(partition.until)
            elif partition:
                now = partition.until
            else:
                attempt, now = self._a_round_trip_later(place, attempt, now)
            self._traffic.messages += 1
            self._traffic.retransmitted += 1

    def _a_round_trip_later(self, stamp: int, clock: int, now: float) -> tuple[int, float]:
        longest = self._profile.delay.bound
        if self._in_steps:
            return clock + 2 * int(longest) + 1, now
        # A draw from a trace with losses would use up one of its places, and so change the rate of loss.
        one_way = longest if self._profile.delay.may_lose else self._draw(stamp)
        return clock, now + (2 * one_way + self._step_ms)

    def _drop(self, size: int, stamp: int, clock: int, now: float) -> None:
        self._traffic.dropped += 1
        self._traffic.bytes += size
        if stamp < FIRST_STAMPS:
            self._traffic.log(Flight(*self._ends, stamp, "dropped", clock, now))

    def _serialize(self, now: float, size: int) -> float:
        if not self._ms_per_byte:
            return now
        self._busy_until = max(self._busy_until, now) + size * self._ms_per_byte
        return self._busy_until

    def _delay_or_loss(self, stamp: int, now: float) -> float:
        if self._lossy and self._lost():
            return LOST
        return self._delay(stamp, now)

    def _lost(self) -> bool:
        loss, uniform = self._profile.loss, self._random.random
        if loss.enter:
            self._bad = uniform() >= loss.leave if self._bad else uniform() < loss.enter
        return uniform() < (loss.bad if self._bad else loss.good)

    def _copies(self, delay: float, stamp: int, clock: int, attempt: int, now: float) -> list[Fate]:
        fates = [self._arrival(delay, stamp, clock, attempt, now)]
        if self._profile.duplicate and self._random.random() < self._profile.duplicate:
            delay = self._delay(stamp, now)
            if delay != LOST:
                self._traffic.duplicated += 1
                fates.append(self._arrival(delay, stamp, clock, attempt, now))
        return fates

    def _delay(self, stamp: int, now: float) -> float:
        every = self._profile.delay.every
        if not every:
            return self._draw(stamp)
        if now >= self._drawn_until:
            self._drawn = self._draw(stamp)
            self._drawn_until = now + every
        return self._drawn

    def _arrival(self, delay: float, stamp: int, clock: int, attempt: int, now: float) -> Fate:
        due = attempt
        release = now
        if self._in_steps:
            due += int(delay)
        else:
            release += delay
        for spike, draw in self._spikes:
            if spike.active(attempt, now) and spike.delay.unit == "steps":
                due += int(draw(stamp))
            elif spike.active(attempt, now):
                release += draw(stamp)
        if not self._profile.reorder:
            if due < self._last_due:
                due = self._last_due
            if release < self._last_release:
                release = self._last_release
            self._last_due = due
            self._last_release = release
        return due - clock, release
