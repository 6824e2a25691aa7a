"""Checks an answer against the power-flow equations of the whole grid.

This shares no equation with the model that the agents solve, so that a mistake in one is not also in the other.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.scenarios.power_flow.generator import Cost, Polynomial
from saddlenet.scenarios.power_flow.islands import references
from saddlenet.scenarios.power_flow.problem import PowerFlow

Outputs = Mapping[str, Mapping[str, float]]

_MARGIN = 10  # The check allows this many tolerances, since a bus adds up the errors of all its tie lines.
_LOOSEST = 1e-2
_TIGHTEST = 1e-7


def column(items: Sequence[Any], attribute: str, kind: type = float) -> Array:
    """Return one attribute of every item as an array, such as the demand of every bus."""
    return np.array(list(map(attrgetter(attribute), items)), dtype=kind)


def period_suffix(flow: PowerFlow, period: int) -> str:
    """Return what follows a name in the output tables: " @1" for period 0, or "" if there is only one period."""
    return f" @{period + 1}" if len(flow.periods) > 1 else ""


class OperatingPoint:
    """The voltages, generation and flows of one period of an answer, in per unit and radians.

    Powers are complex. A value that the output tables lack is NaN.
    """

    @np.errstate(all="ignore")
    def __init__(self, flow: PowerFlow, period: int, outputs: Outputs) -> None:
        grid = self.grid = flow.periods[period]
        self.ac, self.suffix, self._outputs = flow.ac, period_suffix(flow, period), outputs
        self.start, self.end = column(grid.branches, "start", int), column(grid.branches, "end", int)
        self.angle = np.radians(self.reported("angles", grid.buses))
        self.magnitude = self.reported("voltages", grid.buses) if flow.ac else np.ones(len(grid.buses))
        self.voltage = self.magnitude * np.exp(1j * self.angle)
        self.generation = self.reported("dispatch", grid.generators) / grid.base_mva + self._reactive(grid.generators)
        sent = self.reported("flows", grid.dc_lines) / grid.base_mva
        lost = column(grid.dc_lines, "fixed_loss") / grid.base_mva + column(grid.dc_lines, "loss_rate") * sent
        self.dc_from = -sent + self._reactive(grid.dc_lines, " from")
        """The power that each DC line injects into the bus at its start."""
        self.dc_to = sent - lost + self._reactive(grid.dc_lines, " to")
        self.from_power, self.to_power = self._ac_flows() if flow.ac else self._dc_flows(flow.susceptance)
        """The power that enters each branch at its start, and at its end."""

    def reported(self, table: str, items: Sequence[Any], ending: str = "") -> Array:
        """Return each item's value in an output table, in that table's unit, or NaN where it has none.

        `ending` is added to the item's name, as " from" is for the start of a DC line.
        """
        entries, ending = self._outputs.get(table, {}), ending + self.suffix
        return np.array([entries.get(item.name + ending, math.nan) for item in items], dtype=float)

    def _reactive(self, sources: Sequence[Any], ending: str = "") -> Array:
        power = np.zeros(len(sources), dtype=complex)
        if self.ac:
            power.imag = self.reported("reactive_dispatch", sources, ending) / self.grid.base_mva
        return power

    def _two_ports(self) -> tuple[Array, Array, Array, Array]:
        """Return Yff, Yft, Ytf and Ytt of each branch, modelled as a pi section behind an ideal transformer."""
        branches = self.grid.branches
        series = 1 / (column(branches, "resistance") + 1j * column(branches, "reactance"))
        own = series + 0.5j * column(branches, "charging")
        turns = column(branches, "tap") * np.exp(1j * column(branches, "shift"))
        return own / abs(turns) ** 2, -series / turns.conj(), -series / turns, own

    def admittance_matrix(self) -> tuple[Array, Array, Array]:
        """Return the bus admittance matrix as rows, columns and values. Values at the same position add up."""
        buses, start, end = self.grid.buses, self.start, self.end
        shunts = (column(buses, "shunt") + 1j * column(buses, "reactive_shunt")) / self.grid.base_mva
        diagonal = np.arange(len(buses))
        return (
            np.concatenate([start, start, end, end, diagonal]),
            np.concatenate([start, end, start, end, diagonal]),
            np.concatenate([*self._two_ports(), shunts]),
        )

    def _ac_flows(self) -> tuple[Array, Array]:
        yff, yft, ytf, ytt = self._two_ports()
        vf, vt = self.voltage[self.start], self.voltage[self.end]
        return vf * (yff * vf + yft * vt).conj(), vt * (ytf * vf + ytt * vt).conj()

    def _dc_flows(self, convention: str) -> tuple[Array, Array]:
        branches, drop = self.grid.branches, self.angle[self.start] - self.angle[self.end]
        r, x = column(branches, "resistance"), column(branches, "reactance")
        if convention == "pglib":
            power = drop * x / (r**2 + x**2)
        else:
            power = (drop - column(branches, "shift")) / (x * column(branches, "tap"))
        return power + 0j, -power + 0j

    def mismatch(self) -> Array:
        """Return the power mismatch at each bus: what is supplied, less what is consumed and what the network takes."""
        grid = self.grid
        surplus = -column(grid.buses, "demand") / grid.base_mva + 0j
        np.add.at(surplus, column(grid.generators, "bus", int), self.generation)
        np.add.at(surplus, column(grid.dc_lines, "start", int), self.dc_from)
        np.add.at(surplus, column(grid.dc_lines, "end", int), self.dc_to)
        if self.ac:
            rows, columns, admittances = self.admittance_matrix()
            current = np.zeros_like(surplus)
            np.add.at(current, rows, admittances * self.voltage[columns])
            surplus -= self.voltage * current.conj() + 1j * column(grid.buses, "reactive_demand") / grid.base_mva
        else:
            np.subtract.at(surplus, self.start, self.from_power)
            np.subtract.at(surplus, self.end, self.to_power)
            surplus -= column(grid.buses, "shunt") / grid.base_mva
        return surplus

    def ratings(self) -> Array:
        """Return the branch ratings in per unit. In an AC grid a rating of 0 means no limit, as in MATPOWER."""
        ratings = column(self.grid.branches, "rating") / self.grid.base_mva
        return np.where(ratings == 0, math.inf, ratings) if self.ac else ratings

    def cost(self) -> tuple[float, float]:
        """Return the cost per hour, and the size against which an error in it is judged."""
        grid, base = self.grid, self.grid.base_mva
        parts = [(0.0, 0.0)]
        for unit, power in zip(grid.generators, (base * self.generation).tolist(), strict=True):
            parts.append(_cost_at(unit.cost, power.real, base))
            if self.ac:
                parts.append(_cost_at(unit.reactive_cost, power.imag, base))
        tolls = -base * self.dc_from.real * column(grid.dc_lines, "price")
        costs, sizes = zip(*parts, strict=True)
        return sum(costs) + float(tolls.sum()), sum(sizes) + float(abs(tolls).sum())


def _cost_at(cost: Cost, power: float, base: float) -> tuple[float, float]:
    """Return the cost of this output, and the size against which an error in that cost is judged."""
    if isinstance(cost, Polynomial):
        value = size = 0.0
        for coefficient in reversed(cost.coefficients):
            value, size = value * power + coefficient, size * abs(power) + abs(coefficient)
        return value, size
    value = max(_cost_at(line, power, base)[0] for line in cost.segments)
    # A solver finds the height of a kinked curve only to its tolerance, even where that height is 0.
    steepest = max(abs(slope) for line in cost.segments for slope in (0.0, *line.coefficients[1:]))
    return value, abs(value) + base * (steepest or 1.0)


@dataclass(frozen=True)
class Violation:
    """The amount by which an answer misses an equation or a limit, with words that say where."""

    size: float = 0.0
    """The amount in per unit or radians. It is infinite where the answer has no finite value."""
    words: str = ""


@dataclass(frozen=True)
class Audit:
    """The largest power mismatch and the largest limit violation of an answer, and its recomputed cost.

    `cost` is the total over all periods, and `cost_size` is the size against which an error in it is judged.
    """

    mismatch: Violation
    violation: Violation
    cost: float
    cost_size: float

    def findings(self) -> dict[str, float | None]:
        """Return the sizes of the mismatch and the violation, by name. A size that is not finite becomes None."""
        sizes = {"mismatch": self.mismatch.size, "violation": self.violation.size}
        return {name: size if math.isfinite(size) else None for name, size in sizes.items()}

    def objection(self, objective: float, tolerance: float) -> str | None:
        """Return why the answer is not acceptable, or None if its equations, limits and cost all pass.

        The text continues the sentence "the residuals were met, but".
        """
        limit = max(_MARGIN * min(tolerance, _LOOSEST), _TIGHTEST)
        if (fault := _largest([self.mismatch, self.violation])).size > limit:
            return f"in the equations of the whole grid {fault.words}"
        if not abs(objective - self.cost) <= limit * self.cost_size:
            return f"the returned dispatch costs {self.cost:.10g}, and not {objective:.10g}"
        return None


@np.errstate(all="ignore")
def audit(flow: PowerFlow, outputs: Outputs) -> Audit:
    """Check the power balance, the limits and the reference angles in every period, and recompute the cost."""
    points = [OperatingPoint(flow, period, outputs) for period in range(len(flow.periods))]
    violations = [fault for point in points for fault in _violations(point)]
    violations += map(_ramp_violation, points, [None, *points])
    violations += _reference_violations(flow, points)
    cost, size = column(flow.periods, "hours") @ np.array([point.cost() for point in points])
    mismatches = (fault for point in points for fault in _mismatches(point))
    return Audit(_largest(mismatches), _largest(violations), float(cost), float(size))


def _largest(faults: Iterable[Violation]) -> Violation:
    return max(faults, key=attrgetter("size"), default=Violation())


def _worst(
    point: OperatingPoint, excess: Array, items: Sequence[Any], subject: str, complaint: str, unit: str = "p.u."
) -> Violation:
    """Return the violation of the item with the largest excess. `subject` has a `{}` for that item's name."""
    if (excess <= 0).all():
        return Violation()
    worst = int(np.argmax(excess))  # This picks the first NaN, if there is one.
    subject = subject.format(items[worst].name + point.suffix)
    if not math.isfinite(size := float(excess[worst])):
        return Violation(math.inf, f"{subject} has no finite value")
    return Violation(size, f"{subject} {complaint} by {size:.1e} {unit}")


