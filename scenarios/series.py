"""One column of numbers over time, from a table."""

from pathlib import Path

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.tables import (
    Row,
    Table,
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

_COUNTERS = ("hour", "period", "index", "t")
_TIMES = {"", *_COUNTERS, *keys_in("time timestamp date datetime snapshot step interval year month day h no n nr")}
_PLACES = keys_in("name bus busid busi busno node nodeid zone area region customer consumer feeder substation")


def read_series(path: Path, names: tuple[str, ...], encoding: str | None = None) -> list[float]:
    """Read the column headed by one of `names` (the earlier, the better), or else the only column of numbers."""
    keys = [column_key(name) for name in names]
    tables = read_tables(path, encoding)
    named = [table for table in tables if _find_column(table, keys)]
    table = only_table(named or tables, has_numbers, "numbers")
    found = _find_column(table, keys)
    is_split = table.separator in (",", " ") and any(len(row.cells) > 1 for row in table.rows)
    if found and len(found[0].cells) == 1 and is_split:
        # Under a lone column name, 12,5 and 1 250 are single numbers.
        whole = as_one_column(path, encoding)
        if has_numbers(whole) and (found_whole := _find_column(whole, keys)):
            table, found = whole, found_whole
    if found is None:
        return _only_column(table, names)
    header, column = found
    return _series(table, header, table.below(header), column)


def _series(table: Table, header: Row | None, body: list[Row], column: int) -> list[float]:
    """Refuses rows that are places and not times, and warns of other columns of numbers."""
    unused = []
    for other, heading in enumerate(header.cells if header else ()):
        cells = {row[other] for row in body}
        if other != column and column_key(heading) in _PLACES and len(cells) > 1:
            raise InputError(
                f"{table.place(body[0], other)}: the column '{heading}' makes these rows look like places, and each "
                "row would be read as one period; add them up, or remove that column if they are periods"
            )
        if other != column and column_key(heading) not in _TIMES and any(map(is_number, cells)):
            unused.append(f"'{heading}'")
    values = [table.number(row, column) for row in body]
    if header and unused:
        notes.warn(f"{table.source}: the series is '{header[column]}'; not used: {', '.join(unused)}")
    return values


def _find_column(table: Table, keys: list[str]) -> tuple[Row, int] | None:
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


def _only_column(table: Table, names: tuple[str, ...]) -> list[float]:
    body = numeric_body(table)
    columns = sorted({column for row in body for column, cell in enumerate(row.cells) if is_number(cell)})
    if len(columns) == 1:
        for row in table.rows[: table.rows.index(body[0])]:
            if column_key(row[columns[0]]) in _COUNTERS:
                raise InputError(
                    f"{table.place(row)}: only '{row[columns[0]]}' holds numbers; add a column '{names[0]}'"
                )
        above = (row for row in reversed(table.rows[: table.rows.index(body[0])]) if not is_units_row(row))
        return _series(table, next(above, None), body, columns[0])
    if len(table.rows) == 1 and len(columns) > 2:  # a series written along one line
        return [table.number(body[0], column) for column in range(len(body[0].cells))]
    commas = " (or one column with decimal commas)" if table.separator == "," and len(columns) == 2 else ""
    raise InputError(
        f"{table.place(body[0])}: there are {len(columns)} columns of numbers{commas}; "
        f"head the one to use with {' or '.join(repr(name) for name in names)}"
    )
