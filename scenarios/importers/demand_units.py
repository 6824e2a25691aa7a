"""The unit of a demand series, wherever its table names it: in the heading, a title, a row, a column or each cell."""

import re
from dataclasses import replace

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.series import Column
from saddlenet.scenarios.tables import POWER_IN_CELL, Cell, Row, Table, is_number
from saddlenet.scenarios.time_columns import heading_words

_WATTS = {"W": 1.0, "kW": 1e3, "MW": 1e6, "GW": 1e9, "TW": 1e12}
# W without a prefix is a unit only alone, in brackets or after 'in': `load_W` may be that of the west.
_SYMBOL = re.compile(r"(?<![a-z/])([kmgt])w(h?)(?![a-z])|(?:^|[(\[]|\bin )()w(h?)(?:[)\]]|$)")
_SPELT_OUT = re.compile(r"(kilo|mega|giga|tera|\b)watts?[ -]?(h?)")
_NO_POWER = re.compile(r"%|\b(p\.?u|per unit|[km]var?|percent)\b")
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

    def take_from(self, table: Table) -> Table:
        rows = [
            Row(row.line, tuple(self._take(table, row, column) for column in range(len(row.cells))))
            for row in table.rows
        ]
        return replace(table, rows=rows)

    def _take(self, table: Table, row: Row, column: int) -> Cell:
        cell = row[column]
        found = POWER_IN_CELL.search(str(cell))
        if found is None or found.end() < len(str(cell)) or not is_number(str(cell)[: found.start()]):
            return cell
        self._units[table.source, row.line, column] = found[1]
        return str(cell)[: found.start()]

    def of(self, column: Column, row: Row) -> str:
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
    if first is None:
        return numbers, None
    converted = []
    for row, number, unit in zip(column.body, numbers, units, strict=True):
        if (unit is None and len(set(units)) > len({first, None})) or is_energy(unit or first) != is_energy(first):
            raise InputError(f"{table.place(row, column.index)}: the rows mix units; give them all in {first}")
        converted.append(number if unit in (None, first) else number * watts(unit or first) / watts(first))
    return converted, first


def _unit_above(column: Column) -> str | None:
    """Look in the row of units, then in the heading, then in the titles."""
    above = [row for row in column.table.rows if row.line < column.body[0].line]
    header_line = column.header.line if column.header else column.body[0].line
    under = [str(row[column.index]) for row in above if row.line > header_line]
    for text in (*under, column.heading):
        if _NO_POWER.search(text.casefold().replace("_", " ")):
            notes.warn(f"{column.table.source}: '{text}' is not in a unit of power; its numbers are used as they are")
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
