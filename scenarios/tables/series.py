"""One column of numbers over time, from a table."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.tables.cells import (
    CellTable,
    TableRow,
    as_one_column,
    column_key,
    has_numbers,
    is_number,
    is_units_row,
    keys_in,
    numeric_body,
    only_table,
    read_tables,
)
from saddlenet.scenarios.tables.time_columns import Role, role_of

_PLACES = keys_in("name bus busid busi busno node nodeid zone area region customer consumer feeder substation")
_UNNAMED_BY_PANDAS = ("", "0")  # the header that a Series without a name is saved with

Preference = Callable[[Sequence[str]], int | None]
"""Given the headings of several columns of numbers, returns the position of the one to use, if it can tell."""


@dataclass(frozen=True)
class Column:
    """Where a series stands in its table."""

    table: CellTable
    header: TableRow | None
    body: list[TableRow]
    index: int

    @property
    def heading(self) -> str:
        return str(self.header[self.index]) if self.header else ""

    def numbers(self) -> list[float]:
        """Return the values in the table's order. Refuse rows that are places and not times."""
        for other, heading in enumerate(self.header.cells if self.header else ()):
            if other != self.index and column_key(heading) in _PLACES and len({row[other] for row in self.body}) > 1:
                raise InputError(
                    f"{self.table.place(self.body[0], other)}: the column '{heading}' makes these rows look like "
                    "places, and each row would be read as one period; add them up, or remove that column if they "
                    "are periods"
                )
        return [self.table.number(row, self.index) for row in self.body]

    def warn_of_others(self, used: Collection[int]) -> None:
        """Name the other columns of numbers, except those that are `used` or count the rows."""
        unused = [
            f"'{heading}'"
            for other, heading in enumerate(self.header.cells if self.header else ())
            if other != self.index
            and other not in used
            and role_of(str(heading)) in (None, Role.DURATION)
            and any(is_number(row[other]) for row in self.body)
        ]
        if unused:
            notes.warn(f"{self.table.source}: the series is '{self.heading}'; not used: {', '.join(unused)}")


def find_series(
    path: Path,
    names: tuple[str, ...],
    encoding: str | None,
    prefer: Preference,
    clean: Callable[[CellTable], CellTable],
) -> Column:
    """Find the series in a file, as `series_in` does. `clean` may rewrite the cells of a table first."""
    keys = [column_key(name) for name in names]
    tables = [clean(table) for table in read_tables(path, encoding)]
    named = [table for table in tables if _find_column(table, keys)]
    table = only_table(named or tables, has_numbers, "numbers")
    found = _find_column(table, keys)
    is_split = table.separator in (",", " ") and any(len(row.cells) > 1 for row in table.rows)
    if found and len(found[0].cells) == 1 and is_split:
        # Under a lone column name, 12,5 and 1 250 are single numbers.
        whole = clean(as_one_column(path, encoding))
        if has_numbers(whole) and _find_column(whole, keys):
            table = whole
    return series_in(table, names, prefer)


def series_in(table: CellTable, names: tuple[str, ...], prefer: Preference) -> Column:
    """Find the column headed by one of `names` (the earlier, the better), or else the only one of numbers.

    Columns of times do not count. Among several others, `prefer` may choose.
    """
    found = _find_column(table, [column_key(name) for name in names])
    if found is None:
        return _only_column(table, names, prefer)
    header, index = found
    return Column(table, header, table.below(header), index)


def _find_column(table: CellTable, keys: list[str]) -> tuple[TableRow, int] | None:
    """The last row above the data that names the column, so that a title such as 'Demand' is passed over."""
    found = None
    for row in table.rows[:100]:
        names = [column_key(cell) for cell in row.cells]
        key = next((key for key in keys if key in names), None)
        if any(map(is_number, row.cells)):
            if found:
                break
        elif key is not None:
            if names.count(key) > 1:
                raise InputError(f"{table.place(row)}: several columns are called '{key}'; rename all but one")
            found = row, names.index(key)
        elif found and len(row.cells) > len(found[0].cells) and not is_units_row(row):
            found = None
    return found


def _header_above(table: CellTable, first: TableRow, column: int) -> TableRow | None:
    """Find the last row above the data that reaches this column. A row of units counts only if there is no other."""
    above = [row for row in table.rows if row.line < first.line and len(row.cells) > column]
    if len(above) > 1 and is_units_row(above[-1]) and len(above[-2].cells) >= len(above[-1].cells):
        return above[-2]
    return above[-1] if above else None


def _only_column(table: CellTable, names: tuple[str, ...], prefer: Preference) -> Column:
    body = numeric_body(table)
    if body[0].cells == _UNNAMED_BY_PANDAS and len(body) > 1:
        return Column(table, TableRow(body[0].line, ("", "")), body[1:], 1)
    columns = sorted({column for row in body for column, cell in enumerate(row.cells) if is_number(cell)})
    if len(table.rows) == 1 and len(columns) > 2:  # a series written along one line
        upright = [TableRow(body[0].line, (table.number(body[0], column),)) for column in range(len(body[0].cells))]
        return Column(table, None, upright, 0)
    header = _header_above(table, body[0], columns[-1])
    if header:
        times = [k for k in columns if role_of(str(header[k])) and (header[k] != "" or len(columns) > 1)]
        if times == columns:
            raise InputError(
                f"{table.place(header)}: only '{header[columns[-1]]}' holds numbers; add a column '{names[0]}'"
            )
        columns = [column for column in columns if column not in times]
        chosen = prefer([str(header[column]) for column in columns])
        if chosen is not None:
            columns = [columns[chosen]]
    if len(columns) == 1:
        return Column(table, header, body, columns[0])
    found = " (or one column with decimal commas)" if table.separator == "," and len(columns) == 2 else ""
    if header:
        found = f" ({notes.some_of([str(header[column]) for column in columns])})"
    raise InputError(
        f"{table.place(body[0])}: there are {len(columns)} columns of numbers{found}; "
        f"head the one to use with {' or '.join(repr(name) for name in names)}"
    )
