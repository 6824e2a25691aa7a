"""Follows a run as the monitor reports it, and turns what it saw into a `Result`."""

from __future__ import annotations

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec.structs import asdict

from saddlenet.agents.algorithms.common.checks import is_number
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.interruption import SolveAbandoned, stopping_when
from saddlenet.broker.messages import Conclusion, Update
from saddlenet.broker.traffic import Counts
from saddlenet.monitoring.judge import largest_error
from saddlenet.monitoring.news import AgentOutcome, Bounded, News, Outcome, Placed, Recorded, RunEvent, TracePoint
from saddlenet.planning.spec import RunSpec
from saddlenet.results.labels import Labels
from saddlenet.results.result import Result
from saddlenet.results.trace import Trace, TraceRow
from saddlenet.scenarios.scenario import Scenario, parts_of

if TYPE_CHECKING:
    from saddlenet.results.reference.solution import Reference

Observer = Callable[[dict[str, Any]], None]

_SERIES = 64
_LEAST_REFERENCE_SECONDS = 5.0


class Recorder:
    """Takes the monitor's news, keeps the trace, and tells the observer."""

    def __init__(self, spec: RunSpec, labels: Labels, engine: str, observer: Observer | None = None) -> None:
        self._spec = spec
        self._labels = labels
        self._engine = engine
        self._notify = observer or (lambda news: None)
        self.reference: Reference | None = None
        self.warnings = list(labels.warnings)
        self.record: dict[int, list[Update]] = {}
        self.seconds: dict[str, float] = {"startup": 0.0}
        self.timeout = spec.timeout
        self._hidden = list(spec.outline.hidden)
        self._began = time.monotonic()
        self._point: TracePoint | None = None
        self._trace = Trace()
        self._events: list[RunEvent] = []
        self._processes: dict[int, tuple[int, str]] = {}

    def take(self, news: News) -> None:
        match news:
            case TracePoint():
                self._point = news
                row = self._trace_row(news)
                self._trace.add(row)
                self._notify(
                    {"kind": "progress"} | {key: row[key] for key in ("steps", "seconds", "residual", "error")}
                )
            case Bounded() if math.isfinite(news.lower_bound):
                self._trace.amend(news.steps, news.seconds, "lower_bound", news.lower_bound)
            case RunEvent():
                self._events.append(news)
                if news.kind == "backoff":
                    self.record.clear()
                self._notify(asdict(news))
            case Recorded():
                self.record.setdefault(news.agent, []).extend(news.updates)
            case Placed():
                self._processes |= news.processes
                self._notify({"kind": "placement", "agents": self._placement()})

    def _placement(self) -> dict[str, dict[str, object]]:
        return {
            name: dict(zip(("pid", "host"), self._processes.get(k, (None, None)), strict=True))
            for k, name in enumerate(self._spec.names)
        }

    def _visible(self, stacked: Sequence[float] | Array) -> Array:
        return np.delete(stacked, self._hidden) if self._hidden else np.asarray(stacked)

    def _error(self, point: TracePoint, objective: float) -> float:
        if self.reference is None:
            return math.nan
        x, low, high = self._visible(self.reference.x), self._visible(point.low), self._visible(point.high)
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
            "error": self._error(point, point.objective),
            "residual": point.residuals.largest,
            **point.residuals.by_name(),
            "x": self._visible(point.x)[:_SERIES].tolist() if self._hidden else point.x[:_SERIES],
            "multipliers": list(self._labels.priced(point.multipliers[:_SERIES]).values()),
            "multiplier_estimates": point.estimates,
            "edge_multipliers": point.edge_multipliers,
        }

    def result(self, outcome: Outcome) -> Result:
        spec = self._spec
        point = self._point
        agents = dict(zip(spec.names, outcome.agents or [AgentOutcome()] * len(spec.names), strict=True))
        conclusions = [agent.conclusion for agent in agents.values() if agent.conclusion]
        objective = point.objective if point else None
        if len(conclusions) == len(agents):
            objective = sum(conclusion.objective for conclusion in conclusions)
        outputs: dict[str, dict[str, float]] = {}
        for table, name, value in (output for conclusion in conclusions for output in conclusion.outputs):
            outputs.setdefault(table, {})[name] = value
        values = [agent.extras["optimal_value"][0] for agent in agents.values() if agent.extras.get("optimal_value")]
        solve = (point.seconds if point else 0.0) if outcome.solve_seconds is None else outcome.solve_seconds
        agents_warnings = sorted({text for conclusion in conclusions for text in conclusion.warnings})
        if point is not None and outcome.lower_bound is not None:
            self.take(Bounded(point.steps, point.seconds, outcome.lower_bound))
        status, message = self._verdict(outcome)
        return Result(
            status=status,
            message=message,
            scenario=self._labels.scenario,
            algorithm=spec.algorithm,
            engine=self._engine,
            parameters=self._labels.parameters | outcome.adjusted,
            seed=spec.settings.seed,
            tolerance=spec.tolerance,
            steps=point.steps if point else 0,
            x=self._labels.split(self._visible(point.x)) if point else {},
            multipliers=self._labels.priced(point.multipliers) if point else {},
            objective=objective,
            residuals=point.residuals.by_name() if point else {},
            reference=self._reference(objective),
            network=self._network(conclusions, outcome.rejected),
            agents={
                name: place | {"steps": agents[name].steps, "restarts": agents[name].restarts}
                for name, place in self._placement().items()
            },
            seconds={"solve": solve} | self.seconds | {"total": time.monotonic() - self._began},
            optimal_value=float(np.mean(values)) if values else None,
            outputs=outputs,
            state={name: agent.extras for name, agent in agents.items() if agent.extras},
            events=list(map(asdict, self._events)),
            warnings=self.warnings + agents_warnings + self._doubts(status, objective) + self._unreached(),
            trace=self._trace.columns(),
            lower_bound=outcome.lower_bound,
            check={} if outcome.distance is None else {"distance": outcome.distance, "gap": outcome.gap},
        )

    def _verdict(self, outcome: Outcome) -> tuple[str, str]:
        """The monitor's, unless the reference disproves it."""
        if outcome.status == "converged" and self.reference is not None and (point := self._point) is not None:
            limit = largest_error(self._spec.tolerance)
            if objection := self.reference.objection(np.array(point.low), np.array(point.high), limit):
                return "inaccurate", f"the residuals were met, but {objection}. Lower the tolerance"
        return outcome.status, outcome.message

    def _doubts(self, status: str, objective: float | None) -> list[str]:
        reference, point = self.reference, self._point
        if status != "converged" or reference is None or point is None or objective is None:
            return []
        if self._error(point, objective) <= largest_error(self._spec.tolerance) or not reference.unique:
            return []
        why = "may not be the only optimum" if reference.confirmed else "could not be confirmed"
        return [f"the central solution {why}, so the error against it says little about the agents' answer"]

    def _reference(self, objective: float | None) -> dict[str, object] | None:
        if self.reference is None:
            return None
        return {
            "objective": self.reference.objective,
            "x": self._labels.split(self._visible(self.reference.x)),
            "multipliers": self._labels.priced(self.reference.multipliers),
            "unique": self.reference.unique,
            "error": self._error(self._point, objective) if self._point and objective is not None else None,
        }

    def _network(self, conclusions: list[Conclusion], rejected: int) -> dict[str, object]:
        counts = self._point.traffic if self._point else Counts()
        in_steps: Counter[float] = Counter()
        in_ms: Counter[float] = Counter()
        for conclusion in conclusions:
            in_steps.update(conclusion.step_delays)
            in_ms.update(conclusion.ms_delays)
        histograms = {"steps": in_steps, "ms": in_ms}
        model = self._spec.settings.network
        unit = "ms" if model.bound("ms") or (in_ms and not model.bound("steps")) else "steps"
        bound = self._labels.parameters.get("delay_bound")
        return counts._asdict() | {
            "rejected": rejected + max(counts.rejected, sum(conclusion.rejected for conclusion in conclusions)),
            "late": sum(count for delay, count in in_steps.items() if is_number(bound) and delay > bound),
            "max_delay": max(histograms[unit], default=0),
            "delay_unit": unit,
            "delay_bound": model.bound(unit),
            "delays": {name: list(map(list, sorted(counts.items()))) for name, counts in histograms.items()},
        }

    def _unreached(self) -> list[str]:
        reached = {"steps": self._point.clock, "ms": 1000 * self._point.seconds} if self._point else {}
        return [
            f"the run ended before the {event.kind} at {event.at:g} {event.unit}; move it earlier to see its effect"
            for event in self._spec.settings.network.events
            if event.at > reached.get(event.unit, 0)
        ]


def attach_reference(scenario: Scenario, recorder: Recorder, stop: threading.Event | None = None) -> None:
    """Raises InputError if the problem is infeasible or unbounded. It gets as much time as the run."""
    problem = parts_of(scenario).problem
    if any(member.cost.customs for member in problem.members):
        recorder.warnings.append("no central reference, because CVXPY cannot read a cost object")
        return
    from saddlenet.results.reference.solution import solve_centrally  # CVXPY takes a second to import

    deadline = time.monotonic() + max(recorder.timeout, _LEAST_REFERENCE_SECONDS)
    try:
        with stopping_when(lambda: time.monotonic() > deadline or bool(stop and stop.is_set())):
            recorder.reference = solve_centrally(problem, parts_of(scenario).origin.name)
    except SolveAbandoned:
        recorder.warnings.append("no central reference, because it was not found in time")
        return
    if recorder.reference is None:
        recorder.warnings.append("no central reference: no solver found an optimum, nor a proof that there is none")
