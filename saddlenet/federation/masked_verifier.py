"""The broker's side of a federation: it tunes, measures and checks the run by masked sums. No agent sends a sample."""

import math
import secrets
from collections.abc import Mapping
from typing import Literal

import numpy as np
from msgspec.structs import replace

from saddlenet.agents.algorithms.adaptation import Imbalance
from saddlenet.agents.convex.arrays import Array
from saddlenet.broker.protocol.masking import unmask
from saddlenet.broker.protocol.questions import Conclusion, Masked, MaskedSumRequest, Question
from saddlenet.broker.status import Status
from saddlenet.federation.dual_check import CouplingRows, find_distance
from saddlenet.federation.sums import Response, Responses, ScaleSums, Survey, read_totals
from saddlenet.planning.spec import Outline, RunSpec
from saddlenet.verification.trace_point import Residuals, TracePoint
from saddlenet.verification.verifier import Census, Dialogue, Measurement, Verdict, Verifier, largest_error

_EAGER_STEPS = 400  # up to this step, each poll follows the previous one at once
_POLL_GROWTH = 1.05  # later each poll comes when the run's time has grown by this factor, as samples do
_RETRY = 1.3  # after a refusal, the next check comes when the steps have grown by this factor, at the latest
_LEAST_SHRINK = 3.0  # the next check comes sooner if the residuals have fallen by at least this factor
_SIZE_MARGIN = 1e3  # the scales are rounded guesses here, so a state may be this much larger before it has diverged


