"""From the agents' samples to the optimality residuals. Needs no agent's cost, set or coefficients.

Every residual is an estimate of a distance in x, relative to max(1, max|x|), as the error is.
"""

from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from saddlenet.agents.algorithms.adaptation import Imbalance
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.newton import InnerSolver
from saddlenet.agents.convex.operators import with_curvature
from saddlenet.agents.runtime.evidence import CURVATURE_FLOOR, power_of_two_below
from saddlenet.broker.messages import Sample
from saddlenet.broker.traffic import added
from saddlenet.monitoring.news import Residuals, TracePoint
from saddlenet.planning.spec import Outline

_SERIES = 64  # how many of the agents' own estimates a trace follows
_LENIENCY = 8  # curvature overstates what a price error does: it is rounded down, and many agents sit at a bound


class ResidualMeter:
    """Measures one set of samples after another."""

    def __init__(self, outline: Outline) -> None:
        self._outline = outline
        self._starts = np.cumsum([0, *outline.sizes])
        self._entry = np.concatenate([np.arange(self._starts[k], self._starts[k + 1]) for k in outline.decisions])
        self._row = np.fromiter(chain.from_iterable(outline.rows), int)
        self._row_decision = np.repeat(outline.decisions, [len(rows) for rows in outline.rows])
        self._copies = np.bincount(self._entry)
        self._carriers = np.bincount(self._row, minlength=len(outline.targets))
        self._newton: tuple[bytes, InnerSolver] | None = None

    def check_shape(self, agent: int, sample: Sample) -> None:
        """Raises ValueError unless a sample off the wire has this agent's sizes."""
        size = self._outline.sizes[self._outline.decisions[agent]]
        rows = len(self._outline.rows[agent])
        vectors = (sample.x, sample.gradient, sample.curvature, sample.multipliers, sample.usage)
        if [len(vector) for vector in vectors] != [size] * 3 + [rows] * 2:
            raise ValueError("a sample of the wrong shape")

    def slice_of(self, agent: int) -> slice:
        decision = self._outline.decisions[agent]
        return slice(self._starts[decision], self._starts[decision + 1])

    def measure(self, samples: Sequence[Sample]) -> TracePoint:
        outline, entry, row = self._outline, self._entry, self._row
        copies = _stacked(sample.x for sample in samples)
        estimates = _stacked(sample.multipliers for sample in samples)
        usage = _stacked(sample.usage for sample in samples)
        gradients = _stacked(sample.gradient for sample in samples)
        curvatures = _stacked(sample.curvature for sample in samples)
        x = np.bincount(entry, copies) / self._copies
        prices = np.bincount(row, estimates, len(outline.targets)) / self._carriers
        low, high = x.copy(), x.copy()
        with np.errstate(all="ignore"):
            np.minimum.at(low, entry, copies)
            np.maximum.at(high, entry, copies)
            forces = np.concatenate([estimates * outline.strongest[row], gradients])
            growth = float(np.max([np.abs(copies).max() / outline.width, np.abs(forces).max() / outline.slope]))
            unit = max(outline.least_unit, float(np.abs(x).max()))
            bend = np.maximum(np.bincount(entry, curvatures), outline.curvature)
            # The marginal costs seen now set the scale. What set-up guessed counts only where they vanish.
            guess = min(outline.gentlest, unit * float(bend.max()) or np.inf)
            marginal = max(float(np.abs(forces).max()), 0.01 * guess)
            flat = power_of_two_below(np.array(marginal / unit))
            stiffness = np.where(bend > 0, np.maximum(bend, CURVATURE_FLOOR * flat), flat)
            coupling = complementarity = price_spread = 0.0
            spread = float(np.abs(copies - x[entry]).max()) / unit
            if len(row):
                softest = np.minimum(_LENIENCY * np.minimum.reduceat(stiffness, self._starts[:-1]), marginal / unit)
                reach = outline.strongest[row] / softest[self._row_decision] / unit  # the move in x per unit of price
                excess = (np.bincount(row, usage, len(prices)) - outline.targets) / outline.weakest / unit
                priced = np.where(np.array(outline.inequality)[row], prices[row] * reach, 0.0)
                coupling = float(np.where(outline.inequality, excess, np.abs(excess)).max(initial=0.0))
                complementarity = float(np.maximum(np.minimum(priced, -excess[row]), -priced).max(initial=0.0)) + 0.0
                price_spread = float(np.abs((estimates - prices[row]) * reach).max())
            total = np.bincount(entry, gradients)
            move = total / stiffness
            if outline.common is not None and not outline.common.is_everywhere and growth < 1e12:
                move, prices = self._step_within_common(x, total, stiffness)
                coupling = outline.common.violation(x) / unit
            stationarity = float(np.max([np.abs(move).max(), *(sample.gap for sample in samples)])) / unit
        edges = [value for sample in samples[:_SERIES] for value in sample.extras.get("edge_multipliers", ())]
        return TracePoint(
            steps=max(sample.step for sample in samples),
            clock=max(sample.clock for sample in samples),
            residuals=Residuals(coupling, complementarity, max(spread, price_spread), stationarity),
            imbalance=Imbalance(
                max(coupling, complementarity) if len(row) else 0.0, price_spread, spread, stationarity
            ),
            growth=growth,
            objective=sum(sample.objective for sample in samples),
            x=x.tolist(),
            low=low.tolist(),
            high=high.tolist(),
            multipliers=prices.tolist(),
            estimates=estimates[:_SERIES].tolist(),
            edge_multipliers=edges[:_SERIES],
            traffic=added(sample.traffic for sample in samples),
        )

    def _step_within_common(self, x: Array, gradient: Array, stiffness: Array) -> tuple[Array, Array]:
        """The projected Newton step, which vanishes at the optimum, and the prices of the common rows."""
        common = self._outline.common
        assert common is not None
        if self._newton is None or self._newton[0] != stiffness.tobytes():
            self._newton = stiffness.tobytes(), InnerSolver(with_curvature(Function.zero(len(x)), stiffness), common)
        solver = self._newton[1]
        return solver.solve(gradient - stiffness * x) - x, solver.row_multipliers[: len(common.matrix)]


def _stacked(vectors: Iterable[list[float]]) -> Array:
    return np.fromiter(chain.from_iterable(vectors), float)
