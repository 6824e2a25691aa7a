"""A pandapower net, saved by `to_json`: one grid, with the model of `rundcopp`."""

import json
import logging
import math
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.importers.obstacles import Obstacles, refusing_obstacles
from saddlenet.scenarios.importers.pandapower_network import NETWORK_TABLES, ConnectedNet, read_network
from saddlenet.scenarios.importers.pandapower_units import CONSUMERS, PRODUCERS, Costs, Element, elements, fixed_demand
from saddlenet.scenarios.json_text import parse_json
from saddlenet.scenarios.power_flow.grid import Bus, Grid
from saddlenet.scenarios.text import read_text

_UNMODELLED = {
    "storage": "storage",
    "dcline": "a DC line",
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"), "an HVDC converter"),
    "line_dc": "an HVDC line",
    "load_dc": "a DC load",
    "source_dc": "a DC source",
    "tcsc": "a series compensator",
    "ssc": "a synchronous compensator",
    "svc": "a static var compensator",
}
_MODELLED = (*NETWORK_TABLES, *PRODUCERS, *CONSUMERS, "poly_cost", "pwl_cost")
_ONLY_DESCRIBES = re.compile(r"_.*|res_.*|.*geodata|.*characteristic.*|measurement|group|substation|loadcases|bus_dc")
_MARGIN_BYTES = 4096  # ample for the keys that stand before or after the tables, in any encoding


def is_pandapower(path: Path) -> bool:
    """The net's class is named beside its one large value, so only the two ends of the file are read."""
    if path.suffix.lower() != ".json" or not path.is_file():
        return False
    with suppress(OSError), path.open("rb") as file:
        head = file.read(_MARGIN_BYTES)
        file.seek(max(0, file.seek(0, os.SEEK_END) - _MARGIN_BYTES))
        return b'"pandapowerNet"' in (head + file.read(_MARGIN_BYTES)).replace(b"\0", b"")
    return False


def read_pandapower(path: Path, encoding: str | None) -> Grid:
    saved = parse_json(read_text(path, encoding), str(path), 0)[0]
    tables = saved.get("_object") if isinstance(saved, dict) else None
    if not isinstance(tables, dict):
        raise InputError(f"{path} is in an old form; load it in pandapower, and write it again with to_json")
    with refusing_obstacles(path) as obstacles, _reading(path):
        import pandapower

        net = pandapower.create_empty_network()
        for name, table in tables.items():
            if isinstance(table, dict) and table.get("_class") == "DataFrame":
                net[name] = _frame(table)
            elif isinstance(table, str | int | float) and not name.startswith("_"):
                net[name] = table
        _check_tables(net, path, obstacles)
        pandapower.convert_format(net)
        notes.understood(f"pandapower net, in MW, with branches converted by pandapower {pandapower.__version__}")
        costs = Costs(net, path, obstacles)
        network = read_network(net, path, obstacles)
        connected = _connected_elements(net, network, path, obstacles)
        generators = [costs.generator(unit, network.bus_numbers[unit.bus]) for unit in connected if unit.is_unit]
        costs.describe(connected)
        buses = _with_demand(network, [element for element in connected if not element.is_unit], path)
    return Grid(path, network.base_mva, buses, generators, network.branches)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except ImportError:
        raise InputError(f"{path} is a pandapower net; to read it:  pip install 'saddlenet[pandapower]'") from None
    except Exception as error:  # pandapower and pandas raise many kinds
        raise InputError(
            f"{path}: pandapower could not convert it ({error!r:.300}); check that rundcopp runs"
        ) from None
    finally:
        logger.setLevel(level)


def _frame(table: dict[str, Any]) -> Any:
    """pandapower's own loader would also import and call whatever the file names."""
    import pandas

    content = json.loads(table["_object"])
    frame = pandas.DataFrame(
        content["data"], index=content["index"] or pandas.RangeIndex(0), columns=content["columns"]
    )
    for column, kind in table.get("dtype", {}).items():
        with suppress(TypeError, ValueError, KeyError):
            frame[column] = frame[column].astype(kind)
    return frame


def _check_tables(net: Any, path: Path, obstacles: Obstacles) -> None:
    unused = []
    for name, table in net.items():
        if not hasattr(table, "columns") or name in _MODELLED or _ONLY_DESCRIBES.fullmatch(name):
            continue
        in_service = [element for element in elements(net, name, path) if element.in_service]
        if name in _UNMODELLED:
            for element in in_service:
                element.refuse(obstacles, f"is {_UNMODELLED[name]}")
        elif in_service:
            unused.append(f"net.{name}")
    if unused:
        notes.warn(f"{path}: not used, though they may change the answer: {', '.join(unused)}")


def _connected_elements(net: Any, network: ConnectedNet, path: Path, obstacles: Obstacles) -> list[Element]:
    """Give the producers and consumers that take part. pandapower drops the others in silence; here each is named."""
    buses = {bus.index: bus for bus in elements(net, "bus", path)}
    connected = []
    at_idle_buses = []
    cut_off = []
    for table in (*PRODUCERS, *CONSUMERS):
        for element in elements(net, table, path):
            if not element.in_service:
                continue
            if element.bus not in buses:
                raise InputError(f"{path}: {element.label} is at bus {element.bus}, which is not in net.bus; move it")
            if not buses[element.bus].in_service:
                at_idle_buses.append(element)
            elif element.bus in network.bus_numbers:
                connected.append(element)
            else:
                cut_off.append(element)
    unserved = [element for element in cut_off if _load([element])]
    cause = f"has no path to a slack, so {_load(unserved):.10g} MW of load in all would go unserved"
    for element in unserved:
        element.refuse(obstacles, f"{cause}: connect it, give its island a slack, or take it out of service")
    for left_out, reason in ((at_idle_buses, "their buses are out of service"), (cut_off, "they reach no slack")):
        if left_out:
            names = notes.some_of([element.name for element in left_out])
            notes.warn(f"{path}: left out with {_load(left_out):.10g} MW of load, since {reason}: {names}")
    return connected


def _load(left_out: Sequence[Element]) -> float:
    """Add up the MW that the consumers among these must draw."""
    powers = []
    for element in left_out:
        if element.table in CONSUMERS and element.is_unit:
            powers.append(element.number("min_p_mw", 0.0))
        elif element.table in CONSUMERS:
            powers.append(fixed_demand(element) + element.number("pz_mw", 0.0))
    return math.fsum(max(0.0, power) for power in powers)


def _with_demand(network: ConnectedNet, fixed: Sequence[Element], path: Path) -> list[Bus]:
    demand = [0.0] * len(network.buses)
    totals: dict[str, float] = {}
    for element in fixed:
        power = fixed_demand(element)
        demand[network.bus_numbers[element.bus]] += power
        totals[f"net.{element.table}"] = totals.get(f"net.{element.table}", 0.0) + power
    totals["shunts"] = math.fsum(bus.shunt for bus in network.buses)
    parts = [f"{power:.10g} from {source}" for source, power in totals.items() if power]
    notes.understood(f"fixed demand, in MW: {', '.join(parts) or 'none'}")
    if any(element.table.startswith("asymmetric") for element in fixed):
        notes.warn(f"{path}: asymmetric loads and sgens count with the sum of their phases; rundcopp leaves them out")
    if len(network.buses) == 1:  # it is solved as a dispatch, which has no shunts
        return [replace(network.buses[0], demand=demand[0] + totals["shunts"], shunt=0.0)]
    return [replace(bus, demand=power) for bus, power in zip(network.buses, demand, strict=True)]
