"""The tables of a MATPOWER case, checked, with everything that is out of service left out."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.importers.mat_file import read_mat
from saddlenet.scenarios.importers.matlab import Workspace
from saddlenet.scenarios.importers.matlab_expression import Matrix
from saddlenet.scenarios.power_flow.generator import Cost, Generator, check_limits, piecewise_linear, polynomial
from saddlenet.scenarios.power_flow.grid import Branch, Bus, DcLine, Grid
from saddlenet.scenarios.text import read_text_leniently

_REFERENCE_BUS, _ISOLATED_BUS = 3, 4
_RAMP_COLUMNS = slice(16, 19)
_RAMPS_IN_AN_HOUR = {18: 2, 17: 6, 16: 60}  # by column: RAMP_30, RAMP_10, and RAMP_AGC, which is for a minute
_CAPABILITY_COLUMNS = slice(10, 16)
_USED = ("version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline")
# Names, results, and the table of areas, which MATPOWER does not read either.
_ONLY_DESCRIBES = re.compile(
    r".*name.*|gentype|genfuel|areas|f|et|success|iterations|order|om|x|mu|var|nle|nli|lin|qdc|raw"
)
# Fields that would change the optimum, so that passing over them would be a misreading.
_EXTENSIONS = {"A": "extra constraints", "N": "extra costs", "storage": "storage units", "bus3p": "three-phase buses"}
_NETWORK_EXTENSIONS = {
    "dcbus": "a multi-terminal HVDC grid",
    "busdc": "a multi-terminal HVDC grid",
    "switch": "switches",
}
_PIECEWISE_LINEAR, _POLYNOMIAL = 1, 2
# MATPOWER needs this statement to use a case's DC lines. Here they are always used, so it changes nothing.
_DC_LINES_ON = re.compile(r"""\b(\w+) *= *toggle_dcline *\( *\1 *, *['"](?i:on)['"] *\)""")


class Fields(Protocol):
    """The fields of a case, wherever they were read from."""

    version: str | None

    def names(self) -> list[str]: ...

    def field(self, name: str) -> Matrix | None: ...

    def has(self, name: str) -> bool: ...


class Case:
    """A case file. A table is checked when it is first used, so a dispatch does not depend on the branches."""

    def __init__(self, path: Path, encoding: str | None = None, *, fields: Fields | None = None) -> None:
        self.path = path
        self._workspace = fields or self._read(encoding)
        if self._workspace.field("bus") is None:
            raise self._not_a_case()

    def _read(self, encoding: str | None) -> Fields:
        if self.path.suffix.lower() == ".mat":
            return read_mat(self.path)
        # Only numbers are used, so the code page of comments and bus names does not matter.
        text = read_text_leniently(self.path, encoding)
        if not re.search(r"bus\s*=", text):
            raise self._not_a_case()
        return Workspace(_DC_LINES_ON.sub("", text), self.path)

    def for_dispatch(self, periods: int) -> Grid:
        self._refuse(_EXTENSIONS)
        grid = Grid(self.path, 1.0, self.buses, self.generators)
        self._warn_of_unused({*_USED, *_NETWORK_EXTENSIONS, "dclinecost"})
        units = self._workspace.field("gen")
        if periods > 1 and units is not None and units[:, _RAMP_COLUMNS].any():
            notes.warn(f"{self.path}: the ramp rates in mpc.gen are not used; a generator table can give ramp limits")
        return grid

    def for_power_flow(self, *, ac: bool = False, ramps: bool = False) -> Grid:
        self._refuse(_EXTENSIONS | _NETWORK_EXTENSIONS)
        for place, row in self._rows("bus", width=13, finite=(3, 4, 5, 6, 11, 12) if ac else (4, 6)):
            if row[1] not in (1, 2, _REFERENCE_BUS, _ISOLATED_BUS):
                raise InputError(
                    f"{place}: the bus type is {row[1]:g}; use 1 (PQ), 2 (PV), 3 (reference) or 4 (isolated)"
                )
            if ac and not 0 <= row[12] <= row[11] > 0:
                raise InputError(
                    f"{place}: no voltage lies between Vmin {row[12]:g} and Vmax {row[11]:g}; correct them"
                )
        for place, row in self._rows("dclinecost", width=4, finite=(0, 3)) if self._workspace.has("dclinecost") else ():
            if _cost(row, 0.0, 1.0, place).formula("x") != "0":
                raise InputError(f"{place}: costs of DC lines are not covered; remove them to solve the case without")
        generators = self._with_reactive_power() if ac else self._with_ramps() if ramps else self.generators
        for place, row in self._rows("dcline", width=17, finite=()) if ac and self.dc_lines else ():
            for low, high in (row[11:13], row[13:15]):
                check_limits(low, high, place, "Q")
        if ac:
            list(self._rows("branch", width=11, finite=(4,)))
        grid = Grid(self.path, self.base_mva, self.buses, generators, self.branches, self.dc_lines)
        self._warn_of_unused({*_USED, "dclinecost"})
        return grid

    def _with_rows(self) -> Iterator[tuple[Generator, int, str, list[float]]]:
        """Each generator in service, with its position, its place and its row in mpc.gen."""
        rows = list(self._rows("gen", width=10, finite=()))
        for generator in self.generators:
            position = int(generator.name.removeprefix("gen")) - 1
            yield generator, position, *rows[position]

    def _with_reactive_power(self) -> list[Generator]:
        generators, loads = [], []
        costs = list(self._rows("gencost", width=4, finite=())) if self.generators else []
        count = sum(1 for _ in self._rows("gen", width=10, finite=()))
        for generator, position, place, row in self._with_rows():
            qmax, qmin = row[3:5]
            check_limits(qmin, qmax, place, "Q")
            if not self._is_format_1 and len(curve := row[_CAPABILITY_COLUMNS]) > 1 and curve[0] != curve[1]:
                raise InputError(f"{place}: PQ capability curves are not covered; set Pc1 and Pc2 to 0 to do without")
            if generator.pmin < 0 == generator.pmax and (qmin or qmax):
                loads.append(generator.name)
            generator = replace(generator, qmin=qmin, qmax=qmax)
            if len(costs) > count:
                cost_place, cost = costs[count + position]
                generator = replace(generator, reactive_cost=_cost(cost, qmin, qmax, cost_place))
            generators.append(generator)
        if loads:
            notes.warn(
                f"{self.path}: the reactive power of a dispatchable load ({notes.some_of(loads)}) is free within its "
                "limits, as in PGLib; MATPOWER would keep its power factor"
            )
        return generators

    def _with_ramps(self) -> list[Generator]:
        """The limits are for one hour. In this format a rate of 0 means that none is given."""
        generators = []
        for generator, _, _, row in self._with_rows():
            rates = (row[k] * count for k, count in _RAMPS_IN_AN_HOUR.items() if k < len(row) and row[k] > 0)
            ramp = next(rates, math.inf)
            generators.append(replace(generator, ramp_up=ramp, ramp_down=ramp))
        if any(generator.ramp_up < math.inf for generator in generators):
            notes.understood("the ramp limit of an hour is 2 × RAMP_30, or else 6 × RAMP_10, or 60 × RAMP_AGC")
        return generators

    def _warn_of_unused(self, known: set[str]) -> None:
        unused = [name for name in self._workspace.names() if name not in known and not _ONLY_DESCRIBES.fullmatch(name)]
        if unused := [f"mpc.{name}" for name in unused if self._workspace.has(name)]:
            notes.warn(f"{self.path}: not used, though it may change the answer: {', '.join(unused)}")
        units = self._workspace.field("gen")
        if units is not None and (left_out := len(units) - len(self.generators)):
            notes.understood(f"left out: {left_out:,} generators that are out of service")

    def _refuse(self, extensions: dict[str, str]) -> None:
        """Refuse a case that sets one of these fields, each given with what it holds."""
        for field, content in extensions.items():
            if self._workspace.has(field):
                raise InputError(
                    f"{self.path}: mpc.{field} holds {content}, which this model does not cover; "
                    "remove it to solve the case without"
                )

    @cached_property
    def base_mva(self) -> float:
        value = self._workspace.field("baseMVA")
        if value is None or value.size != 1 or not 0 < value.item() < math.inf:
            raise InputError(f"{self.path}: mpc.baseMVA must be one positive number, as in `mpc.baseMVA = 100;`")
        return float(value.item())

    @cached_property
    def buses(self) -> list[Bus]:
        return [bus for bus in self._all_buses.values() if bus]

    @cached_property
    def generators(self) -> list[Generator]:
        """The units in service, named after their row of mpc.gen."""
        units = list(self._rows("gen", width=10, finite=(0, 7)))
        if not self._workspace.has("gencost"):
            raise InputError(
                f"{self.path} has no generator costs (mpc.gencost): it is a power-flow case with nothing to minimize; "
                "add one cost row for each generator"
            )
        costs = list(self._rows("gencost", width=4, finite=(0, 3)))
        if len(costs) not in (len(units), 2 * len(units)):  # a second block prices reactive power
            raise InputError(
                f"{self.path}: mpc.gencost has {len(costs)} rows for {len(units)} generators; give one row for each"
            )
        generators = []
        for number, ((place, unit), (cost_place, cost)) in enumerate(zip(units, costs, strict=False), start=1):
            if unit[7] > 0 and self._is_connected(unit[0], place):
                pmax, pmin = unit[8:10]
                check_limits(pmin, pmax, place)
                curve = _cost(cost, pmin, pmax, cost_place)
                generators.append(Generator(f"gen{number}", curve, pmin, pmax, bus=int(unit[0])))
        if not generators:
            raise InputError(f"{self.path}: no generator is in service; set the status column of mpc.gen to 1")
        return generators

    @cached_property
    def branches(self) -> list[Branch]:
        """The branches in service, named 'from-to', and 'from-to#2' for a second one in the table."""
        branches = []
        seen: Counter[str] = Counter()
        width = 11 if self._is_format_1 else None  # its later columns are the solved flows
        for place, row in self._rows("branch", width=11, finite=(0, 1, 2, 3, 8, 9, 10)):
            name = _numbered(f"{row[0]:.0f}-{row[1]:.0f}", seen)
            if row[10] and self._is_connected(row[0], place) and self._is_connected(row[1], place):
                if not row[5] >= 0:
                    raise InputError(f"{place}: the rating is {row[5]:g}; give a positive one, or 0 for no limit")
                if row[0] == row[1]:
                    raise InputError(f"{place}: the branch joins bus {row[0]:.0f} to itself; correct one end")
                rating, tap, shift = row[5] or math.inf, row[8] or 1.0, math.radians(row[9])
                ends = int(row[0]), int(row[1])
                angles = _angles(row[:width], place)
                branches.append(Branch(place, name, *ends, row[2], row[3], rating, tap, shift, *angles, row[4]))
        return branches

    @property
    def _is_format_1(self) -> bool:
        units, branches = self._workspace.field("gen"), self._workspace.field("branch")
        if self._workspace.version is not None or units is None or branches is None:
            return self._workspace.version == "1"
        return units.shape[1] < 21 and branches.shape[1] in (15, 17)

    @cached_property
    def dc_lines(self) -> list[DcLine]:
        if not self._workspace.has("dcline"):
            return []
        lines = []
        seen: Counter[str] = Counter()
        for place, row in self._rows("dcline", width=17, finite=(0, 1, 2, 15, 16)):
            name = _numbered(f"dc {row[0]:.0f}-{row[1]:.0f}", seen)
            if row[2] and self._is_connected(row[0], place) and self._is_connected(row[1], place):
                check_limits(row[9], row[10], place)
                ends = int(row[0]), int(row[1])
                lines.append(DcLine(name, *ends, row[9], row[10], row[15], row[16], 0.0, *row[11:15]))
        return lines

    @cached_property
    def _all_buses(self) -> dict[float, Bus | None]:
        """Every bus by number; None for an isolated one."""
        buses: dict[float, Bus | None] = {}
        for place, row in self._rows("bus", width=13, finite=(0, 2)):
            number, kind = row[:2]
            if number in buses or not number.is_integer():
                raise InputError(f"{place}: bus number {number:g} is repeated or not whole; give each bus its own")
            angle = math.radians(np.nan_to_num(row[8])) if kind == _REFERENCE_BUS else None
            area = int(row[6]) if math.isfinite(row[6]) else 0
            kv = row[9] if 0 < row[9] < math.inf else 0.0
            bus = Bus(int(number), f"{number:.0f}", row[2], row[4], area, angle, row[3], row[5], row[12], row[11], kv)
            buses[number] = None if kind == _ISOLATED_BUS else bus
        return buses

    def _is_connected(self, bus: float, place: str) -> bool:
        if bus not in self._all_buses:
            raise InputError(f"{place}: bus {bus:.15g} is not in mpc.bus; correct the number, or add the bus")
        return self._all_buses[bus] is not None

    def _rows(self, table: str, width: int, finite: tuple[int, ...]) -> Iterator[tuple[str, list[float]]]:
        matrix = self._workspace.field(table)
        if matrix is None:
            raise InputError(f"{self.path} has no mpc.{table} table; add it, or copy the whole file again")
        for number, row in enumerate(matrix.tolist(), start=1):
            place = f"{self.path}, mpc.{table} row {number}"
            if len(row) < width:
                raise InputError(f"{place} has {len(row)} columns; the MATPOWER format needs at least {width}")
            for column in finite:
                if not math.isfinite(row[column]):
                    raise InputError(f"{place}, column {column + 1} is {row[column]}; write a finite number there")
            yield place, row

    def _not_a_case(self) -> InputError:
        return InputError(
            f"{self.path} is not a MATPOWER case: it sets no mpc.bus table; "
            "name the case file itself, or write one with MATPOWER's savecase"
        )


def _cost(row: list[float], pmin: float, pmax: float, place: str) -> Cost:
    model, count = row[0], row[3]
    if model not in (_PIECEWISE_LINEAR, _POLYNOMIAL):
        raise InputError(f"{place}: the cost model is {model:g}; use 1 (piecewise linear) or 2 (polynomial)")
    needed = int(count) * (2 if model == _PIECEWISE_LINEAR else 1)
    values = row[4 : 4 + needed]  # the rest of the row is padding
    if not count.is_integer() or len(values) != needed or (model == _PIECEWISE_LINEAR and not needed):
        raise InputError(f"{place}: NCOST is {count:g}, but {len(row) - 4} values follow it; correct one or the other")
    if not all(map(math.isfinite, values)):
        raise InputError(f"{place}: the cost holds Inf or NaN; write finite numbers")
    if model == _POLYNOMIAL:
        return polynomial(values[::-1], pmin, pmax, place)
    return piecewise_linear(list(zip(values[::2], values[1::2], strict=True)), place)


def _angles(row: list[float], place: str) -> tuple[float, float]:
    """In this format two zeros, or a full turn, mean no limit."""
    low, high = row[11:13] if len(row) >= 13 else (0.0, 0.0)
    if not low <= high:
        raise InputError(f"{place}: no angle lies between the limits {low:g} and {high:g}; correct them")
    if low == high == 0:
        return -math.inf, math.inf
    return math.radians(low) if low > -360 else -math.inf, math.radians(high) if high < 360 else math.inf


def _numbered(name: str, seen: Counter[str]) -> str:
    seen[name] += 1
    return name if seen[name] == 1 else f"{name}#{seen[name]}"
