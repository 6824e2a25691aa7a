"""Where a run stands among its changes: the present stage, the steps before it, and when the next change is due.

Agents count their steps from zero in each attempt, and the user counts them from the start of the run. Times are in ms.
"""

import math
from dataclasses import replace

import msgspec

from saddlenet.broker.links.network import Network
from saddlenet.coordinator.events import Bounded, CoordinatorEvent, RunEvent
from saddlenet.planning.spec import RunSpec
from saddlenet.planning.stage import Stage
from saddlenet.verification.trace_point import TracePoint


class StageSchedule:
    """Converts between the run's steps and those of the present attempt."""

    def __init__(self, spec: RunSpec) -> None:
        self.stage = Stage(0, "", spec, list(range(len(spec.names))))
        self.steps_before = 0
        self._clock_before = 0
        self.version = 0
        """Counts the times that the agents' settings have changed."""
        self.announced = False
        """Whether the engine has been told that the next change is due."""
        self.spent_ms = 0.0
        """The real time that the run has taken."""

    def enter(self, stage: Stage) -> None:
        self.stage = stage
        self.announced = False

    def close_attempt(self, last: TracePoint | None) -> None:
        """Add the attempt's steps and clock to the totals, since the agents are about to count from zero again."""
        if last is not None:
            self.steps_before += last.steps
            self._clock_before += last.clock

    def spec_from(self, steps: int) -> RunSpec:
        """Return the stage's spec for agents that have made `steps` in this attempt. Each call raises `version`."""
        spec = self.stage.spec
        limit = spec.settings.max_steps - self.steps_before
        timeout = spec.timeout
        if spec.live:  # each stage then has the limits to itself
            limit = spec.settings.max_steps + steps
            timeout += self.spent_ms / 1000
        if self.due_step is not None:
            limit = min(limit, self.due_step)
        network = _as_seen_from(spec.settings.network, self._clock_before)
        settings = msgspec.structs.replace(spec.settings, network=network, max_steps=max(limit, 0), first_step=steps)
        self.version += 1
        return replace(spec, settings=settings, timeout=timeout)

    @property
    def has_next_change(self) -> bool:
        return self.stage.spec.next_change is not None

    def _next_change_in(self, unit: str) -> float | None:
        change = self.stage.spec.next_change
        if change is None or change[1] != unit:
            return None
        return change[0]

    @property
    def due_step(self) -> int | None:
        """The step of this attempt at which the next change is due, if that is scheduled by steps."""
        at = self._next_change_in("steps")
        return None if at is None else math.ceil(at) - self.steps_before

    @property
    def due_ms(self) -> float:
        """When the next change is due, if that is scheduled by time and has yet to be announced."""
        at = self._next_change_in("ms")
        return math.inf if at is None or self.announced else at

    def for_the_user(self, event: CoordinatorEvent) -> CoordinatorEvent:
        """Return the same event, with its steps counted from the start of the run."""
        if isinstance(event, TracePoint) and self._clock_before:
            steps = event.steps + self.steps_before
            return msgspec.structs.replace(event, steps=steps, clock=event.clock + self._clock_before)
        if isinstance(event, Bounded | RunEvent):
            return msgspec.structs.replace(event, steps=event.steps + self.steps_before)
        return event


def _as_seen_from(network: Network, clock: int) -> Network:
    """Return the network with its events shifted, for step clocks that start again from zero at `clock`."""
    if not clock:
        return network
    events = []
    for event in network.events:
        if event.unit == "steps":
            event = replace(event, at=event.at - clock, until=event.until - clock)
        has_happened = event.until <= 0 or (event.kind == "crash" and event.at <= 0)
        if not has_happened:
            events.append(event)
    return replace(network, events=tuple(events))
