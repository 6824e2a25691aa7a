"""Generators from a spreadsheet: one row for each, with the cost a*p^2 + b*p + c between pmin and pmax."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.importers.records import flag_at, optional_number
from saddlenet.scenarios.importers.rts_gmlc import read_rts_generators, rts_header
from saddlenet.scenarios.power_flow.generator import MINUTES_AN_HOUR, Generator, check_limits, polynomial, ramping_over
from saddlenet.scenarios.tables.cells import (
    CellTable,
    TableRow,
    column_key,
    is_number,
    is_units_row,
    keys_in,
    only_table,
    read_tables,
)

# Headings as column_key writes them. Of several that could name a unit, the earliest here is used.
ALIASES = {
    "name": "name unitname generatorname genname generator unit gen plant id unitid genid generatorid unitno no",
    "a": "a ai c2 a2 quadratic quad quadraticcost costquadratic costa marginalcostquadratic",
    "b": "b bi c1 a1 linear lin linearcost costlinear costb marginalcost variablecost",
    "c": "c ci c0 a0 constant const fixed fixedcost constantcost noload noloadcost costc",
    "pmin": "pmin pimin pgmin min minimum minp minmw minpower minoutput mingen mincapacity lower lowerlimit",
    "pmax": "pmax pimax pgmax max maximum maxp maxmw maxpower maxoutput maxgen maxcapacity upper upperlimit "
    "capacity pnom",
    "ramp": "ramp ramprate ramplimit maxramp",
    "ramp_up": "rampup rampuprate rampuplimit ramprateup ramplimitup upramp ru ur",
    "ramp_down": "rampdown rampdownrate rampdownlimit rampratedown ramplimitdown downramp rd dr",
    "initial": "initial p0 pinit pinitial initialoutput initialpower",
    "status": "status inservice online active",
    "p_min_pu": "pminpu",
    "p_max_pu": "pmaxpu",
    "committable": "committable",
    "p_nom_extendable": "pnomextendable",
}
_COLUMN_OF = {alias: column for column, aliases in ALIASES.items() for alias in aliases.split()}
_ESSENTIAL = ("a", "b", "c", "pmin", "pmax")
_RAMPS = ("ramp", "ramp_up", "ramp_down")
_PER_HOUR = re.compile(r"(/ ?|per[ _]?|w_)(h|hr|hour)\b|hourly")
_PER_MINUTE = re.compile(r"(/ ?|per[ _]?|w_)(min|minute)\b")
_UNCLEAR_RAMP = re.compile(r"min|%|\bp\.?u\b|/ ?(s|sec|d|day|\d+ ?h)\b")
_UNMODELLED = {"committable": "unit commitment", "p_nom_extendable": "capacity expansion"}
# Columns that cannot change a dispatch.
_HARMLESS = keys_in("""
    bus busid busno busnumber busi node nodeid zone area region owner fuel carrier type technology control comment
    comments note notes remark remarks description lat lon latitude longitude qmin qmax qgmin qgmax qset pnomopt
""")


@dataclass(frozen=True)
class Fleet:
    """The generators in service, once for each period."""

    by_period: Sequence[Sequence[Generator]]
    unit: str | None
    """The unit of power, if the table names one."""


def read_generators(path: Path, encoding: str | None, hours: Sequence[float], *, timed: bool) -> Fleet:
    """Read the table for periods of these lengths. Unless `timed`, the lengths are only assumed."""
    over_time = len(hours) > 1
    table = only_table(
        read_tables(path, encoding),
        lambda table: _header(table) or rts_header(table),
        "row of column names like 'name, a, b, c, pmin, pmax'",
    )
    if (header := rts_header(table)) is not None:
        return Fleet(ramping_over(read_rts_generators(table, header, min(hours)), hours), "MW")
    header = _header(table)
    assert header is not None
    body = table.below(header)
    columns = _columns(table, header, body)
    per_unit = [key for key in _RAMPS if key in columns and _is_per_unit(header, columns, key)]
    labels = _labels(table, header)
    unit = _power_unit(table, header, columns, labels)
    ramps_an_hour = None
    if over_time or "initial" in columns:
        ramps_an_hour = _ramps_in_an_hour(table, header, columns, labels, timed)
    generators: dict[str, Generator] = {}
    for number, row in enumerate(body, start=1):
        name = table.text(row, columns["name"]) if "name" in columns else ""
        name = name or f"gen{number}"
        if "status" in columns and not flag_at(table, row, columns["status"], "the status"):
            continue
        if name in generators:
            raise InputError(f"{table.place(row)}: a second generator is called '{name}'; give each its own name")
        generators[name] = _generator(name, table, row, columns, per_unit)
    if not generators:
        raise InputError(f"{table.place(header)}: no generator in service follows the column names; add a row for each")
    _check_coefficient_order(table, header, body, columns)
    if over_time and not per_unit and ramps_an_hour != MINUTES_AN_HOUR:
        _check_ramp_sizes(table, header, list(generators.values()))
    read = (f"{key} = '{header[index]}'" + " (per unit)" * (key in per_unit) for key, index in columns.items())
    notes.understood(f"columns: {', '.join(read)}; the cost is a*p^2 + b*p + c")
    if left_out := len(body) - len(generators):
        notes.understood(f"left out: {left_out:,} generators that are out of service")
    _warn_of_unused(table, header, body, columns)
    units = list(generators.values())
    if ramps_an_hour is not None:
        return Fleet(ramping_over(units, [ramps_an_hour * length for length in hours]), unit)
    if set(hours) != {1.0} and over_time and not columns.keys().isdisjoint(_RAMPS):
        notes.understood("the ramp limits are per period; a heading such as 'ramp (MW/h)' would make them per hour")
    return Fleet([units] * len(hours), unit)


def _is_per_unit(header: TableRow, columns: dict[str, int], ramp: str) -> bool:
    """As PyPSA's ramp_limit_up and ramp_limit_down are, of p_nom."""
    heading = str(header[columns[ramp]]).casefold()
    named = column_key(heading) in ("ramplimitup", "ramplimitdown") and not re.search(r"[kmg]w", heading)
    return named and column_key(header[columns["pmax"]]) == "pnom"


