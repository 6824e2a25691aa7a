"""The cells of a table of delays: numbers, numbers with a unit, and the ways to write that a packet was lost."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.delays.headings import is_a_statistic, names_a_delay
from saddlenet.scenarios.delays.measurements import in_ms, unit_named
from saddlenet.scenarios.tables.cells import (
    Cell,
    CellTable,
    TableRow,
    as_one_column,
    is_number,
    is_units_row,
    only_table,
    read_tables,
)

_WITH_UNIT = re.compile(r"(.*\d\.?)\s*([^\W\d]+|%)")
_BLANK = re.compile(r"|n/?a|#n/a|nan|null|none|[-–—]+", re.IGNORECASE)
_LOST = re.compile(
    rf"{_BLANK.pattern}|inf(inity)?|[-–—*]+|lost|loss|drop(ped)?|(request )?timed?[ _-]?out\.?", re.IGNORECASE
)
_LOST_NUMBER = -1
ROWS_ABOVE = 100  # how far down a header is looked for


def is_lost(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_LOST.fullmatch(cell))


def is_blank(cell: Cell) -> bool:
    """Whether the cell only says that there is no value, and not that a packet was lost."""
    return isinstance(cell, str) and bool(_BLANK.fullmatch(cell))


def _parted(cell: Cell) -> tuple[Cell, str | None]:
    """'23.4 ms' gives '23.4' and 'ms'. The unit may also be '%'."""
    found = _WITH_UNIT.fullmatch(cell) if isinstance(cell, str) and not cell[-1:].isdigit() else None
    if found and (found[2] == "%" or unit_named(found[2])) and is_number(found[1]):
        return found[1], unit_named(found[2]) or "%"
    return cell, None


def is_quantity(cell: Cell) -> bool:
    """Whether it is a number, with or without a unit."""
    return is_number(_parted(cell)[0])


class Cells:
    """A table whose numbers may carry units. `table` has them as they are written."""

    def __init__(self, table: CellTable) -> None:
        self.table = table
        rows = [TableRow(row.line, tuple(_parted(cell)[0] for cell in row.cells)) for row in table.rows]
        self.bare = replace(table, rows=rows)
        """The same without the units, so that its numbers prove the decimal mark."""

    def number(self, row: TableRow, column: int) -> tuple[float, str | None]:
        """The cell's number, and its unit."""
        cell, unit = _parted(row[column])
        return self.bare.number(TableRow(row.line, (*[""] * column, cell)), column), unit

    def delays(self, places: Iterable[tuple[TableRow, int, str | None]]) -> tuple[list[float | None], str | None]:
        """The delays at each row and column, in ms if they have a unit of time, and that unit.

        The third of a place is the unit for a cell that has none of its own.
        """
        delays: list[float | None] = []
        first_with: dict[str | None, tuple[TableRow, int]] = {}
        for row, column, usual in places:
            value, unit = (_LOST_NUMBER, None) if is_lost(row[column]) else self.number(row, column)
            if value == _LOST_NUMBER:
                delays.append(None)
                continue
            if value < 0 or unit == "%":
                raise InputError(
                    f"{self.table.place(row, column)}: '{row[column]}' is no delay; for a lost packet write -1 or "
                    "nothing, and correct one-way delays for the difference between the clocks"
                )
            unit = unit or usual
            if value or unit:
                first_with.setdefault(unit, (row, column))
            delays.append(in_ms(value, unit) if unit else value)
        for odd in (None, "steps"):
            if odd in first_with and len(first_with) > 1:
                place = self.table.place(*first_with[odd])
                raise InputError(f"{place}: other delays have a unit of time, and this one has none; add its unit")
        return delays, "ms" if len(first_with) > 1 else next(iter(first_with), None)


def read_cells(path: Path, text: str, encoding: str | None) -> Cells:
    """The file's one table of delays. `text` is the file's, if it is no workbook."""
    tables = read_tables(path, encoding)
    if len(tables) == 1 and tables[0].separator is not None:
        tables = [_split_again(tables[0], path, text, encoding)]
    tables = [_with_percentiles_named(_without_rules(table)) for table in tables]
    named = [table for table in tables if heading_row(table)]
    return Cells(only_table(named or tables, _has_quantities, "delays"))


