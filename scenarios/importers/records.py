"""A table whose columns have fixed names, as another program wrote it. It remembers which were asked for."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.tables.cells import Cell, CellTable, TableRow, column_key

_ABSENT = ("na", "nan")
_FLAGS = dict.fromkeys(("1", "true", "yes", "y", "on", "online", "in service", "wahr"), True) | dict.fromkeys(
    ("0", "false", "no", "n", "off", "offline", "out of service", "falsch"), False
)


def flag_at(table: CellTable, row: TableRow, column: int, what: str) -> bool:
    text = table.text(row, column).casefold().removesuffix(".0")
    if text not in _FLAGS:
        raise InputError(f"{table.place(row, column)}: {what} is '{text}'; write 1 or 0")
    return _FLAGS[text]


def optional_number(table: CellTable, row: TableRow, column: int, default: float) -> float:
    """An empty cell has the default. So has `nan`, where the default is no value or no limit."""
    text = str(row[column]).casefold()
    if not text or (text in _ABSENT and not math.isfinite(default)):
        return default
    return float(text) if text in ("inf", "-inf") else table.number(row, column)


class Records:
    def __init__(self, table: CellTable, header: TableRow, *, exact: bool = False) -> None:
        """Unless `exact`, case and punctuation in a heading do not matter."""
        self._key: Callable[[Cell], str] = str if exact else column_key
        self.table = table
        self.header = header
        self.body = [row for row in table.rows if row.line > header.line] if exact else table.below(header)
        self._columns: dict[str, int] = {}
        self._asked: set[str] = set()
        for index, key in enumerate(map(self._key, header.cells)):
            if key and self._columns.setdefault(key, index) != index:
                raise InputError(
                    f"{table.place(header, index)}: a second column is called '{header[index]}'; remove one"
                )
        for row in self.body:
            if table.separator and len(row.cells) > len(header.cells):
                raise InputError(f"{table.place(row)}: {len(row.cells)} values under {len(header.cells)} column names")

    def __iter__(self) -> Iterator["Record"]:
        return (Record(self, row) for row in self.body)

    def column(self, name: str) -> int | None:
        self._asked.add(key := self._key(name))
        return self._columns.get(key)

    def warn_of_unused(self, harmless: Iterable[str]) -> None:
        known = self._asked | set(map(column_key, harmless))
        unused = [k for key, k in self._columns.items() if key not in known and any(row[k] != "" for row in self.body)]
        if unused:
            names = ", ".join(f"'{self.header[index]}'" for index in unused)
            notes.warn(f"{self.table.source}: not used, though they may change the answer: {names}")


@dataclass(frozen=True)
class Record:
    records: Records
    row: TableRow

    @property
    def place(self) -> str:
        return self.records.table.place(self.row)

    def text(self, name: str) -> str:
        column = self.records.column(name)
        return "" if column is None else self.records.table.text(self.row, column)

    def number(self, name: str, default: float = math.nan) -> float:
        column = self.records.column(name)
        return default if column is None else optional_number(self.records.table, self.row, column, default)

    def required(self, name: str) -> float:
        if (column := self.records.column(name)) is None:
            raise InputError(f"{self.records.table.place(self.records.header)}: no column is called '{name}'; add it")
        return self.records.table.number(self.row, column)

    def flag(self, name: str, default: bool) -> bool:
        column = self.records.column(name)
        return (
            default if column is None or self.row[column] == "" else flag_at(self.records.table, self.row, column, name)
        )
