"""DC optimal power flow by area.

An area decides the angles of its buses, the output of its generators and the flow on each of its tie lines.
A tie line is cut in the middle: the two areas must agree on the flow and on the angle there, so neither
learns anything about a bus of the other. Each period has its own copy of all that, and ramp limits tie them together.
"""

import math
import statistics
from collections.abc import Sequence

from saddlenet.scenarios.power_flow.areas import Areas
from saddlenet.scenarios.power_flow.draft import Of, Terms, both_signs
from saddlenet.scenarios.power_flow.grid import Grid
from saddlenet.scenarios.power_flow.islands import angle_origins, fixed_angles
from saddlenet.scenarios.power_flow.lines import Line, linearize


def dc_areas(periods: Sequence[Grid], names: Sequence[str], convention: str) -> Areas:
    areas = Areas(periods[0], len(names), 1.0)
    lines = linearize(periods[0], convention)
    scale = angle_scale(lines)
    fixed = {bus: angle * scale * (convention == "matpower") for bus, angle in fixed_angles(periods[0]).items()}
    # x counts angles from each island's reference bus, so that a start at 0 is near. The outputs add its own angle.
    origins = angle_origins(periods[0]) if convention == "matpower" else {}
    for number, grid in enumerate(periods, start=1):
        areas.period = f" @{number}" if len(periods) > 1 else ""
        areas.hours = grid.hours
        lines = lines if grid.branches == periods[0].branches else linearize(grid, convention)
        _add_buses(areas, grid, lines, fixed, origins, scale)
        for generator in grid.generators:
            areas.add_generator(generator)
        for line, branch in zip(lines, grid.branches, strict=True):
            inside = areas.at[line.start] is areas.at[line.end]
            flow, offset = _add_line(areas, line, scale) if inside else _add_tie(areas, line, scale)
            _limit_and_report(areas, line, flow, offset, branch.rating)
        for link in grid.dc_lines:
            areas.add_dc_line(link)
    areas.tie_the_untied(names, fixed)
    return areas


def angle_scale(lines: Sequence[Line]) -> float:
    """x has angles in radians times this: about the MW that one radian drives from one area to the next.

    ADMM then weighs angles and flows alike.
    """
    return float(f"{statistics.median([abs(line.susceptance) for line in lines] or [2.0]) / 2:.2g}")


def _add_buses(
    areas: Areas, grid: Grid, lines: Sequence[Line], fixed: dict[int, float], origins: dict[int, float], scale: float
) -> None:
    reached = {bus for line in lines if line.carries_power for bus in (line.start, line.end)}
    reached |= {bus for link in grid.dc_lines for bus in (link.start, link.end)}
    reached |= {generator.bus for generator in grid.generators}
    for bus in grid.buses:
        draft = areas.at[bus.number]
        limits = (fixed[bus.number],) * 2 if bus.number in fixed else (-math.inf, math.inf)
        angle = areas.angle[bus.number] = draft.entry(*limits, reach=math.pi * scale)
        degrees = [(Of.X, angle, math.degrees(1 / scale))]
        if origins.get(bus.number):
            degrees.append((Of.ONE, 0, math.degrees(origins[bus.number])))
        draft.output("angles", bus.name + areas.period, degrees)
        if bus.number in reached or bus.demand + bus.shunt:
            areas.add_balance(bus.number, bus.name, bus.demand + bus.shunt)


def _add_line(areas: Areas, line: Line, scale: float) -> tuple[Terms, float]:
    """Returns the flow, as terms and a constant."""
    gain, offset = line.susceptance / scale, -line.susceptance * line.shift
    flow = [(areas.angle[line.start], gain), (areas.angle[line.end], -gain)]
    for bus, sign in ((line.start, -1), (line.end, 1)) if line.carries_power else ():
        areas.at[bus].add(areas.balance[bus], [(entry, sign * value) for entry, value in flow], sign * offset)
    return flow, offset


def _add_tie(areas: Areas, line: Line, scale: float) -> tuple[Terms, float]:
    """The rows subtract the end's view of the middle from the start's. Returns the start's flow."""
    flow_row = areas.coupling_row(f"flow {line.name}")
    angle_row = areas.coupling_row(f"angle {line.name}", scale * line.shift)
    for bus, sign in ((line.end, -1), (line.start, 1)):
        draft = areas.at[bus]
        flow = draft.entry(-math.inf, math.inf)
        if line.carries_power:
            draft.add(areas.balance[bus], [(flow, -sign)])
        draft.tie(flow_row, [(flow, sign)])
        draft.tie(angle_row, [(areas.angle[bus], sign), (flow, -scale / (2 * line.susceptance))])
    return [(flow, 1.0)], 0.0


def _limit_and_report(areas: Areas, line: Line, flow: Terms, offset: float, rating: float) -> None:
    draft, name = areas.at[line.start], line.name + areas.period
    form = [*((Of.X, entry, value) for entry, value in flow), (Of.ONE, 0, offset)] if line.carries_power else []
    draft.output("flows", name, form)
    low, high = line.limits
    if math.isfinite(low) or math.isfinite(high):
        row = draft.row(f"line {name}", low - offset, high - offset, flow)
        draft.output("line_prices", name, *both_signs([(Of.DUAL, row, 1 / areas.hours)]))
    if 0 < rating < math.inf:
        draft.output("loading", name, *both_signs(form, 100 / rating))
