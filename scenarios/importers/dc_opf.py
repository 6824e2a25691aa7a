"""DC optimal power flow with one agent for each area.

An area decides the output of its generators, the angles of its buses and the flow on each of its tie lines.
A tie line is cut in the middle: the two areas must agree on the flow and on the angle there, so neither
learns anything about a bus of the other. Each period has its own copy of all that, and ramp limits tie them together.
"""

import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.importers.dispatch import between, check_capacity, describe_supply
from saddlenet.scenarios.importers.generator import Generator, bound, weighted_sum
from saddlenet.scenarios.importers.grid import Bus, DcLine, Grid
from saddlenet.scenarios.importers.lines import Line, linearize
from saddlenet.scenarios.importers.partition import partition

_BUSES_PER_AREA = 50  # for a case that has no areas of its own


@dataclass
class _Area:
    """One agent while it is being written."""

    angle_scale: float  # an angle variable is radians times this, so that it is comparable to MW
    bounds: list[tuple[float, float]] = field(default_factory=list)
    costs: list[str] = field(default_factory=list)
    angle: dict[int, int] = field(default_factory=dict)  # bus -> variable
    inflow: dict[int, defaultdict[int, float]] = field(default_factory=dict)  # bus -> variable -> coefficient
    demand: dict[int, float] = field(default_factory=dict)
    names: dict[int, str] = field(default_factory=dict)
    period: str = ""  # ends the names of this period's rows and outputs
    output: dict[str, int] = field(default_factory=dict)  # generator -> its latest variable
    balances: dict[str, str] = field(default_factory=dict)
    limits: dict[str, str] = field(default_factory=dict)
    coupling: dict[str, dict[int, float]] = field(default_factory=dict)
    dispatch: dict[str, str] = field(default_factory=dict)
    flows: dict[str, str] = field(default_factory=dict)

    def variable(self, low: float, high: float) -> int:
        self.bounds.append((low, high))
        return len(self.bounds) - 1

    def add_bus(self, bus: Bus, angle: float | None) -> None:
        limits = (-math.inf, math.inf) if angle is None else (angle * self.angle_scale,) * 2
        self.angle[bus.number] = self.variable(*limits)
        self.names[bus.number] = bus.name
        self.inflow[bus.number] = defaultdict(float)
        self.demand[bus.number] = bus.demand + bus.shunt

    def add_generator(self, generator: Generator) -> None:
        output = self.variable(generator.pmin, generator.pmax)
        self.inflow[generator.bus][output] = 1
        self.costs.append(generator.cost.formula(f"x[{output}]"))
        self.dispatch[generator.name + self.period] = f"x[{output}]"
        earlier = self.output.get(generator.name)
        if min(generator.ramp_up, generator.ramp_down) < math.inf and (earlier, generator.initial) != (None, None):
            start = (generator.initial or 0.0) if earlier is None else 0.0
            change = f"x[{output}]" if earlier is None else f"x[{output}] - x[{earlier}]"
            limit = between(start - generator.ramp_down, change, start + generator.ramp_up)
            self.limits[f"ramp of {generator.name}{self.period}"] = limit
        self.output[generator.name] = output

    def add_line(self, line: Line) -> None:
        gain, offset = line.susceptance / self.angle_scale, -line.susceptance * line.shift
        start, end = self.angle[line.start], self.angle[line.end]
        terms = [(gain, f"x[{start}]"), (-gain, f"x[{end}]")]
        self._limit(line, weighted_sum(terms), offset)
        self.flows[line.name] = weighted_sum([*terms, (offset, "")] if line.carries_power else [])
        if line.carries_power:
            for bus, sign in ((line.start, -1), (line.end, 1)):
                self.inflow[bus][start] += sign * gain
                self.inflow[bus][end] -= sign * gain
                self.demand[bus] -= sign * offset

    def add_tie(self, line: Line, bus: int) -> None:
        """Add this area's half of a tie line. The rows subtract the end's view of the middle from the start's."""
        sign = 1 if bus == line.start else -1
        flow = self.variable(-math.inf, math.inf)
        self._limit(line, f"x[{flow}]", 0.0)
        if line.carries_power:
            self.inflow[bus][flow] = -sign
        self.coupling[f"flow {line.name}"] = {flow: sign}
        self.coupling[f"angle {line.name}"] = {self.angle[bus]: sign, flow: -self.angle_scale / (2 * line.susceptance)}
        if bus == line.start:
            self.flows[line.name] = f"x[{flow}]" if line.carries_power else "0"

    def add_dc_line(self, line: DcLine) -> None:
        flow = self.variable(*line.limits)
        sends, receives = line.start in self.angle, line.end in self.angle
        if sends:
            self.inflow[line.start][flow] -= 1
            self.flows[line.name] = f"x[{flow}]"
            self.costs.append(weighted_sum([(line.price, f"x[{flow}]")]))
        if receives:
            self.inflow[line.end][flow] += 1 - line.loss_rate
            self.demand[line.end] += line.fixed_loss
        if sends != receives:
            self.coupling[f"flow {line.name}"] = {flow: 1 if sends else -1}

    def _limit(self, line: Line, flow: str, offset: float) -> None:
        low, high = line.limits
        if math.isfinite(low) or math.isfinite(high):
            self.limits[f"line {line.name}"] = between(low - offset, flow, high - offset)

    def close_period(self) -> None:
        for bus, inflow in self.inflow.items():
            if inflow:
                total = weighted_sum((gain, f"x[{index}]") for index, gain in inflow.items())
                self.balances[self.names[bus] + self.period] = f"{total} == {self.demand[bus]:.15g}"

    def agent(self) -> dict[str, object]:
        return {
            "size": len(self.bounds),
            "cost": [cost for cost in self.costs if cost != "0"] or 0,
            "bounds": [[bound(low) for low, _ in self.bounds], [bound(high) for _, high in self.bounds]],
            "constraints": {f"bus {bus}": balance for bus, balance in self.balances.items()} | self.limits,
            "coupling": self.coupling,
            "outputs": {
                "dispatch": self.dispatch,
                "flows": self.flows,
                "prices": {bus: {"multiplier": f"bus {bus}"} for bus in self.balances},
            },
        }