def _mismatches(point: OperatingPoint) -> Iterator[Violation]:
    mismatch = point.mismatch()
    for kind, part in (("active", mismatch.real), ("reactive", mismatch.imag)):
        yield _worst(point, abs(part), point.grid.buses, f"the {kind} power at bus {{}}", "is out of balance")


def _violations(point: OperatingPoint) -> Iterator[Violation]:
    grid, base = point.grid, point.grid.base_mva

    def outside(
        values: Array, items: Sequence[Any], limit: str, per: float, subject: str, unit: str = "p.u."
    ) -> Violation:
        low, high = (column(items, limit.format(side)) / per for side in ("min", "max"))
        return _worst(point, np.maximum(low - values, values - high), items, subject, "is beyond its limit", unit)

    yield outside(point.generation.real, grid.generators, "p{}", base, "the output of {}")
    yield outside(-point.dc_from.real, grid.dc_lines, "p{}", base, "the flow on DC line {}")
    drop = point.angle[point.start] - point.angle[point.end]
    yield outside(drop, grid.branches, "angle_{}", 1.0, "the angle across line {}", "rad")
    overload = np.maximum(abs(point.from_power), abs(point.to_power)) - point.ratings()
    yield _worst(point, overload, grid.branches, "the flow on line {}", "is above its rating")
    if point.ac:
        yield outside(point.magnitude, grid.buses, "v{}", 1.0, "the voltage at bus {}")
        yield outside(point.generation.imag, grid.generators, "q{}", base, "the reactive output of {}")
        yield outside(point.dc_from.imag, grid.dc_lines, "q{}_from", base, "the reactive power at the start of {}")
        yield outside(point.dc_to.imag, grid.dc_lines, "q{}_to", base, "the reactive power at the end of {}")


