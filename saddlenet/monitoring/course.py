"""A run from its start to its end, through any changes: a `Monitor` for each problem, and rests in between.

No I/O: the broker and the simulator both drive it. Agents are seats here and positions in the monitor. Agents count
their steps from zero in each attempt, and what is emitted counts them from the start of the run. Times are in ms.
"""

import math
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace

import msgspec

from saddlenet.agents.runtime.sounding import outage_after
from saddlenet.broker.messages import (
    Assignment,
    Bye,
    Forgotten,
    Instructions,
    Noticed,
    Progress,
    Renewal,
    Report,
    Resumption,
)
from saddlenet.broker.network import Network
from saddlenet.broker.server import Roster
from saddlenet.monitoring.links import LinkLog
from saddlenet.monitoring.monitor import Monitor
from saddlenet.monitoring.news import (
    Began,
    Bounded,
    ChangeDue,
    News,
    Outcome,
    Pulse,
    RestartWanted,
    Rested,
    Resumed,
    RunEvent,
    TracePoint,
)
from saddlenet.planning.spec import RunSpec
from saddlenet.planning.stage import Stage

CRASH_MS = 1000.0
"""How long an agent stays down after a crash that a change asks for."""
_PULSE_MS = 500.0
_BROKEN = ("failed", "diverged")
_altered = msgspec.structs.replace


