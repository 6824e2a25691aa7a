"""Decides when a problem is solved, or will not be. No I/O: the `Course` of a run drives it. Times are in ms."""

import math
from collections import deque
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from saddlenet.agents.algorithms import registry
from saddlenet.agents.algorithms.adaptation import Adapter, Adaptive
from saddlenet.broker.messages import (
    Answered,
    Assignment,
    Bye,
    Crashed,
    Failed,
    Finding,
    Overflowed,
    Progress,
    Resumption,
    Sample,
)
from saddlenet.broker.questions import Answer, Conclusion, Question, Resample, Resampled
from saddlenet.broker.traffic import Counts, added
from saddlenet.monitoring.check import Dialogue
from saddlenet.monitoring.ending import Ending
from saddlenet.monitoring.examiners import examiners
from saddlenet.monitoring.gathering import Gathering
from saddlenet.monitoring.inquiry import Inquiry
from saddlenet.monitoring.judge import Verdict
from saddlenet.monitoring.liveness import Liveness
from saddlenet.monitoring.news import (
    Adjusted,
    Bounded,
    News,
    Outcome,
    Recorded,
    RestartWanted,
    RunEvent,
    TracePoint,
)
from saddlenet.monitoring.trend import Trend
from saddlenet.planning.spec import RunSpec

_DIVERGED = 1e10
_BACK_OFF_AT = 1e6
_MAX_BACKOFFS = 6
_FIRST_SURVEY = 5
_SURVEY_GROWTH = 1.6


