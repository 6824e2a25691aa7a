"""Computes the optimality residuals from the agents' samples. It needs no agent's cost, set or coefficients.

Every residual is a quick estimate of a relative distance in x. They look along one entry at a time, so they say when
to check a state, and not whether it is right.
"""

from collections.abc import Sequence

import numpy as np

from saddlenet.agents.algorithms.adaptation import Imbalance
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.errors import LocalSolveError
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.operators import with_curvature
from saddlenet.agents.convex.solvers.general import GeneralSolver
from saddlenet.agents.runtime.evidence import CURVATURE_FLOOR, power_of_two_below
from saddlenet.broker.links.traffic import added
from saddlenet.broker.protocol.messages import Sample
from saddlenet.planning.spec import Outline
from saddlenet.verification.convex.stacking import Stacking, stacked
from saddlenet.verification.trace_point import Residuals, TracePoint

SERIES = 64  # how many of the agents' own estimates a trace follows
# Up to this coupling residual, the rows count as met when interior-point has stopped.
_ROWS_MET = 1e-3
# The curvature is multiplied by this when a price error is turned into a move of x. Without it the move would be
# overstated, since the curvature is rounded down and many agents sit at a bound.
_LENIENCY = 8


class ResidualMeter:
    """Turns each set of samples, one from every agent, into a trace point with its residuals."""

    def __init__(self, outline: Outline) -> None:
        self._outline = outline
        self.stacking = Stacking(outline)
        self._row_decision = np.repeat(outline.decisions, [len(rows) for rows in outline.rows])
        self._carriers = np.bincount(self.stacking.row, minlength=len(outline.targets))
        self._newton: tuple[Array, GeneralSolver] | None = None

    def check_shape(self, agent: int, sample: Sample) -> None:
        """Raises ValueError unless a sample off the wire has this agent's sizes."""
        size = self._outline.sizes[self._outline.decisions[agent]]
        rows = len(self._outline.rows[agent])
        vectors = (sample.x, sample.gradient, sample.curvature, sample.multipliers, sample.usage)
        if [len(vector) for vector in vectors] != [size] * 3 + [rows] * 2:
            raise ValueError("a sample of the wrong shape")

    def measure(self, samples: Sequence[Sample]) -> TracePoint:
        outline, stacking = self._outline, self.stacking
        entry, row, natural = stacking.entry, stacking.row, stacking.natural
        copies = stacked(sample.x for sample in samples)
        estimates = stacked(sample.multipliers for sample in samples)
        usage = stacked(sample.usage for sample in samples)
        x = stacking.mean(copies)
        prices = np.bincount(row, estimates, len(outline.targets)) / self._carriers
        low, high = x.copy(), x.copy()
        with np.errstate(all="ignore"):
            np.minimum.at(low, entry, copies)
            np.maximum.at(high, entry, copies)
            # From here on, all is in natural units.
            gradients = stacked(sample.gradient for sample in samples) * natural[entry]
            curvatures = np.bincount(entry, stacked(sample.curvature for sample in samples)) * natural**2
            force = float(np.abs(np.concatenate([estimates * outline.strongest[row], gradients])).max())
            x_growth = float(np.abs(copies / natural[entry]).max()) / outline.width
            growth = float(np.max([x_growth, force / outline.slope]))
            yardstick = stacking.yardstick(x)
            unit = float((yardstick / natural).max())
            bend = np.maximum(curvatures, outline.curvature)
            # The marginal costs seen now set the scale. What set-up guessed counts only where they vanish.
            guess = min(outline.gentlest, unit * float(bend.max()) or np.inf)
            marginal = max(force, 0.01 * guess)
            flat = power_of_two_below(np.array(marginal / unit))
            stiffness = np.where(bend > 0, np.maximum(bend, CURVATURE_FLOOR * flat), flat)
            coupling = complementarity = price_spread = 0.0
            spread = float((np.maximum(high - x, x - low) / yardstick).max())
            if len(row):
                softest = np.minimum(_LENIENCY * np.minimum.reduceat(stiffness, stacking.starts[:-1]), marginal / unit)
                reach = outline.strongest[row] / softest[self._row_decision] / unit  # the move in x per unit of price
                excess = (np.bincount(row, usage, len(prices)) - outline.targets) / outline.weakest / unit
                priced = np.where(stacking.inequality[row], prices[row] * reach, 0.0)
                coupling = float(np.where(stacking.inequality, excess, np.abs(excess)).max(initial=0.0))
                complementarity = float(np.maximum(np.minimum(priced, -excess[row]), -priced).max(initial=0.0)) + 0.0
                price_spread = float(np.abs((estimates - prices[row]) * reach).max())
            total = np.bincount(entry, gradients)
            move = total / stiffness * natural
            if outline.common is not None and not outline.common.is_everywhere and growth < 1e12:
                move, prices = self._step_within_common(x, total / natural, stiffness / natural**2)
                coupling = outline.common.violation(x, yardstick)
            stationarity = float(np.max([np.abs(move / yardstick).max(), *(sample.gap / unit for sample in samples)]))
        final = all(sample.final for sample in samples)
        if samples[0].iterations is not None and not (final and coupling > _ROWS_MET):
            growth = x_growth  # interior-point's prices may be far from set-up's guess, and it gives up by itself
        edges = [value for sample in samples[:SERIES] for value in sample.extras.get("edge_multipliers", ())]
        return TracePoint(
            steps=max(sample.step for sample in samples),
            clock=max(sample.clock for sample in samples),
            residuals=Residuals(coupling, complementarity, max(spread, price_spread), stationarity),
            imbalance=Imbalance(
                max(coupling, complementarity) if len(row) else 0.0, price_spread, spread, stationarity
            ),
            growth=growth,
            marginal=marginal * unit,
            reach=float(np.max(marginal * stacking.copies / np.where(bend > 0, bend, np.inf)) / unit),
            objective=sum(sample.objective for sample in samples),
            x=x.tolist(),
            low=low.tolist(),
            high=high.tolist(),
            multipliers=prices.tolist(),
            estimates=estimates[:SERIES].tolist(),
            edge_multipliers=edges[:SERIES],
            traffic=added(sample.traffic for sample in samples),
            iterations=samples[0].iterations,
            final=final,
        )

    def _step_within_common(self, x: Array, gradient: Array, stiffness: Array) -> tuple[Array, Array]:
        """Return the projected Newton step, which vanishes at the optimum, and the prices of the common rows."""
        common = self._outline.common
        assert common is not None
        if self._newton is None or not np.allclose(self._newton[0], stiffness, rtol=0.01, atol=0):
            self._newton = stiffness, GeneralSolver(with_curvature(Function.zero(len(x)), stiffness), common)
        stiffness, solver = self._newton
        try:
            return solver.solve(gradient - stiffness * x) - x, solver.row_multipliers[: len(common.matrix)]
        except LocalSolveError:  # the agents' own solves will name the cause
            return gradient / stiffness, np.zeros(len(common.matrix))
