"""Writes a grid and its answer as a MATPOWER case of format 2, with one file for each period."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.problem import Problem
from saddlenet.grid.equations import OperatingPoint, Outputs, column
from saddlenet.scenarios.power_flow.generator import Cost, PiecewiseLinear, Polynomial
from saddlenet.scenarios.power_flow.grid import Grid
from saddlenet.scenarios.power_flow.islands import references
from saddlenet.scenarios.power_flow.problem import PowerFlow

MAX_PERIODS = 200

_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
_PIECEWISE_LINEAR, _POLYNOMIAL = 1, 2
_NEARLY_ZERO = 1e-9  # This is written for a limit of 0, which the format would take for no limit.
_HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin lam_P lam_Q mu_Vmax mu_Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max ramp_agc ramp_10 ramp_30 "
    "ramp_q apf mu_Pmax mu_Pmin mu_Qmax mu_Qmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax Pf Qf Pt Qt mu_Sf mu_St mu_angmin "
    "mu_angmax",
    "dcline": "fbus tbus status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1 mu_Pmin mu_Pmax "
    "mu_QminF mu_QmaxF mu_QminT mu_QmaxT",
}


@np.errstate(all="ignore")
def solved_cases(flow: PowerFlow, problem: Problem, outputs: Outputs, converged: bool) -> dict[str, str]:
    """Return the text of each period's case file, by file name.

    There are no files if the answer lacks a value, or if there are more than `MAX_PERIODS` periods.
    """
    if len(flow.periods) > MAX_PERIODS:
        return {}
    points = [OperatingPoint(flow, period, outputs) for period in range(len(flow.periods))]
    if not all(np.isfinite(part).all() for p in points for part in (p.voltage, p.generation, p.dc_from, p.dc_to)):
        return {}
    writer = _CaseWriter(flow, problem, points, converged)
    # MATLAB calls a case file as a function, so the file must have the function's name.
    functions = ["solved"] if len(points) == 1 else [f"solved_{k + 1}" for k in range(len(points))]
    return {f"{function}.m": writer.case(period, function) for period, function in enumerate(functions)}


class _CaseWriter:
    def __init__(self, flow: PowerFlow, problem: Problem, points: Sequence[OperatingPoint], converged: bool) -> None:
        self._flow, self._points, self._converged = flow, points, converged
        self._dense = not problem.areas
        buses = flow.periods[0].buses
        self._numbers = _numbers([bus.name for bus in buses], "")
        self._agents = [member.name for member in problem.members]
        self._areas = _numbers(self._agents, "area")
        self._types = _bus_types(flow.periods)

    def case(self, period: int, function: str) -> str:
        point = self._points[period]
        grid = point.grid
        lines = [f"function mpc = {function}", *(f"% {line}" for line in self._header(period)), ""]
        lines += ["mpc.version = '2';", f"mpc.baseMVA = {_number(grid.base_mva)};"]
        lines += [f"mpc.f = {_number(point.cost()[0])};", f"mpc.success = {int(self._converged)};"]
        lines += self._buses(point) + self._generators(period) + self._branches(point)
        costs = [_cost_row(unit.cost, unit.pmin, unit.pmax) for unit in grid.generators]
        if point.ac and any(unit.reactive_cost.formula("q") != "0" for unit in grid.generators):
            costs += [_cost_row(unit.reactive_cost, unit.qmin, unit.qmax) for unit in grid.generators]
        lines += _cost_table("gencost", costs)
        if grid.dc_lines:
            lines += self._dc_lines(point)
        if any(line.price for line in grid.dc_lines):
            lines += _cost_table("dclinecost", [[_POLYNOMIAL, 0, 0, 2, line.price, 0] for line in grid.dc_lines])
        if grid.dc_lines:
            lines += ["", "% MATPOWER ignores DC lines until they are switched on.", "mpc = toggle_dcline(mpc, 'on');"]
        # Users' text comes last, where a reader that searches for the first `mpc.bus` cannot take it for a table.
        return "\n".join([*lines, *self._names(grid), ""])

    def _header(self, period: int) -> Iterator[str]:
        flow, grid = self._flow, self._flow.periods[period]
        when = f", period {period + 1} of {len(flow.periods)}" * (len(flow.periods) > 1)
        yield f"{'AC' if flow.ac else 'DC'} optimal power flow by saddlenet{when}."
        if not self._converged:
            yield "The run did NOT converge: these values are where it stopped."
        if grid.hours != 1:
            yield f"The period lasts {grid.hours:g} h. The cost f is per hour, as in any case."
        yield "Elements that are out of service are left out, so rows may differ from those of the original case."
        yield "The area of a bus is that of the run. Multipliers other than lam_P, lam_Q, mu_Sf and mu_St are 0."
        if not flow.ac:
            yield "The DC model has no reactive loads, line charging, or limits on voltage and reactive power: those"
            yield f"columns hold defaults. To solve it again: --model dc-opf --susceptance {flow.susceptance}"
            if flow.susceptance == "pglib":
                yield "Flows are (Va_from - Va_to) x / (r^2 + x^2), without taps or shifts, unlike those of rundcpf."
        if not all(bus.base_kv for bus in grid.buses):
            yield "A baseKV that was not given is written as 1."
        if any(min(unit.ramp_up, unit.ramp_down) < math.inf for g in flow.periods for unit in g.generators):
            yield "Pmin and Pmax are narrowed to what the ramp limits allow, given the outputs before and after."
        if self._dense:
            yield "Any costs and constraints that the scenario adds to its grid are left out, also of the cost f."

    def _buses(self, point: OperatingPoint) -> list[str]:
        buses = point.grid.buses
        return _table(
            "bus",
            bus_i=self._numbers,
            type=self._types,
            Pd=column(buses, "demand"),
            Qd=column(buses, "reactive_demand"),
            Gs=column(buses, "shunt"),
            Bs=column(buses, "reactive_shunt"),
            area=self._areas[column(buses, "area", int)],
            Vm=point.magnitude,
            Va=np.degrees(point.angle),
            baseKV=np.array([bus.base_kv or 1.0 for bus in buses]),  # pandapower divides by it
            zone=1,
            Vmax=column(buses, "vmax"),
            Vmin=column(buses, "vmin"),
            lam_P=np.nan_to_num(point.reported("prices", buses)),
            lam_Q=np.nan_to_num(point.reported("reactive_prices", buses)),
        )

    def _generators(self, period: int) -> list[str]:
        point = self._points[period]
        units, base = point.grid.generators, point.grid.base_mva
        buses = column(units, "bus", int)
        pmin, pmax = self._output_limits(period)
        return _table(
            "gen",
            bus=self._numbers[buses],
            Pg=base * point.generation.real,
            Qg=base * point.generation.imag,
            Qmax=column(units, "qmax"),
            Qmin=column(units, "qmin"),
            Vg=point.magnitude[buses],
            mBase=base,
            status=1,
            Pmax=pmax,
            Pmin=pmin,
        )

    def _output_limits(self, period: int) -> tuple[Array, Array]:
        """Return Pmin and Pmax, narrowed to what the ramp limits allow, given the outputs before and after.

        A MATPOWER case has no ramp limits between periods. Written as limits on the output, they keep this period's
        optimum where it is.
        """
        points = self._points
        units = points[period].grid.generators
        now = points[period].reported("dispatch", units)
        before = points[period - 1].reported("dispatch", units) if period else column(units, "initial")
        low = np.fmax(-math.inf, before - column(units, "ramp_down"))
        high = np.fmin(math.inf, before + column(units, "ramp_up"))
        for following in points[period + 1 : period + 2]:
            later = following.grid.generators
            after = following.reported("dispatch", later)
            low, high = (
                np.fmax(low, after - column(later, "ramp_up")),
                np.fmin(high, after + column(later, "ramp_down")),
            )
        own = column(units, "pmin"), column(units, "pmax")
        return np.clip(np.minimum(low, now), *own), np.clip(np.maximum(high, now), *own)

    def _branches(self, point: OperatingPoint) -> list[str]:
        branches, base = point.grid.branches, point.grid.base_mva
        ratings, tap, shift = base * point.ratings(), column(branches, "tap"), column(branches, "shift")
        low, high = (np.degrees(column(branches, limit)).clip(-360, 360) for limit in ("angle_min", "angle_max"))
        prices = np.nan_to_num(point.reported("line_prices", branches))
        if point.ac:
            at_start = abs(point.from_power) >= abs(point.to_power)
        else:
            at_start = point.from_power.real >= 0
            # In the DC model, a line's price is that of its rating or of its angle limit, whichever binds.
            prices = np.where(abs(point.from_power) >= 0.999 * point.ratings(), prices, 0.0)
        return _table(
            "branch",
            fbus=self._numbers[point.start],
            tbus=self._numbers[point.end],
            r=column(branches, "resistance"),
            x=column(branches, "reactance"),
            b=column(branches, "charging"),
            rateA=np.where(np.isinf(ratings), 0.0, np.maximum(ratings, _NEARLY_ZERO)),
            ratio=np.where((tap == 1) & (shift == 0), 0.0, tap),
            angle=np.degrees(shift),
            status=1,
            angmin=low,
            angmax=np.where((low == 0) & (high == 0), _NEARLY_ZERO, high),
            Pf=base * point.from_power.real,
            Qf=base * point.from_power.imag,
            Pt=base * point.to_power.real,
            Qt=base * point.to_power.imag,
            mu_Sf=np.where(at_start, prices, 0.0),
            mu_St=np.where(at_start, 0.0, prices),
        )

    def _dc_lines(self, point: OperatingPoint) -> list[str]:
        lines, base = point.grid.dc_lines, point.grid.base_mva
        start, end = column(lines, "start", int), column(lines, "end", int)
        return _table(
            "dcline",
            fbus=self._numbers[start],
            tbus=self._numbers[end],
            status=1,
            Pf=-base * point.dc_from.real,
            Pt=base * point.dc_to.real,
            Qf=base * point.dc_from.imag,
            Qt=base * point.dc_to.imag,
            Vf=point.magnitude[start],
            Vt=point.magnitude[end],
            Pmin=column(lines, "pmin"),
            Pmax=column(lines, "pmax"),
            QminF=column(lines, "qmin_from"),
            QmaxF=column(lines, "qmax_from"),
            QminT=column(lines, "qmin_to"),
            QmaxT=column(lines, "qmax_to"),
            loss0=column(lines, "fixed_loss"),
            loss1=column(lines, "loss_rate"),
        )

    def _names(self, grid: Grid) -> Iterator[str]:
        """Yield the lines that name the buses, generators, branches and areas, unless the tables imply the names."""
        numbers = self._numbers.tolist()
        implied = {
            "bus": list(map(str, numbers)),
            "gen": [f"gen{row + 1}" for row in range(len(grid.generators))],
            "branch": [f"{numbers[branch.start]}-{numbers[branch.end]}" for branch in grid.branches],
        }
        given = {
            "bus": [bus.name for bus in grid.buses],
            "gen": [unit.name for unit in grid.generators],
            "branch": [branch.name for branch in grid.branches],
        }
        for table, names in given.items():
            if names != implied[table]:
                yield from ("", f"mpc.{table}_name = {{", *(f"\t{_text(name)};" for name in names), "};")
        areas = dict(zip(self._areas.tolist(), self._agents, strict=True))
        if any(name != f"area{number}" for number, name in areas.items()):
            yield from ("", *(f"% area {number} is {_text(name)}" for number, name in areas.items()))


def _numbers(names: Sequence[str], prefix: str) -> Array:
    """Return the number in each name, if every name is the prefix and a positive whole number, or else 1, 2, ..."""
    if all(re.fullmatch(prefix + "[1-9][0-9]{0,8}", name) for name in names):
        return np.array([int(name.removeprefix(prefix)) for name in names])
    return np.arange(1, len(names) + 1)


def _bus_types(periods: Sequence[Grid]) -> Array:
    grid = periods[0]
    types = np.full(len(grid.buses), _PQ)
    types[column(grid.generators, "bus", int)] = _PV
    terminals = {bus for line in grid.dc_lines for bus in (line.start, line.end)}
    for island, fixed in references(grid):
        first = island[0].number
        if len(island) == 1 and types[first] == _PQ and first not in terminals:
            over_time = (period.buses[first] for period in periods)
            if not any(bus.demand or bus.shunt or bus.reactive_demand or bus.reactive_shunt for bus in over_time):
                types[first] = _ISOLATED
                continue
        if fixed[0].fixed_angle is None:  # a power flow needs a generator at its reference bus
            fixed = [bus for bus in island if types[bus.number] == _PV][:1] or fixed
        types[column(fixed, "number", int)] = _REFERENCE
    return types


def _cost_row(cost: Cost, low: float, high: float) -> list[float]:
    if isinstance(cost, Polynomial):
        coefficients = [*cost.coefficients, *[0.0] * (3 - len(cost.coefficients))]
        return [_POLYNOMIAL, 0, 0, len(coefficients), *reversed(coefficients)]
    points = _breakpoints(cost, low, high)
    return [_PIECEWISE_LINEAR, 0, 0, len(points), *itertools.chain(*points)]


def _breakpoints(cost: PiecewiseLinear, low: float, high: float) -> list[tuple[float, float]]:
    """Return the (output, cost) points of a piecewise-linear cost: its two ends and the kinks between the limits.

    The cost at any output is the largest of its segments' lines.
    """
    # This maps each slope to its intercept. Among parallel lines the highest is sorted last, so it is the one kept.
    lines = dict(sorted(((*line.coefficients, 0.0)[1], line.coefficients[0]) for line in cost.segments))
    envelope: list[tuple[float, float]] = []  # each slope, with the output from which its line is the largest
    for slope, level in lines.items():
        begins = -math.inf
        while envelope and (begins := (lines[envelope[-1][0]] - level) / (slope - envelope[-1][0])) <= envelope[-1][1]:
            envelope.pop()
        envelope.append((slope, begins))
    kinks = [begins for _, begins in envelope if low < begins < high]
    known = [output for output in (low, *kinks, high) if math.isfinite(output)] or [0.0]
    first = low if math.isfinite(low) else known[0] - 1
    last = high if first < high < math.inf else known[-1] + 1
    outputs = [first]
    for kink in kinks:
        if min(kink - outputs[-1], last - kink) > 1e-7 * max(1.0, abs(kink)):  # Any closer, rounding sets the slope.
            outputs.append(kink)
    return [(output, max(level + slope * output for slope, level in lines.items())) for output in (*outputs, last)]


def _table(name: str, **columns: Array | float) -> list[str]:
    """Return the lines of the MATPOWER table `mpc.<name>`. A column that is not given is filled with 0."""
    headings = _HEADINGS[name].split()
    assert columns.keys() <= set(headings)
    rows = np.column_stack(np.broadcast_arrays(*(columns.get(heading, 0.0) for heading in headings)))
    return _matrix(name, "\t".join(headings), rows.tolist())


def _cost_table(name: str, rows: Sequence[Sequence[float]]) -> list[str]:
    width = max(map(len, rows), default=0)
    heading = "model\tstartup\tshutdown\tn\tthen c(n-1) ... c0 for model 2, or x1 y1 ... xn yn for model 1"
    return _matrix(name, heading, ([*row, *[0.0] * (width - len(row))] for row in rows))


def _matrix(name: str, heading: str, rows: Iterable[Sequence[float]]) -> list[str]:
    return ["", f"%\t{heading}", f"mpc.{name} = [", *("\t" + "\t".join(map(_number, row)) + ";" for row in rows), "];"]


def _number(value: float) -> str:
    return f"{value + 0.0:.15g}".replace("inf", "Inf").replace("nan", "NaN")


def _text(name: str) -> str:
    """Return a name as a MATLAB string expression on one line.

    Control characters are written with `char()`. So is the semicolon of `};`, because simple readers would end a list
    there, even between quotes.
    """
    name = re.sub("[\x85\u2028\u2029\ud800-\udfff]", " ", name).replace("'", "''")
    spliced, count = re.subn(r"[\x00-\x1f\x7f]|(?<=\});", lambda found: f"' char({ord(found[0])}) '", name)
    return f"['{spliced}']" if count else f"'{spliced}'"
