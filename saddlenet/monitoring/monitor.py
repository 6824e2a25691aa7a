"""Decides when a run is over and how it ended. No I/O: the broker and the simulator both drive it. Times are in ms."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from saddlenet.agents.algorithms.dual_admm.balancing import Rebalancer
from saddlenet.agents.graph import Graph
from saddlenet.agents.runtime.bundle import PROBLEM_CLASSES, Settings
from saddlenet.agents.runtime.evidence import Sample
from saddlenet.broker.network import NETWORK_CLASSES
from saddlenet.broker.plain import to_plain
from saddlenet.broker.traffic import COUNTERS
from saddlenet.monitoring.liveness import Liveness
from saddlenet.monitoring.residuals import Outline, ResidualMeter

_DIVERGED = 1e10
_BACK_OFF_AT = 1e6
_MAX_BACKOFFS = 6
_OSCILLATION_STEPS = 2000
_INQUIRY_MS = 3000.0
_LONGEST_INQUIRY_MS = 60_000.0  # for agents that are still heard: on a busy machine their answers queue behind reports


@dataclass(frozen=True)
class RunSpec:
    """All that the broker knows of a run."""

    names: Sequence[str]
    graph: Graph
    outline: Outline
    settings: Settings
    algorithm: str
    tolerance: float
    timeout: float
    patience: float
    """Seconds for which an agent may be gone, or the network split, when no event says so."""
    waits: bool
    rejoins: bool
    backs_off: bool
    risky: bool
    rebalances: bool


SPEC_CLASSES = (RunSpec, Graph, Outline, Settings, *NETWORK_CLASSES, *PROBLEM_CLASSES)


@dataclass
class _Ending:
    """An outcome that the agents are being asked to confirm, with their costs at the returned point."""

    status: str
    message: str
    since: float
    awaited: set[int]
    finals: dict[int, dict[str, Any]] = field(default_factory=dict)


class Monitor:
    def __init__(self, spec: RunSpec, emit: Callable[[str, Any], None]) -> None:
        """`emit` gets each trace `point`, `event`, `record`, change of `scales`, and request to `restart` an agent."""
        self._spec, self._emit, self._meter = spec, emit, ResidualMeter(spec.outline)
        self.liveness = Liveness(spec.names, spec.graph, spec.settings.network, spec.waits, spec.patience)
        self._settings = to_plain(spec.settings)
        self.revision, self.attempt, self.finished = 0, 0, False
        self._rebalancer = Rebalancer(spec.settings.network)
        self.ending: _Ending | None = None
        self.point: dict[str, Any] | None = None
        self.samples: Sequence[Sample] = ()
        """Those that `point` was judged from."""
        self._judged_lives: Sequence[tuple[int, int]] = ()
        self._pending: dict[int, dict[int, Sample]] = {}
        self._latest: dict[int, Sample] = {}
        self._progress: list[tuple[int, float]] = []
        self._carried_traffic = [0] * len(COUNTERS)
        self.inquiry, self._solved_at = 0, 0.0

    def hear(self, agent: int, report: dict[str, Any], now: float) -> None:
        if report["attempt"] != self.attempt or self.finished:
            return
        samples = [self._meter.checked(agent, fields) for fields in report.get("samples", ())]
        if "steps" in report:
            self.liveness.hear(agent, int(report["steps"]), int(report["clock"]), report.get("silent"), now)
        if "record" in report:
            self._emit("record", [agent, report["record"]])
        for sample in samples:
            self.add_sample(agent, sample, now)
        if "error" in report:
            self.liveness.halted.add(agent)
            self.fail(f"agent '{self._spec.names[agent]}' failed: {report['error']}", now)
        if "diverged" in report:
            self.liveness.halted.add(agent)
            self._diverge("its numbers overflowed", now)
        if self.ending is not None and agent in self.liveness.halted:
            self._cross_off(agent)
        if "crashed" in report:
            self.liveness.expect_crash(agent, float(report["crashed"]))
            self.lose(agent, "crashed as scheduled", now)
        if self.ending is not None and report.get("inquiry") == self.inquiry:
            self.ending.finals[agent] = _checked_final(report["final"])
            self._cross_off(agent)

    def add_sample(self, agent: int, sample: Sample, now: float) -> None:
        """Lock-step samples are judged step by step; others whenever everyone has sent a new one."""
        self._latest[agent] = sample
        if self.ending is not None or (self._spec.waits and self.point and sample.step <= self._judged_step):
            return
        key = sample.step if self._spec.waits else 0
        gathered = self._pending.setdefault(key, {})
        gathered[agent] = sample
        count = len(self._spec.names)
        if len(gathered) >= count - len(self.liveness.down) and all(
            k in gathered or k in self.liveness.down for k in range(count)
        ):
            self._pending = {step: rest for step, rest in self._pending.items() if step > key}
            if len(self._latest) == count:
                self.weigh([gathered.get(k) or self._latest[k] for k in range(count)], now)

    @property
    def _judged_step(self) -> int:
        return self._progress[-1][0] if self._progress else -1

    def weigh(self, samples: Sequence[Sample], now: float) -> None:
        spec, point = self._spec, self._meter.measure(samples)
        residual = max(point["residuals"].values())
        limit = _BACK_OFF_AT if self._may_back_off else _DIVERGED
        if not (point["growth"] < limit and math.isfinite(sum(point["residuals"].values()))):
            self._diverge("the iterates grew without bound", now)
            return
        point["seconds"] = now / 1000
        point["traffic"] = [a + b for a, b in zip(point["traffic"], self._carried_traffic, strict=True)]
        self.point, self.samples, self._judged_lives = point, samples, self.liveness.lives.copy()
        self._emit("point", point)
        steps = point["steps"]
        if spec.waits:
            self._progress.append((steps, residual))
        if residual <= spec.tolerance > 0 and (spec.waits or self.liveness.whole(now)):
            self.end("converged", f"every optimality residual is within {spec.tolerance:g}", now)
        elif steps >= spec.settings.max_steps:
            more = f"; the largest residual is {residual:.2g}" + (". Raise --max-steps" if spec.tolerance else "")
            self.end("max_steps", f"stopped after {steps:,} updates{more}{self.liveness.trouble(now)}", now)
        elif spec.risky and spec.tolerance and self._oscillating(steps):
            self._diverge("the iterates oscillate without progress", now)
        elif spec.rebalances and not self.liveness.whole(now):
            self._rebalancer.forget(steps)
        elif spec.rebalances and self._rebalancer.observe(steps, point["pairs"]):
            self.revision += 1
            self._emit("scales", self.scales)

    @property
    def scales(self) -> list[float]:
        return self._rebalancer.scales.copy()

    def _oscillating(self, steps: int) -> bool:
        recent = [residual for step, residual in self._progress if step > steps / 2]
        earlier = [residual for step, residual in self._progress if step <= steps / 2]
        return steps >= _OSCILLATION_STEPS and min(recent) > max(0.99 * min(earlier), 1e-4)

    @property
    def _may_back_off(self) -> bool:
        return self._spec.backs_off and self.attempt < _MAX_BACKOFFS

    def _diverge(self, how: str, now: float) -> None:
        if self.ending is None and self._may_back_off:
            self._note("backoff", None, f"{how}; starting again with shorter steps", now)
            self.attempt, self.revision = self.attempt + 1, self.revision + 1
            self._pending, self._latest, self._progress = {}, {}, []
            self.liveness.begin_again(now)
            self._carried_traffic = self.point["traffic"] if self.point else self._carried_traffic
            return
        advice = "Use a smaller `step` (and `penalty`), or leave them out to have them chosen"
        if self._spec.algorithm == "dual-admm":
            advice = "Leave the penalties out to have them chosen"
        self.end("diverged", f"{self._spec.algorithm} diverged: {how}. {advice}", now)

    def lose(self, agent: int, reason: str, now: float) -> None:
        if self.finished or agent in self.liveness.down:
            return
        name, may_return = self._spec.names[agent], self.liveness.lose(agent, now)
        self._note("death", agent, f"agent '{name}' {reason}", now)
        for gathered in self._pending.values():
            gathered.pop(agent, None)
        if self.ending is not None and self.ending.status == "converged" and agent not in self.ending.finals:
            self._resume()
        if self.ending is not None:
            self._cross_off(agent)
        elif self._spec.waits or not self._spec.rejoins:
            why = f"{self._spec.algorithm} cannot go on without its state; dual-admm survives restarts"
            self.fail(f"agent '{name}' {reason}. {why}", now)
        elif may_return:
            self._emit("restart", agent)
        else:
            self.fail(f"agent '{name}' {reason}, and has been restarted too often already", now)

    def readmit(self, agent: int, now: float) -> bool:
        if agent in self.liveness.down and self.ending is None and self.liveness.readmit(agent, now):
            self._note("restart", agent, f"agent '{self._spec.names[agent]}' rejoined", now)
            if (last := self._latest.pop(agent, None)) is not None:
                self._carried_traffic = [a + b for a, b in zip(self._carried_traffic, last.traffic, strict=True)]
        return agent not in self.liveness.down

    def tick(self, now: float, wall_ms: float | None = None) -> None:
        """`wall_ms` is the time really spent, where `now` is simulated."""
        if self.ending is None:
            if (now if wall_ms is None else wall_ms) > 1000 * self._spec.timeout:
                self.end("timeout", f"stopped after {self._spec.timeout:g} s{self.liveness.trouble(now)}", now)
            elif hopeless := self.liveness.hopeless(now):
                self.fail(hopeless, now)
        elif now - self.ending.since > _INQUIRY_MS and (
            self.ending.awaited & self.liveness.absent(now) or now - self.ending.since > _LONGEST_INQUIRY_MS
        ):
            if self.ending.status == "converged":  # someone did not confirm, so their state may be stale
                self._resume()
            else:
                self.finished = True

    def fail(self, message: str, now: float) -> None:
        self.end("failed", message, now)

    def end(self, status: str, message: str, now: float) -> None:
        if self.ending is None or (self.ending.status == "converged" and not self.finished):
            awaited = set(range(len(self._spec.names) if self.point else 0))
            awaited -= set() if status == "converged" else self.liveness.absent(now)
            self.ending, self._solved_at = _Ending(status, message, now, awaited), now
            self.inquiry, self.revision = self.inquiry + 1, self.revision + 1
            self.finished = not awaited

    def _resume(self) -> None:
        self.ending, self._pending, self.revision = None, {}, self.revision + 1

    def _cross_off(self, agent: int) -> None:
        """The run is over when no answer is still awaited."""
        assert self.ending is not None
        self.ending.awaited.discard(agent)
        self.finished = not self.ending.awaited

    def _note(self, kind: str, agent: int | None, message: str, now: float) -> None:
        name = None if agent is None else self._spec.names[agent]
        steps = max(self.liveness.steps)
        self._emit("event", {"kind": kind, "agent": name, "message": message, "steps": steps, "seconds": now / 1000})

    def query(self, agent: int) -> list[list[float]]:
        assert self.point is not None
        sample = self.samples[agent]
        return [self.point["x"][self._meter.slice_of(agent)], sample.multipliers, sample.gradient]

    def orders(self, agents: Sequence[int]) -> dict[str, Any]:
        orders = {
            "attempt": self.attempt,
            "settings": self._settings,
            "lives": [self.liveness.lives[k] for k in agents],
        }
        orders["scales"] = self.scales
        if self.ending is not None and self.point is not None:
            orders |= {"inquiry": self.inquiry, "queries": [self.query(agent) for agent in agents]}
        return orders

    def farewell(self) -> dict[str, Any]:
        assert self.ending is not None
        return {"status": self.ending.status, "message": self.ending.message}

    def outcome(self) -> dict[str, Any]:
        assert self.ending is not None
        return self.farewell() | {
            "finals": [self.ending.finals.get(k) for k in range(len(self._spec.names))],
            "steps": [sample.step for sample in self.samples],
            "extras": [sample.extras for sample in self.samples],
            "epochs": [life[0] for life in self.liveness.lives],
            "judged_epochs": [life[0] for life in self._judged_lives],
            "attempt": self.attempt,
            "scales": self.scales,
            "solve": self._solved_at / 1000,
        }


def _checked_final(final: dict[str, Any]) -> dict[str, Any]:
    return {
        "objective": float(final["objective"]),
        "outputs": [[str(table), str(name), float(value)] for table, name, value in final["outputs"]],
        "warnings": [str(warning) for warning in final["warnings"]],
        "rejected": int(final["rejected"]),
        "delays": {
            unit: [[value + 0, int(count)] for value, count in final["delays"][unit]] for unit in ("steps", "ms")
        },
    }