class MaskedVerifier(Verifier):
    """The verifier of a federation, which learns only sums over all agents.

    Its other half is each owner's `FederatedOwner`, which answers only with masked terms of those sums.
    """

    takes_samples = False
    growth_means = "the iterates grew without bound, as they also do if the problem is infeasible"

    def __init__(self, spec: RunSpec) -> None:
        assert isinstance(spec.outline, Outline)
        self._spec = spec
        self._targets = spec.outline.targets
        self._inequality = np.array(spec.outline.inequality, dtype=bool)
        self._limit = min(spec.tolerance, largest_error(spec.tolerance) / 2)
        self._trigger = self._limit
        self._retry_at = 0.0
        self._poll_at = 0.0
        self._polled_steps = -1
        self._unit = 1.0
        """The size of x at the latest poll. Distances in x are relative to it."""

    def renewed(self) -> "MaskedVerifier":
        fresh = MaskedVerifier(self._spec)
        fresh.totals = self.totals
        return fresh

    def poll_is_due(self, now: float) -> bool:
        return now >= self._poll_at

    def poll(self, census: Census) -> Dialogue[Measurement | Verdict | None]:
        if not self.totals:
            return (yield from self._tune())
        return (yield from self._measure(census))

    def _sum(
        self, topic: Literal["scales", "responses", "survey", "respond"], given: list[float]
    ) -> Dialogue[list[float]]:
        answers = yield [MaskedSumRequest(topic, given, secrets.randbits(62))] * len(self._spec.names)
        return unmask([answer.values if isinstance(answer, Masked) else b"" for answer in answers])

    def _tune(self) -> Dialogue[Verdict | None]:
        rows = len(self._targets)
        scales = ScaleSums.read((yield from self._sum("scales", [])), rows)
        empty = np.flatnonzero(scales.holders == 0)
        if len(empty):
            why = f"no agent has a coefficient in row {empty[0] + 1} of `coupling`; check the rows' names"
            return Verdict(Status.FAILED, why)
        responses = Responses.read((yield from self._sum("responses", scales.price.tolist())), rows)
        self.totals = scales.numbers() + responses.numbers()
        return None

    def _rows(self) -> CouplingRows:
        scales, responses = read_totals(list(self.totals), len(self._targets))
        return CouplingRows(self._targets, self._inequality, responses.response, scales.coefficient * self._unit)

    def _measure(self, census: Census) -> Dialogue[Measurement]:
        scales, _ = read_totals(list(self.totals), len(self._targets))
        survey = Survey.read((yield from self._sum("survey", [])), len(self._targets))
        steps = max(census.steps)
        is_eager = steps <= _EAGER_STEPS and steps != self._polled_steps
        self._poll_at = census.now if is_eager else _POLL_GROWTH * census.now
        self._polled_steps = steps
        # The unit is no larger than max(1, max|x|), which errors are relative to.
        self._unit = max(math.sqrt(survey.squared_x / scales.entries), min(1.0, scales.width))
        prices = survey.prices / len(self._spec.names)
        growth = max(float(np.abs(prices / scales.price).max()), self._unit / max(scales.width, 1.0)) / _SIZE_MARGIN
        residuals = self._residuals(survey, prices)
        point = TracePoint(
            steps=steps,
            clock=census.clock,
            residuals=residuals,
            imbalance=Imbalance(max(residuals.coupling, residuals.complementarity), residuals.disagreement, 0.0, 0.0),
            growth=math.inf if survey.overflowed else growth,
            marginal=0.0,
            reach=0.0,
            objective=survey.objective,
            x=[],
            low=[],
            high=[],
            multipliers=prices.tolist(),
            estimates=[],
            edge_multipliers=[],
            traffic=census.traffic,
        )
        return Measurement(point, list(census.steps))

    def _residuals(self, survey: Survey, prices: Array) -> Residuals:
        """Return the residuals. Each estimates a relative distance in x, as for a convex problem with samples."""
        count = len(self._spec.names)
        rows = self._rows()
        excess = (survey.usage - rows.targets) / rows.size
        reach = rows.response / count / rows.size
        variance = survey.squared_prices / count - prices**2 * (1 + 1e-15)  # the factor takes off rounding error
        coupling = float(np.where(rows.inequality, excess, np.abs(excess)).max(initial=0.0))
        slack = float((np.minimum(prices * reach, -excess) * rows.inequality).max(initial=0.0)) + 0.0
        disagreement = float((np.sqrt(np.maximum(variance, 0.0)) * reach).max())
        return Residuals(coupling, slack, disagreement, 0.0)

    def worth_checking(self, measurement: Measurement, last: bool) -> bool:
        point = measurement.point
        due = last or point.steps >= self._retry_at
        return point.residuals.largest <= (self._limit if due else self._trigger)

    def check(self, measurement: Measurement) -> Dialogue[Verdict]:
        def ask(prices: Array, softness: float) -> Dialogue[Response]:
            sums = yield from self._sum("respond", [softness, self._unit, *prices.tolist()])
            return Response.read(sums, len(prices))

        point = measurement.point
        found = yield from find_distance(ask, np.array(point.multipliers), self._rows(), self._limit)
        distance = found.distance
        if distance is not None and distance <= self._limit:
            return Verdict(Status.CONVERGED, f"by masked sums, x is {distance:.1e} from the optimum", distance)
        shrink = _LEAST_SHRINK
        if distance is None:
            shown = "found no optimum that near"
        elif distance == math.inf:
            shown = "found a direction in which the cost still falls, as it does if the problem is unbounded"
        else:
            shown = f"puts x {distance:.2g} from the optimum"
            shrink = max(1.5 * distance / self._limit, shrink)
        self._trigger = point.residuals.largest / shrink - 1e-15
        self._retry_at = _RETRY * point.steps + 1
        self.refusal = f"at step {point.steps:,} the check {shown}"
        return Verdict(None, self.refusal)

    def last_questions(self, measurement: Measurement) -> list[Question]:
        return [MaskedSumRequest("conclude", measurement.point.multipliers, 0)] * len(self._spec.names)

    def completed(self, conclusions: Mapping[int, Conclusion], measurement: Measurement) -> Mapping[int, Conclusion]:
        """Put the total cost into the first agent's conclusion, since no agent discloses its own cost."""
        if 0 not in conclusions:
            return conclusions
        return {**conclusions, 0: replace(conclusions[0], objective=measurement.point.objective)}
