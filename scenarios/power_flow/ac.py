"""AC optimal power flow by area, in polar coordinates and per unit: the model of PGLib.

An area decides the angles and voltages of its buses and the output of its generators. For each bus at the far end of
a tie line it has a copy of the angle and the voltage. The two areas must agree on the drop along the line and on the
level, of the angle and of the voltage. Those rows are multiplied by the line's admittance, so that each is a power.
"""

import cmath
import math
import statistics
from collections import defaultdict
from collections.abc import Sequence

from saddlenet.broker.errors import InputError
from saddlenet.scenarios.power_flow.areas import Areas
from saddlenet.scenarios.power_flow.draft import Of
from saddlenet.scenarios.power_flow.generator import FREE, Cost
from saddlenet.scenarios.power_flow.grid import Branch, Bus, Grid
from saddlenet.scenarios.power_flow.islands import fixed_angles

_Phasor = tuple[int, int]
"""The entries of an angle and a voltage."""


def ac_areas(grid: Grid, names: Sequence[str]) -> Areas:
    areas = _AcAreas(grid, len(names))
    fixed = fixed_angles(grid)
    for bus in grid.buses:
        areas.add_bus(bus, fixed.get(bus.number))
    for unit in grid.generators:
        areas.add_generator(unit)
    for unit in grid.generators:
        areas.add_reactive_source(unit.name, unit.bus, unit.qmin, unit.qmax, unit.reactive_cost)
    areas.add_ties(grid.branches)
    for branch in grid.branches:
        areas.add_branch(branch)
    for link in grid.dc_lines:
        areas.add_dc_line(link)
        areas.add_reactive_source(f"{link.name} from", link.start, link.qmin_from, link.qmax_from)
        areas.add_reactive_source(f"{link.name} to", link.end, link.qmin_to, link.qmax_to)
    areas.tie_the_untied(names, fixed)
    return areas


def series_admittance(branch: Branch) -> complex:
    if not (impedance := complex(branch.resistance, branch.reactance)):
        raise InputError(
            f"{branch.place}: the impedance is 0; give the branch a small reactance, or merge its two buses"
        )
    return 1 / impedance


