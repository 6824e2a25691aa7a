"""What is known of one attempt, from when all agents start anew until they next do. Times are in ms."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from enum import Enum, auto

from msgspec.structs import replace

from saddlenet.agents.algorithms import registry
from saddlenet.agents.algorithms.adaptation import Adapter, Adaptive
from saddlenet.broker.links.traffic import Counts, added
from saddlenet.broker.protocol.messages import Progress, Sample
from saddlenet.broker.protocol.questions import Conclusion
from saddlenet.broker.status import Status
from saddlenet.coordinator.ending import Ending
from saddlenet.coordinator.events import AgentOutcome, Outcome
from saddlenet.coordinator.gathering import Gathering
from saddlenet.coordinator.liveness import Liveness
from saddlenet.coordinator.resuming import ResumedRun
from saddlenet.coordinator.trend import Trend
from saddlenet.planning.spec import RunSpec
from saddlenet.verification.trace_point import TracePoint
from saddlenet.verification.verifier import Measurement, Verdict, Verifier

# Sizes of the state, relative to the problem's natural size. Beyond the first, few digits of an answer would be left.
_DIVERGED = 1e10
_BACK_OFF_AT = 1e6  # a new start costs little, so it comes sooner
_MAX_BACKOFFS = 6
# Surveys come at steps that grow by this factor, so that their share of the work falls.
_FIRST_SURVEY = 5
_SURVEY_GROWTH = 1.6


class Next(Enum):
    """What is to follow a measurement that has no verdict."""

    GO_ON = auto()
    ADJUST = auto()
    SURVEY = auto()
    OSCILLATION = auto()
    LIMIT_OF_STEPS = auto()


class Attempt:
    """Holds the latest measurement and judges the progress. It changes no state of the run. Agents are positions."""

    def __init__(self, spec: RunSpec, verifier: Verifier) -> None:
        self.spec = spec
        self.verifier = verifier
        self.adapter = _adapter_for(spec)
        self.liveness = Liveness(spec)
        self.number = 0
        self.backoffs = 0
        self.is_warm = False
        """Whether the agents go on from their states in the attempt before."""
        self.latest: Measurement | None = None
        self.verdict: Verdict | None = None
        """The verdict on the latest measurement, or None if that has not been checked."""
        self.unweighed: deque[Sequence[Sample]] = deque(maxlen=None if spec.waits else 1)
        """Sets of samples that came during a check. They wait for it, so that its duration does not matter."""
        self.staleness = 0.0
        """The measured delay of a typical link, in steps."""
        self.now = 0.0
        self._measured_lives: Sequence[tuple[int, int]] = ()
        self._earlier_traffic = Counts()
        self._reported_traffic: dict[tuple[int, int], Counts] = {}
        """The traffic of agents that send no samples, keyed by agent and epoch."""
        self._forget_progress()

    def _forget_progress(self) -> None:
        self.gathering = Gathering(len(self.spec.names), self.spec.waits)
        self.trend = Trend()
        self._next_survey = _FIRST_SURVEY

    @property
    def point(self) -> TracePoint | None:
        return None if self.latest is None else self.latest.point

    # These three and `now` make it a verifier's `Census`.
    @property
    def steps(self) -> Sequence[int]:
        return self.liveness.steps

    @property
    def clock(self) -> int:
        return self.liveness.clock

    @property
    def traffic(self) -> Counts:
        return added([Counts(), *self._reported_traffic.values()])

    def follow(self, earlier: "Attempt", positions: Sequence[int | None], warm: bool, now: float) -> None:
        """Make this the attempt that follows `earlier`.

        `positions` has each agent's position then, or None if it is new.
        """
        self.number = earlier.number + 1
        self.is_warm = warm
        self._earlier_traffic = earlier._traffic_so_far
        self.liveness.inherit(earlier.liveness, positions, now)
        if warm:
            self.backoffs = earlier.backoffs
        if warm and self.adapter is not None and type(earlier.adapter) is type(self.adapter):
            self.adapter.inherit(earlier.adapter)

    @property
    def _traffic_so_far(self) -> Counts:
        return self._earlier_traffic if self.point is None else self.point.traffic

    def resume(self, resumed: ResumedRun) -> None:
        """Make this the attempt that the agents are in the middle of, after a restart of the broker."""
        self.number = resumed.latest.attempt
        self.backoffs = resumed.latest.backoff
        self.is_warm = resumed.latest.warm
        self.liveness.begin_again(resumed.now)
        self.liveness.lives = list(resumed.lives)
        if self.adapter is not None:
            self.adapter.resume()

    def reopen(self, spec: RunSpec) -> None:
        """Go on with the same problem and the same state, under other settings."""
        self.spec = spec
        self.liveness.follow(spec)
        self.trend = Trend()
        self.unweighed.clear()
        self.gathering.drop_all()

    @property
    def may_back_off(self) -> bool:
        return self.spec.backs_off and self.backoffs < _MAX_BACKOFFS

    def back_off(self, now: float) -> None:
        """Become the next attempt, in which all agents start again with shorter steps."""
        self.number += 1
        self.backoffs += 1
        self.is_warm = False
        self.verifier = self.verifier.renewed()
        self.unweighed.clear()
        self._forget_progress()
        self.liveness.begin_again(now)
        self._earlier_traffic = self._traffic_so_far
        self._reported_traffic.clear()  # the agents count from zero again

    def hear(self, agent: int, progress: Progress, now: float) -> None:
        """Note that the agent lives, how far it has come, and what it has sent."""
        self.liveness.hear(agent, progress.steps, progress.clock, progress.silent, now)
        if progress.traffic is not None:
            epoch = self.liveness.lives[agent][0]
            self._reported_traffic[agent, epoch] = progress.traffic

    def forget_agent(self, agent: int) -> None:
        """Drop the last sample of a restarted agent but keep its traffic, since the new process counts from zero."""
        last = self.gathering.latest.pop(agent, None)
        if last is not None:
            self._earlier_traffic = added([self._earlier_traffic, last.traffic])

    def is_sound(self, measurement: Measurement) -> bool:
        """Whether the state is finite, and not so large that it has diverged."""
        point = measurement.point
        limit = _BACK_OFF_AT if self.may_back_off else _DIVERGED
        return point.growth < limit and math.isfinite(sum(point.residuals.by_name().values()))

    def adopt(self, measurement: Measurement, now: float) -> Measurement:
        """Make this the state that the run would return. Returns it with its time, and the traffic of the whole run."""
        traffic = added([measurement.point.traffic, self._earlier_traffic])
        point = replace(measurement.point, seconds=now / 1000, traffic=traffic)
        self.latest = Measurement(point, measurement.steps, measurement.samples)
        self.verdict = None
        self._measured_lives = self.liveness.lives.copy()
        self.trend.add(point)
        return self.latest

    def newer_measurement(self) -> Measurement | None:
        """Measure each agent's last sample, whatever its step.

        Returns None if one is missing, if they say no more than the latest measurement, or if they have diverged.
        """
        samples = self.gathering.latest
        if len(samples) < len(self.spec.names):
            return None
        in_order = [samples[agent] for agent in range(len(samples))]
        if self.latest is not None and [sample.step for sample in in_order] == self.latest.steps:
            return None
        measurement = self.verifier.measure(in_order)
        return measurement if self.is_sound(measurement) else None

    @property
    def samples_outlive_faults(self) -> bool:
        """Whether samples stay valid through a fault.

        They do in lock-step, where samples belong to one step, and a restarted agent makes the very same steps again.
        """
        return self.spec.waits and self.verifier.takes_samples

    def _is_whole(self, now: float) -> bool:
        return self.samples_outlive_faults or self.liveness.whole(now)

    def _is_last(self, measurement: Measurement) -> bool:
        steps = min(measurement.steps) if self.spec.waits else max(measurement.steps)
        return steps >= self.spec.settings.max_steps

    def worth_checking(self, measurement: Measurement, now: float) -> bool:
        """Return whether the verifier should now check this measurement for convergence."""
        spec = self.spec
        last = self._is_last(measurement)
        if not spec.tolerance or not self.verifier.worth_checking(measurement, last):
            return False
        if spec.changing and spec.waits and self.liveness.severed:
            return False
        return self._is_whole(now) and (last or measurement.point.steps >= spec.min_steps)

    def what_follows(self, measurement: Measurement, now: float, may_survey: bool) -> Next:
        """Decide what follows a measurement that has no verdict. This also shows it to the algorithm's adapter."""
        point = measurement.point
        if self._is_last(measurement):
            return Next.LIMIT_OF_STEPS
        if not self._is_whole(now):
            self.trend = Trend()  # a fault explains any lack of progress
            if self.adapter is not None:
                self.adapter.forget(point.steps)
            return Next.GO_ON
        if self.spec.risky and self.spec.tolerance and self.verifier.takes_samples and self.trend.oscillates:
            return Next.OSCILLATION
        adapter = self.adapter
        if adapter and (adapter.follow_delay(self.staleness) or adapter.observe(point.steps, point.imbalance)):
            return Next.ADJUST
        if may_survey and point.steps >= self._next_survey:
            self._next_survey = math.ceil(_SURVEY_GROWTH * point.steps)
            return Next.SURVEY
        return Next.GO_ON

    def ending_at_the_limit(self, steps: int, now: float) -> Verdict:
        """Return the verdict for a solve that has made all its steps."""
        spec = self.spec
        if self.trend.grows and spec.next_change is None:
            return self.divergence(f"the iterates were growing without bound after {steps:,} updates")
        advice = ""
        if spec.tolerance and self.trend.has_stalled:
            advice = ". It made no progress in the second half of the run, so a higher --max-steps may not help"
            if spec.lag is not None and not spec.waits:
                advice += ". The method was made to wait for late messages, and this run did not"
        elif spec.tolerance:
            advice = ". Raise --max-steps"
        return Verdict(Status.MAX_STEPS, f"stopped after {steps:,} updates{self.shortfall(now, advice)}")

    def ending_at_the_timeout(self) -> Verdict:
        seconds = self.spec.timeout
        if self.trend.grows:
            return self.divergence(f"the iterates were growing without bound after {seconds:g} s")
        return Verdict(Status.TIMEOUT, f"stopped after {seconds:g} s")

    def divergence(self, how: str) -> Verdict:
        """Return the verdict that the run has diverged. `how` describes the symptom."""
        message = f"{self.spec.algorithm} diverged: {how}"
        if self.spec.doubt:
            return Verdict(Status.DIVERGED, message, doubt=self.spec.doubt)
        return Verdict(Status.DIVERGED, f"{message}. {self.spec.advice}")

    def shortfall(self, now: float, advice: str = "") -> str:
        """Return the end of the message of a solve that did not converge: its residual, advice and any fault."""
        words = ""
        if self.point is not None:
            words += f"; the largest residual is {self.point.residuals.largest:.2g}"
        if self.verifier.refusal:
            words += f", and {self.verifier.refusal}"
        return words + advice + self.liveness.trouble(now)

    def outcome(self, ending: Ending) -> Outcome:
        adjusted: dict[str, int | float | str] = {"backoff": self.backoffs} if self.backoffs else {}
        if self.adapter is not None:
            adjusted.update(self.adapter.shown())
        return Outcome(
            status=ending.status,
            message=ending.message,
            doubt=ending.doubt,
            agents=self._agents(ending.conclusions),
            adjusted=adjusted,
            solve_seconds=ending.since / 1000,
            lower_bound=self._lower_bound(ending.conclusions),
            distance=self.verdict.distance if self.verdict else None,
            gap=self.verdict.gap if self.verdict else None,
        )

    def _agents(self, conclusions: Mapping[int, Conclusion]) -> tuple[AgentOutcome, ...]:
        restarts = [epoch for epoch, _ in self.liveness.lives]
        latest = self.latest
        if latest is None:
            return tuple(AgentOutcome(count) for count in restarts)
        conclusions = self.verifier.completed(conclusions, latest)
        agents = []
        for agent, (epoch, _) in enumerate(self._measured_lives):
            extras = latest.samples[agent].extras if latest.samples else {}
            agents.append(AgentOutcome(restarts[agent], latest.steps[agent], epoch, extras, conclusions.get(agent)))
        return tuple(agents)

    def _lower_bound(self, conclusions: Mapping[int, Conclusion]) -> float | None:
        count = len(self.spec.names)
        if self.latest is None or len(conclusions) < count:
            return None
        bound = self.verifier.lower_bound([conclusions[agent] for agent in range(count)], self.latest)
        return bound if math.isfinite(bound) else None


def _adapter_for(spec: RunSpec) -> Adapter | None:
    if spec.adaptation is None:
        return None
    cls = registry.built_in(spec.adaptation.algorithm)
    assert issubclass(cls, Adaptive)
    return cls.adapter(spec.adaptation.settings, spec.network)