def dc_opf_scenario(periods: Sequence[Grid], area_count: int | None, convention: str) -> dict[str, object]:
    case = periods[0]
    lines = linearize(case, convention)
    links: list[Line | DcLine] = [*lines, *case.dc_lines]
    area_of = _areas(case, [(link.start, link.end) for link in links if link.start != link.end], area_count)
    scale = _angle_scale(lines)
    areas = {number: _Area(scale) for number in sorted(set(area_of.values()))}
    angles = _fixed_angles(case, lines, convention)
    rows: dict[str, dict[str, float]] = {}
    for number, grid in enumerate(periods, start=1):
        period = f" @{number}" if len(periods) > 1 else ""
        ties = [replace(link, name=link.name + period) for link in linearize(grid, convention)]
        dc_lines = [replace(link, name=link.name + period) for link in grid.dc_lines]
        _check_supply(grid, [*(line for line in ties if line.carries_power), *dc_lines], period)
        for area in areas.values():
            area.period = period
        for bus in grid.buses:
            areas[area_of[bus.number]].add_bus(bus, angles.get(bus.number))
        for generator in grid.generators:
            areas[area_of[generator.bus]].add_generator(generator)
        rows |= _add_links({bus: areas[area] for bus, area in area_of.items()}, [*ties, *dc_lines], scale)
        for area in areas.values():
            area.close_period()
    # A scenario ties every agent to a row. An area without tie lines has a reference bus, whose angle serves.
    for number, area in areas.items():
        if not area.coupling:
            reference = min(angles.keys() & area.angle.keys())
            rows[f"reference {number}"] = {"equals": angles[reference] * scale}
            area.coupling[f"reference {number}"] = {area.angle[reference]: 1}
    _describe(periods, len(areas), convention)
    return {
        "description": f"DC optimal power flow of {case.path.name} in {len(areas)} areas, with {convention} "
        f"susceptances. An area's x holds its bus angles (radians times {scale:g}), then its generators' outputs, "
        "then the flows on its tie lines (MW).",
        "coupling": rows,
        "agents": {f"area{number}": area.agent() for number, area in areas.items()},
        "graph": {"edges": [[f"area{one}", f"area{other}"] for one, other in _edges(area_of, links)]},
    }


