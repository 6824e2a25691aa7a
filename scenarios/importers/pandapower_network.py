"""The buses and branches of a pandapower net. pandapower's own converter works them out, as for `rundcopp`."""

import copy
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from saddlenet.broker.errors import InputError
from saddlenet.scenarios.importers.obstacles import Obstacles
from saddlenet.scenarios.power_flow.grid import Branch, Bus

NETWORK_TABLES = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ward", "xward")
_SLACK_TABLES = ("ext_grid", "gen")


@dataclass(frozen=True)
class ConnectedNet:
    """The part of a net that is connected to a slack, with no demand yet."""

    base_mva: float
    buses: list[Bus]
    branches: list[Branch]
    bus_numbers: dict[int, int]
    """By the index in net.bus. Buses that a closed switch joins share a number, and one that is cut off has none."""


def read_network(net: Any, path: Path, obstacles: Obstacles) -> ConnectedNet:
    from pandapower.auxiliary import _init_rundcopp_options
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower.idx_bus import BASE_KV, BUS_TYPE, GS, REF, VA

    bare = _network_alone(net)
    # As rundcopp does. The public to_ppc would insist on reactive limits, which play no part here.
    _init_rundcopp_options(bare, check_connectivity=True, switch_rx_ratio=0.5, delta=0.0, trafo3w_losses="hv")
    whole, connected = _pd2ppc(bare)
    positions = {int(index): int(bare["_pd2ppc_lookups"]["bus"][index]) for index in net.bus.index}
    bus_numbers = {index: position for index, position in positions.items() if position < len(connected["bus"])}
    if not bus_numbers:
        raise InputError(f"{path} has no slack in service; add an ext_grid, or give a gen slack=True")
    names = {number: str(index) for index, number in reversed(bus_numbers.items())}
    buses = []
    for number, row in enumerate(connected["bus"].real.tolist()):
        name = names.get(number, f"aux{number + 1}")
        if not math.isfinite(row[GS]):
            raise InputError(f"{path}: a shunt or a ward draws no finite power; fill in its p_mw or pz_mw")
        angle = math.radians(row[VA]) if row[BUS_TYPE] == REF else None
        base_kv = row[BASE_KV] if 0 < row[BASE_KV] < math.inf else 0.0
        buses.append(Bus(number, name, 0.0, row[GS], fixed_angle=angle, base_kv=base_kv))
    rows = zip(_origins(bare), whole["branch"].real.tolist(), connected["internal"]["branch_is"], strict=True)
    in_service = [(table, index, row) for (table, index), row, is_in_service in rows if is_in_service]
    return ConnectedNet(float(net.sn_mva), buses, list(_branches(in_service, buses, path, obstacles)), bus_numbers)


def _network_alone(net: Any) -> Any:
    """Copy the net without its loads, costs and units, but for the slacks, so that none can upset the converter."""
    bare = copy.copy(net)
    for name, table in net.items():
        is_kept = name in (*NETWORK_TABLES, *_SLACK_TABLES) or name.endswith("characteristic_table")
        if hasattr(table, "columns") and not is_kept:
            bare[name] = table.iloc[:0]
    bare.pop("q_capability_characteristic", None)
    bare["gen"] = net.gen[net.gen["slack"].fillna(False).astype(bool)]
    bare["ext_grid"] = net.ext_grid.drop(columns="controllable", errors="ignore")  # it concerns only the voltage
    for name in ("shunt", "ward"):
        bare[name] = net[name][net[name]["in_service"].astype(bool)].copy()
    return bare


def _origins(net: Any) -> Iterator[tuple[str, int]]:
    """Give the table and the index of each branch of the converted net, in order."""
    for table, (first, last) in net["_pd2ppc_lookups"]["branch"].items():
        indices = net[table].index
        if table == "switch":
            indices = indices[net["_impedance_bb_switches"]]
        for position in range(last - first):
            yield table, indices[position % len(indices)]  # a trafo3w has three branches


def _branches(
    rows: list[tuple[str, int, list[float]]], buses: list[Bus], path: Path, obstacles: Obstacles
) -> Iterator[Branch]:
    """Name them 'from-to', and 'from-to#2' for a second one between the same buses."""
    from pandapower.pypower.idx_brch import BR_R, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP

    seen: Counter[str] = Counter()
    for table, index, row in rows:
        label = f"net.{table} {index}"
        start = int(row[F_BUS])
        end = int(row[T_BUS])
        if start == end:  # a closed switch bypasses it
            continue
        if not all(math.isfinite(row[column]) for column in (BR_R, BR_X, TAP, SHIFT)) or row[RATE_A] < 0:
            raise InputError(f"{path}: {label} has an impedance that is no number, or a negative rating; correct it")
        if not row[BR_X]:
            obstacles.add(table, str(index), label, "has a reactance of 0: give it a small one, or use a switch")
        # A limit that is missing comes out as NaN or as 0.
        rating = row[RATE_A] if row[RATE_A] > 0 else math.inf
        name = f"{buses[start].name}-{buses[end].name}"
        seen[name] += 1
        if seen[name] > 1:
            name += f"#{seen[name]}"
        tap = row[TAP] or 1.0
        yield Branch(f"{path}: {label}", name, start, end, row[BR_R], row[BR_X], rating, tap, math.radians(row[SHIFT]))
