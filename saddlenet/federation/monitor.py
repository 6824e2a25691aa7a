"""The broker's side of a federation: it tunes, follows and judges the run by masked sums. No agent sends a sample."""

import math
import secrets
from collections.abc import Callable
from typing import Literal

import numpy as np
from msgspec.structs import replace

from saddlenet.agents.algorithms.adaptation import Imbalance
from saddlenet.agents.convex.arrays import Array
from saddlenet.broker.masking import unmask
from saddlenet.broker.messages import Finding, Progress
from saddlenet.broker.questions import Masked, Question, Tally
from saddlenet.broker.traffic import Counts, added
from saddlenet.federation.dual_check import Rows, find_distance
from saddlenet.federation.sums import Response, Responses, Scales, Survey, read_totals
from saddlenet.monitoring.check import Dialogue
from saddlenet.monitoring.inquiry import Inquiry
from saddlenet.monitoring.judge import Verdict, largest_error
from saddlenet.monitoring.monitor import Monitor
from saddlenet.monitoring.news import AgentOutcome, News, Outcome, Residuals, TracePoint
from saddlenet.planning.spec import Outline, RunSpec

_EAGER_STEPS = 400  # until then one survey follows another; later they come every 5% of the time so far
_RETRY = 1.3


class MaskedMonitor(Monitor):
    takes_samples = False

    def __init__(self, spec: RunSpec, emit: Callable[[News], None]) -> None:
        super().__init__(spec, emit)
        assert isinstance(spec.outline, Outline)
        self._targets = spec.outline.targets
        self._inequality = np.array(spec.outline.inequality, dtype=bool)
        self._limit = min(spec.tolerance, largest_error(spec.tolerance) / 2)
        self._trigger = self._limit
        self._retry_at = 0.0
        self._survey_at = 0.0
        self._traffic: dict[tuple[int, int], Counts] = {}
        """By agent and epoch."""
        self._steps: list[int] = []
        """Each agent's, at the latest survey."""

    def hear(self, agent: int, finding: Finding, now: float) -> None:
        if isinstance(finding, Progress) and finding.traffic is not None:
            self._traffic[agent, self.liveness.lives[agent][0]] = finding.traffic
        super().hear(agent, finding, now)
        self._ask_if_due(now)

    def tick(self, now: float, wall_ms: float | None = None) -> None:
        super().tick(now, wall_ms)
        self._ask_if_due(now)

    def _weigh_held(self, now: float) -> None:
        self._held.clear()

    def _ask_if_due(self, now: float) -> None:
        if self.ending is None and not (self.asking or self.liveness.down) and now >= self._survey_at:
            self._ask(Inquiry(self._follow() if self.totals else self._tune(), decisive=False))

    def _sum(
        self, topic: Literal["scales", "responses", "survey", "respond"], given: list[float]
    ) -> Dialogue[list[float]]:
        answers = yield [Tally(topic, given, secrets.randbits(62))] * len(self._spec.names)
        return unmask([answer.values if isinstance(answer, Masked) else b"" for answer in answers])

    def _tune(self) -> Dialogue[None]:
        rows = len(self._targets)
        scales = Scales.read((yield from self._sum("scales", [])), rows)
        if empty := np.flatnonzero(scales.holders == 0).tolist():
            self.fail(
                f"no agent has a coefficient in row {empty[0] + 1} of `coupling`; check the rows' names", self._now
            )
            return
        responses = Responses.read((yield from self._sum("responses", scales.price.tolist())), rows)
        self.totals = scales.numbers() + responses.numbers()
        self.revision += 1

    def _follow(self) -> Dialogue[None]:
        spec = self._spec
        scales, responses = read_totals(self.totals, len(self._targets))
        survey = Survey.read((yield from self._sum("survey", [])), len(self._targets))
        now, steps = self._now, max(self.liveness.steps)
        self._survey_at = now * 1.05 if steps > _EAGER_STEPS or (self._point and self._point.steps == steps) else now
        # No larger than max(1, max|x|), which errors are relative to.
        unit = max(math.sqrt(survey.squared_x / scales.entries), min(1.0, scales.width))
        rows = Rows(self._targets, self._inequality, responses.response, scales.coefficient * unit)
        prices = survey.prices / len(spec.names)
        growth = max(float(np.abs(prices / scales.price).max()), unit / max(scales.width, 1.0)) / 1e3
        if survey.overflowed or not growth < self._growth_limit:
            self._diverge("the iterates grew without bound, as they also do if the problem is infeasible", now)
            return
        self._steps = self.liveness.steps.copy()
        point = self._point = self._measured(survey, prices, rows, growth)
        self._trend.add(point)
        self._emit(point)
        self._verdict = None
        last = (min if spec.waits else max)(self._steps) >= spec.settings.max_steps
        residual, due = point.residuals.largest, last or steps >= self._retry_at
        if spec.tolerance and self.liveness.whole(now) and residual <= (self._limit if due else self._trigger):
            yield from self._judged(point, prices, rows, unit)
        if self.ending is not None:
            return
        if last:
            self._stop_at_the_limit(point, now)
        elif self._adapter is not None and not self.liveness.whole(now):
            self._adapter.forget(steps)
        elif self._adapter is not None and self._adapter.observe(steps, point.imbalance):
            self._adjusted()

    def _measured(self, survey: Survey, prices: Array, rows: Rows, growth: float) -> TracePoint:
        """As in residuals.py, each residual estimates a relative distance in x."""
        count = len(self._spec.names)
        excess = (survey.usage - rows.targets) / rows.size
        reach = rows.response / count / rows.size
        spread = np.sqrt(np.maximum(survey.squared_prices / count - prices**2 * (1 + 1e-15), 0.0))
        coupling = float(np.where(rows.inequality, excess, np.abs(excess)).max(initial=0.0))
        slack = float((np.minimum(prices * reach, -excess) * rows.inequality).max(initial=0.0)) + 0.0
        disagreement = float((spread * reach).max())
        return TracePoint(
            steps=max(self._steps),
            clock=self.liveness.clock,
            residuals=Residuals(coupling, slack, disagreement, 0.0),
            imbalance=Imbalance(max(coupling, slack), disagreement, 0.0, 0.0),
            growth=growth,
            marginal=0.0,
            reach=0.0,
            objective=survey.objective,
            x=[],
            low=[],
            high=[],
            multipliers=prices.tolist(),
            estimates=[],
            edge_multipliers=[],
            traffic=added([*self._traffic.values(), self._carried_traffic]),
            seconds=self._now / 1000,
        )

    def _judged(self, point: TracePoint, prices: Array, rows: Rows, unit: float) -> Dialogue[None]:
        def ask(prices: Array, softness: float) -> Dialogue[Response]:
            return Response.read((yield from self._sum("respond", [softness, unit, *prices.tolist()])), len(prices))

        distance = (yield from find_distance(ask, prices, rows, self._limit)).distance
        if distance is not None and distance <= self._limit:
            self._verdict = Verdict("converged", "", distance)
            self.end("converged", f"by masked sums, x is {distance:.1e} from the optimum", self._now)
            return
        self._trigger = point.residuals.largest / max(1.5 * (distance or 0.0) / self._limit, 3.0) - 1e-15
        self._retry_at = _RETRY * point.steps + 1
        shown = "found no optimum that near" if distance is None else f"puts x {distance:.2g} from the optimum"
        self._judge.refusal = f"at step {point.steps:,} the check {shown}"

    def _last_questions(self) -> list[Question]:
        return [Tally("conclude", self._point.multipliers, 0)] * len(self._spec.names) if self._point else []

    def outcome(self) -> Outcome:
        """The agents' conclusions have no cost, so the first is given the sum."""
        outcome, ending = super().outcome(), self.ending
        assert ending is not None
        agents = []
        for k, agent in enumerate(outcome.agents):
            conclusion = ending.conclusions.get(k)
            if conclusion is not None and self._point is not None and k == 0:
                conclusion = replace(conclusion, objective=self._point.objective)
            agents.append(AgentOutcome(agent.restarts, self._steps[k] if self._steps else None, conclusion=conclusion))
        return replace(outcome, agents=tuple(agents))
