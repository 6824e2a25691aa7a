"""Computes the residuals and the verdict for a grid in sparse areas, from the agents' samples alone."""

import math
from collections.abc import Sequence

import numpy as np

from saddlenet.agents.algorithms.adaptation import Imbalance
from saddlenet.broker.links.traffic import added
from saddlenet.broker.protocol.messages import Sample
from saddlenet.broker.protocol.questions import Conclude, Conclusion, Question, RowAndEdgePrices
from saddlenet.broker.status import Status
from saddlenet.grid.dense_check import LOOSEST, DenseGridCheck
from saddlenet.planning.spec import GridOutline, RunSpec
from saddlenet.verification.convex.residuals import SERIES
from saddlenet.verification.convex.stacking import stacked
from saddlenet.verification.convex.verifier import ConvexVerifier
from saddlenet.verification.trace_point import Residuals, TracePoint
from saddlenet.verification.verifier import Dialogue, Measurement, Verdict, Verifier, measured

_NEARLY = 1e-3


def verifier_for(spec: RunSpec) -> Verifier:
    """Return the verifier of a grid in sparse areas, or for a dense grid the convex one with a further check."""
    if isinstance(spec.outline, GridOutline):
        return GridVerifier(spec.outline, spec.tolerance)
    return ConvexVerifier(spec.outline, spec.tolerance, DenseGridCheck(spec.outline, spec.tolerance))


class GridVerifier(Verifier):
    """Decides whether the agents have solved a grid in sparse areas.

    Each area's sample says how nearly it meets its own optimality conditions, and this class combines them.
    """

    def __init__(self, outline: GridOutline, tolerance: float) -> None:
        self._outline = outline
        self._limit = min(tolerance, LOOSEST)
        self._row = np.array([row for rows in outline.rows for row in rows], dtype=int)
        self._holders = np.bincount(self._row, minlength=len(outline.targets))
        # An AC tie that disagrees leaves about as much power unbalanced, whatever the row's natural size.
        self._row_unit = outline.tie_unit if outline.convex else np.minimum(outline.tie_unit, 1.0)

    def renewed(self) -> "GridVerifier":
        return self  # it keeps nothing from one measurement to the next

    def check_shape(self, agent: int, sample: Sample) -> None:
        """Raise ValueError unless a received sample has an area's report and the sizes that this agent should send."""
        sizes = [self._outline.sizes[agent], *[len(self._outline.rows[agent])] * 2]
        if sample.area is None or [len(sample.x), len(sample.multipliers), len(sample.usage)] != sizes:
            raise ValueError("a sample of the wrong shape")

    def measure(self, samples: Sequence[Sample]) -> Measurement:
        return measured(self._point(samples), samples)

    def _point(self, samples: Sequence[Sample]) -> TracePoint:
        outline, row = self._outline, self._row
        areas = [sample.area for sample in samples if sample.area is not None]
        estimates = stacked(sample.multipliers for sample in samples)
        prices = np.bincount(row, estimates, len(outline.targets)) / self._holders
        excess = np.bincount(row, stacked(sample.usage for sample in samples), len(prices)) - outline.targets
        turnover = max(sum(area.turnover for area in areas), outline.least_turnover)
        with np.errstate(all="ignore"):
            typical_price = np.maximum(min(outline.worth, turnover) / outline.tie_unit, abs(prices))
            residuals = Residuals(
                coupling=float(np.max([*(abs(excess) / self._row_unit), *(area.violation for area in areas)])),
                complementarity=float(abs(prices * excess).sum()) / turnover,
                disagreement=float((abs(estimates - prices[row]) / typical_price[row]).max(initial=0.0)),
                stationarity=sum(sample.gap for sample in samples) / turnover,
            )
        x = [value for sample in samples for value in sample.x]
        return TracePoint(
            steps=max(sample.step for sample in samples),
            clock=max(sample.clock for sample in samples),
            residuals=residuals,
            imbalance=Imbalance(residuals.coupling, residuals.disagreement, 0.0, 0.0),
            growth=0.0,
            marginal=turnover,
            reach=0.0,
            objective=sum(sample.objective for sample in samples),
            x=x,
            low=x,
            high=x,
            multipliers=prices.tolist(),
            estimates=estimates[:SERIES].tolist(),
            edge_multipliers=[],
            traffic=added(sample.traffic for sample in samples),
            iterations=samples[0].iterations,
            final=all(sample.final for sample in samples),
        )

    def _passes(self, point: TracePoint) -> bool:
        return max(point.residuals.largest, _gap(point)) <= self._limit

    def worth_checking(self, measurement: Measurement, last: bool) -> bool:
        """Return whether to give a verdict on this measurement.

        A method that stops by itself is allowed to finish, since its last iterations are cheap and make the prices more
        accurate.
        """
        point = measurement.point
        return point.final or (self._passes(point) and (last or point.iterations is None))

    def check(self, measurement: Measurement) -> Dialogue[Verdict]:
        """Return the verdict. The samples hold all the evidence, so the agents are asked no question."""
        yield from ()
        point = measurement.point
        missed = point.residuals.coupling
        gap = _gap(point)
        shown = f"the equations and limits hold to {missed:.1e} p.u., and the gap is {gap:.1e} of the cost"
        if self._passes(point):
            kind = "optimal" if self._outline.convex else "locally optimal"
            return Verdict(Status.CONVERGED, f"{kind}: {shown}", None, gap * point.marginal)
        stopped = f"it got no further in {point.iterations} iterations"
        if max(missed, gap) <= _NEARLY:
            return Verdict(Status.INACCURATE, f"{stopped}: {shown}. The tolerance is {self._limit:g}")
        doubt = "The problem may be infeasible"
        if not self._outline.convex:
            doubt += ", or have a solution that was not found"
        return Verdict(Status.FAILED, f"no solution, as {stopped}: at best {shown}", doubt=doubt)

    def last_questions(self, measurement: Measurement) -> list[Question]:
        return [
            Conclude(
                sample.x, sample.multipliers, [], RowAndEdgePrices([], []), sample.area.duals if sample.area else []
            )
            for sample in measurement.samples
        ]

    def lower_bound(self, conclusions: Sequence[Conclusion], measurement: Measurement) -> float:
        """Return a lower bound on the optimal cost, or minus infinity if none is known.

        There is one only for a convex grid whose agents agree on the prices, and only near the optimum, since the gap
        looks no further from each variable than its `Area.reach`.
        """
        point = measurement.point
        bounded = self._outline.convex and not point.residuals.disagreement and point.residuals.largest <= _NEARLY
        return point.objective - _gap(point) * point.marginal if bounded else -math.inf


def _gap(point: TracePoint) -> float:
    """Return the optimality gap, relative to the turnover Σ |marginal cost × x|."""
    return point.residuals.stationarity + point.residuals.complementarity