def _has_quantities(table: CellTable) -> bool:
    return any(is_quantity(cell) for row in table.rows for cell in row.cells)


def _with_percentiles_named(table: CellTable) -> CellTable:
    """pandas' `describe` heads a column '25%', which would make its header look like data. That becomes 'p25'."""
    for position, row in enumerate(table.rows[:ROWS_ABOVE]):
        if sum(map(is_a_statistic, row.cells)) > 1:
            cells = tuple(re.sub(r"^([\d.]+)%$", r"p\1", cell) if isinstance(cell, str) else cell for cell in row.cells)
            rows = list(table.rows)
            rows[position] = replace(row, cells=cells)
            return replace(table, rows=rows)
    return table


def _without_rules(table: CellTable) -> CellTable:
    """Under a header of several columns, dashes alone draw a rule, or say that there are no units."""
    for position, row in enumerate(table.rows[:ROWS_ABOVE]):
        if any(map(is_quantity, row.cells)):
            break
        is_rule = re.fullmatch(r"[-:]+", "".join(map(str, row.cells)))
        if is_rule and position and len(table.rows[position - 1].cells) > 1:
            return replace(table, rows=[other for other in table.rows if other is not row])
    return table


def heading_row(table: CellTable) -> TableRow | None:
    """The last row above the numbers that names a delay. A title that does so gives way to a wider row below it."""
    found = None
    for position, row in enumerate(table.rows[:ROWS_ABOVE]):
        names = [str(cell).strip("()[]") for cell in row.cells if names_a_delay(cell)]
        is_under_a_header = position > 0 and len(table.rows[position - 1].cells) >= len(row.cells)
        if any(map(is_quantity, row.cells)):
            if found:
                return found
        elif names and not (all(map(unit_named, names)) and is_under_a_header and is_units_row(row)):
            found = row
        elif found and len(row.cells) > len(found.cells):
            found = None
    return None


def _split_again(table: CellTable, path: Path, text: str, encoding: str | None) -> CellTable:
    """A separator is chosen for bare numbers, so it may have cut '12,5', '23 ms' or 'round trip' in two."""
    if table.separator == " " and any(str(row[0]).endswith((",", ";")) for row in table.rows[-2:]):
        table = read_tables(path, encoding, spaces=False)[0]
    if table.rows and table.rows[0].cells == ("", "0"):  # pandas' header for a series with no name
        table = replace(table, rows=[replace(table.rows[0], cells=("index", "value")), *table.rows[1:]])
    heading = heading_row(table)
    lone_heading = heading is not None and len(heading.cells) == 1 and table.separator in (",", " ")
    if table.separator == " ":
        table = replace(table, rows=[_with_units_joined(row) for row in table.rows])
    numeric = [row for row in table.rows[-ROWS_ABOVE:] if any(map(is_quantity, row.cells))]
    if lone_heading or (table.separator == " " and all(len(row.cells) == 1 for row in numeric[-2:])):
        whole = as_one_column(path, encoding)
        if _has_quantities(whole):
            table = whole
    if all(len(row.cells) == 1 for row in table.rows):
        return _with_empty_cells(table, text.split("\n"))
    return table


def _with_units_joined(row: TableRow) -> TableRow:
    cells: list[Cell] = []
    for cell in row.cells:
        word = str(cell).strip("()[]")
        if cells and unit_named(word) and (is_number(cells[-1]) or word != cell):
            cells[-1] = f"{cells[-1]} {cell}"
        else:
            cells.append(cell)
    return replace(row, cells=tuple(cells))


def _with_empty_cells(table: CellTable, lines: list[str]) -> CellTable:
    """In a lone column, programs write an empty cell as two quotes. An empty line may be that, or only space."""
    numeric = [row.line for row in table.rows if is_quantity(row[0])]
    if not numeric:
        return table
    blank = [number for number in range(numeric[0], numeric[-1]) if not lines[number - 1].strip()]
    if blank:
        notes.warn(f"{table.source}: empty lines, such as line {blank[0]}, were skipped; write a lost packet as -1")
    empty = [TableRow(number, ("",)) for number, line in enumerate(lines, 1) if line.strip() == '""']
    return replace(table, rows=sorted([*table.rows, *empty], key=lambda row: row.line))
