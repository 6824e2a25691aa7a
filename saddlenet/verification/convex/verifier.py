"""Decides when a state of a convex problem is worth checking, and what the check's findings allow us to say."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from saddlenet.agents.algorithms.base import MAY_HAVE_NO_OPTIMUM
from saddlenet.agents.convex.arrays import Array
from saddlenet.broker.protocol.messages import Sample
from saddlenet.broker.protocol.questions import Appraisal, Appraise, Conclude, Conclusion, Question
from saddlenet.broker.status import Status
from saddlenet.planning.spec import Outline
from saddlenet.verification.convex.check import Gap, duality_gap, lower_bound, prices_of, search, state_at
from saddlenet.verification.convex.residuals import ResidualMeter
from saddlenet.verification.convex.stacking import Stacking
from saddlenet.verification.convex.tangent_model import State
from saddlenet.verification.trace_point import TracePoint
from saddlenet.verification.verifier import (
    LARGEST_ERROR,
    Dialogue,
    Measurement,
    SurveyResult,
    Verdict,
    Verifier,
    largest_error,
    measured,
)

# At this tolerance or a looser one, an oscillation can pass through the optimum, so x must also have stayed there.
_LOOSE = 1e-3
# x must have stayed in place since this fraction of the steps so far.
_RECENT = 2 / 3
# After a refusal, another check is due when the number of steps has grown by this factor.
_RETRY = 1.3
# Where x can move only a little, the limit on its distance is tightened, but to no less than this fraction.
_FINEST = 1e-4
# The doubt from rounding that a verdict may carry is at most this many times the tolerance.
_MOST_NOISE = 20.0
# The run ends as inaccurate after this many repeated refusals of an unchanged x whose residuals are met.
_STILL_REFUSALS = 3
# With no lower bound, the Newton steps are followed at least to this accuracy, which is the default tolerance.
_CONFIRMING_ACCURACY = 1e-6
# A slope this many times smaller than another counts as far softer. The residuals use the same factor: there a
# hundredth of set-up's gentlest slope is the least that counts.
_FAR_SOFTER = 100.0
_NO_OPTIMUM = "the check found no optimum that near"


class FurtherCheck(Protocol):
    """What a plug-in asks of a `converged` answer, beside its distance from the optimum."""

    def objection_to_state(self, x: Array, samples: Sequence[Sample]) -> tuple[str, float] | None:
        """Return what is wrong with x, and by what factor it misses its limit. Return None if nothing is."""

    def objection_to_cost(self, x: Array, gap: Gap, optimal_cost: float) -> str | None:
        """Return why the cost at x is not near enough to the optimal one, if it is not."""


class ConvexVerifier(Verifier):
    """Measures by `residuals.py`, and checks by the Newton steps and the duality gap of `check.py`."""

    def __init__(self, outline: Outline, tolerance: float, further_check: FurtherCheck | None = None) -> None:
        self.stacking = Stacking(outline.original or outline)
        self._slices = Stacking(outline).slices
        self._final_at = math.inf
        self._lifted = outline.original is not None
        self._tolerance = tolerance
        self._limit = min(tolerance, LARGEST_ERROR / 2)
        self._further_check = further_check
        self._history: deque[tuple[int, Array, float]] = deque()
        self._trigger = self._limit
        self._retry_at = 0.0
        self._refused: Array | None = None
        self._still = 0
        self._meter = ResidualMeter(outline)
        self._outline = outline

    def renewed(self) -> "ConvexVerifier":
        return ConvexVerifier(self._outline, self._tolerance, self._further_check)

    def check_shape(self, agent: int, sample: Sample) -> None:
        self._meter.check_shape(agent, sample)

    def measure(self, samples: Sequence[Sample]) -> Measurement:
        return measured(self._meter.measure(samples), samples)

    def _state(self, measurement: Measurement) -> State:
        return state_at(measurement.point, measurement.samples, self.stacking, self._lifted)

    def survey(self, measurement: Measurement) -> Dialogue[SurveyResult | None]:
        state = self._state(measurement)
        answers = yield [Appraise(prices) for prices in prices_of(state, self.stacking)]
        parts = [answer for answer in answers if isinstance(answer, Appraisal)]
        if len(parts) < len(answers):
            return None
        bound = lower_bound([part.least for part in parts], state, self.stacking)
        return SurveyResult(bound, [part.feedback for part in parts])

    def last_questions(self, measurement: Measurement) -> list[Question]:
        x = measurement.point.x
        parts = zip(self._slices, measurement.samples, prices_of(self._state(measurement), self.stacking), strict=True)
        return [Conclude(x[own], sample.multipliers, sample.gradient, prices) for own, sample, prices in parts]

    def lower_bound(self, conclusions: Sequence[Conclusion], measurement: Measurement) -> float:
        return lower_bound([conclusion.least for conclusion in conclusions], self._state(measurement), self.stacking)

    def _is_last_chance(self, point: TracePoint) -> bool:
        """Return whether the method stopped so long ago that x has been at rest for all the recent steps."""
        self._final_at = min(self._final_at, point.steps) if point.final else math.inf
        return _RECENT * point.steps > 1.1 * self._final_at

    def worth_checking(self, measurement: Measurement, last: bool) -> bool:
        """Return whether the residuals are within the tolerance, or have stalled near it with x at rest.

        The second case is needed because rounding can keep a residual above the tolerance.
        """
        point = measurement.point
        x = np.array(point.x)
        residual = point.residuals.largest
        history = self._history
        if not history or point.steps >= 1.02 * history[-1][0] + 1:
            history.append((point.steps, x, residual))
        while len(history) > 1 and history[1][0] <= _RECENT * point.steps:
            history.popleft()
        if self._is_last_chance(point):
            return True
        due = last or point.steps >= self._retry_at
        if residual <= self._limit:
            steady = self._tolerance < _LOOSE or self._drift(x) <= 2 * self._limit
            return steady and (due or residual <= self._trigger)
        if self._tolerance >= _LOOSE or not due or point.steps < 30 or residual < history[0][2] / 3:
            return False
        return residual <= largest_error(self._tolerance) and self._drift(x) <= _MOST_NOISE * self._limit

    def _drift(self, x: Array) -> float:
        """Return the largest relative distance between x and the recent states."""
        scale = self.stacking.visible / self.stacking.yardstick(x)
        return max(float(np.abs((earlier - x) * scale).max()) for _, earlier, _ in self._history)

    def check(self, measurement: Measurement) -> Dialogue[Verdict]:
        point = measurement.point
        stacking = self.stacking
        start = self._state(measurement)
        if self._further_check is not None:
            missed = self._further_check.objection_to_state(start.x, measurement.samples)
            if missed is not None:
                return self._refuse(point, start.x, *missed)
        unit = stacking.yardstick(start.x)
        # Far from zero, a tolerance relative to x could be wider than all that x can do.
        extent = max(point.reach, stacking.outline.span / float((unit / stacking.natural).max()))
        fine = min(max(10 * extent, _FINEST), 1.0) if self._tolerance < _LOOSE else 1.0
        limit = self._limit * fine
        found = yield from search(start, stacking, unit, point.marginal / fine, limit, limit)
        away = np.abs(np.array([point.low, point.high]) - found.state.x).max(axis=0) * stacking.visible / unit
        distance = float(away.max())
        plain = max(1.0, float(np.abs(start.x * stacking.visible).max())) / unit
        noise = 3 * found.noise * stacking.visible
        allowed = limit + np.minimum(noise, min(_MOST_NOISE * self._tolerance, LARGEST_ERROR / 4) * plain)
        if not found.settled:
            why = f" ({found.trouble})" if found.trouble else ""
            return self._refuse(point, start.x, _NO_OPTIMUM + why, 10.0, doubt=MAY_HAVE_NO_OPTIMUM)
        if (doubt := float((noise / plain).max())) > largest_error(self._tolerance):
            shown = (
                f"rounding leaves the optimum in doubt by about {doubt:.1g}. Centre the data, or raise the tolerance"
            )
            return self._refuse(point, start.x, shown, 10.0)
        if (away > allowed).any():
            shown = f"the check puts x {distance:.2g} from the optimum"
            return self._refuse(point, start.x, shown, float((away / allowed).max()), distance)
        if self._tolerance >= _LOOSE and self._drift(found.state.x) > 2 * limit:
            return self._refuse(point, start.x, "x has not yet stayed near the optimum", 10.0, distance)
        reach = 2 * allowed * unit
        gap = yield from duality_gap(start.x, found.state, stacking, reach, point.marginal)
        objection = None
        if math.isfinite(gap.value):
            objection = yield from self._objection_to_gap(gap, found.state, reach, point.marginal)
        else:
            if (yield from self._runs_away(gap, found.state, unit, point.marginal / fine, limit)):
                return self._refuse(point, start.x, _NO_OPTIMUM, 10.0, distance, MAY_HAVE_NO_OPTIMUM)
        if objection is None and self._further_check is not None:
            at_optimum = yield from duality_gap(found.state.x, found.state, stacking, reach, point.marginal)
            objection = self._further_check.objection_to_cost(start.x, gap, at_optimum.cost)
        if objection is not None:
            return self._refuse(point, start.x, objection, 10.0, distance)
        return self._accept(point, distance, gap.value)

    def _objection_to_gap(self, gap: Gap, optimum: State, reach: Array, worth: float) -> Dialogue[str | None]:
        """Return why the duality gap rules out convergence, or None if it does not.

        A lower bound above the cost of the supposed optimum proves that this point does not meet the constraints.
        """
        if gap.value > gap.explained:
            return f"the duality gap is {gap.value:.2g}"
        if -gap.value > gap.explained_below:
            # The slopes at x may be gentler than those at the optimum, so the optimum's own cost decides.
            at_optimum = yield from duality_gap(optimum.x, optimum, self.stacking, reach, worth)
            if -at_optimum.value > at_optimum.explained_below:
                return f"the lower bound is {-gap.value:.2g} above the cost"
        return None

    def _runs_away(self, gap: Gap, optimum: State, unit: Array, stiffness: float, limit: float) -> Dialogue[bool]:
        """Return whether further Newton steps lead away from the supposed optimum.

        With no lower bound to confirm them, short steps are followed further, in case they grow.
        They are short near the pole of a logarithm, where each one only doubles its argument. They are also short
        along a ray, if `stiffness` comes from huge prices that cancel. So here it comes from the costs' own slopes.
        """
        stacking = self.stacking
        gentlest = stacking.outline.gentlest * float((unit / stacking.natural).max())
        own_stiffness = max(float((gap.slopes * unit[stacking.entry]).max()), gentlest / _FAR_SOFTER)
        if limit <= _CONFIRMING_ACCURACY and stiffness < _FAR_SOFTER * own_stiffness:
            return False
        accuracy = min(limit, _CONFIRMING_ACCURACY)
        further = yield from search(optimum, stacking, unit, min(stiffness, own_stiffness), accuracy, limit)
        moved = np.abs(further.state.x - optimum.x) * stacking.visible / unit
        return bool((moved > limit + 3 * further.noise).any())

    def _accept(self, point: TracePoint, distance: float, gap: float) -> Verdict:
        shown = f"x is {distance:.1e} from the optimum"
        if point.residuals.largest <= self._tolerance:
            shown = f"every optimality residual is within {self._tolerance:g}; {shown}"
        if not math.isfinite(gap):
            return Verdict(Status.CONVERGED, f"{shown}; these prices give no lower bound", distance)
        return Verdict(Status.CONVERGED, f"{shown}, and the duality gap is {abs(gap):.1e}", distance, gap)

    def _refuse(
        self, point: TracePoint, x: Array, shown: str, excess: float, distance: float | None = None, doubt: str = ""
    ) -> Verdict:
        """Record a failed check. The verdict lets the agents go on, unless they can get no further.

        `excess` is the factor by which the state missed its limit. The next check comes when the residuals have fallen
        by more than that factor, or after some more steps.
        """
        self._trigger = min(point.residuals.largest, self._limit) / max(1.5 * excess, 2.0) - 1e-15
        self._retry_at = _RETRY * point.steps + 1
        still = self._refused is not None and np.abs((x - self._refused) / self.stacking.yardstick(x)).max() < 1e-15
        self._still = self._still + 1 if still and point.residuals.largest < 1e-12 else 0
        self._refused = x
        self.refusal = f"at step {point.steps:,} {shown}"
        if self._is_last_chance(point):
            return Verdict(
                Status.INACCURATE,
                f"it got no further in {point.iterations} iterations, and {shown}",
                distance,
                doubt=doubt,
            )
        if self._still < _STILL_REFUSALS:
            return Verdict(None, shown, distance)
        return Verdict(
            Status.INACCURATE, f"x no longer changes and its residuals are met, but {shown}", distance, doubt=doubt
        )
