"""Optimal power flow, with one agent for each area of the grid."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from saddlenet.agents.graph import adjacency, search
from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.importers.dispatch import check_capacity, describe_supply
from saddlenet.scenarios.power_flow.ac import series_admittance
from saddlenet.scenarios.power_flow.dc import angle_scale
from saddlenet.scenarios.power_flow.grid import Grid
from saddlenet.scenarios.power_flow.islands import islands, references
from saddlenet.scenarios.power_flow.keys import grid_tables
from saddlenet.scenarios.power_flow.lines import linearize


def opf_scenario(periods: Sequence[Grid], area_of: Mapping[int, str], convention: str | None) -> dict[str, object]:
    """`convention` is that of the DC susceptances. With None it is the AC model."""
    case, names = periods[0], list(dict.fromkeys(area_of.values()))
    links = f"{len(case.branches):,} branches" + f", {len(case.dc_lines):,} DC links" * bool(case.dc_lines)
    size = f"{len(case.buses):,} buses, {links}, {len(names):,} areas"
    section: dict[str, object] = {"model": "ac-opf", "base_mva": case.base_mva}
    if convention is None:
        for branch in case.branches:
            series_admittance(branch)  # refuses an infinite one, with its place in the file
        notes.understood(f"AC power flow: {size}")
        description = f"AC optimal power flow of {case.path.name} in {len(names)} areas."
    else:
        scale = _check_dc(periods, convention)
        notes.understood(f"DC power flow: {size}, {convention} susceptances")
        section |= {"model": "dc-opf", "susceptance": convention, "periods": len(periods)}
        description = (
            f"DC optimal power flow of {case.path.name} in {len(names)} areas, with {convention} susceptances. An "
            f"area's x holds its bus angles (radians times {scale:g}), then its generators' outputs, then the flows on "
            "its tie lines (MW)."
        )
    shunts = convention is not None
    demand = [math.fsum(bus.demand + shunts * bus.shunt for bus in grid.buses) for grid in periods]
    describe_supply(case.generators, demand, [grid.hours for grid in periods])
    _warn(case)
    return {
        "description": description,
        "agents": {name: {} for name in names},
        "graph": {"edges": _edges(case, area_of, names)},
        "grid": section | grid_tables(periods, area_of, ac=convention is None),
    }


def over_time(case: Grid, demand: Sequence[float], hours: Sequence[float]) -> list[Grid]:
    """Repeat the case for each period, with its total demand and its length. All loads keep their proportions."""
    if not case.demand > 0:
        raise InputError(
            f"{case.path}: its loads add up to {case.demand:g} MW, so --demand cannot scale them; remove it"
        )
    notes.understood(f"the load of every bus is scaled, from a total of {case.demand:.10g} MW")
    periods = []
    for total, length in zip(demand, hours, strict=True):
        share = total / case.demand
        buses = [replace(b, demand=share * b.demand, reactive_demand=share * b.reactive_demand) for b in case.buses]
        periods.append(replace(case, buses=buses, hours=length))
    return periods


def _check_dc(periods: Sequence[Grid], convention: str) -> float:
    """Each island must be able to meet its own load, unless DC lines reach it. Returns the scale of the angles."""
    lines = linearize(periods[0], convention)
    scale = angle_scale(lines)
    for number, grid in enumerate(periods, start=1):
        lines = lines if grid.branches == periods[0].branches else linearize(grid, convention)
        links = [(line.start, line.end) for line in lines if line.carries_power]
        parts = islands(grid, [*links, *((link.start, link.end) for link in grid.dc_lines)])
        for island in parts:
            numbers = {bus.number for bus in island}
            if not any(link.start in numbers for link in grid.dc_lines):
                place = f"{grid.path}, the island of bus {island[0].name}" if len(parts) > 1 else str(grid.path)
                generators = [generator for generator in grid.generators if generator.bus in numbers]
                load = math.fsum(bus.demand + bus.shunt for bus in island)
                check_capacity(generators, load, place + f" @{number}" * (len(periods) > 1))
    return scale


def _warn(case: Grid) -> None:
    for _, fixed in references(case):
        if len(fixed) > 1:
            notes.warn(
                f"{case.path}: buses {notes.some_of([bus.name for bus in fixed])} are all reference buses of one "
                "island, so all their angles are fixed, as in MATPOWER. "
                "That limits the flows; keep one, unless you mean it"
            )
    if gaining := [line.name for line in case.dc_lines if line.loss_rate > 0 > line.pmin]:
        notes.warn(
            f"{case.path}: {notes.some_of(gaining)} may run backwards, where the linear loss becomes a gain and makes "
            "power from nothing, as in MATPOWER and PyPSA. Write such a link as two, one for each direction"
        )


def _edges(case: Grid, area_of: Mapping[int, str], names: Sequence[str]) -> list[list[str]]:
    """The areas that touch. Islands are chained too, since a graph must be connected, but exchange nothing."""
    position = {name: k for k, name in enumerate(names)}
    pairs = {(position[area_of[start]], position[area_of[end]]) for start, end in case.links}
    neighbours = adjacency(position.values(), [*pairs, *((end, start) for start, end in pairs)])
    pairs.update(itertools.pairwise(sorted({min(search(neighbours, k)) for k in neighbours})))
    return [[names[one], names[other]] for one, other in sorted({(min(p), max(p)) for p in pairs if p[0] != p[1]})]