class Course:
    """The broker's `Supervisor`."""

    def __init__(self, spec: RunSpec, emit: Callable[[News], None], monitor_class: type[Monitor] = Monitor) -> None:
        self._emit = emit
        self._links = LinkLog()
        self._names: dict[int, str] = {}
        self._stage = Stage(0, "", spec, list(range(len(spec.names))))
        self._seat(0.0)
        self._steps_before = 0
        self._clock_before = 0
        self._spent_ms = 0.0
        self._versions = 0
        self.monitor = monitor_class(self._fitted(0), self._pass_on)
        self._warm_attempt: int | None = None
        self._renewals: dict[int, Renewal] = {}
        self._unrenewed: set[int] = set()
        self._doomed: set[int] = set()
        self._rest: Outcome | None = None
        """How this stage ended, once it has."""
        self._noticed: set[tuple[int, str]] = set()
        self.session = secrets.randbits(62)
        self._due = False
        self._stopping = False
        self._next_pulse = 0.0
        self.finished = False

    def _seat(self, now: float) -> None:
        seats, spec = self._stage.seats, self._stage.spec
        names = dict(zip(seats, spec.names, strict=True))
        neighbours = {seats[agent]: [seats[j] for j in others] for agent, others in spec.graph.neighbours.items()}
        self.roster = Roster(seats, names, neighbours, changed=self._stage.number > 0)
        self._positions = {seat: position for position, seat in enumerate(seats)}
        self._names |= names
        self._links.follow([(seats[i], seats[j]) for i, j in spec.graph.links()], now)
        self._outage_after = outage_after(spec.settings.network)

    def _fitted(self, steps: int) -> RunSpec:
        """The stage's spec for agents that have made `steps` in this attempt. A live stage has limits of its own."""
        spec = self._stage.spec
        limit = spec.settings.max_steps + (steps if spec.live else -self._steps_before)
        if (due := self._due_step) is not None:
            limit = min(limit, due)
        network = _later(spec.settings.network, self._clock_before)
        settings = _altered(spec.settings, network=network, max_steps=max(limit, 0), first_step=steps)
        self._versions += 1
        return replace(spec, settings=settings, timeout=spec.timeout + spec.live * self._spent_ms / 1000)

    @property
    def _due_step(self) -> int | None:
        at, unit = self._stage.spec.next_change or (0.0, "")
        return math.ceil(at) - self._steps_before if unit == "steps" else None

    @property
    def due_ms(self) -> float:
        at, unit = self._stage.spec.next_change or (0.0, "")
        return at if unit == "ms" and not self._due else math.inf

    @property
    def down(self) -> list[int]:
        return [self._stage.seats[agent] for agent in self.monitor.liveness.down]

    @property
    def revision(self) -> int:
        return self.monitor.revision

    @property
    def attempt(self) -> int:
        return self.monitor.attempt

    def _pass_on(self, news: News) -> None:
        match news:
            case TracePoint() if self._clock_before:
                news = _altered(news, steps=news.steps + self._steps_before, clock=news.clock + self._clock_before)
            case Bounded() | RunEvent():
                news = _altered(news, steps=news.steps + self._steps_before)
            case RestartWanted():
                news = RestartWanted(self._stage.seats[news.seat])
        self._emit(news)

    def _note(self, kind: str, message: str, now: float) -> None:
        self._pass_on(RunEvent(kind, None, message, self.monitor.point.steps if self.monitor.point else 0, now / 1000))

    def hear(self, report: Report, now: float) -> None:
        if report.attempt != self.monitor.attempt or self.finished:
            return
        self._unrenewed.discard(report.seat)
        if isinstance(report.finding, Progress):
            for link in report.finding.links:
                if link.reached:
                    self.monitor.liveness.reached(self._positions[report.seat])
                self._links.take(report.seat, self._stage.seats[link.peer], link, self._outage_after, now)
        match report.finding:
            case Forgotten(agent) if self.monitor.ending is None:
                name = self._stage.spec.names[agent]
                self._attempt_anew(self._stage.seats, now, f"'{name}' was restarted with no checkpoint to go on from")
            case Noticed(message) if (report.seat, message) not in self._noticed:
                self._noticed.add((report.seat, message))
                self._note("checkpoint", f"agent '{self.roster.names[report.seat]}': {message}", now)
            case finding:
                self.monitor.hear(self._positions[report.seat], finding, now)
        self.advance(now)

    def lose(self, agent: int, reason: str, now: float) -> None:
        self._doomed.discard(agent)
        self._unrenewed.add(agent)
        if self._stage.spec.changing and not self.finished and not self._stopping and self.monitor.ending is not None:
            self._take_up(None, now)
        self.monitor.lose(self._positions[agent], reason, now)
        self.advance(now)

    def readmit(self, agent: int, now: float) -> bool:
        monitor = self.monitor
        position = self._positions[agent]
        if position not in monitor.liveness.down:
            return True
        if monitor.finished and not self.finished and now >= monitor.liveness.down[position]:
            self._take_up(None, now)
        if not self.monitor.readmit(position, now):
            return False
        self._doomed.discard(agent)
        return True

    def resume(self, resumptions: Sequence[Resumption | None]) -> float:
        """At the start: take up the run that the agents are in, if any. Returns the time in it."""
        known = [resumption for resumption in resumptions if resumption is not None]
        running = [resumption for resumption in known if resumption.running]
        all_kept = len(known) == len(resumptions) and len({resumption.session for resumption in known}) == 1
        if not running and (not all_kept or self._stage.spec.changing):
            return 0.0
        latest = max(running or known, key=lambda resumption: resumption.attempt)
        known = [resumption for resumption in known if resumption.session == latest.session]
        now = max(resumption.now for resumption in known)
        # One that was restarted beside others that were not needs higher stamps than it ever had.
        restart = bool(running)
        lives = {seat: (e + (restart and not r.running), clock) for r in known for seat, (e, clock) in r.lives.items()}
        newcomer = max(epoch for epoch, _ in [(0, 0), *lives.values()]) + 1, 0
        self.session = latest.session
        self.monitor.resume(latest, [lives.get(seat, newcomer) for seat in self._stage.seats], now)
        self._warm_attempt = latest.attempt if latest.warm else None
        self._emit(Resumed(self.session))
        what = (
            "the broker was restarted, and the agents have registered again"
            if running
            else "the run goes on from its checkpoints"
        )
        self._note("resume", what, now)
        if self._stage.spec.changing or len({resumption.session for resumption in running}) > 1:
            self._renewals = dict.fromkeys(self._stage.seats, Renewal(b""))
            self._unrenewed = set(self._stage.seats)
            self._attempt_anew(self._stage.seats, now, "a new broker knows only the problem that was deployed")
        return now

    def locate(self, agent: int, endpoint: str | None) -> None:
        if endpoint is not None:
            self.monitor.liveness.endpoints[self._positions[agent]] = endpoint

    def refuse(self, agent: int, message: str) -> None:
        name = self.roster.names[agent]
        self._emit(RunEvent("refusal", name, f"agent '{name}' was refused: {message}", 0, 0.0))

    def enter(self, stage: Stage, now: float) -> None:
        """Make a change."""
        if self.finished or self._stopping:
            return
        self._note("change", stage.description, now)
        self._take_up(stage, now)

    def _take_up(self, stage: Stage | None, now: float) -> None:
        """Solve again: after a change, or with None because an agent died while the network rested."""
        monitor, seats = self.monitor, self._stage.seats
        broken = monitor.ending is not None and monitor.ending.status in _BROKEN
        if stage is not None:
            self._stage = stage
            self._due = False
            self._seat(now)
            self._doomed = {
                seat for seat in (*self._doomed, stage.crash) if seat is not None and seat in self._positions
            }
        if stage is not None and stage.renewals is not None:
            self._renewals = stage.renewals
            self._unrenewed = set(stage.seats)
        self._rest = None
        renewed = stage is not None and stage.renewals is not None
        steps = self._steps_before + (monitor.point.steps if monitor.point else 0)
        self._emit(Began(self._stage.number, steps, now / 1000))
        if broken:
            self._attempt_anew(seats, now, "the last attempt broke down")
        elif renewed:
            self._attempt_anew(seats, now, None if self._stage.spec.carries_on else "it cannot carry on from its state")
        else:
            monitor.reopen(self._fitted(max(monitor.liveness.steps)))

    def _attempt_anew(self, earlier_seats: Sequence[int], now: float, why: str | None) -> None:
        """From the agents' states; or from the beginning, if there is a reason why."""
        earlier, spec, warm = self.monitor, self._stage.spec, why is None
        if not warm:
            self._note("started_again", f"{spec.algorithm} starts again from the beginning, as {why}", now)
        if earlier.point is not None:
            self._steps_before += earlier.point.steps
            self._clock_before += earlier.point.clock
        positions = {seat: position for position, seat in enumerate(earlier_seats)}
        self.monitor = type(earlier)(self._fitted(0), self._pass_on)
        self.monitor.inherit(earlier, [positions.get(seat) for seat in self._stage.seats], warm, now)
        self._warm_attempt = self.monitor.attempt if warm else None

    def tick(self, now: float, wall_ms: float | None = None) -> None:
        """`wall_ms` is the time really spent, where `now` is simulated."""
        self._spent_ms = now if wall_ms is None else wall_ms
        monitor = self.monitor
        if not monitor.finished:
            monitor.tick(now, wall_ms)
        elif not self._stage.spec.live and self._spent_ms > 1000 * monitor.spec.timeout:
            self._stopping = True
        down = self.down
        for kind, message, when in self._links.events(self._names, down, now):
            self._note(kind, message, when)
        if now >= self._next_pulse:
            self._next_pulse = now + _PULSE_MS
            monitor.staleness = self._links.staleness()
            if self._stage.spec.live:
                self._emit(Pulse(now / 1000, self._links.states(), down, monitor.liveness.problem(now)))
        self.advance(now)

    def advance(self, now: float) -> None:
        """Act on the end of a stage, and on the time for the next."""
        if self.monitor.finished and not self.finished:
            self._close_stage()
        if self._stage.spec.next_change is not None and not (self._due or self.finished) and self._is_due(now):
            self._due = True
            self._emit(ChangeDue(self._stage.number))

    def _close_stage(self) -> None:
        monitor, spec = self.monitor, self._stage.spec
        assert monitor.ending is not None
        status = monitor.ending.status
        cut_short = status == "max_steps" and self._due_step is not None and self._at_step(self._due_step)
        goes_on = spec.live or (spec.next_change is not None and (cut_short or status in ("converged", "inaccurate")))
        if self._stopping or not goes_on:
            self.finished = True
        elif self._rest is None:
            self._rest = monitor.outcome()
            self._emit(Rested(self._rest))
            monitor.revision += 1
            if self._due_step is not None and status == "converged" and not self._at_step(self._due_step):
                # Steps count only while the agents work, so they work on until the change.
                fitted = self._fitted(max(monitor.liveness.steps))
                monitor.reopen(replace(fitted, tolerance=0.0, settings=_altered(fitted.settings, exact=True)))

    def _at_step(self, step: int) -> bool:
        return self.monitor.point is not None and self.monitor.point.steps >= step

    def _is_due(self, now: float) -> bool:
        monitor = self.monitor
        if (step := self._due_step) is None:
            return now >= self.due_ms
        if monitor.finished or (monitor.spec.waits and monitor.liveness.severed):  # then the step would never come
            return True
        return step <= monitor.spec.settings.first_step and self._stage.number > 0 and not self._doomed

    def stop(self, now: float) -> None:
        """A live network that is at rest keeps its verdict."""
        self._stopping = True
        if not (self.monitor.finished and self._stage.spec.live):
            self.monitor.finished = False
            self.monitor.ending = None if self._rest else self.monitor.ending
            self.monitor.end("interrupted", "interrupted", now)
        self.advance(now)

    def suspend(self, now: float) -> None:
        """End here without a word to the agents, who go on for the next broker."""
        self.stop(now)
        self.monitor.finished = self.finished = True

    def fail(self, message: str, now: float) -> None:
        self._stopping = True
        self.monitor.fail(message, now)
        self.advance(now)

    def assignment(self, seat: int) -> Assignment:
        assignment = self.monitor.assignment(self._positions[seat])
        if seat not in self._unrenewed and seat not in self._doomed:
            return assignment
        renewal = self._renewals.get(seat) if seat in self._unrenewed else None
        return _altered(assignment, renewal=renewal, crash_ms=CRASH_MS if seat in self._doomed else None)

    def instructions(self, agents: Sequence[int]) -> Instructions:
        monitor = self.monitor
        return Instructions(
            settings=monitor.spec.settings,
            attempt=monitor.attempt,
            inquiry=monitor.inquiry,
            paused=monitor.paused,
            assignments={seat: self.assignment(seat) for seat in agents},
            backoff=monitor.backoffs,
            warm=monitor.attempt == self._warm_attempt,
            stage=self._versions,
            session=self.session,
            totals=monitor.totals,
        )

    def farewell(self) -> Bye:
        return self.monitor.farewell()

    def outcome(self) -> Outcome:
        return _altered(self.monitor.outcome(), links=self._links.measured(self._names))


def _later(network: Network, clock: int) -> Network:
    """For step clocks that start again from zero at this one."""
    if not clock:
        return network
    events = [
        replace(event, at=event.at - clock, until=event.until - clock) if event.unit == "steps" else event
        for event in network.events
    ]
    return replace(network, events=tuple(e for e in events if e.until > 0 and (e.kind != "crash" or e.at > 0)))
