"""The generator table of RTS-GMLC, gen.csv: costs are heat rates times a fuel price."""

import itertools
import math

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.importers.records import Record, Records
from saddlenet.scenarios.power_flow.generator import (
    MINUTES_AN_HOUR,
    Cost,
    Generator,
    Polynomial,
    check_limits,
    piecewise_linear,
)
from saddlenet.scenarios.tables.cells import CellTable, TableRow, column_key

_WEATHER = ("PV", "RTPV", "WIND", "HYDRO", "ROR", "CSP")
_COMMITMENT = ("min down time", "min up time", "start ", "non fuel s")
_HARMLESS = (
    *("bus id", "gen id", "unit group", "category", "fuel", "mw inj", "mvar inj", "v setpoint", "qmax", "qmin", "for"),
    *("mttf", "mttr", "scheduled maint", "emissions", "damping", "inertia", "base mva", "transformer x", "unit x"),
    *("pump load", "storage roundtrip", "output_pct", "hr_", "ramp rate"),
)


def rts_header(table: CellTable) -> TableRow | None:
    return next((row for row in table.rows[:100] if {"genuid", "hravg0"} <= set(map(column_key, row.cells))), None)


def read_rts_generators(table: CellTable, header: TableRow, shortest: float) -> list[Generator]:
    """Read the units, with ramp limits for one hour. One that could not bind in `shortest` hours is left out."""
    records = Records(table, header)
    generators: dict[str, Generator] = {}
    for record in records:
        name = record.text("GEN UID")
        place = f"{record.place} ({name})"
        if record.text("Unit Type").upper() == "STORAGE" or record.number("Pump Load MW", 0.0):
            raise InputError(f"{place}: storage is not modelled; remove this row to solve the dispatch without it")
        if not name or name in generators:
            raise InputError(f"{place}: give each generator its own GEN UID")
        pmin, pmax = record.required("PMin MW"), record.required("PMax MW")
        check_limits(pmin, pmax, place)
        if (ramp := MINUTES_AN_HOUR * record.number("Ramp Rate MW/Min", math.inf)) < 0:
            raise InputError(f"{place}: the ramp rate is negative; write its size")
        ramp = ramp if ramp * shortest < pmax - pmin else math.inf
        generators[name] = Generator(name, _cost(record, pmax, place), pmin, pmax, ramp_up=ramp, ramp_down=ramp)
    if not generators:
        raise InputError(f"{table.place(header)}: no generator follows the column names; add a row for each")
    notes.understood("RTS-GMLC generators: cost = heat rates × fuel price + VOM, in $/h")
    _warn(records)
    return list(generators.values())


def _cost(record: Record, pmax: float, place: str) -> Cost:
    """Heat rates are in BTU/kWh: the average up to the first point, and the increment up to each next one."""
    price, running = record.required("Fuel Price $/MMBTU") / 1000, record.number("VOM", 0.0)
    output = record.number("Output_pct_0", 0.0) * pmax
    points = [(output, output * (price * record.required("HR_avg_0") + running))]
    for k in itertools.takewhile(lambda k: not math.isnan(record.number(f"Output_pct_{k}")), itertools.count(1)):
        if (share := record.number(f"Output_pct_{k}")) > 1.001:
            raise InputError(f"{place}: Output_pct_{k} is {share:g}; write a share of PMax, from 0 to 1")
        if price and share:
            slope = price * record.required(f"HR_incr_{k}") + running
            points.append((share * pmax, points[-1][1] + slope * (share * pmax - points[-1][0])))
    if len(set(points)) == 1:
        return Polynomial((0.0, price * record.required("HR_avg_0") + running))
    return piecewise_linear(points, place)


def _warn(records: Records) -> None:
    source = records.table.source
    headings = list(map(str, records.header.cells))
    if commitment := [name for name in headings if name.casefold().startswith(_COMMITMENT)]:
        names = ", ".join(f"'{name}'" for name in commitment)
        notes.warn(f"{source}: commitment is not modelled, so every unit runs at PMin or more; not used: {names}")
    if weather := [record.text("GEN UID") for record in records if record.text("Unit Type").upper() in _WEATHER]:
        notes.warn(f"{source}: the time series are not in this table, so {notes.some_of(weather)} can always give PMax")
    records.warn_of_unused(name for name in headings if name.casefold().startswith(_HARMLESS + _COMMITMENT))