def _add_links(area_at: dict[int, _Area], links: list[Line | DcLine], scale: float) -> dict[str, dict[str, float]]:
    """Returns the rows of those between two areas."""
    rows: dict[str, dict[str, float]] = {}
    for link in links:
        start, end = area_at[link.start], area_at[link.end]
        if start is not end:
            rows[f"flow {link.name}"] = {"equals": 0}
        if isinstance(link, DcLine):
            for area in (start,) if start is end else (start, end):
                area.add_dc_line(link)
        elif start is end:
            start.add_line(link)
        else:
            start.add_tie(link, link.start)
            end.add_tie(link, link.end)
            rows[f"angle {link.name}"] = {"equals": scale * link.shift}
    return rows


def _fixed_angles(case: Grid, lines: list[Line], convention: str) -> dict[int, float]:
    """Every reference bus, relative to the first of its island; or any one bus, if the island has none."""
    angles: dict[int, float] = {}
    for island in _islands(case, list(lines)):
        fixed = [bus for bus in island if bus.fixed_angle is not None] or island[:1]
        for bus in fixed:
            angles[bus.number] = ((bus.fixed_angle or 0.0) - (fixed[0].fixed_angle or 0.0)) * (convention == "matpower")
        if len(fixed) > 1:
            notes.warn(
                f"{case.path}: buses {notes.some_of([bus.name for bus in fixed])} are all reference buses of one "
                "island, so all their angles are fixed, as in MATPOWER. "
                "That limits the flows; keep one, unless you mean it"
            )
    return angles


def _describe(periods: Sequence[Grid], areas: int, convention: str) -> None:
    case = periods[0]
    links = f"{len(case.branches):,} branches" + f", {len(case.dc_lines):,} DC links" * bool(case.dc_lines)
    notes.understood(f"DC power flow: {len(case.buses):,} buses, {links}, {areas:,} areas, {convention} susceptances")
    describe_supply(case.generators, [math.fsum(bus.demand + bus.shunt for bus in grid.buses) for grid in periods])
    if gaining := [line.name for line in case.dc_lines if line.loss_rate > 0 > line.limits[0]]:
        notes.warn(
            f"{case.path}: {notes.some_of(gaining)} may run backwards, where the linear loss becomes a gain and makes "
            "power from nothing, as in MATPOWER and PyPSA. Write such a link as two, one for each direction"
        )


def _angle_scale(lines: list[Line]) -> float:
    """About the MW that one radian drives from one area to the next: ADMM then weighs angles and flows alike."""
    return float(f"{statistics.median([abs(line.susceptance) for line in lines] or [2.0]) / 2:.2g}")


def _areas(case: Grid, links: list[tuple[int, int]], count: int | None) -> dict[int, int]:
    own = {bus.number: bus.area for bus in case.buses}
    if count is None and len(set(own.values())) > 1:
        return own
    if count is None:
        count = min(len(own), max(2, round(len(own) / _BUSES_PER_AREA)))
    if not 1 <= count <= len(own):
        raise InputError(f"--areas {count}: {case.path} has {len(own)} buses; choose from 1 to {len(own)} areas")
    return partition(list(own), links, count)


def _edges(area_of: dict[int, int], links: list[Line | DcLine]) -> list[tuple[int, int]]:
    """The areas that touch. Islands are chained too, since a graph must be connected, but exchange nothing."""
    import networkx as nx

    graph = nx.empty_graph(sorted(set(area_of.values())))
    graph.add_edges_from((area_of[link.start], area_of[link.end]) for link in links)
    graph.add_edges_from(itertools.pairwise([min(island) for island in nx.connected_components(graph)]))
    return sorted((min(edge), max(edge)) for edge in graph.edges if edge[0] != edge[1])


def _islands(case: Grid, links: list[Line | DcLine]) -> list[list[Bus]]:
    import networkx as nx

    graph = nx.Graph()
    graph.add_nodes_from(range(len(case.buses)))
    position = {bus.number: index for index, bus in enumerate(case.buses)}
    graph.add_edges_from((position[link.start], position[link.end]) for link in links)
    return [[case.buses[index] for index in sorted(island)] for island in nx.connected_components(graph)]


def _check_supply(case: Grid, links: list[Line | DcLine], period: str) -> None:
    """Each island must be able to meet its own load. The losses of DC lines depend on the solution."""
    islands = _islands(case, links)
    for island in islands:
        numbers = {bus.number for bus in island}
        if not any(line.start in numbers for line in case.dc_lines):
            place = f"{case.path}, the island of bus {island[0].name}" if len(islands) > 1 else str(case.path)
            generators = [generator for generator in case.generators if generator.bus in numbers]
            check_capacity(generators, math.fsum(bus.demand + bus.shunt for bus in island), place + period)
