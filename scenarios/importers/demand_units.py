"""The unit of a demand series, wherever its table names it: in the heading, a title, a row, a column or each cell."""

import re
from dataclasses import replace

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.tables.cells import POWER_IN_CELL, Cell, CellTable, TableRow, is_number
from saddlenet.scenarios.tables.series import Column
from saddlenet.scenarios.tables.time_columns import heading_words

_WATTS = {"W": 1.0, "kW": 1e3, "MW": 1e6, "GW": 1e9, "TW": 1e12}
# W without a prefix is a unit only alone, in brackets or after 'in': `load_W` may be that of the west.
_SYMBOL = re.compile(r"(?<![a-z/])([kmgt])w(h?)(?![a-z])|(?:^|[(\[]|\bin )()w(h?)(?:[)\]]|$)")
_SPELT_OUT = re.compile(r"(kilo|mega|giga|tera|\b)watts?[ -]?(h?)")
_NO_POWER = re.compile(r"%|\b(p\.?u|per unit|[km]var?|percent)\b")
# Where a heading gives a unit: in brackets, after 'in', or as one of the other units that demand is published in.
_LIKE_A_UNIT = re.compile(
    r"[(\[]\s*([^)\]]*\w[^)\]]*)|\bin (\S+)$|\b(mu|bu|[kmgtp]j|(?:mm)?btu|therms?|[km]?toe|hp|gva|amps?|kcal|gcal)\b"
)
_QUALIFIER = re.compile(r"forecast|actual|total|measured|metered|day.ahead|average|mean|gross|net")
_FACTOR = re.compile(r"(thousands?|millions?|billions?|mio\.?|[万億亿千]|000s?|\b10+|10\^\d+|1e\d+)( of)? ?[kmgt]w")
_UNIT_HEADINGS = {"unit", "units", "uom", "einheit"}


def is_energy(unit: str) -> bool:
    return unit.endswith("h")


def power_unit(unit: str) -> str:
    """Return MW for MWh, and for MW."""
    return unit.removesuffix("h")


def watts(unit: str) -> float:
    """Return the watts in a unit of power, or the watt-hours in one of energy."""
    return _WATTS[power_unit(unit)]


class CellUnits:
    """Takes the unit out of cells such as '500 MW', so that they are numbers, and remembers it."""

    def __init__(self) -> None:
        self._units: dict[tuple[str, int, int], str] = {}

    def take_from(self, table: CellTable) -> CellTable:
        rows = [
            TableRow(row.line, tuple(self._take(table, row, column) for column in range(len(row.cells))))
            for row in table.rows
        ]
        return replace(table, rows=rows)

    def _take(self, table: CellTable, row: TableRow, column: int) -> Cell:
        cell = row[column]
        found = POWER_IN_CELL.search(str(cell))
        if found is None or found.end() < len(str(cell)) or not is_number(str(cell)[: found.start()]):
            return cell
        self._units[table.source, row.line, column] = found[1]
        return str(cell)[: found.start()]

    def of(self, column: Column, row: TableRow) -> str:
        return self._units.get((column.table.source, row.line, column.index), "")


def unit_of(column: Column, numbers: list[float], cell_units: CellUnits) -> tuple[list[float], str | None]:
    """Return the series' unit, with its numbers converted to it where rows have units of their own."""
    table = column.table
    headed = _unit_above(column)
    beside = _column_of_units(column)
    units = []
    for row in column.body:
        text = cell_units.of(column, row) or ("" if beside is None else table.text(row, beside))
        if text and _unit_in(text) is None:
            raise InputError(f"{table.place(row)}: '{text}' is no unit of power or energy; use kW, MW, GW or MWh")
        units.append(_unit_in(text) or headed)
    first = next(filter(None, units), None)
    _doubt_unit(column, first)
    if first is None:
        return numbers, None
    converted = []
    for row, number, unit in zip(column.body, numbers, units, strict=True):
        if (unit is None and len(set(units)) > len({first, None})) or is_energy(unit or first) != is_energy(first):
            raise InputError(f"{table.place(row, column.index)}: the rows mix units; give them all in {first}")
        converted.append(number if unit in (None, first) else number * watts(unit or first) / watts(first))
    return converted, first


def _texts_above(column: Column) -> list[str]:
    """Return the series' cells in any rows of units, and then its heading."""
    header_line = column.header.line if column.header else column.body[0].line
    under = [str(row[column.index]) for row in column.table.rows if header_line < row.line < column.body[0].line]
    return [*under, column.heading]


def _doubt_unit(column: Column, unit: str | None) -> None:
    """Warn if the heading seems to give a unit, or a multiple of one, that was not understood."""
    for text in _texts_above(column):
        words = text.casefold().replace("_", " ")
        if unit is not None:
            if _FACTOR.search(words):
                notes.warn(
                    f"{column.table.source}: '{text}' is read as {unit}, without its factor; "
                    "convert the numbers, and name a plain unit such as MW or GWh"
                )
            continue
        named = ["".join(parts) for parts in _LIKE_A_UNIT.findall(words)]
        is_in_row_of_units = text != column.heading and text.strip("-") != ""
        if _NO_POWER.search(words) or is_in_row_of_units or not all(map(_QUALIFIER.fullmatch, named)):
            notes.warn(
                f"{column.table.source}: '{text}' is not in a unit of power or energy that is known; its numbers are "
                "used as they are, as power in the generators' unit. Name the unit as kW, MW, GW, MWh or GWh"
            )


def _unit_above(column: Column) -> str | None:
    """Look in the row of units, then in the heading, then in the titles."""
    above = [row for row in column.table.rows if row.line < column.body[0].line]
    header_line = column.header.line if column.header else column.body[0].line
    for text in _texts_above(column):
        if _NO_POWER.search(text.casefold().replace("_", " ")):
            return None
        if _unit_in(text):
            return _unit_in(text)
    titles = [row for row in above if row.line < header_line]
    named = {_unit_in(str(cell)) for row in titles for cell in row.cells if not re.search(r"\d ?[kMG]W", str(cell))}
    named.discard(None)
    return named.pop() if len(named) == 1 else None


def _column_of_units(column: Column) -> int | None:
    """Find a column such as `value-units`. Of several, it is the one after the series."""
    found = [
        index
        for index in range(max(len(row.cells) for row in column.body))
        if index != column.index
        and any(_unit_in(str(row[index])) for row in column.body)
        and (
            _UNIT_HEADINGS.intersection(heading_words(str(column.header[index]) if column.header else ""))
            or (index == column.index + 1 and all(_is_only_a_unit(str(row[index])) for row in column.body))
        )
    ]
    if column.index + 1 in found:
        return column.index + 1
    return found[0] if len(found) == 1 else None


def _is_only_a_unit(text: str) -> bool:
    return text.casefold() not in ("w", "wh") and text.casefold() == (_unit_in(text) or "?").casefold()


def _unit_in(text: str) -> str | None:
    """Return the unit that a text names, spelt as in kWh."""
    text = re.sub(r"(?<=[a-z]{2})(?=[kKMGT]W)", " ", text).casefold()
    text = re.sub(r"wh ?/ ?h\b", "w", text)  # MWh/h is MW
    found = _SYMBOL.search(text) or _SPELT_OUT.search(text)
    if found is None:
        return None
    prefix, hours = (part for part in found.groups() if part is not None)
    letter = "k" if prefix.startswith("k") else prefix[:1].upper()
    return f"{letter}W{hours}"
