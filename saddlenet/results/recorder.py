"""Follows a run as the coordinator reports it, and turns what it saw into a `Result`."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec.structs import asdict

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.problem import Problem
from saddlenet.broker.links.traffic import WORK, Counts
from saddlenet.broker.protocol.messages import Update
from saddlenet.broker.status import Status
from saddlenet.coordinator.events import (
    AgentOutcome,
    Began,
    Bounded,
    CoordinatorEvent,
    Outcome,
    Placed,
    Pulse,
    Recorded,
    RunEvent,
    StageEnded,
)
from saddlenet.planning.spec import RunSpec
from saddlenet.reference.finding import CentralSolution, find_reference
from saddlenet.results.auditor import Auditor, Tables, auditor_for
from saddlenet.results.labels import Labels
from saddlenet.results.network_facts import network_facts, staleness_warning
from saddlenet.results.no_optimum import suspicion
from saddlenet.results.result import Result
from saddlenet.results.solutions import Solution
from saddlenet.results.timing_facts import overrun_warning
from saddlenet.results.trace import Trace, TraceRow
from saddlenet.verification.trace_point import TracePoint
from saddlenet.verification.verifier import largest_error

if TYPE_CHECKING:
    from saddlenet.planning.job import Job

Observer = Callable[[dict[str, Any]], None]

_SERIES = 64
_RECENT_ROWS = 600  # for the dashboard


@dataclass(frozen=True)
class Setting:
    """What is being solved, from one change to the next."""

    spec: RunSpec
    labels: Labels
    seats: Sequence[int]
    reference: CentralSolution | None = None
    change: str | None = None
    auditor: Auditor | None = None

    @classmethod
    def of(cls, job: Job) -> Setting:
        auditor = auditor_for(job.parts, job.problem)
        return cls(job.spec, Labels.of(job), range(len(job.spec.names)), auditor=auditor)


class Recorder:
    """Takes the news of a run, keeps the trace, and tells the observer. Other threads read it under `lock`."""

    def __init__(self, setting: Setting, engine: str, observer: Observer | None = None) -> None:
        spec, labels = setting.spec, setting.labels
        self._engine = engine
        self.notify = observer or (lambda news: None)
        self.lock = threading.RLock()
        self.warnings = list(labels.warnings)
        self.record: dict[int, list[Update]] = {}
        self.seconds: dict[str, float] = {"startup": 0.0}
        self.timeout = spec.timeout
        self.stage = 0
        self.upcoming: dict[int, Setting] = {}
        """By stage. Each takes over when its stage begins."""
        self.point: TracePoint | None = None
        self.pulse: Pulse | None = None
        self.events: list[RunEvent] = []
        self.solutions = [Solution(None, 0, 0.0, labels)]
        self.recent: deque[TraceRow] = deque(maxlen=_RECENT_ROWS if spec.live else 0)
        self.rows_seen = 0
        self.began_at: list[float] = []
        """The time of each change, in seconds."""
        self._began = time.monotonic()
        self._trace = Trace()
        self._processes: dict[int, tuple[int, str]] = {}
        self._follow(setting)

    def attach_reference(self, problem: Problem, source: str, stop: threading.Event | None = None) -> None:
        """Raises InputError if the problem is infeasible or unbounded."""
        self.reference = find_reference(problem, self._spec.algorithm, source, self.timeout, self.warnings, stop)

    def _follow(self, setting: Setting) -> None:
        self.setting = setting
        self._spec, self._labels, self.reference = setting.spec, setting.labels, setting.reference
        self._hidden = list(setting.spec.outline.hidden)

    def take(self, news: CoordinatorEvent) -> None:
        with self.lock:
            told = self._take(news)
        if told is not None:
            self.notify(told)

    def _take(self, news: CoordinatorEvent) -> dict[str, Any] | None:
        """Returns what the observer is to be told."""
        match news:
            case TracePoint():
                self.point = news
                row = self._trace_row(news)
                self._trace.add(row)
                self.recent.append(row)
                self.rows_seen += 1
                return {"kind": "progress"} | {key: row[key] for key in ("steps", "seconds", "residual", "error")}
            case Bounded() if math.isfinite(news.lower_bound):
                self._trace.amend(news.steps, news.seconds, "lower_bound", news.lower_bound)
            case RunEvent():
                self.events.append(news)
                self.solutions[-1].started_again |= news.kind == "started_again"
                if news.kind == "backoff":
                    self.record.clear()
                return asdict(news)
            case Recorded():
                self.record.setdefault(news.agent, []).extend(news.updates)
            case Placed():
                self._processes |= news.processes
                return {"kind": "placement", "agents": self.placement()}
            case Pulse():
                self.pulse = news
            case Began():
                self._begin(news)
            case StageEnded():
                return self._take(self._rest(news.outcome))
        return None

    def _begin(self, news: Began) -> None:
        if self.solutions[-1].status is None:
            self._close("changed", "")
        change = "an agent died"
        if news.stage != self.stage:
            setting = self.upcoming.pop(news.stage)
            self.stage = news.stage
            self.began_at.append(news.seconds)
            change = setting.change or ""
            self._rearrange(setting)
            self._follow(setting)
        labels = self.solutions[-1].labels
        if (labels.decisions, labels.rows) != (self._labels.decisions, self._labels.rows):
            labels = self._labels
        self.solutions.append(Solution(change, news.steps, news.seconds, labels))

    def _rearrange(self, setting: Setting) -> None:
        before, after = self._labels, setting.labels
        if setting.spec.outline is not self._spec.outline:
            self.point = None
        layouts = {"x": (before.entries(), after.entries()), "multipliers": (before.rows, after.rows)}
        for column, (then, now) in layouts.items():
            if list(then) != list(now):
                self.recent.clear()
                places = {entry: k for k, entry in enumerate(then)}
                self._trace.rearrange(column, [places.get(entry) for entry in now[:_SERIES]])

    def _rest(self, outcome: Outcome) -> RunEvent:
        solution = self._close(*self._verdict(outcome), self._objective(outcome))
        took = f"{solution.steps:,} steps and {solution.seconds:.2f} s"
        kind, message = ("settled", f"settled in {took}") if solution.settled else ("unsettled", solution.message)
        return RunEvent(kind, None, message, solution.at_steps + solution.steps, solution.at_seconds + solution.seconds)

    def _close(self, status: str, message: str, objective: float | None = None) -> Solution:
        solution = self.solutions[-1]
        solution.status, solution.message = str(status), message
        if (point := self.point) is not None:
            solution.steps = max(point.steps - solution.at_steps, 0)
            solution.seconds = max(point.seconds - solution.at_seconds, 0.0)
            solution.x, solution.multipliers = self.visible(point.x), np.array(point.multipliers)
            solution.objective = point.objective if objective is None else objective
            solution.error = None if self.reference is None else self.error(point, solution.objective)
        return solution

    def _objective(self, outcome: Outcome) -> float | None:
        conclusions = [agent.conclusion for agent in outcome.agents if agent.conclusion]
        if len(conclusions) == len(self._spec.names):
            return sum(conclusion.objective for conclusion in conclusions)
        return self.point.objective if self.point else None

    @property
    def trace_rows(self) -> list[TraceRow]:
        return self._trace.rows

    def recall(self, rows: Sequence[TraceRow], events: Sequence[RunEvent]) -> None:
        """What an earlier broker saw of this run."""
        with self.lock:
            self.events[:0] = events
            for row in rows:
                self._trace.add(row)

    def placement(self) -> dict[str, dict[str, object]]:
        return {
            name: dict(zip(("pid", "host"), self._processes.get(seat, (None, None)), strict=True))
            for seat, name in zip(self.setting.seats, self._spec.names, strict=True)
        }

    def visible(self, stacked: Sequence[float] | Array) -> Array:
        return np.delete(stacked, self._hidden) if self._hidden else np.asarray(stacked)

    def error(self, point: TracePoint, objective: float) -> float:
        if self.reference is None:
            return math.nan
        x, low, high = self.visible(self.reference.x), self.visible(point.low), self.visible(point.high)
        unit = max(1.0, float(np.abs(x).max()))
        if self.reference.unique:
            return float(np.abs(np.array([low, high]) - x).max() / unit)
        best = self.reference.objective
        spread = float((high - low).max()) / unit
        return float(max(abs(objective - best) / max(1.0, abs(best)), point.residuals.coupling, spread))

    def _trace_row(self, point: TracePoint) -> TraceRow:
        return {
            "steps": point.steps,
            "clock": point.clock,
            "seconds": point.seconds,
            "objective": point.objective,
            "lower_bound": math.nan,
            "messages": point.traffic.messages,
            "bytes": point.traffic.bytes,
            **_work(point.traffic),
            "error": self.error(point, point.objective),
            "residual": point.residuals.largest,
            **point.residuals.by_name(),
            "x": self.visible(point.x)[:_SERIES].tolist() if self._hidden else point.x[:_SERIES],
            "multipliers": list(self._labels.priced(point.multipliers[:_SERIES]).values()),
            "multiplier_estimates": point.estimates,
            "edge_multipliers": point.edge_multipliers,
        }

    def result(self, outcome: Outcome) -> Result:
        spec = self._spec
        point = self.point
        agents = dict(zip(spec.names, outcome.agents or [AgentOutcome()] * len(spec.names), strict=True))
        conclusions = [agent.conclusion for agent in agents.values() if agent.conclusion]
        objective = self._objective(outcome)
        bound = self._labels.parameters.get("delay_bound")
        outputs = _tables(outcome)
        check: dict[str, float | None] = {}
        if outcome.distance is not None or outcome.gap is not None:
            check = {"distance": outcome.distance, "gap": outcome.gap}
        auditor = self.setting.auditor
        if auditor is not None and len(conclusions) == len(agents):
            check |= auditor.findings(outputs)
            outputs = auditor.completed(outputs)
        values = [agent.extras["optimal_value"][0] for agent in agents.values() if agent.extras.get("optimal_value")]
        solve = (point.seconds if point else 0.0) if outcome.solve_seconds is None else outcome.solve_seconds
        agents_warnings = sorted({text for conclusion in conclusions for text in conclusion.warnings})
        if point is not None and outcome.lower_bound is not None:
            self.take(Bounded(point.steps, point.seconds, outcome.lower_bound))
        status, message = self._verdict(outcome)
        if self.solutions[-1].status is None:
            self._close(status, message, objective)
        warnings = self.warnings + agents_warnings + self._doubts(status, objective) + self._unreached()
        warnings += overrun_warning(spec, conclusions, sum(agent.steps or 0 for agent in agents.values()))
        return Result(
            status=str(status),
            message=message,
            scenario=self._labels.scenario,
            algorithm=spec.algorithm,
            engine=self._engine,
            parameters=self._labels.parameters | outcome.adjusted,
            seed=spec.settings.seed,
            tolerance=spec.tolerance,
            steps=point.steps if point else 0,
            x=self._labels.split(self.visible(point.x)) if point else self._labels.unknown(),
            multipliers=self._labels.priced(point.multipliers) if point else {},
            objective=objective,
            residuals=point.residuals.by_name() if point else {},
            reference=self._reference(objective),
            network=network_facts(spec, point.traffic if point else Counts(), conclusions, outcome, bound),
            agents={
                name: place | {"steps": agents[name].steps, "restarts": agents[name].restarts}
                for name, place in self.placement().items()
            },
            seconds={"solve": solve} | self.seconds | {"total": time.monotonic() - self._began},
            optimal_value=float(np.mean(values)) if values else None,
            outputs=outputs,
            state={name: agent.extras for name, agent in agents.items() if agent.extras},
            events=list(map(asdict, self.events)),
            warnings=warnings + staleness_warning(outcome.links, bound, spec.waits),
            trace=self._trace.columns(),
            lower_bound=outcome.lower_bound,
            check=check,
            reading=list(self._labels.reading),
            work=_work(point.traffic if point else Counts()),
            solutions=[solution.shown() for solution in self.solutions if spec.changing],
            iterations=point.iterations if point else None,
        )

    def _verdict(self, outcome: Outcome) -> tuple[Status, str]:
        """Return the coordinator's status and message, unless the reference or the auditor disproves them."""
        if outcome.status is Status.CONVERGED:
            objection = self._objection(outcome)
            if objection:
                return Status.INACCURATE, f"the residuals were met, but {objection}"
            return outcome.status, outcome.message
        if outcome.doubt and self.reference is not None:
            advice = "The central solver found a solution: rescale the data, or try another method"
            return outcome.status, f"{outcome.message}. {advice}"
        auditor = self.setting.auditor
        if auditor and self.point and self.point.final and outcome.status is Status.FAILED:
            why = auditor.explanation(self.timeout)
            if why:
                return Status.FAILED, f"no solution was found, and {why}"
        if outcome.doubt:
            return outcome.status, f"{outcome.message}. {outcome.doubt}"
        if self.reference is None:
            return outcome.status, outcome.message + suspicion(outcome, self._spec, self._trace.rows)
        return outcome.status, outcome.message

    def _objection(self, outcome: Outcome) -> str | None:
        """Why a state that the agents' check has passed is wrong all the same, if it is."""
        point = self.point
        cost = self._objective(outcome)
        if point is None or cost is None:
            return None
        if self.setting.auditor is not None:
            objection = self.setting.auditor.objection(point.x, _tables(outcome), cost, self._spec.tolerance)
            if objection:
                return objection
        if self.reference is None:
            return None
        limit = largest_error(self._spec.tolerance)
        objection = self.reference.objection(np.array(point.low), np.array(point.high), limit)
        return f"{objection}. Lower the tolerance" if objection else None

    def _doubts(self, status: Status, objective: float | None) -> list[str]:
        reference, point = self.reference, self.point
        if status is not Status.CONVERGED or reference is None or point is None or objective is None:
            return []
        if self.error(point, objective) <= largest_error(self._spec.tolerance) or not reference.unique:
            return []
        why = "may not be the only optimum" if reference.confirmed else "could not be confirmed"
        return [f"the central solution {why}, so the error against it says little about the agents' answer"]

    def _reference(self, objective: float | None) -> dict[str, object] | None:
        if self.reference is None:
            return None
        return {
            "objective": self.reference.objective,
            "x": self._labels.split(self.visible(self.reference.x)),
            "multipliers": self._labels.priced(self.reference.multipliers),
            "unique": self.reference.unique,
            "error": self.error(self.point, objective) if self.point and objective is not None else None,
        }

    def _unreached(self) -> list[str]:
        reached = {"steps": self.point.clock, "ms": 1000 * self.point.seconds} if self.point else {}
        events = self._spec.settings.network.events
        missed = [(event.kind, event.at, event.unit) for event in events if event.at > reached.get(event.unit, 0)]
        missed += [("change", *self._spec.next_change)] if self._spec.next_change else []
        return [
            f"the run ended before the {kind.replace('_', ' ')} at {at:g} {unit}; move it earlier to see its effect"
            for kind, at, unit in missed
        ]


def _work(counts: Counts) -> dict[str, int]:
    return {name: getattr(counts, name) for name in WORK}


def _tables(outcome: Outcome) -> Tables:
    tables: Tables = {}
    for table, name, value in (o for agent in outcome.agents if agent.conclusion for o in agent.conclusion.outputs):
        tables.setdefault(table, {})[name] = value
    return tables
