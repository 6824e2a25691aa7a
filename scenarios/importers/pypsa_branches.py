"""The lines and transformers of a PyPSA network, with the impedances that `optimize` gives them."""

import importlib.util
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.importers.pypsa_files import Component, Folder, by_name, read_csv, share_of
from saddlenet.scenarios.importers.records import Record, Records
from saddlenet.scenarios.power_flow.grid import Branch

_PERCENT = 100.0


@dataclass(frozen=True)
class _Electrical:
    """A branch's values after its type is applied. Impedances are per unit of 1 MVA, and include the tap."""

    reactance: float
    resistance: float
    capacity: float  # MW
    shift: float = 0.0  # degrees


def read_branches(folder: Folder) -> list[list[Branch]]:
    """Give each line and transformer in each snapshot."""
    components = [*folder.components("lines"), *folder.components("transformers")]
    buses = list(folder.rows("buses").values())
    carriers, in_loop = _topology(buses, [(one.bus("bus0"), one.bus("bus1")) for one in components])
    types = {kind: _types(folder, kind) for kind in {one.kind for one in components if one.record.text("type")}}
    accepted = []
    for component, is_in_loop in zip(components, in_loop, strict=True):
        start = component.bus("bus0")
        values = _electrical(component, buses[start], types.get(component.kind, {}))
        if values is None:
            continue
        is_ac = carriers[start] == "AC"
        impedance = values.reactance if is_ac else values.resistance
        if not impedance and is_in_loop and is_ac:
            component.refuse("its x is 0, and it is part of a loop")
        elif not impedance and is_in_loop:
            component.refuse(f"its r is 0 in a loop, and PyPSA uses r for the carrier '{carriers[start]}' as for DC")
        angle = _angle_limit(component, buses[start], is_ac) if values.reactance else math.inf
        accepted.append((component, values, impedance, angle))
    # Outside a loop the balance alone decides a flow, so any impedance gives the same cost and prices.
    typical = statistics.median([abs(impedance) for _, _, impedance, _ in accepted if impedance] or [1.0])
    without = [component.name for component, _, impedance, _ in accepted if not impedance]
    if without:
        notes.understood(
            f"no impedance, and in no loop, so the angles across them mean nothing: {notes.some_of(without)}"
        )
    if set(carriers.values()) - {"AC"}:
        notes.understood("where the carrier of the buses is not AC, flows follow r and not x, as in PyPSA")
    return [_over_time(one, values, impedance or typical, angle) for one, values, impedance, angle in accepted]


def _carrier(bus: Record) -> str:
    return bus.text("carrier") or "AC"


def _topology(buses: Sequence[Record], ends: Sequence[tuple[int, int]]) -> tuple[dict[int, str], list[bool]]:
    """Find the carrier of each bus's island, which is that of its first bus, and whether each branch is in a loop."""
    import networkx

    graph = networkx.MultiGraph(list(ends))
    carriers: dict[int, str] = {}
    for island in networkx.connected_components(graph):
        carriers |= dict.fromkeys(island, _carrier(buses[min(island)]))
    bridges = set(map(frozenset, networkx.bridges(graph)))
    return carriers, [frozenset(pair) not in bridges for pair in ends]


def _types(folder: Folder, kind: str) -> dict[str, Record]:
    """An export leaves the standard types out, so those come from PyPSA's own table, if PyPSA is installed."""
    stem = f"{kind.removesuffix('s')}_types"
    standard: dict[str, Record] = {}
    package = importlib.util.find_spec("pypsa")
    if package is not None and package.origin is not None:
        for path in Path(package.origin).parent.glob(f"**/standard_types/{stem}.csv"):
            table = read_csv(path, None)
            standard = by_name(Records(table, table.rows[0], exact=True))
    return standard | folder.rows(stem)


