"""The base class of the three drivers: it stamps an algorithm's messages, and applies each link's loss and delay.

It does no I/O and reads no clock, since an engine supplies both. Times are in ms.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from random import Random

from saddlenet.agents.algorithms.base import Algorithm, Outbox
from saddlenet.agents.algorithms.handover import Handover
from saddlenet.agents.runtime.bundle import Bundle
from saddlenet.agents.runtime.checkpoint import Snapshot
from saddlenet.agents.runtime.core import Core
from saddlenet.agents.runtime.disclosure import Disclosure
from saddlenet.broker.links.link import Link
from saddlenet.broker.links.timing import Late, Pace
from saddlenet.broker.links.traffic import FIRST_STAMPS, Flight
from saddlenet.broker.protocol.messages import LinkReport, Progress, Settings, Update
from saddlenet.broker.protocol.wire import Entry, WireError

Posting = tuple[int, float, int, Entry | None]
"""A posting is one item to send: its receiver, release time, ack, and entry, whose message is not yet encoded.

A posting without an entry only lets the receiver keep pace.
"""


@dataclass(frozen=True)
class Incarnation:
    """Describes one start of an agent: which start it is, and the clock, time and state that it begins with."""

    backoff: int = 0
    """How often everyone has started again with shorter steps."""
    epoch: int = 0
    """How often this agent has been restarted."""
    clock: int = 0
    now: float = 0.0
    handover: Handover[Algorithm] | None = None
    snapshot: Snapshot | None = None
    disclosure: Disclosure | None = None


class Node(Core, ABC):
    """The base class of the drivers, which decide when an agent steps.

    It holds links, samples and scheduled crashes.
    """

    def __init__(
        self, bundle: Bundle, cls: type[Algorithm], settings: Settings, incarnation: Incarnation, virtual: bool
    ) -> None:
        super().__init__(
            bundle,
            cls,
            settings,
            incarnation.backoff,
            incarnation.handover,
            incarnation.clock,
            incarnation.now,
            incarnation.disclosure,
        )
        self.delay_function = bundle.delay_function
        self._virtual = virtual
        self._incarnation = replace(incarnation, handover=None, snapshot=None)  # or they would stay in memory
        self.sent_at = incarnation.now
        self.outgoing: list[Posting] = []
        self.record: list[Update] = []
        self.crashed: float | None = None
        """How many ms the agent is to stay down. It is None until a scheduled crash is due."""
        self.sent: deque[Outbox] = deque(self.restore(incarnation.snapshot) if incarnation.snapshot else ())
        """The latest messages that the agent has sent, up to the one stamped `steps`."""
        self.restored = incarnation.snapshot is not None
        self.saves_every_step = not (bundle.waits or cls.rejoins or self.timing.late == Late.WAIT)
        """Whether every step needs a checkpoint.

        It does if an older state would not fit what the neighbours have received, and cannot be brought up to date.
        """
        self.keep_at = 0
        """The step at which a checkpoint is due."""
        self._incarnation = replace(self._incarnation, clock=self.clock)
        self._wire(settings, incarnation.now)

    def rewire(self, settings: Settings, now: float) -> None:
        """Go on from the same state, on another network or up to another step."""
        self.follow_network(settings.network)
        self._wire(settings, now)

    def resume(self, now: float) -> None:
        """Go on after a pause that the broker asked for."""

    def _wire(self, settings: Settings, now: float) -> None:
        network, incarnation = settings.network, self._incarnation
        self.settings = settings
        seed = settings.seed + incarnation.epoch + settings.first_step
        self.links = {j: Link(network, self.index, j, seed, self.traffic, self.delay_function) for j in self.layouts}
        self.timed = not all(link.logical for link in self.links.values()) or any(
            "ms" in (event.unit, event.delay.unit) for event in network.events
        )
        """Whether a message of this agent may have to be held back for real time."""
        self._next_sample = settings.next_sample(settings.first_step)
        while self._next_sample <= self.steps < settings.max_steps:
            self._next_sample = settings.next_sample(self._next_sample)
        self._crashes = [
            event
            for event in network.crashes(self.index)
            if (incarnation.epoch == 0 and not self.restored)
            or event.at > (incarnation.clock if event.unit == "steps" else incarnation.now)
        ]
        self._slowness = network.slow.get(self.index, 1.0)
        self._tick = max(1, round(self._slowness))
        takes_time = self._virtual or self._slowness > 1 or self.timing.pace != Pace.ADAPTIVE
        self._pace = network.step_ms * self._slowness if takes_time else 0.0
        self._durations = Random(f"{seed}:{self.index}") if self.timing.pace == Pace.POISSON else None
        self._logical = all(network.profile(j, self.index).delay.unit == "steps" for j in self.incoming)
        self._silence = max(
            1000.0, 4 * network.bound("ms"), 4 * network.step_ms * max(network.slow.values(), default=1)
        )

    def _next_duration(self) -> float:
        """The time from one step to the next, in units of `step_ms`."""
        if self._durations is None:
            return self._slowness
        return self._slowness * self._durations.expovariate(1.0)

    def begin(self, now: float) -> None:
        """Send the first messages, or the last ones of a restored agent, and take the first sample."""
        self._send(self.sent.pop() if self.restored else self.first, now)
        self.take_sample()

    @abstractmethod
    def _send(self, outbox: Outbox, now: float) -> None: ...

    @abstractmethod
    def receive(self, sender: int, ack: int, entry: Entry | None, sent_ms: float, now: float) -> bool:
        """Take one entry of a frame. Returns whether that may have made an update due."""

    def _count_arrival(self, sender: int, entry: Entry, sent_ms: float, now: float) -> None:
        stamp, clock, delay, message = entry
        self.traffic.step_delays[delay] += 1
        if stamp < FIRST_STAMPS and self._incarnation.epoch == 0 and (not self.varying or message):
            self.traffic.log(Flight(sender, self.index, stamp, "delivered", clock, sent_ms, clock + delay, now))

    def awaited(self, now: float, for_ms: float) -> list[int]:
        """Return the senders whose message the agent has awaited for at least `for_ms`, and so may ask for again."""
        return []

    @property
    def wanted_stamp(self) -> int:
        """The first stamp that the agent wants when it asks for messages again."""
        return 0

    def repeat(self, receiver: int, stamp: int, now: float, at_once: bool = False) -> bool:
        """Send again from this stamp on. Returns False if those messages are no longer kept."""
        raise WireError("a request for messages that are never sent again")

    @abstractmethod
    def advance(self, now: float) -> float:
        """Make the updates that are due, and return when to be called again if nothing arrives."""

    @abstractmethod
    def silent(self, now: float) -> list[int]:
        """Return the neighbours that should have been heard by now, but have not been."""

    def carries(self, sender: int) -> bool:
        """Whether the model lets anything through from this neighbour, apart from faults that the broker knows of."""
        return self.settings.network.profile(sender, self.index).loss.rate < 1

    def snapshot(self) -> Snapshot | None:
        """Return the state for a checkpoint, or None if it cannot be saved. Also set when the next one is due."""
        self.keep_at = self.steps + (1 if self.saves_every_step else self.settings.keep_every)
        return self.snapshot_with(self.sent)

    def follow_latency(self, latencies: Mapping[int, float]) -> None:
        """Take the measured one-way delay to each neighbour, in ms. By default a driver ignores it."""

    def progress(self, silent: list[int] | None = None, links: tuple[LinkReport, ...] = ()) -> Progress:
        """Return a progress report. The samples and recorded updates so far move into it."""
        progress = Progress(
            self.steps,
            self.clock,
            tuple(self.samples),
            tuple(self.record),
            None if silent is None else tuple(silent),
            links,
            None if self.samples else self.traffic.counters(),
        )
        self.samples = []
        self.record = []
        return progress

    def _crash_due(self, now: float) -> bool:
        for event in self._crashes:
            if (self.clock if event.unit == "steps" else now) >= event.at:
                self.crashed = self.settings.network.downtime_ms(event)
                if event.unit == "steps" and event.until < math.inf:
                    self.clock = max(self.clock, math.ceil(event.until))
                return True
        return False

    def _take_planned_sample(self) -> None:
        self._next_sample = self.settings.next_sample(self.steps)
        self.take_sample()
