"""The state machine of a run: it takes the agents' reports and the time, and says what the agents are to do.

It does no I/O, and the broker and the simulator both drive it. `states.py` has its states and transitions. Its public
methods name an agent by its seat, and the private ones by its position. Times are in ms.
"""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import msgspec

from saddlenet.broker.protocol.messages import (
    Answered,
    Assignment,
    Bye,
    CheckpointWarning,
    Crashed,
    Failed,
    Finding,
    Instructions,
    Overflowed,
    ProblemUpdate,
    Progress,
    Report,
    Resumption,
    Sample,
    StateLost,
)
from saddlenet.broker.protocol.questions import Answer, Conclusion, Question, Resample, Resampled
from saddlenet.broker.server import Roster
from saddlenet.broker.state_machine import StateMachine
from saddlenet.broker.status import Status
from saddlenet.coordinator.attempt import Attempt, Next
from saddlenet.coordinator.ending import Ending
from saddlenet.coordinator.events import (
    Adjusted,
    Began,
    Bounded,
    ChangeDue,
    CoordinatorEvent,
    Outcome,
    Recorded,
    RestartWanted,
    Resumed,
    RunEvent,
    StageEnded,
)
from saddlenet.coordinator.inquiry import Inquiry
from saddlenet.coordinator.liveness import Liveness
from saddlenet.coordinator.membership import Membership
from saddlenet.coordinator.reporter import Reporter
from saddlenet.coordinator.resuming import run_to_resume
from saddlenet.coordinator.schedule import StageSchedule
from saddlenet.coordinator.states import ENDING, TRANSITIONS, WORKING, RunState, RunTrigger
from saddlenet.planning.spec import RunSpec
from saddlenet.planning.stage import Stage
from saddlenet.verification.verifier import Dialogue, Found, Measurement, SurveyResult, Verdict, Verifier

VerifierFactory = Callable[[RunSpec], Verifier]


