"""Follows a run as the monitor reports it, and turns what it saw into a `Result`."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.broker.traffic import COUNTERS
from saddlenet.monitoring.monitor import RunSpec
from saddlenet.results.result import Result

if TYPE_CHECKING:
    from saddlenet.planning.job import Job
    from saddlenet.results.reference import Reference

Observer = Callable[[dict[str, Any]], None]

_MAX_POINTS = 2000
_SERIES = 64


@dataclass(frozen=True)
class Labels:
    """The names that a result is written with."""

    scenario: str
    decisions: Sequence[tuple[str, int]]
    """Name and size."""
    rows: Sequence[tuple[str, float]]
    """Name and sign."""
    parameters: dict[str, Any]

    @classmethod
    def of(cls, job: Job) -> Labels:
        problem = job.parts.problem
        decisions = [(decision.name, decision.size) for decision in problem.decisions]
        return cls(job.scenario.name, decisions, [(row.name, row.sign) for row in problem.rows], job.parameters)

    def split(self, stacked: Sequence[float] | Array) -> dict[str, Array]:
        parts = np.split(np.array(stacked, dtype=float), np.cumsum([size for _, size in self.decisions])[:-1])
        return {name: part for (name, _), part in zip(self.decisions, parts, strict=True)}

    def priced(self, multipliers: Sequence[float] | Array) -> dict[str, float]:
        return {name: sign * float(value) + 0.0 for (name, sign), value in zip(self.rows, multipliers, strict=False)}


class Recorder:
    def __init__(self, spec: RunSpec, labels: Labels, engine: str, observer: Observer | None = None) -> None:
        self._spec, self._labels, self._engine, self._observer = spec, labels, engine, observer
        self.reference: Reference | None = None
        self.warnings: list[str] = []
        self.record: dict[int, list[Any]] = {}
        self.seconds: dict[str, float] = {"startup": 0.0}
        self._began = time.monotonic()
        self._point: dict[str, Any] | None = None
        self._rows: list[dict[str, Any]] = []
        self._seen, self._stride = 0, 1
        self._events: list[dict[str, Any]] = []
        self._placement: list[dict[str, Any]] = [{"pid": None, "host": None} for _ in spec.names]

    def take(self, kind: str, body: Any) -> None:
        if kind == "point":
            self._point, self._seen = body, self._seen + 1
            row = self._trace_row(body)
            if self._seen % self._stride == 0:
                self._rows.append(row)
            if len(self._rows) >= _MAX_POINTS:  # the early ones stay: that is where a log plot moves fastest
                self._rows, self._stride = self._rows[:500] + self._rows[500::2], 2 * self._stride
            self._notify({"kind": "progress", **{key: row[key] for key in ("steps", "seconds", "residual", "error")}})
        elif kind == "event":
            self._events.append(body)
            if body["kind"] == "backoff":
                self.record.clear()
            self._notify(body)
        elif kind == "record":
            self.record.setdefault(body[0], []).extend(body[1])
        elif kind == "placement":
            for agent, pid, host in body:
                self._placement[agent] = {"pid": pid, "host": host}
            self._notify({"kind": "placement", "agents": dict(zip(self._spec.names, self._placement, strict=True))})

    def _notify(self, news: dict[str, Any]) -> None:
        if self._observer is not None:
            self._observer(news)

    def _x_error(self, point: dict[str, Any]) -> float:
        assert self.reference is not None
        best = self.reference.x
        return float(np.abs(np.array([point["low"], point["high"]]) - best).max() / max(1.0, np.abs(best).max()))

    def _error(self, point: dict[str, Any], objective: float) -> float:
        if self.reference is None:
            return math.nan
        if self.reference.unique:
            return self._x_error(point)
        best = self.reference.objective
        spread = float(np.subtract(point["high"], point["low"]).max()) / max(1.0, float(np.abs(self.reference.x).max()))
        return float(max(abs(objective - best) / max(1.0, abs(best)), point["residuals"]["coupling"], spread))

    def _trace_row(self, point: dict[str, Any]) -> dict[str, Any]:
        traffic = dict(zip(COUNTERS, point["traffic"], strict=True))
        return {
            **{key: point[key] for key in ("steps", "clock", "seconds", "objective")},
            **{key: traffic[key] for key in ("messages", "bytes")},
            "error": self._error(point, point["objective"]),
            "residual": max(point["residuals"].values()),
            **point["residuals"],
            "x": point["x"][:_SERIES],
            "multipliers": list(self._labels.priced(point["multipliers"][:_SERIES]).values()),
            "multiplier_estimates": point["estimates"],
            "edge_multipliers": point["edge_multipliers"],
        }

    def result(self, outcome: dict[str, Any]) -> Result:
        """`outcome` is the monitor's; if the broker died, it has only a status and a message."""
        spec, point, names = self._spec, self._point, self._spec.names
        finals = [final for final in outcome.get("finals", ()) if final]
        extras = dict(zip(names, outcome.get("extras", ()), strict=False))
        objective = (
            sum(f["objective"] for f in finals) if len(finals) == len(names) else point["objective"] if point else None
        )
        outputs: dict[str, dict[str, float]] = {}
        for table, name, value in (output for final in finals for output in final["outputs"]):
            outputs.setdefault(table, {})[name] = value
        values = [entry["optimal_value"][0] for entry in extras.values() if entry.get("optimal_value")]
        rows = self._rows[: len(self._rows) - (self._seen % self._stride == 0)] + (
            [self._trace_row(point)] if point else []
        )
        steps, epochs = outcome.get("steps") or [None] * len(names), outcome.get("epochs", [0] * len(names))
        solve = outcome.get("solve", point["seconds"] if point else 0.0)
        adjusted = {"backoff": outcome["attempt"]} if outcome.get("attempt") else {}
        scales = zip(("penalty_scale", "agreement_penalty_scale"), outcome.get("scales", ()), strict=False)
        adjusted |= {name: scale for name, scale in scales if scale != 1}
        return Result(
            status=outcome["status"],
            message=outcome["message"],
            scenario=self._labels.scenario,
            algorithm=spec.algorithm,
            engine=self._engine,
            parameters=self._labels.parameters | adjusted,
            seed=spec.settings.seed,
            tolerance=spec.tolerance,
            steps=point["steps"] if point else 0,
            x=self._labels.split(point["x"]) if point else {},
            multipliers=self._labels.priced(point["multipliers"]) if point else {},
            objective=objective,
            residuals=point["residuals"] if point else {},
            reference=self._reference(objective),
            network=self._network(finals, outcome.get("rejected", 0)),
            agents={
                name: self._placement[k] | {"steps": steps[k], "restarts": epochs[k]} for k, name in enumerate(names)
            },
            seconds={"solve": solve} | self.seconds | {"total": time.monotonic() - self._began},
            optimal_value=float(np.mean(values)) if values else None,
            outputs=outputs,
            state={name: entry for name, entry in extras.items() if entry},
            events=self._events,
            warnings=self.warnings
            + sorted({text for final in finals for text in final["warnings"]})
            + self._unreached(),
            trace={key: np.array([row[key] for row in rows], dtype=float) for key in (rows[0] if rows else ())},
        )

    def _reference(self, objective: float | None) -> dict[str, Any] | None:
        if self.reference is None:
            return None
        return {
            "objective": self.reference.objective,
            "x": self._labels.split(self.reference.x),
            "multipliers": self._labels.priced(self.reference.multipliers),
            "unique": self.reference.unique,
            "error": self._error(self._point, objective) if self._point and objective is not None else None,
        }

    def _network(self, finals: list[dict[str, Any]], rejected: int) -> dict[str, Any]:
        network: dict[str, Any] = dict(
            zip(COUNTERS, self._point["traffic"] if self._point else [0] * len(COUNTERS), strict=True)
        )
        network["rejected"] = rejected + max(network["rejected"], sum(final["rejected"] for final in finals))
        model, histograms = self._spec.settings.network, {}
        for unit in ("steps", "ms"):
            counts: Counter[float] = Counter()
            for final in finals:
                counts.update(dict(map(tuple, final["delays"][unit])))
            histograms[unit] = [list(pair) for pair in sorted(counts.items())]
        unit = "ms" if model.bound("ms") or (histograms["ms"] and not model.bound("steps")) else "steps"
        bound = self._labels.parameters.get("delay_bound", math.inf)
        return network | {
            "late": sum(count for delay, count in histograms["steps"] if delay > bound),
            "max_delay": histograms[unit][-1][0] if histograms[unit] else 0,
            "delay_unit": unit,
            "delay_bound": model.bound(unit),
            "delays": histograms,
        }

    def _unreached(self) -> list[str]:
        point = self._point or {"clock": 0, "seconds": 0.0}
        return [
            f"the run ended before the {event.kind} at {event.at:g} {event.unit}; move it earlier to see its effect"
            for event in self._spec.settings.network.events
            if event.at > (point["clock"] if event.unit == "steps" else 1000 * point["seconds"])
        ]