class Monitor:
    """Hears the agents' reports, and gives the instructions that the broker passes on."""

    takes_samples = True

    def __init__(self, spec: RunSpec, emit: Callable[[News], None]) -> None:
        self._spec = spec
        self._emit = emit
        self._meter, self._judge = examiners(spec)
        self._adapter = _adapter_for(spec)
        self._gathering = Gathering(len(spec.names), spec.waits)
        self.liveness = Liveness(spec)
        self.revision = 0
        self.attempt = 0
        self.backoffs = 0
        self.inquiry = 0
        self.finished = False
        self.ending: Ending | None = None
        self._point: TracePoint | None = None
        self._samples: Sequence[Sample] = ()
        """Those that `_point` was measured from."""
        self._sampled_lives: Sequence[tuple[int, int]] = ()
        self._trend = Trend()
        self._carried_traffic = Counts()
        self._verdict: Verdict | None = None
        """On `_point`, if that has been checked."""
        self._asking: Inquiry | None = None
        self._held: deque[Sequence[Sample]] = deque(maxlen=None if spec.waits else 1)
        """Sets that came during a check. They wait for it, so that it does not matter how long it takes."""
        self._next_survey = _FIRST_SURVEY
        self._now = 0.0
        self.totals: list[float] = []
        """In a federation: the sums that the agents tune their defaults from."""
        self.staleness = 0.0
        """The measured delay of a typical link, in steps."""

    @property
    def spec(self) -> RunSpec:
        return self._spec

    @property
    def point(self) -> TracePoint | None:
        return self._point

    def inherit(self, earlier: "Monitor", positions: Sequence[int | None], warm: bool, now: float) -> None:
        """Be the next attempt of a run. `positions` are where each agent stood in the earlier one."""
        self.attempt = earlier.attempt + 1
        self.totals = earlier.totals
        self.inquiry = earlier.inquiry + 1
        self.revision = earlier.revision + 1
        self._carried_traffic = earlier._point.traffic if earlier._point else earlier._carried_traffic
        self.liveness.inherit(earlier.liveness, positions, now)
        if warm:
            self.backoffs = earlier.backoffs
        if warm and self._adapter is not None and type(earlier._adapter) is type(self._adapter):
            self._adapter.inherit(earlier._adapter)

    def resume(self, resumption: Resumption, lives: Sequence[tuple[int, int]], now: float) -> None:
        """Take up a run that the agents are in the middle of."""
        self.attempt = resumption.attempt
        self.backoffs = resumption.backoff
        self.liveness.begin_again(now)
        self.liveness.lives = list(lives)
        if self._adapter is not None:
            self._adapter.resume()

    def reopen(self, spec: RunSpec) -> None:
        """Go on with the same problem and the same state, under other settings."""
        self._spec = spec
        self.liveness.follow(spec)
        self.finished = False
        self._trend = Trend()
        self._give_up_asking()
        self._resume()

    def hear(self, agent: int, finding: Finding, now: float) -> None:
        if self.finished:
            if isinstance(finding, Progress):
                self.liveness.hear(agent, finding.steps, finding.clock, finding.silent, now)
            return
        self._now = now
        match finding:
            case Progress() as progress:
                self._hear_progress(agent, progress, now)
            case Answered(inquiry, answer) if inquiry == self.inquiry:
                self._hear_answer(agent, answer, now)
            case Failed(error):
                self.liveness.halted.add(agent)
                self.fail(f"agent '{self._spec.names[agent]}' failed: {error}", now)
            case Overflowed():
                self.liveness.halted.add(agent)
                self._diverge("its numbers overflowed", now)
            case Crashed(downtime_ms):
                self.liveness.expect_crash(agent, downtime_ms)
                self.lose(agent, "crashed as scheduled", now)
        if self.ending is not None and agent in self.liveness.halted:
            self._cross_off(agent)

    def _hear_progress(self, agent: int, progress: Progress, now: float) -> None:
        for sample in progress.samples:
            self._meter.check_shape(agent, sample)
        self.liveness.hear(agent, progress.steps, progress.clock, progress.silent, now)
        if progress.record:
            self._emit(Recorded(agent, progress.record))
        for sample in progress.samples:
            if self.ending is not None:
                self._gathering.latest[agent] = sample
            elif samples := self._gathering.add(agent, sample, () if self._spec.waits else self.liveness.down):
                self.weigh(samples, now)

    def _hear_answer(self, agent: int, answer: Answer, now: float) -> None:
        if self.ending is not None and isinstance(answer, Resampled):
            self._cross_off(agent)
        elif self.ending is not None and isinstance(answer, Conclusion):
            self.ending.conclusions[agent] = answer
            self._cross_off(agent)
        elif (asking := self._asking) is not None and asking.completed_by(agent, answer):
            self._ask(None)
            if asking.goes_on():
                self._ask(asking)
            self._weigh_held(now)

    def _ask(self, inquiry: Inquiry | None) -> None:
        self._asking = inquiry
        self.inquiry += 1
        self.revision += 1

    def _inquire(self, dialogue: Dialogue[None], decisive: bool) -> None:
        if (inquiry := Inquiry(dialogue, decisive)).questions:
            self._ask(inquiry)

    @property
    def asking(self) -> bool:
        return self._asking is not None

    def weigh(self, samples: Sequence[Sample], now: float) -> None:
        """Measure one sample from each agent, and decide what follows."""
        self._now = now
        self._held.append(samples)
        self._weigh_held(now)

    def _weigh_held(self, now: float) -> None:
        if self._spec.waits and self.liveness.down:  # a check would need its answers
            return
        while self._held and self.ending is None and not (self._asking and self._asking.decisive):
            self._weigh(self._held.popleft(), now)

    def _weigh(self, samples: Sequence[Sample], now: float) -> None:
        spec = self._spec
        point = self._meter.measure(samples)
        if not self._is_sound(point):
            self._diverge("the iterates grew without bound", now)
            return
        point = self._adopt(point, samples, now)
        whole = spec.waits or self.liveness.whole(now)
        last = point.steps >= spec.settings.max_steps
        if spec.changing and spec.waits and self.liveness.severed:
            whole = False
        if (
            spec.tolerance
            and self._judge.worth_checking(point, last)
            and whole
            and (last or point.steps >= spec.min_steps)
        ):
            self._inquire(self._check(point, samples), decisive=True)
        else:
            self._go_on(point, samples, now)

    def _is_sound(self, point: TracePoint) -> bool:
        return point.growth < self._growth_limit and math.isfinite(sum(point.residuals.by_name().values()))

    def _adopt(self, point: TracePoint, samples: Sequence[Sample], now: float) -> TracePoint:
        """Make this the state that the run would return."""
        self._point = replace(point, seconds=now / 1000, traffic=added([point.traffic, self._carried_traffic]))
        self._samples = samples
        self._verdict = None
        self._sampled_lives = self.liveness.lives.copy()
        self._trend.add(point)
        self._emit(self._point)
        return self._point

    def _check(self, point: TracePoint, samples: Sequence[Sample]) -> Dialogue[None]:
        self._verdict = verdict = yield from self._judge.check(point, samples)
        if verdict.status is None:
            self._go_on(point, samples, self._now)
        else:
            self.end(verdict.status, verdict.shown, self._now)

    def _survey(self, point: TracePoint, samples: Sequence[Sample]) -> Dialogue[None]:
        bound, feedback = yield from self._judge.survey(point, samples)
        if feedback is not None:
            self._emit(Bounded(point.steps, point.seconds, bound))
            if self._adapter is not None and self._adapter.take_feedback(feedback):
                self._adjusted()

    def _adjusted(self) -> None:
        self.revision += 1
        self._emit(Adjusted())

    def _shortfall(self) -> str:
        """What was shown of a run that did not converge."""
        residual = f"; the largest residual is {self._point.residuals.largest:.2g}" if self._point else ""
        return residual + (f", and {self._judge.refusal}" if self._judge.refusal else "")

    def _go_on(self, point: TracePoint, samples: Sequence[Sample], now: float) -> None:
        spec = self._spec
        if point.steps >= spec.settings.max_steps:
            self._stop_at_the_limit(point, now)
        elif not (spec.waits or self.liveness.whole(now)):
            self._trend = Trend()  # a fault explains any lack of progress
            if self._adapter is not None:
                self._adapter.forget(point.steps)
        elif spec.risky and spec.tolerance and self._trend.oscillates:
            self._diverge("the iterates oscillate without progress", now)
        elif self._adapter is not None and (
            self._adapter.follow_delay(self.staleness) or self._adapter.observe(point.steps, point.imbalance)
        ):
            self._adjusted()
        elif point.steps >= self._next_survey and self._asking is None:
            self._next_survey = math.ceil(_SURVEY_GROWTH * point.steps)
            self._inquire(self._survey(point, samples), decisive=False)

    def _stop_at_the_limit(self, point: TracePoint, now: float) -> None:
        if self._trend.grows and self._spec.next_change is None:
            self._end_as_diverged(f"the iterates were growing without bound after {point.steps:,} updates", now)
            return
        advice = ""
        if self._spec.tolerance and self._trend.has_stalled:
            advice = ". It made no progress in the second half of the run, so a higher --max-steps may not help"
            if self._spec.lag is not None and not self._spec.waits:
                advice += ". The method was made to wait for late messages, and this run did not"
        elif self._spec.tolerance:
            advice = ". Raise --max-steps"
        more = self._shortfall() + advice + self.liveness.trouble(now)
        self.end("max_steps", f"stopped after {point.steps:,} updates{more}", now)

    def _stop_at_the_timeout(self, now: float) -> None:
        if self._trend.grows:
            self._end_as_diverged(f"the iterates were growing without bound after {self._spec.timeout:g} s", now)
        else:
            self.end("timeout", f"stopped after {self._spec.timeout:g} s", now)

    @property
    def _growth_limit(self) -> float:
        return _BACK_OFF_AT if self._may_back_off else _DIVERGED

    @property
    def _may_back_off(self) -> bool:
        return self._spec.backs_off and self.backoffs < _MAX_BACKOFFS

    def _diverge(self, how: str, now: float) -> None:
        if self.ending is None and self._may_back_off:
            self._note("backoff", None, f"{how}; starting again with shorter steps", now)
            self.attempt += 1
            self.backoffs += 1
            self._give_up_asking()
            self._meter, self._judge = examiners(self._spec)
            self._next_survey = _FIRST_SURVEY
            self._gathering = Gathering(len(self._spec.names), self._spec.waits)
            self._trend = Trend()
            self.liveness.begin_again(now)
            self._carried_traffic = self._point.traffic if self._point else self._carried_traffic
        else:
            self._end_as_diverged(how, now)

    def _end_as_diverged(self, how: str, now: float) -> None:
        self.end("diverged", f"{self._spec.algorithm} diverged: {how}. {self._spec.advice}", now)

    def lose(self, agent: int, reason: str, now: float) -> None:
        if self.finished or agent in self.liveness.down:
            return
        name, may_return = self._spec.names[agent], self.liveness.lose(agent, now)
        self._note("death", agent, f"agent '{name}' {reason}", now)
        unconfirmed = self.ending and self.ending.needs(agent)
        if not self._spec.waits:
            self._gathering.drop(agent)
            self._held.clear()
        elif unconfirmed or (self._asking and self._asking.decisive):
            self._held.appendleft(self._samples)  # it will make the very same steps again, so its samples still hold
        if self._asking is not None:
            self._ask(None)
        if unconfirmed:
            self._resume()
        if self.ending is not None:
            self._cross_off(agent)
        elif may_return:
            self._emit(RestartWanted(agent))
        else:
            self.fail(f"agent '{name}' {reason}, and has been restarted too often already", now)

    def readmit(self, agent: int, now: float) -> bool:
        if agent in self.liveness.down and self.ending is None and self.liveness.readmit(agent, now):
            kind, verb = ("restart", "rejoined") if self.liveness.lives[agent][0] else ("join", "joined")
            self._note(kind, agent, f"agent '{self._spec.names[agent]}' {verb}", now)
            if (last := self._gathering.latest.pop(agent, None)) is not None:
                self._carried_traffic = added([self._carried_traffic, last.traffic])
            self._weigh_held(now)
        return agent not in self.liveness.down

    def tick(self, now: float, wall_ms: float | None = None) -> None:
        """`wall_ms` is the time really spent, where `now` is simulated."""
        if self.ending is None:
            if (now if wall_ms is None else wall_ms) > 1000 * self._spec.timeout:
                self._stop_at_the_timeout(now)
            elif hopeless := self.liveness.hopeless(now):
                self.fail(hopeless, now)
        elif self.ending.is_overdue(self.liveness, now):
            if self.ending.status == "converged":  # someone did not confirm, so their state may be stale
                self._resume()
            elif self.ending.resampling:
                self.conclude(now)
            else:
                self.finished = True

    def fail(self, message: str, now: float) -> None:
        self.end("failed", message, now)

    def end(self, status: str, message: str, now: float) -> None:
        if self.ending is not None and (self.ending.status != "converged" or self.finished):
            return
        self._now = now
        everyone = set(range(len(self._spec.names)))
        present = everyone - self.liveness.absent(now)
        cut_short = status in ("timeout", "interrupted") or (status == "failed" and self._point is None)
        self.ending = Ending(status, message, now, present, [Resample()] * len(everyone), resampling=True)
        if cut_short and present and self.takes_samples:
            self._give_up_asking()
        else:
            self._ask_for_conclusions(now)

    def conclude(self, now: float) -> None:
        """Stop waiting for the agents' present states, and return the latest that they have reported."""
        latest = self._gathering.latest
        if len(latest) == len(self._spec.names):
            samples = [latest[agent] for agent in range(len(latest))]
            moved = [sample.step for sample in samples] != [sample.step for sample in self._samples]
            if moved and self._is_sound(point := self._meter.measure(samples)):
                self._adopt(point, samples, now)
        self._ask_for_conclusions(now)

    def _ask_for_conclusions(self, now: float) -> None:
        assert self.ending is not None
        status = self.ending.status
        message = self.ending.message
        if status == "timeout":
            message += self._shortfall() + self.liveness.trouble(now)
        awaited = set(range(len(self._spec.names) if self._point else 0))
        if status != "converged":
            awaited -= self.liveness.absent(now)
        self.ending = Ending(status, message, self.ending.since, awaited, self._last_questions())
        self._give_up_asking()
        self.finished = not awaited

    def _last_questions(self) -> list[Question]:
        return [] if self._point is None else self._judge.last_questions(self._point, self._samples)

    def _give_up_asking(self) -> None:
        self._held.clear()
        self._ask(None)

    def _resume(self) -> None:
        self.ending = None
        self._gathering.drop_all()
        self.revision += 1

    def _cross_off(self, agent: int) -> None:
        """The run is over when no answer is still awaited."""
        assert self.ending is not None
        self.ending.awaited.discard(agent)
        if self.ending.resampling and not self.ending.awaited:
            self.conclude(self._now)
        else:
            self.finished = not self.ending.awaited

    def _note(self, kind: str, agent: int | None, message: str, now: float) -> None:
        name = None if agent is None else self._spec.names[agent]
        self._emit(RunEvent(kind, name, message, max(self.liveness.steps), now / 1000))

    def assignment(self, agent: int) -> Assignment:
        questions = self.ending.questions if self.ending else self._asking.questions if self._asking else ()
        question = questions[agent] if questions and not self.finished else None
        adjustment = self._adapter.adjustment(agent) if self._adapter else []
        return Assignment(*self.liveness.lives[agent], adjustment, question)

    @property
    def paused(self) -> bool:
        """Agents wait during a check: on a busy machine their answers would queue behind ever more reports.

        Those whose steps follow the time do not, since messages would arrive in the pause and so seem fresher.
        """
        checking = self._asking is not None and self._asking.decisive
        return self.ending is not None or (checking and not self._spec.timing.follows_the_time)

    def farewell(self) -> Bye:
        assert self.ending is not None
        return Bye(self.ending.status, self.ending.message)

    def outcome(self) -> Outcome:
        assert self.ending is not None
        agents = self.ending.agents(self.liveness.lives, self._samples, self._sampled_lives)
        adjusted: dict[str, int | float | str] = {"backoff": self.backoffs} if self.backoffs else {}
        if self._adapter is not None:
            adjusted.update(self._adapter.shown())
        bound = -math.inf
        if self._point is not None and self._samples and len(self.ending.conclusions) == len(agents):
            parts = [self.ending.conclusions[agent].least for agent in range(len(agents))]
            bound = self._judge.lower_bound(parts, self._point, self._samples)
        return Outcome(
            status=self.ending.status,
            message=self.ending.message,
            agents=agents,
            adjusted=adjusted,
            solve_seconds=self.ending.since / 1000,
            lower_bound=bound if math.isfinite(bound) else None,
            distance=self._verdict.distance if self._verdict else None,
            gap=self._verdict.gap if self._verdict else None,
        )


def _adapter_for(spec: RunSpec) -> Adapter | None:
    if spec.adaptation is None:
        return None
    cls = registry.built_in(spec.adaptation.algorithm)
    assert issubclass(cls, Adaptive)
    return cls.adapter(spec.adaptation.settings, spec.network)