def _electrical(branch: Component, start: Record, types: Mapping[str, Record]) -> _Electrical | None:
    """Give None for a branch that is refused. PyPSA overwrites the values of a branch that has a type."""
    record = branch.record
    type_name = record.text("type")
    if record.number("phase_shift_min", 0.0) < record.number("phase_shift_max", 0.0) and branch.kind != "lines":
        branch.refuse("phase_shift_min and phase_shift_max make its phase shift a decision")
    if branch.bus("bus0") == branch.bus("bus1"):
        branch.refuse("it joins a bus to itself")
        return None
    if type_name and type_name not in types:
        branch.refuse(
            "its type decides its impedance, and is not in the folder: export with export_standard_types=True, "
            "or call n.calculate_dependent_values() and then clear the types"
        )
        return None
    try:
        if branch.kind == "lines":
            values = _line(branch, start, types.get(type_name))
        else:
            values = _transformer(branch, types.get(type_name))
    except ZeroDivisionError:
        branch.refuse("its impedance is infinite, since v_nom, s_nom or num_parallel is 0")
        return None
    if not math.isfinite(values.reactance + values.resistance):
        branch.refuse("its impedance is infinite")
        return None
    return values


def _line(line: Component, start: Record, line_type: Record | None) -> _Electrical:
    record = line.record
    reactance = record.number("x", 0.0)
    resistance = record.number("r", 0.0)
    if line_type is not None:
        length = record.number("length", 0.0) / record.number("num_parallel", 1.0)
        reactance = line_type.number("x_per_length", 0.0) * length
        resistance = line_type.number("r_per_length", 0.0) * length
    kilovolts = start.number("v_nom", 1.0)
    base_ohms = kilovolts * kilovolts
    return _Electrical(reactance / base_ohms, resistance / base_ohms, line.capacity("s_nom"))


def _transformer(transformer: Component, transformer_type: Record | None) -> _Electrical:
    record = transformer.record
    if transformer_type is None:
        capacity = transformer.capacity("s_nom")
        scale = record.number("tap_ratio", 1.0) / capacity
        shift = record.number("phase_shift", 0.0)
        return _Electrical(record.number("x", 0.0) * scale, record.number("r", 0.0) * scale, capacity, shift)
    impedance = transformer_type.number("vsc", 0.0) / _PERCENT
    resistance = transformer_type.number("vscr", 0.0) / _PERCENT
    if not 0 <= resistance <= impedance:
        raise InputError(f"{transformer_type.place}: vscr must lie between 0 and vsc; correct one or the other")
    reactance = math.sqrt((impedance - resistance) * (impedance + resistance))
    steps = record.number("tap_position", 0.0) - transformer_type.number("tap_neutral", 0.0)
    tap = 1 + steps * transformer_type.number("tap_step", 0.0) / _PERCENT
    capacity = transformer_type.number("s_nom", 0.0)  # PyPSA does not multiply it by num_parallel
    scale = tap / capacity / record.number("num_parallel", 1.0)
    return _Electrical(reactance * scale, resistance * scale, capacity, transformer_type.number("phase_shift", 0.0))


def _angle_limit(branch: Component, start: Record, is_in_ac_island: bool) -> float:
    """In radians. PyPSA limits every transformer, and each line whose own carrier is AC."""
    limit = math.radians(branch.record.number("v_ang_max", math.inf))
    carrier = branch.record.text("carrier") or _carrier(start)
    if branch.kind == "lines" and carrier != "AC":
        return math.inf
    if limit < 0:
        raise InputError(f"{branch.place}: v_ang_max is negative; give the largest angle in either direction")
    if limit < math.inf and not is_in_ac_island:
        branch.refuse("v_ang_max limits its angle, though the carrier of its buses is not AC")
    return limit


def _over_time(branch: Component, values: _Electrical, impedance: float, angle: float) -> list[Branch]:
    name = branch.name
    shifts = [0.0] * len(branch.folder.hours)
    if branch.kind == "transformers":
        name = f"transformer {name}"
        series = branch.folder.series(branch.kind, "phase_shift", branch.name, has_gaps=False)
        shifts = series or [values.shift] * len(shifts)
    ratings = [share_of(values.capacity, share) for share in branch.over_time("s_max_pu", 1.0)]
    if not all(rating >= 0 for rating in ratings) or not all(map(math.isfinite, shifts)):
        raise InputError(f"{branch.place}: its rating is negative, or its phase_shift infinite; correct it")
    start = branch.bus("bus0")
    end = branch.bus("bus1")
    place = branch.place
    return [
        Branch(place, name, start, end, 0.0, impedance, rating, 1.0, math.radians(shift), -angle, angle)
        for rating, shift in zip(ratings, shifts, strict=True)
    ]
