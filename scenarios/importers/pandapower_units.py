"""What produces and draws power in a pandapower net, read from its tables element by element.

pandapower's converter is not used for this. It gives an idle unit's cost to another unit, and changes the sign of a
load's constant and quadratic cost.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.importers.obstacles import Obstacles
from saddlenet.scenarios.power_flow.generator import FREE, Cost, Generator, check_limits, piecewise_linear, polynomial

PRODUCERS = ("ext_grid", "gen", "sgen", "asymmetric_sgen")
CONSUMERS = ("load", "asymmetric_load", "motor", "ward", "xward")
_COEFFICIENTS = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")
_NO_LIMIT = 1e9  # MW: what pandapower writes for a limit that is not given


@dataclass(frozen=True)
class Element:
    """A row of one of the net's tables, without its empty cells."""

    path: Path
    table: str
    index: int
    values: dict[str, Any]

    @property
    def name(self) -> str:
        return f"{self.table}{self.index}"

    @property
    def label(self) -> str:
        return f"net.{self.table} {self.index}"

    @property
    def bus(self) -> int:
        return int(self.number("bus"))

    @property
    def in_service(self) -> bool:
        return bool(self.values.get("in_service", True))

    @property
    def is_unit(self) -> bool:
        """Whether it is a generator of the grid. A `gen` that is not controllable is one whose output is fixed."""
        if self.table in ("sgen", "load"):
            return bool(self.values.get("controllable", False))
        return self.table in ("ext_grid", "gen")

    def number(self, column: str, default: float | None = None) -> float:
        """Without a default, the cell must hold a finite number."""
        value = self.values.get(column, default)
        if not isinstance(value, int | float) or (value != default and not math.isfinite(value)):
            raise InputError(f"{self.path}: {self.label} has no finite number as its {column}; write one")
        return float(value)

    def refuse(self, obstacles: Obstacles, cause: str) -> None:
        obstacles.add(self.table, str(self.index), self.label, cause)


def elements(net: Any, table: str, path: Path) -> Iterator[Element]:
    """Give every row of a table, in service or not."""
    frame = net[table]
    if not frame.index.is_unique:
        raise InputError(f"{path}: net.{table} has an index twice; give each row its own")
    filled = frame.notna().to_dict("index")
    for index, row in frame.to_dict("index").items():
        yield Element(path, table, index, {column: value for column, value in row.items() if filled[index][column]})


def fixed_demand(element: Element) -> float:
    """Give the MW that an element draws when it is not controlled. That of a producer is negative."""
    if element.table in ("ward", "xward"):
        return element.number("ps_mw")  # the converter counts pz_mw as a shunt
    if element.table == "motor":
        power = element.number("pn_mech_mw") * element.number("loading_percent") / element.number("efficiency_percent")
    elif element.table.startswith("asymmetric"):
        power = math.fsum(element.number(f"p_{phase}_mw") for phase in "abc")
    else:
        power = element.number("p_mw")
    if element.table == "sgen":
        low, high = _range(element)
        if not low <= power <= high:
            notes.warn(
                f"{element.path}: an sgen's fixed p_mw is outside its limits, and is cut to them, as in rundcopp"
            )
        power = min(max(power, low), high)
    power *= element.number("scaling", 1.0)
    return -power if element.table in PRODUCERS else power


def _range(element: Element) -> tuple[float, float]:
    low = element.number("min_p_mw", -math.inf)
    high = element.number("max_p_mw", math.inf)
    return (low if low > -_NO_LIMIT else -math.inf), (high if high < _NO_LIMIT else math.inf)


class Costs:
    """The rows of net.poly_cost and net.pwl_cost for active power, by the element that each names."""

    def __init__(self, net: Any, path: Path, obstacles: Obstacles) -> None:
        self._net = net
        self._path = path
        self._obstacles = obstacles
        self._rows: dict[tuple[str, int], list[Element]] = defaultdict(list)
        for row in (*elements(net, "poly_cost", path), *elements(net, "pwl_cost", path)):
            if row.values.get("power_type", "p") != "q":
                self._rows[str(row.values.get("et")), int(row.number("element"))].append(row)
        if not self._rows:
            raise InputError(f"{path} has no costs, so there is nothing to minimize; add them with create_poly_cost")

    def generator(self, unit: Element, bus: int) -> Generator:
        """Give a unit with its cost. A load's limits and cost are for what it draws, and its output is minus that."""
        low, high = _range(unit)
        if unit.table == "gen" and not unit.values.get("controllable", True):
            low = high = -fixed_demand(unit)
            if low != unit.number("p_mw"):
                notes.warn(
                    f"{self._path}: a gen that is not controllable gives p_mw times scaling; rundcopp takes p_mw"
                )
        check_limits(low, high, f"{self._path}: {unit.label}")
        sign = -1 if unit.table in CONSUMERS else 1
        pmin, pmax = sorted((sign * low + 0.0, sign * high + 0.0))  # adding 0 turns -0 into 0
        return Generator(unit.name, self._cost(unit, sign, pmin, pmax), pmin, pmax, bus)

    def describe(self, connected: Sequence[Element]) -> None:
        """Say which units are free, and which costs price nothing though the user may think so."""
        free = [one.name for one in connected if one.is_unit and (one.table, one.index) not in self._rows]
        if free:
            notes.understood(f"free, since they have no cost row: {notes.some_of(free)}")
        fixed = [one.name for one in connected if not one.is_unit and (one.table, one.index) in self._rows]
        if fixed:
            notes.warn(f"{self._path}: not controllable, so their costs are left out: {notes.some_of(fixed)}")
        indices = {name: table.index for name, table in self._net.items() if hasattr(table, "columns")}
        missing = [f"{table}{index}" for table, index in self._rows if index not in indices.get(table, ())]
        if missing:
            notes.warn(f"{self._path}: costs are given for elements that the net lacks: {notes.some_of(missing)}")

    def _cost(self, unit: Element, sign: int, pmin: float, pmax: float) -> Cost:
        rows = self._rows.get((unit.table, unit.index))
        if not rows:
            return FREE
        if len(rows) > 1:
            unit.refuse(self._obstacles, "has more than one cost for its active power")
        row = rows[0]
        build: Callable[[str], Cost]
        if row.table == "pwl_cost":
            build = partial(piecewise_linear, sorted((sign * power, cost) for power, cost in _points(row)))
        else:
            constant, linear, quadratic = (row.number(column, 0.0) for column in _COEFFICIENTS)
            build = partial(polynomial, (constant, sign * linear, quadratic), pmin, pmax)
        try:
            return build(row.label)
        except InputError:
            unit.refuse(self._obstacles, f"has a cost in net.{row.table} that is not convex")
            return FREE


def _points(row: Element) -> list[tuple[float, float]]:
    """Turn segments of [from, to, price] into points. As in pandapower, the first segment's line goes through 0."""
    mistake = InputError(
        f"{row.path}: {row.label} needs points such as [[0, 20, 1], [20, 30, 2]], "
        "where each segment starts at the end of the one before; correct them"
    )
    try:
        segments = [(float(low), float(high), float(price)) for low, high, price in row.values["points"]]
        start, _, first_price = segments[0]
    except (KeyError, IndexError, TypeError, ValueError):
        raise mistake from None
    points = [(start, start * first_price)]
    for low, high, price in segments:
        power, cost = points[-1]
        if low != power or high < low or not math.isfinite(price * (high - low)):
            raise mistake
        points.append((high, cost + price * (high - low)))
    return points