class Coordinator:
    """Decides the course of a run, as the broker's `Supervisor`. It tells whoever follows the run through `emit`."""

    def __init__(self, spec: RunSpec, emit: Callable[[CoordinatorEvent], None], verifier_for: VerifierFactory) -> None:
        self._machine = StateMachine(TRANSITIONS, RunState.ASSEMBLING)
        self._verifier_for = verifier_for
        self._schedule = StageSchedule(spec)
        self._members = Membership(self._schedule.stage)
        self._reporter = Reporter(emit, self._schedule, self._members)
        self._emit = self._reporter.emit
        first = self._schedule.spec_from(0)
        self._attempt = Attempt(first, verifier_for(first))
        self.session = secrets.randbits(62)
        self.revision = 0
        """This number changes whenever the result of `instructions` would."""
        self.inquiry = 0
        """The number of the present round of questions. An answer to any other is ignored."""
        self._asking: Inquiry[Any] | None = None
        self._ending: Ending | None = None
        self._stage_was_reported = False
        """Whether the present stage has had its outcome, even if the agents still work."""
        self._is_last_stage = False
        """Whether the run is to end with the present solve, even if it is live or has changes to come."""

    # What the engines read.

    @property
    def state(self) -> RunState:
        return self._machine.state

    @property
    def finished(self) -> bool:
        return self.state is RunState.ENDED

    @property
    def status(self) -> Status | None:
        """How the present solve has ended, if it has."""
        return None if self._ending is None else self._ending.status

    @property
    def spec(self) -> RunSpec:
        return self._attempt.spec

    @property
    def attempt(self) -> int:
        return self._attempt.number

    @property
    def liveness(self) -> Liveness:
        return self._attempt.liveness

    @property
    def roster(self) -> Roster:
        return self._members.roster

    @property
    def down(self) -> list[int]:
        """The seats of the agents that are down."""
        return [self._members.seats[agent] for agent in self.liveness.down]

    @property
    def due_ms(self) -> float:
        """The time of the next change, or infinity unless one is scheduled by time and has yet to be announced."""
        return self._schedule.due_ms

    @property
    def is_asking(self) -> bool:
        """Whether a check, a survey or a poll awaits its answers."""
        return self._asking is not None

    def question_for(self, seat: int) -> Question | None:
        questions: Sequence[Question] = ()
        if self._ending is not None and self.state in ENDING:
            questions = self._ending.questions
        elif self._asking is not None:
            questions = self._asking.questions
        return questions[self._members.positions[seat]] if questions else None

    def assignment(self, seat: int) -> Assignment:
        """Return the part of the instructions that is for this agent alone."""
        agent = self._members.positions[seat]
        epoch, clock = self.liveness.lives[agent]
        adapter = self._attempt.adapter
        adjustment = adapter.adjustment(agent) if adapter else []
        return self._members.with_changes(seat, Assignment(epoch, clock, adjustment, self.question_for(seat)))

    def instructions(self, agents: Sequence[int]) -> Instructions:
        """Return the present instructions for a process that hosts the agents with these seats."""
        attempt = self._attempt
        return Instructions(
            settings=attempt.spec.settings,
            attempt=attempt.number,
            inquiry=self.inquiry,
            paused=self._pauses_the_agents,
            assignments={seat: self.assignment(seat) for seat in agents},
            backoff=attempt.backoffs,
            warm=attempt.is_warm,
            stage=self._schedule.version,
            session=self.session,
            totals=list(attempt.verifier.totals),
        )

    @property
    def _pauses_the_agents(self) -> bool:
        if self.state is not RunState.CHECKING:
            return self._ending is not None
        # On a busy machine the answers would queue behind ever more samples. But agents whose steps follow the time go
        # on, since messages would arrive in the pause and so seem fresher.
        return self._attempt.verifier.takes_samples and not self.spec.timing.follows_the_time

    def farewell(self) -> Bye:
        assert self._ending is not None
        sentences = filter(None, [self._ending.message, self._ending.doubt])
        return Bye(self._ending.status, ". ".join(sentences))

    def outcome(self) -> Outcome:
        assert self._ending is not None
        links = self._reporter.measured_links()
        return msgspec.structs.replace(self._attempt.outcome(self._ending), links=links)

    # What the engines tell it.

    def start(self, resumptions: Sequence[Resumption | None] = ()) -> float:
        """Start the run, once all agents are here.

        It takes up the run that they are in, if any, and returns the time in it.
        """
        if not self._machine.allows(RunTrigger.START):
            return 0.0
        self._machine.fire(RunTrigger.START)
        seats = self._members.seats
        resumed = run_to_resume(resumptions, seats, self.spec.changing)
        if resumed is None:
            return 0.0
        self.session = resumed.latest.session
        self._attempt.resume(resumed)
        self._emit(Resumed(self.session))
        if resumed.agents_kept_running:
            self._reporter.note_on_run(
                self._attempt, "resume", "the broker was restarted, and the agents have registered again", resumed.now
            )
        else:
            self._reporter.note_on_run(self._attempt, "resume", "the run goes on from its checkpoints", resumed.now)
        if self.spec.changing or resumed.sessions_differ:
            self._members.renew(dict.fromkeys(seats, ProblemUpdate(b"")))
            self._attempt_anew(seats, resumed.now, "a new broker knows only the problem that was deployed")
        return resumed.now

    def hear(self, report: Report, now: float) -> None:
        """Act on an agent's report. Raises ValueError or LookupError if no agent of this run can have made it."""
        if report.attempt != self.attempt or self.state is RunState.ENDED:
            return
        agent = self._members.positions[report.seat]
        finding = report.finding
        if isinstance(finding, Progress):
            for sample in finding.samples:
                self._attempt.verifier.check_shape(agent, sample)
        if self.state is RunState.ASSEMBLING:
            return
        self._attempt.now = now
        self._members.heard_in_this_attempt(report.seat)
        if isinstance(finding, Progress):
            self._hear_progress(agent, finding, now)
        elif isinstance(finding, CheckpointWarning):
            self._reporter.warn_of_checkpoint(self._attempt, report.seat, finding.message, now)
        elif self.state is not RunState.RESTING:
            self._hear_other(agent, finding, now)
        self._do_what_is_due(now)

    def weigh(self, samples: Sequence[Sample], now: float) -> None:
        """Measure one sample from each agent, and decide what follows. An engine that has them all may call this."""
        self._attempt.now = now
        self._attempt.unweighed.append(samples)
        self._weigh_waiting_samples(now)

    def lose(self, agent: int, reason: str, now: float) -> None:
        """Act on the death of the process of the agent with this seat."""
        self._members.lost(agent)
        if self.spec.changing and self._ending is not None and not (self.finished or self._is_last_stage):
            self._solve_again(None, now)
        self._lose(self._members.positions[agent], reason, now)
        self._do_what_is_due(now)

    def readmit(self, agent: int, now: float) -> bool:
        """Admit a new process for the agent with this seat, if it may take part yet. Returns whether it may."""
        position = self._members.positions[agent]
        if position not in self.liveness.down:
            return True
        if self.state is RunState.RESTING and now >= self.liveness.down[position]:
            self._solve_again(None, now)
        if self.state not in WORKING or not self.liveness.readmit(position, now):
            return False
        is_new = self.liveness.lives[position][0] == 0
        self._reporter.note_on_agent(
            self._attempt, "join" if is_new else "restart", position, "joined" if is_new else "rejoined", now
        )
        self._attempt.forget_agent(position)
        self._members.to_crash.discard(agent)
        self._weigh_waiting_samples(now)
        return True

    def locate(self, agent: int, endpoint: str | None) -> None:
        """Note where neighbours dial the agent with this seat, for use in error messages."""
        if endpoint is not None:
            self.liveness.endpoints[self._members.positions[agent]] = endpoint

    def refuse(self, agent: int, message: str) -> None:
        """Tell the user that the agent with this seat was refused, and why."""
        self._reporter.note_refusal(agent, message)

    def enter(self, stage: Stage, now: float) -> None:
        """Make a change of the problem or the network by entering its stage, unless the run is ending."""
        if not (self.finished or self._is_last_stage):
            self._reporter.note_on_run(self._attempt, "change", stage.description, now)
            self._solve_again(stage, now)

    def tick(self, now: float, wall_ms: float | None = None) -> None:
        """Act on timeouts and on whatever else is due. `wall_ms` is the time really spent, where `now` is simulated."""
        self._attempt.now = now
        self._schedule.spent_ms = now if wall_ms is None else wall_ms
        out_of_time = self._schedule.spent_ms > 1000 * self.spec.timeout
        if self.state in WORKING and out_of_time:
            self._end(self._attempt.ending_at_the_timeout(), now)
        elif self.state in WORKING:
            self._fail_if_hopeless(now)
        elif self.state is RunState.RESTING and out_of_time and not self.spec.live:
            self._machine.fire(RunTrigger.END)
        elif self.state in ENDING:
            self._stop_waiting_if_overdue(now)
        self._reporter.tick(self._attempt, self.down, now)
        self._do_what_is_due(now)

    def stop_waiting(self, now: float) -> None:
        """Go on without the answers that are still awaited. An engine calls this if it knows that none will come."""
        if self.state is RunState.RESAMPLING:
            self._conclude_from_the_last_samples(now)
        elif self.state in ENDING:
            self._close_stage()
        self._do_what_is_due(now)

    def stop(self, now: float) -> None:
        """End the run because the user has interrupted it. A live network that is at rest keeps its verdict."""
        if self.finished or self._is_last_stage:
            return
        self._is_last_stage = True
        if self.state is RunState.RESTING and self.spec.live:
            self._machine.fire(RunTrigger.END)
            return
        if self._ending is not None and self._stage_was_reported:  # a change was to come, so the run is unfinished
            self._machine.fire(RunTrigger.SOLVE_AGAIN)
        self._end(Verdict(Status.INTERRUPTED, "interrupted"), now)

    def suspend(self, now: float) -> None:
        """End here without a word to the agents, who go on for the next broker."""
        self.stop(now)
        if not self.finished:
            self._machine.fire(RunTrigger.END)

    def fail(self, message: str, now: float) -> None:
        """End the run because the engine cannot go on. A solve that has no outcome yet fails with this message."""
        self._is_last_stage = True
        if self.state is RunState.RESTING:
            self._machine.fire(RunTrigger.END)
        self._fail(message, now)

    def announce_change_if_due(self, now: float) -> None:
        schedule = self._schedule
        if schedule.has_next_change and not (schedule.announced or self.finished) and self._change_is_due(now):
            schedule.announced = True
            self._emit(ChangeDue(schedule.stage.number))

    # Reports.

    def _hear_progress(self, agent: int, progress: Progress, now: float) -> None:
        for link in progress.links:
            if link.reached:
                self.liveness.reached(agent)
            self._reporter.hear_of_link(agent, link, now)
        attempt = self._attempt
        attempt.hear(agent, progress, now)
        if self.state is RunState.RESTING:
            return
        if progress.record:
            self._emit(Recorded(agent, progress.record))
        number = attempt.number
        for sample in progress.samples:
            if attempt.number != number:  # it has backed off, and the rest are from before
                return
            if self.state not in WORKING:
                attempt.gathering.latest[agent] = sample
                continue
            samples = attempt.gathering.add(agent, sample, () if self.spec.waits else self.liveness.down)
            if samples:
                self.weigh(samples, now)
        self._excuse_if_halted(agent, now)

    def _hear_other(self, agent: int, finding: Finding, now: float) -> None:
        match finding:
            case Answered(inquiry, answer) if inquiry == self.inquiry:
                self._hear_answer(agent, answer, now)
            case Failed(error, unbounded):
                self.liveness.halted.add(agent)
                doubt = "The problem may be unbounded" if unbounded else ""
                self._fail(f"agent '{self.spec.names[agent]}' failed: {error}", now, doubt)
            case Overflowed():
                self.liveness.halted.add(agent)
                self._diverge("its numbers overflowed", now)
            case Crashed(downtime_ms):
                self.liveness.expect_crash(agent, downtime_ms)
                self._lose(agent, "crashed as scheduled", now)
            case StateLost(restarted) if self.state in WORKING:
                why = f"'{self.spec.names[restarted]}' was restarted with no checkpoint to go on from"
                self._attempt_anew(self._members.seats, now, why)
        self._excuse_if_halted(agent, now)

    def _hear_answer(self, agent: int, answer: Answer, now: float) -> None:
        if self.state is RunState.RESAMPLING:
            if isinstance(answer, Resampled):
                self._cross_off(agent, now)
        elif self._ending is not None:
            if isinstance(answer, Conclusion):
                self._ending.conclusions[agent] = answer
                self._cross_off(agent, now)
        elif self._asking is not None and self._asking.take_answer(agent, answer):
            self._ask(self._asking)
            self._weigh_waiting_samples(now)

    def _lose(self, agent: int, reason: str, now: float) -> None:
        attempt = self._attempt
        if self.state not in (*WORKING, *ENDING) or agent in self.liveness.down:
            return
        may_return = self.liveness.lose(agent, now)
        self._reporter.note_on_agent(self._attempt, "death", agent, reason, now)
        has_answered = self._ending is not None and agent in self._ending.conclusions
        undoes_the_check = self._machine.allows(RunTrigger.REFUTE) and not has_answered
        if not self.spec.waits:
            attempt.gathering.drop(agent)
            attempt.unweighed.clear()
        elif undoes_the_check and attempt.samples_outlive_faults and attempt.latest is not None:
            attempt.unweighed.appendleft(attempt.latest.samples)
        if undoes_the_check:
            self._refute()
        if self._ending is not None:
            self._cross_off(agent, now)
            return
        self._stop_asking()
        if may_return:
            self._emit(RestartWanted(self._members.seats[agent]))
        else:
            name = self.spec.names[agent]
            self._fail(f"agent '{name}' {reason}, and has been restarted too often already", now)

    def _fail_if_hopeless(self, now: float) -> None:
        why = self.liveness.hopeless(now)
        if why:
            self._fail(why, now)

    # Measuring and checking.

    def _do_what_is_due(self, now: float) -> None:
        verifier = self._attempt.verifier
        if self.state is RunState.SOLVING and verifier.poll_is_due(now) and not (self._asking or self.liveness.down):
            self._inquire(verifier.poll(self._attempt), self._take_poll)
        self.announce_change_if_due(now)

    def _take_poll(self, found: Measurement | Verdict | None) -> None:
        if isinstance(found, Measurement):
            self._consider(found, self._attempt.now)
        elif found is not None and found.status is not None:
            self._end(found, self._attempt.now)

    def _weigh_waiting_samples(self, now: float) -> None:
        if self.spec.waits and self.liveness.down:  # a check would need its answers
            return
        while self._attempt.unweighed and self.state is RunState.SOLVING:
            self._consider(self._attempt.verifier.measure(self._attempt.unweighed.popleft()), now)

    def _consider(self, measurement: Measurement, now: float) -> None:
        attempt = self._attempt
        if not attempt.is_sound(measurement):
            self._diverge(attempt.verifier.growth_means, now)
            return
        measurement = attempt.adopt(measurement, now)
        self._emit(measurement.point)
        if attempt.worth_checking(measurement, now):
            self._machine.fire(RunTrigger.CHECK)
            self._inquire(attempt.verifier.check(measurement), partial(self._take_verdict, measurement))
        else:
            self._go_on(measurement, now)

    def _take_verdict(self, measurement: Measurement, verdict: Verdict) -> None:
        self._attempt.verdict = verdict
        if verdict.status is None:
            self._refute()
            self._go_on(measurement, self._attempt.now)
        else:
            self._end(verdict, self._attempt.now)

    def _refute(self) -> None:
        self._machine.fire(RunTrigger.REFUTE)
        self.revision += 1
        if self._ending is not None:
            self._ending = None
            self._attempt.gathering.drop_all()

    def _go_on(self, measurement: Measurement, now: float) -> None:
        attempt = self._attempt
        match attempt.what_follows(measurement, now, may_survey=self._asking is None):
            case Next.LIMIT_OF_STEPS:
                self._end(attempt.ending_at_the_limit(measurement.point.steps, now), now)
            case Next.OSCILLATION:
                self._diverge("the iterates oscillate without progress", now)
            case Next.ADJUST:
                self._announce_adjustments()
            case Next.SURVEY:
                self._inquire(attempt.verifier.survey(measurement), partial(self._take_survey, measurement))

    def _take_survey(self, measurement: Measurement, survey: SurveyResult | None) -> None:
        if survey is None:
            return
        self._emit(Bounded(measurement.point.steps, measurement.point.seconds, survey.lower_bound))
        adapter = self._attempt.adapter
        if adapter is not None and adapter.take_feedback(survey.feedback):
            self._announce_adjustments()

    def _announce_adjustments(self) -> None:
        self.revision += 1
        self._emit(Adjusted())

    def _inquire(self, dialogue: Dialogue[Found], take: Callable[[Found], None]) -> None:
        inquiry = Inquiry(dialogue, take)
        if inquiry.questions:
            self._ask(inquiry)
        else:
            inquiry.finish()

    def _ask(self, inquiry: Inquiry[Any]) -> None:
        """Put the inquiry's next round of questions, or act on its finding if it has no more."""
        self._next_round()
        self._asking = inquiry if inquiry.questions else None
        if not inquiry.questions:
            inquiry.finish()

    def _stop_asking(self) -> None:
        if self._asking is not None:
            self._asking = None
            self._next_round()

    def _next_round(self) -> None:
        self.inquiry += 1
        self.revision += 1

    def _diverge(self, how: str, now: float) -> None:
        if self.state not in WORKING or not self._attempt.may_back_off:
            self._end(self._attempt.divergence(how), now)
            return
        message = f"{how}; starting again with shorter steps"
        self._emit(RunEvent("backoff", None, message, max(self.liveness.steps), now / 1000))
        self._attempt.back_off(now)
        self._begin_solving()

    # Ending a solve.

    def _fail(self, message: str, now: float, doubt: str = "") -> None:
        self._end(Verdict(Status.FAILED, message, doubt=doubt), now)

    def _end(self, verdict: Verdict, now: float) -> None:
        """Give the solve this outcome, unless it has one. Only `converged` can be replaced, until it is confirmed."""
        if not self._machine.allows(RunTrigger.GIVE_UP):
            return
        attempt = self._attempt
        status = verdict.status
        assert status is not None
        self._ending = ending = Ending(status, verdict.shown, verdict.doubt, now)
        self._asking = None
        attempt.unweighed.clear()
        present = set(range(len(self.spec.names))) - self.liveness.absent(now)
        wants_a_state = status.is_cut_short or (status is Status.FAILED and attempt.latest is None)
        if wants_a_state and present and attempt.verifier.takes_samples and self._machine.allows(RunTrigger.CUT_SHORT):
            self._machine.fire(RunTrigger.CUT_SHORT)
            ending.questions = [Resample()] * len(self.spec.names)
            ending.awaited = present
            self._next_round()
            return
        self._machine.fire(RunTrigger.CONVERGE if status is Status.CONVERGED else RunTrigger.GIVE_UP)
        self._ask_for_conclusions(ending, now)

    def _conclude_from_the_last_samples(self, now: float) -> None:
        assert self._ending is not None
        self._machine.fire(RunTrigger.RESAMPLED)
        newer = self._attempt.newer_measurement()
        if newer is not None:
            self._emit(self._attempt.adopt(newer, now).point)
        self._ask_for_conclusions(self._ending, now)

    def _ask_for_conclusions(self, ending: Ending, now: float) -> None:
        attempt = self._attempt
        if ending.status is Status.TIMEOUT:
            ending.message += attempt.shortfall(now)
        ending.questions = [] if attempt.latest is None else attempt.verifier.last_questions(attempt.latest)
        ending.awaited = set(range(len(ending.questions)))
        if ending.status is not Status.CONVERGED:
            ending.awaited -= self.liveness.absent(now)
        self._next_round()
        if not ending.awaited:
            self._close_stage()

    def _excuse_if_halted(self, agent: int, now: float) -> None:
        if self.state in ENDING and agent in self.liveness.halted:
            self._cross_off(agent, now)

    def _cross_off(self, agent: int, now: float) -> None:
        assert self._ending is not None
        self._ending.awaited.discard(agent)
        if self._ending.awaited:
            return
        if self.state is RunState.RESAMPLING:
            self._conclude_from_the_last_samples(now)
        else:
            self._close_stage()

    def _stop_waiting_if_overdue(self, now: float) -> None:
        assert self._ending is not None
        if not self._ending.is_overdue(self.liveness.absent(now), now):
            return
        if self.state is RunState.CONFIRMING:  # someone has not confirmed, so its state may be out of date
            self._refute()
        else:
            self.stop_waiting(now)

    def _close_stage(self) -> None:
        """The solve is over. End the run, or rest until the next change."""
        assert self._ending is not None
        status = self._ending.status
        due_step = self._schedule.due_step
        point = self._attempt.point
        at_the_change = due_step is not None and point is not None and point.steps >= due_step
        has_an_answer = status in (Status.CONVERGED, Status.INACCURATE)
        awaits_change = self._schedule.has_next_change and (
            has_an_answer or (status is Status.MAX_STEPS and at_the_change)
        )
        if self._is_last_stage or not (self.spec.live or awaits_change):
            self._machine.fire(RunTrigger.END)
            return
        self._machine.fire(RunTrigger.REST)
        if self._stage_was_reported:
            return
        self._stage_was_reported = True
        self._emit(StageEnded(self._attempt.outcome(self._ending)))
        self.revision += 1
        if due_step is not None and status is Status.CONVERGED and not at_the_change:
            # Steps count only while the agents work, so they work on until the change, with no more checks.
            spec = self._schedule.spec_from(max(self.liveness.steps))
            settings = msgspec.structs.replace(spec.settings, exact=True)
            self._attempt.reopen(replace(spec, tolerance=0.0, settings=settings))
            self._begin_solving()

    # Changes.

    def _change_is_due(self, now: float) -> bool:
        step = self._schedule.due_step
        if step is None:
            return now >= self._schedule.due_ms
        if self.state is RunState.RESTING or (self.spec.waits and self.liveness.severed):  # the step would never come
            return True
        has_passed = step <= self.spec.settings.first_step and self._schedule.stage.number > 0
        return has_passed and not self._members.to_crash

    def _solve_again(self, stage: Stage | None, now: float) -> None:
        """Solve again after the change to `stage`.

        If `stage` is None, the cause is that an agent has died or come back since the solve ended.
        """
        earlier_seats = self._members.seats
        broke_down = self.status in (Status.FAILED, Status.DIVERGED)
        if stage is not None:
            self._schedule.enter(stage)
            self._members.enter(stage)
            self._reporter.follow_the_graph(now)
        self._stage_was_reported = False
        point = self._attempt.point
        steps = self._schedule.steps_before + (point.steps if point else 0)
        self._emit(Began(self._schedule.stage.number, steps, now / 1000))
        if broke_down:
            self._attempt_anew(earlier_seats, now, "the last attempt broke down")
        elif stage is None or stage.renewals is None:
            self._attempt.reopen(self._schedule.spec_from(max(self.liveness.steps)))
            self._begin_solving()
        elif stage.spec.carries_on:
            self._attempt_anew(earlier_seats, now, None)
        else:
            self._attempt_anew(earlier_seats, now, "it cannot carry on from its state")

    def _attempt_anew(self, earlier_seats: Sequence[int], now: float, why: str | None) -> None:
        """Begin a new attempt from the agents' states, or from the beginning if `why` gives a reason for that."""
        earlier = self._attempt
        if why is not None:
            self._reporter.note_on_run(
                self._attempt, "started_again", f"{self.spec.algorithm} starts again from the beginning, as {why}", now
            )
        self._schedule.close_attempt(earlier.point)
        spec = self._schedule.spec_from(0)
        same_problem = spec.outline is earlier.spec.outline and spec.tolerance == earlier.spec.tolerance
        self._attempt = Attempt(spec, earlier.verifier.renewed() if same_problem else self._verifier_for(spec))
        positions = {seat: position for position, seat in enumerate(earlier_seats)}
        self._attempt.follow(earlier, [positions.get(seat) for seat in self._members.seats], why is None, now)
        self._begin_solving()

    def _begin_solving(self) -> None:
        self._machine.fire(RunTrigger.SOLVE_AGAIN)
        self._ending = None
        self._asking = None
        self._next_round()