class _AcAreas(Areas):
    def __init__(self, grid: Grid, count: int) -> None:
        super().__init__(grid, count, grid.base_mva)
        self._buses = grid.buses
        self._own: dict[int, _Phasor] = {}
        self._copies: dict[tuple[int, int], _Phasor] = {}
        """By the near bus and the far one."""
        self._reactive_balance: dict[int, int] = {}

    def add_bus(self, bus: Bus, fixed: float | None) -> None:
        draft, base = self.at[bus.number], self.base
        limits = (-math.inf, math.inf) if fixed is None else (fixed, fixed)
        angle = self.angle[bus.number] = draft.entry(*limits, reach=math.pi)
        voltage = draft.entry(bus.vmin, bus.vmax, _level(bus))
        self._own[bus.number] = angle, voltage
        self.add_balance(bus.number, bus.name, bus.demand)
        demand = bus.reactive_demand / base
        row = self._reactive_balance[bus.number] = draft.row(f"reactive bus {bus.name}", demand, demand)
        if shunt := complex(bus.shunt, bus.reactive_shunt) / base:
            draft.end([angle, angle, voltage, voltage], shunt, 0j, [self.balance[bus.number], row, -1], math.inf)
        draft.output("angles", bus.name, [(Of.X, angle, math.degrees(1))])
        draft.output("voltages", bus.name, [(Of.X, voltage, 1.0)])
        draft.output("reactive_prices", bus.name, [(Of.DUAL, row, -1 / (base * self.hours))])

    def add_reactive_source(self, name: str, bus: int, low: float, high: float, cost: Cost = FREE) -> None:
        draft = self.at[bus]
        output = draft.entry(low / self.base, high / self.base)
        draft.add(self._reactive_balance[bus], [(output, 1.0)])
        draft.cost(output, cost.times(self.hours))
        draft.output("reactive_dispatch", name, [(Of.X, output, self.base)])

    def add_ties(self, branches: Sequence[Branch]) -> None:
        """Parallel lines share their copies and their rows."""
        typical = statistics.median([abs(series_admittance(branch)) for branch in branches] or [1.0])
        strengths: dict[tuple[int, int], float] = defaultdict(float)
        for branch in branches:
            if self.at[branch.start] is not self.at[branch.end]:
                one, other = sorted((branch.start, branch.end))
                strengths[one, other] += abs(series_admittance(branch))
        for (one, other), strength in strengths.items():
            for near, far in ((one, other), (other, one)):
                draft, level = self.at[near], _level(self._buses[far])
                angle = draft.entry(-math.inf, math.inf, reach=math.pi)
                # With bounds, a copy would add to the barrier, and the iterates would depend on the areas.
                voltage = draft.entry(-math.inf, math.inf, level, reach=1.0)
                self._copies[near, far] = angle, voltage
            name = f"{self._buses[one].name}-{self._buses[other].name}"
            for k, quantity in enumerate(("angle", "voltage")):
                drop = self.coupling_row(f"{quantity} drop {name}")
                level_row = self.coupling_row(f"{quantity} level {name}")
                for near, far, sign in ((one, other, 1), (other, one, -1)):
                    own, copy = self._own[near][k], self._copies[near, far][k]
                    self.at[near].tie(drop, [(own, strength), (copy, -strength)])
                    weight = sign * strength
                    self.at[near].tie(level_row, [(own, weight), (copy, weight)], 4 * strength / typical)

    def add_branch(self, branch: Branch) -> None:
        """The area of its start holds its limits and reports on it. For that it follows the far end too."""
        series, ratio = series_admittance(branch), cmath.rect(branch.tap, branch.shift)
        charged = series + 0.5j * branch.charging
        draft, name, base, rating = self.at[branch.start], branch.name, self.base, branch.rating / self.base
        start, end = self._own[branch.start], self._copies.get((branch.start, branch.end), self._own[branch.end])
        loads = [draft.row(f"line {name}", -math.inf, rating / 2) if 0 < rating < math.inf else -1 for _ in range(2)]
        rating = rating or math.inf
        far_rows = self._balances(branch.end)
        if (other := self.at[branch.end]) is not draft:
            seen = _entries(self._own[branch.end], self._copies[branch.end, branch.start])
            other.end(seen, charged, -series / ratio, [*far_rows, -1], math.inf)
            far_rows = -1, -1
        near_rows = [*self._balances(branch.start), loads[0]]
        near = draft.end(_entries(start, end), charged / branch.tap**2, -series / ratio.conjugate(), near_rows, rating)
        far = draft.end(_entries(end, start), charged, -series / ratio, [*far_rows, loads[1]], rating)
        if math.isfinite(branch.angle_min) or math.isfinite(branch.angle_max):
            draft.row(f"angle {name}", branch.angle_min, branch.angle_max, [(start[0], 1.0), (end[0], -1.0)])
        draft.output("flows", name, [(Of.ACTIVE, near, base)])
        draft.output("reactive_flows", name, [(Of.REACTIVE, near, base)])
        draft.output("losses", name, [(Of.ACTIVE, near, base), (Of.ACTIVE, far, base)])
        if rating < math.inf:
            draft.output("loading", name, *([(Of.APPARENT, side, 100 / rating)] for side in (near, far)))
            draft.output("line_prices", name, [(Of.DUAL, row, 1 / (base * self.hours)) for row in loads])

    def _balances(self, bus: int) -> tuple[int, int]:
        return self.balance[bus], self._reactive_balance[bus]


def _level(bus: Bus) -> float:
    return min(max(1.0, bus.vmin), bus.vmax)


def _entries(near: _Phasor, far: _Phasor) -> list[int]:
    return [near[0], far[0], near[1], far[1]]