def _check_ramp_sizes(table: CellTable, header: TableRow, generators: list[Generator]) -> None:
    ramps = [(ramp, one.pmax) for one in generators for ramp in (one.ramp_up, one.ramp_down) if 0 < ramp < math.inf]
    if ramps and all(ramp <= 1 and pmax >= 100 * ramp for ramp, pmax in ramps):
        raise InputError(
            f"{table.place(header)}: every ramp limit is at most 1, and tiny beside pmax, as if it were per unit; "
            "write them in the unit of pmax, or use PyPSA's columns p_nom, ramp_limit_up and ramp_limit_down"
        )


def _warn_of_unused(table: CellTable, header: TableRow, body: list[TableRow], columns: dict[str, int]) -> None:
    unused = [
        f"'{header[index]}'" if header[index] != "" else f"column {index + 1}"
        for index in range(max(len(row.cells) for row in body))
        if index not in columns.values()
        and (key := column_key(header[index])) not in _HARMLESS
        and _COLUMN_OF.get(key) != "name"
        and (key or index)  # pandas puts its row numbers first
        and any(row[index] != "" for row in body)
    ]
    if unused:
        notes.warn(f"{table.source}: not used, though they may change the answer: {', '.join(unused)}")


def _header(table: CellTable) -> TableRow | None:
    def known(row: TableRow) -> int:
        return len({_COLUMN_OF.get(column_key(cell)) for cell in row.cells} & set(_ESSENTIAL))

    best = max(table.rows[:100], key=known, default=None)
    return best if best and known(best) >= 2 else None


def _columns(table: CellTable, header: TableRow, body: list[TableRow]) -> dict[str, int]:
    keys = [column_key(cell) for cell in header.cells]
    columns: dict[str, int] = {}
    for index, key in enumerate(keys):
        column = _COLUMN_OF.get(key)
        if column in columns:
            raise InputError(
                f"{table.place(header)}: '{header[columns[column]]}' and '{header[index]}' both mean {column}; "
                "rename or remove one"
            )
        if column and column != "name":
            columns[column] = index
    unknown = [index for index, key in enumerate(keys) if key not in _COLUMN_OF]
    numeric = [
        k for k in unknown if keys[k] not in _HARMLESS and (keys[k] or k) and any(is_number(row[k]) for row in body)
    ]
    named = [keys.index(alias) for alias in ALIASES["name"].split() if alias in keys]
    if named or (0 in unknown and _holds_labels(body)):
        columns["name"] = named[0] if named else 0
        numeric = [index for index in numeric if index != columns["name"]]
    missing = [column for column in _ESSENTIAL if column not in columns]
    # a, c and pmin default to 0, unless another column might be the missing one under a name not known here.
    is_pypsa = "pnom" in keys and "marginalcost" in keys  # whose other columns are known not to be those
    if missing and ((numeric and not is_pypsa) or "b" in missing or "pmax" in missing):
        others = ", ".join(f"'{header[index]}'" for index in numeric)
        raise InputError(
            f"{table.place(header)}: no column is called {' or '.join(missing)}"
            + (f" (not recognized: {others})" if others else "")
            + "; the columns are name, a, b, c, pmin and pmax, for the cost a*p^2 + b*p + c"
        )
    return columns


