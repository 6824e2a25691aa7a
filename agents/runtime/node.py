"""Drives one agent's algorithm over modelled links. No I/O and no clock: an engine supplies both. Times are in ms."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from saddlenet.agents.algorithms.base import Algorithm, Outbox, SelfTuning
from saddlenet.agents.algorithms.registry import user_traceback
from saddlenet.agents.convex.qp import LocalSolveError
from saddlenet.agents.runtime.bundle import Bundle, Settings
from saddlenet.agents.runtime.evidence import Evidence, Sample
from saddlenet.broker.link import Link
from saddlenet.broker.traffic import Traffic
from saddlenet.broker.wire import Entry, Layout, fixed_frame_size

Posting = tuple[int, float, int, Entry | None]
"""Receiver, release time, ack, and the entry with its message not yet encoded. No entry: it only keeps pace."""


@dataclass(frozen=True)
class Life:
    """Which start of an agent this is."""

    attempt: int = 0
    """How often everyone has started again with shorter steps."""
    epoch: int = 0
    """How often this agent has been restarted."""
    clock: int = 0
    now: float = 0.0


def failure_report(error: Exception) -> dict[str, Any]:
    if isinstance(error, OverflowError | FloatingPointError):
        return {"diverged": True}
    return {"error": str(error) if isinstance(error, LocalSolveError) else "\n" + user_traceback(error)}


class Core:
    """An agent's algorithm and its evidence, without the links."""

    def __init__(self, bundle: Bundle, cls: type[Algorithm], attempt: int = 0) -> None:
        self.agent, self.index = bundle.agent, bundle.agent.index
        self.algorithm = cls(self.agent, bundle.parameters | {"backoff": attempt} if attempt else bundle.parameters)
        self.traffic, self.steps, self.clock = Traffic(), 0, 0
        self.scales = [1.0, 1.0]
        self.backlogs: dict[int, float] = {}
        self._evidence = Evidence(bundle)
        self.first = first = self.algorithm.start()
        receivers = {j for phase in self.agent.phases for j in phase.receivers}
        if type(first) is dict:
            if bundle.waits and receivers - first.keys():
                raise ValueError("start() must return a message for every neighbour, in a method that waits")
            self.layouts = {j: Layout(first[j]) for j in sorted(receivers) if j in first}
        else:
            self.layouts = dict.fromkeys(sorted(receivers), Layout(first))
        self.frame_sizes = {j: fixed_frame_size(self.index, j, layout.size) for j, layout in self.layouts.items()}
        any_layout = next(iter(self.layouts.values()), None)
        self.incoming: dict[int, Layout] = {
            j: layout
            for phase in self.agent.phases
            for j in phase.senders
            if (layout := self.layouts.get(j) if j in receivers else any_layout) is not None
        }

    def rescale(self, scales: list[float]) -> None:
        if scales != self.scales and isinstance(self.algorithm, SelfTuning):
            self.scales = scales
            self.algorithm.rescale(scales)

    def damp(self, backlogs: dict[int, float]) -> None:
        if backlogs != self.backlogs and isinstance(self.algorithm, SelfTuning):
            self.backlogs = backlogs
            self.algorithm.damp(backlogs)

    def sample(self) -> Sample:
        return self._evidence.sample(self.algorithm.estimate(), self.steps, self.clock, self.traffic.counters())

    def conclude(self, query: list[list[float]]) -> dict[str, Any]:
        return self._evidence.conclude(*query) | {
            "warnings": list(self.algorithm.warnings()),
            "rejected": self.traffic.rejected,
            "delays": {"steps": list(self.traffic.step_delays.items()), "ms": list(self.traffic.ms_delays.items())},
        }


class Node(Core, ABC):
    def __init__(self, bundle: Bundle, cls: type[Algorithm], settings: Settings, life: Life, virtual: bool) -> None:
        super().__init__(bundle, cls, life.attempt)
        network = settings.network
        self.settings, self.clock, self._virtual = settings, life.clock, virtual
        self.links = {j: Link(network, self.index, j, settings.seed + life.epoch, self.traffic) for j in self.layouts}
        self.timed = not all(link.logical for link in self.links.values()) or any(
            "ms" in (event.unit, event.delay.unit) for event in network.events
        )
        """Whether a message of its may have to be held for real time."""
        self.sent_at = life.now
        self.outgoing: list[Posting] = []
        self.samples: list[Sample] = []
        self.record: list[Any] = []
        self.crashed: float | None = None
        """Once its crash is due: how long it stays down."""
        self._next_sample = settings.next_sample(0)
        self._crashes = [
            event
            for event in network.crashes(self.index)
            if life.epoch == 0 or event.at > (life.clock if event.unit == "steps" else life.now)
        ]
        slowness = network.slow.get(self.index, 1.0)
        self._tick = max(1, round(slowness))
        self._pace = network.step_ms * slowness if virtual or slowness > 1 else 0.0
        self._logical = all(network.profile(j, self.index).delay.unit == "steps" for j in self.incoming)
        self._silence = max(
            1000.0, 4 * network.bound("ms"), 4 * network.step_ms * max(network.slow.values(), default=0)
        )

    def begin(self, now: float) -> None:
        self._send(self.first, now)
        self.samples.append(self.sample())

    @abstractmethod
    def _send(self, outbox: Outbox, now: float) -> None: ...

    @abstractmethod
    def receive(self, sender: int, ack: int, entry: Entry | None, now: float) -> bool:
        """Returns whether that may have made an update due."""

    @abstractmethod
    def advance(self, now: float) -> float:
        """Make the updates that are due, and return when to be called again if nothing arrives."""

    @abstractmethod
    def silent(self, now: float) -> list[int]:
        """The neighbours that should have been heard by now."""

    def _crash_due(self, now: float) -> bool:
        for event in self._crashes:
            if (self.clock if event.unit == "steps" else now) >= event.at:
                self.crashed = self.settings.network.downtime_ms(event)
                if event.unit == "steps" and event.until < math.inf:
                    self.clock = max(self.clock, math.ceil(event.until))
                return True
        return False

    def _take_sample(self) -> None:
        self._next_sample = self.settings.next_sample(self.steps)
        self.samples.append(self.sample())
