"""A generating unit, whichever file it came from, and its cost as a formula."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from saddlenet.broker.errors import InputError

# Published cost curves are rounded, which bends a straight stretch by about this share of the cost.
_ROUNDING = 1e-6
MINUTES_AN_HOUR = 60


@dataclass(frozen=True)
class Polynomial:
    coefficients: tuple[float, ...]  # the constant first

    def formula(self, power: str) -> str:
        powers = ["", power, *(f"{power}^{degree}" for degree in range(2, len(self.coefficients)))]
        return weighted_sum(reversed(list(zip(self.coefficients, powers, strict=False))))

    def times(self, factor: float) -> "Polynomial":
        return Polynomial(tuple(factor * coefficient for coefficient in self.coefficients))


@dataclass(frozen=True)
class PiecewiseLinear:
    segments: tuple[Polynomial, ...]

    def formula(self, power: str) -> str:
        lines = list(dict.fromkeys(segment.formula(power) for segment in self.segments))
        return lines[0] if len(lines) == 1 else f"max({', '.join(lines)})"

    def times(self, factor: float) -> "PiecewiseLinear":
        return PiecewiseLinear(tuple(segment.times(factor) for segment in self.segments))


Cost = Polynomial | PiecewiseLinear
FREE = Polynomial(())


@dataclass(frozen=True)
class Generator:
    name: str
    cost: Cost
    pmin: float
    pmax: float
    bus: int = 0
    ramp_up: float = math.inf  # MW from the period before, however long that is
    ramp_down: float = math.inf
    initial: float | None = None  # the output just before the first period
    qmin: float = -math.inf  # MVAr
    qmax: float = math.inf
    reactive_cost: Cost = FREE


def ramping_over(generators: Sequence[Generator], hours: Sequence[float]) -> list[list[Generator]]:
    """Turn ramp limits for one hour into those of each period.

    An output is a period's mean, so a ramp has the time from the middle of the period before to the middle of this one.
    """
    times = [(earlier + later) / 2 for earlier, later in itertools.pairwise([hours[0], *hours])]
    scaled = {
        time: [replace(one, ramp_up=time * one.ramp_up, ramp_down=time * one.ramp_down) for one in generators]
        for time in set(times)
    }
    return [scaled[time] for time in times]


def check_limits(pmin: float, pmax: float, place: str, power: str = "P") -> None:
    if not pmin <= pmax or pmin == math.inf or pmax == -math.inf:
        raise InputError(
            f"{place}: no output lies between {power}min {pmin:g} and {power}max {pmax:g}; correct the limits"
        )


def polynomial(coefficients: Sequence[float], pmin: float, pmax: float, place: str) -> Polynomial:
    """A cost from its coefficients, the constant first; refused unless each term is convex between the limits."""
    for degree, coefficient in enumerate(coefficients[2:], start=2):
        if coefficient < 0 or (coefficient > 0 and degree % 2 and pmin < 0):
            if pmin == pmax:
                return Polynomial((sum(value * pmin**power for power, value in enumerate(coefficients)),))
            raise InputError(
                f"{place}: the cost term {coefficient:g}*p^{degree} is not convex between Pmin and Pmax, "
                "so no optimum could be certified; fit a convex curve"
            )
    return Polynomial(tuple(coefficients))


def piecewise_linear(points: Sequence[tuple[float, float]], place: str) -> PiecewiseLinear:
    """A cost through (output, cost) points, continued straight beyond the first and the last."""
    points = [point for point, _ in itertools.groupby(points)]
    if len(points) == 1:
        return PiecewiseLinear((Polynomial((points[0][1],)),))
    segments = []
    slack = _ROUNDING * max(abs(cost) for _, cost in points)
    for (left, left_cost), (right, right_cost) in itertools.pairwise(points):
        if right <= left:
            raise InputError(f"{place}: the cost's breakpoints {left:g} and {right:g} MW do not increase; sort them")
        slope = (right_cost - left_cost) / (right - left)
        if any(left_cost + slope * (output - left) > cost + slack for output, cost in points):
            raise InputError(
                f"{place}: the piecewise-linear cost is not convex around {left:g} to {right:g} MW; "
                "make each segment at least as steep as the one before"
            )
        segments.append(Polynomial((left_cost - slope * left, slope)))
    return PiecewiseLinear(tuple(segments))


def weighted_sum(terms: Iterable[tuple[float, str]]) -> str:
    """Write (coefficient, symbol) terms as a formula; an empty symbol marks a constant."""
    text = ""
    for coefficient, symbol in terms:
        if coefficient:
            size = f"{abs(coefficient):.15g}"
            term = size if not symbol else symbol if size == "1" else f"{size}*{symbol}"
            text += f" {'-' if coefficient < 0 else '+'} {term}"
    return "0" if not text else text[3:] if text[1] == "+" else "-" + text[3:]


def bound(value: float) -> float | None:
    """A limit as a scenario writes it."""
    return float(f"{value:.15g}") if math.isfinite(value) else None