def _holds_labels(rows: list[TableRow]) -> bool:
    """Whether the first column can name the units."""
    return len({row[0] for row in rows}) == len(rows) and not all(is_number(row[0]) for row in rows)


def _labels(table: CellTable, header: TableRow) -> list[str]:
    """Return each heading with the unit that stands under it, in lower case."""
    following = next((row for row in table.rows if row.line > header.line), header)
    return [
        f"{cell} {following[index] if is_units_row(following) else ''}".casefold()
        for index, cell in enumerate(header.cells)
    ]


def _power_unit(table: CellTable, header: TableRow, columns: dict[str, int], labels: list[str]) -> str | None:
    """The table's own columns are not converted, so they must agree."""
    units = [unit for unit in ("kW", "MW", "GW") if any(unit.lower() in labels[index] for index in columns.values())]
    if len(units) > 1:
        raise InputError(f"{table.place(header)}: the columns mix {' and '.join(units)}; convert them to one unit")
    return units[0] if units else None


def _ramps_in_an_hour(
    table: CellTable, header: TableRow, columns: dict[str, int], labels: list[str], timed: bool
) -> int | None:
    """Return 1 for ramp limits per hour, 60 for those per minute, and None for those per period."""
    ramps = [columns[ramp] for ramp in _RAMPS if ramp in columns]
    counts: set[int | None] = set()
    for index, label in enumerate(labels):
        if index in ramps:
            is_per_minute = timed and _PER_MINUTE.search(label)
            is_unclear = _UNCLEAR_RAMP.search(_PER_MINUTE.sub("", label) if is_per_minute else label)
            if is_per_minute:
                counts.add(MINUTES_AN_HOUR)
            else:
                counts.add(1 if _PER_HOUR.search(label) else None)
        else:
            is_unclear = re.search("ramp(?!_limit_s)", label)
        if is_unclear or (len(counts) > 1 and timed):
            raise InputError(
                f"{table.place(header, index)}: it is unclear what limit '{header[index]}' sets; give MW per period "
                "of the demand series, or MW/h for all, in a column called ramp, ramp_up or ramp_down"
            )
    return counts.pop() if len(counts) == 1 else None


def _generator(name: str, table: CellTable, row: TableRow, columns: dict[str, int], per_unit: list[str]) -> Generator:
    for key, what in _UNMODELLED.items():
        if key in columns and row[columns[key]] != "" and flag_at(table, row, columns[key], key):
            raise InputError(
                f"{table.place(row, columns[key])}: '{name}' is {key}, and {what} is not modelled; write False"
            )
    a, b, c, pmin, pmax = (table.number(row, columns[key]) if key in columns else 0.0 for key in _ESSENTIAL)
    keys = (key for key in (*_RAMPS, "initial", "p_min_pu", "p_max_pu") if key in columns)
    optional = {key: optional_number(table, row, columns[key], math.nan) for key in keys}
    optional = {
        key: value * (pmax if key in per_unit else 1) for key, value in optional.items() if not math.isnan(value)
    }
    pmin = (
        max(pmin if "pmin" in columns else -math.inf, optional["p_min_pu"] * pmax) if "p_min_pu" in optional else pmin
    )
    pmax *= optional.get("p_max_pu", 1.0)
    place = f"{table.place(row)} ({name})"
    check_limits(pmin, pmax, place)
    up, down = (optional.get(key, optional.get("ramp", math.inf)) for key in ("ramp_up", "ramp_down"))
    if min(up, down) < 0:
        raise InputError(f"{place}: a ramp limit is negative; write its size, or leave the cell empty for no limit")
    cost = polynomial((c, b, a), pmin, pmax, place)
    return Generator(name, cost, pmin, pmax, ramp_up=up, ramp_down=down, initial=optional.get("initial"))


def _check_coefficient_order(table: CellTable, header: TableRow, body: list[TableRow], columns: dict[str, int]) -> None:
    """Many textbooks write a + b*p + c*p^2. Read our way, such a table has absurdly steep costs."""
    if "a" not in columns or "c" not in columns or column_key(header[columns["a"]]) not in ("a", "ai"):
        return

    units = [
        [table.number(row, columns[key]) for key in ("a", "b", "c", "pmax")]
        for row in body
        if all(is_number(row[columns[key]]) for key in ("a", "b", "c", "pmax"))  # one out of service may have gaps
    ]
    could_be = all(0 <= c < 1 and (a == 0 or (a >= 1 and a * pmax > 20 * b >= 0)) for a, b, c, pmax in units)
    if could_be and any(c for _, _, c, _ in units):
        raise InputError(
            f"{table.place(header)}: a is large or 0, and c is tiny, as if the cost were a + b*p + c*p^2, "
            "but a is read as the coefficient of p^2; "
            "call the quadratic, linear and constant columns c2, c1 and c0 to settle it"
        )
