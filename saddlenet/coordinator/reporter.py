"""Tells whoever follows a run what happens in it, and what the agents have measured of their links. Times are in ms."""

from collections.abc import Callable, Sequence

from saddlenet.agents.runtime.link_meter import outage_after
from saddlenet.broker.protocol.messages import LinkReport
from saddlenet.coordinator.attempt import Attempt
from saddlenet.coordinator.events import CoordinatorEvent, MeasuredLink, Pulse, RunEvent
from saddlenet.coordinator.links import LinkLog
from saddlenet.coordinator.membership import Membership
from saddlenet.coordinator.schedule import StageSchedule

_PULSE_MS = 500.0  # the dashboard is drawn twice a second


class Reporter:
    """Passes events to the listener, with their steps counted from the start of the run."""

    def __init__(
        self, listener: Callable[[CoordinatorEvent], None], schedule: StageSchedule, members: Membership
    ) -> None:
        self._listener = listener
        self._schedule = schedule
        self._members = members
        self._links = LinkLog()
        self._warned: set[str] = set()
        self._next_pulse = 0.0
        self.follow_the_graph(0.0)

    def emit(self, event: CoordinatorEvent) -> None:
        self._listener(self._schedule.for_the_user(event))

    def note_on_run(self, attempt: Attempt, kind: str, message: str, now: float) -> None:
        steps = attempt.point.steps if attempt.point else 0
        self.emit(RunEvent(kind, None, message, steps, now / 1000))

    def note_on_agent(self, attempt: Attempt, kind: str, agent: int, what: str, now: float) -> None:
        """Emit an event about the agent at this position. `what` continues a sentence that starts with its name."""
        name = attempt.spec.names[agent]
        self.emit(RunEvent(kind, name, f"agent '{name}' {what}", max(attempt.steps), now / 1000))

    def note_refusal(self, seat: int, why: str) -> None:
        name = self._members.names[seat]
        self._listener(RunEvent("refusal", name, f"agent '{name}' was refused: {why}", 0, 0.0))

    def warn_of_checkpoint(self, attempt: Attempt, seat: int, complaint: str, now: float) -> None:
        """Emit an agent's complaint about its checkpoints.

        Agents repeat their complaints, and each is emitted only once.
        """
        message = f"agent '{self._members.names[seat]}': {complaint}"
        if message not in self._warned:
            self._warned.add(message)
            self.note_on_run(attempt, "checkpoint", message, now)

    def follow_the_graph(self, now: float) -> None:
        """Take the links and the outage threshold of the present stage. Call it when a stage has been entered."""
        seats = self._members.seats
        spec = self._schedule.stage.spec
        self._links.follow([(seats[i], seats[j]) for i, j in spec.graph.links()], now)
        self._outage_after = outage_after(spec.settings.network)

    def hear_of_link(self, agent: int, report: LinkReport, now: float) -> None:
        seats = self._members.seats
        self._links.take(seats[agent], seats[report.peer], report, self._outage_after, now)

    def tick(self, attempt: Attempt, down: Sequence[int], now: float) -> None:
        """Announce outages. Twice a second, also give the attempt the measured delay, and a live run its pulse."""
        for kind, message, when in self._links.events(self._members.names, down, now):
            self.note_on_run(attempt, kind, message, when)
        if now < self._next_pulse:
            return
        self._next_pulse = now + _PULSE_MS
        attempt.staleness = self._links.staleness()
        if attempt.spec.live:
            self.emit(Pulse(now / 1000, self._links.states(), list(down), attempt.liveness.problem(now)))

    def measured_links(self) -> list[MeasuredLink]:
        return self._links.measured(self._members.names)