def _ramp_violation(point: OperatingPoint, before: OperatingPoint | None) -> Violation:
    units, base, now = point.grid.generators, point.grid.base_mva, point.generation.real
    if before is None:
        initial = column(units, "initial") / base  # None becomes NaN
        rise = np.where(np.isnan(initial), 0.0, now - initial)
    else:
        rise = now - before.generation.real
    excess = np.maximum(rise - column(units, "ramp_up") / base, -rise - column(units, "ramp_down") / base)
    return _worst(point, excess, units, "the ramp of {}", "is beyond its limit")


def _reference_violations(flow: PowerFlow, points: Sequence[OperatingPoint]) -> Iterator[Violation]:
    """Check the angles between reference buses, which are fixed where one island has several of them."""
    if sum(bus.fixed_angle is not None for bus in flow.periods[0].buses) < 2:
        return
    pairs = [(bus, fixed[0]) for _, fixed in references(flow.periods[0]) for bus in fixed[1:]]
    buses, firsts = [bus for bus, _ in pairs], [first for _, first in pairs]
    apart = column(buses, "fixed_angle") - column(firsts, "fixed_angle")
    wanted = apart if flow.ac or flow.susceptance == "matpower" else 0.0
    for point in points:
        found = point.angle[column(buses, "number", int)] - point.angle[column(firsts, "number", int)]
        yield _worst(point, abs(found - wanted), buses, "the angle of reference bus {}", "is off", "rad")
