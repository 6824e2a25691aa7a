"""From the agents' samples to the optimality residuals. Needs no agent's cost, set or coefficients.

Every residual is an estimate of a distance in x, relative to max(1, max|x|), as the error is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.newton import InnerSolver
from saddlenet.agents.convex.operators import with_curvature
from saddlenet.agents.convex.region import Region
from saddlenet.agents.runtime.evidence import CURVATURE_FLOOR, Sample, power_of_two_below
from saddlenet.broker.traffic import COUNTERS

_SERIES = 64  # how many of the agents' own estimates a trace follows
_LENIENCY = 8  # curvature overstates what a price error does: it is rounded down, and many agents sit at a bound


@dataclass(frozen=True)
class Outline:
    """The shape and the units of a problem."""

    sizes: Sequence[int]
    """Of each decision."""
    decisions: Sequence[int]
    """Each agent's decision."""
    rows: Sequence[Sequence[int]]
    """The rows that each agent carries."""
    targets: Array
    inequality: Sequence[bool]
    strongest: Array
    """Each row's largest coefficient."""
    weakest: Array
    """The least, over the decisions in each row, of their largest coefficient."""
    curvature: Array
    """Of the summed cost, for decisions that agents share."""
    common: Region | None
    width: float
    slope: float
    gentlest: float
    least_unit: float
    """What residuals are relative to while x is small: 1, or less where x cannot get that large."""


class ResidualMeter:
    def __init__(self, outline: Outline) -> None:
        self._outline = outline
        self._starts = np.cumsum([0, *outline.sizes])
        self._entry = np.concatenate([np.arange(self._starts[k], self._starts[k + 1]) for k in outline.decisions])
        self._row = np.fromiter(chain.from_iterable(outline.rows), int)
        self._row_decision = np.repeat(outline.decisions, [len(rows) for rows in outline.rows])
        self._copies = np.bincount(self._entry)
        self._carriers = np.bincount(self._row, minlength=len(outline.targets))
        self._newton: tuple[bytes, InnerSolver] | None = None

    def checked(self, agent: int, fields: Sequence[Any]) -> Sample:
        """A sample off the wire. Raises ValueError or TypeError unless it has the right shape."""
        raw = Sample(*fields)
        size, rows = self._outline.sizes[self._outline.decisions[agent]], len(self._outline.rows[agent])
        vectors = (raw.x, raw.gradient, raw.curvature, raw.multipliers, raw.usage, raw.traffic)
        if [len(vector) for vector in vectors] != [size] * 3 + [rows] * 2 + [len(COUNTERS)]:
            raise ValueError("a sample of the wrong shape")
        numbers = chain(*vectors[:5], (raw.gap, raw.objective), *dict.values(raw.extras))
        if {*map(type, numbers)} != {float} or {*map(type, (raw.step, raw.clock, *raw.traffic))} != {int}:
            raise TypeError("a sample that is not made of numbers")
        return raw

    def slice_of(self, agent: int) -> slice:
        decision = self._outline.decisions[agent]
        return slice(self._starts[decision], self._starts[decision + 1])

    def measure(self, samples: Sequence[Sample]) -> dict[str, Any]:
        """One point of the trace. `growth` is how far the state has strayed beyond its natural size."""
        outline, entry, row = self._outline, self._entry, self._row
        columns = list(zip(*samples, strict=True))
        copies, estimates, usage, gradients, curvatures = (np.fromiter(chain(*columns[k]), float) for k in range(2, 7))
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
            stationarity = float(np.max([np.abs(move).max(), *columns[7]])) / unit
        return {
            "steps": max(columns[0]),
            "clock": max(columns[1]),
            "residuals": {
                "coupling": coupling,
                "complementarity": complementarity,
                "disagreement": max(spread, price_spread),
                "stationarity": stationarity,
            },
            "pairs": [max(coupling, complementarity) if len(row) else 0.0, price_spread, spread, stationarity],
            "growth": growth,
            "objective": sum(columns[8]),
            "x": x.tolist(),
            "low": low.tolist(),
            "high": high.tolist(),
            "multipliers": prices.tolist(),
            "estimates": estimates[:_SERIES].tolist(),
            "edge_multipliers": [v for extras in columns[10][:_SERIES] for v in extras.get("edge_multipliers", ())][
                :_SERIES
            ],
            "traffic": [sum(counts) for counts in zip(*columns[9], strict=True)],
        }

    def _step_within_common(self, x: Array, gradient: Array, stiffness: Array) -> tuple[Array, Array]:
        """The projected Newton step, which vanishes at the optimum, and the prices of the common rows."""
        common = self._outline.common
        assert common is not None
        if self._newton is None or self._newton[0] != stiffness.tobytes():
            self._newton = stiffness.tobytes(), InnerSolver(with_curvature(Function.zero(len(x)), stiffness), common)
        solver = self._newton[1]
        return solver.solve(gradient - stiffness * x) - x, solver.row_multipliers[: len(common.matrix)]
