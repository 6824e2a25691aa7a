"""Tables as people save them: CSV with any separator or decimal mark, and Excel workbooks."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.tables.timestamps import NAMED_DATE, is_timestamp
from saddlenet.scenarios.tables.workbooks import UNCALCULATED, read_sheets
from saddlenet.scenarios.text import UNDECODED, read_text_leniently, unknown_code_page

MAX_CELLS = 5_000_000
WORKBOOK_SUFFIXES = frozenset({".xlsx", ".xlsm"})

Cell = str | float  # only a workbook holds floats, which need no decimal mark

_SEPARATORS = ("\t", ";", "|", ",", " ")
_ONE_COLUMN = "\x00"  # a separator that no text holds
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NUMBER_WITH = {
    mark: re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?")
    for mark, group in ((".", ","), (",", "."))
}
_MISSING_VALUE = re.compile(r"n/?a|nan|null|none|[+-]?inf(inity)?|#.*[!?]|#n/a|-+|\?+", re.IGNORECASE)
_ANNOTATED_NUMBER = re.compile(r"([~<>≈]|(about|approx|ca|est)\.?) ?[\d.,]+|[\d.,]+ ?\D{1,4}", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/$€£¥%].*|[kmg]?wh?|[mµμu]?s|h|steps?|p\.?u\.?|units?|usd|eur|-", re.IGNORECASE)
# The spaces in "1 Jan 2024", "00 - 01" and "500 MW" separate no values.
_SPACED_TIME = re.compile(rf"{NAMED_DATE.pattern}|(?<![\d.])\d\d? [-–] \d\d?(?=[,;\t|])", re.IGNORECASE)
POWER_IN_CELL = re.compile(r"(?<=\d)\s?([kmgt]?wh?)\b", re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|totale|somme|suma|итого|合计|合計):?", re.IGNORECASE)


@dataclass(frozen=True)
class TableRow:
    line: int
    cells: tuple[Cell, ...]  # trimmed, without the empty ones at the end

    def __getitem__(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class CellTable:
    """The rows of a text file or of one sheet that are not empty."""

    source: str
    rows: list[TableRow]
    separator: str | None  # None for a sheet

    def place(self, row: TableRow, column: int | None = None) -> str:
        where = f"{self.source}, {'line' if self.separator else 'row'} {row.line}"
        return where if column is None else f"{where}, column {column + 1}"

    def is_readable(self, row: TableRow, column: int) -> bool:
        """Whether `text` can read the cell. One that it cannot is an error only in a column that is used."""
        cell = row[column]
        return not (isinstance(cell, str) and (cell.startswith(UNCALCULATED) or UNDECODED in cell))

    def text(self, row: TableRow, column: int) -> str:
        cell = row[column]
        if not isinstance(cell, str):
            return f"{cell:.15g}"
        if cell.startswith(UNCALCULATED):
            raise InputError(
                f"{self.source}, cell {cell[1:]}: its formula has no saved value; "
                "open the file in a spreadsheet program and save it, or write the number"
            )
        if UNDECODED in cell:
            raise unknown_code_page(self.place(row, column), cell)
        return " ".join(cell.split())

    def number(self, row: TableRow, column: int) -> float:
        cell = row[column]
        readings = _readings(cell)
        if not readings:
            found = f"'{self.text(row, column)[:40]}' is not a number" if cell else "the cell is empty"
            raise InputError(f"{self.place(row, column)}: {found}; write a number there")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if self._decimal_mark is None:
            raise InputError(
                f"{self.place(row, column)}: '{cell}' is ambiguous, {readings['.']:g} with a decimal point and "
                f"{readings[',']:g} with a decimal comma; drop the thousands separator, or add a fourth decimal"
            )
        return readings[self._decimal_mark]

    def below(self, header: TableRow) -> list[TableRow]:
        """The data under `header`: no row of units, repeated header or closing row of totals."""
        rows = [row for row in self.rows if row.line > header.line and row.cells != header.cells]
        body = _without_total(rows[1:] if rows and is_units_row(rows[0]) else rows)
        for row in body:
            if self.separator and len(row.cells) > len(header.cells) and is_number(row.cells[-1]):
                raise InputError(
                    f"{self.place(row)}: {len(row.cells)} values under {len(header.cells)} column names; name every "
                    "column, and put quotes around a value that holds the separator (such as a decimal comma)"
                )
        return body

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the table's other numbers prove, for values such as 1,250 that can be read both ways."""
        cells = [cell for row in self.rows for cell in row.cells if isinstance(cell, str)]
        proven = {mark for readings in map(_readings, cells) if len(readings) == 1 for mark in readings}
        if proven:
            return proven.pop() if len(proven) == 1 else None
        if self.separator == ";" or any("," in cell and is_number(cell) for cell in cells):
            return None
        # No program prints both 950 and 1.200 unless the point separates thousands.
        padded = any(re.fullmatch(r"\d+\.\d\d0", cell) for cell in cells)
        bare = any(re.fullmatch(r"\d{3}", cell) for cell in cells)
        return None if padded and bare and self.separator != "," else "."


def read_numbers(path: Path, encoding: str | None = None) -> NDArray[np.float64]:
    """Read a matrix, skipping any title and header above it."""
    table = only_table(read_tables(path, encoding), has_numbers, "numbers")
    body = numeric_body(table)
    columns = list(range(max(len(row.cells) for row in body)))
    for edge in (0, -1):  # labels and notes stand beside the numbers
        while len(columns) > 1 and _holds_labels(body, columns[edge]):
            columns.pop(edge)
    return np.array([[table.number(row, column) for column in columns] for row in body], dtype=np.float64)


def read_tables(path: Path, encoding: str | None = None, *, spaces: bool = True) -> list[CellTable]:
    """Read a text file's one table, or every visible sheet of a workbook. `spaces` may separate values."""
    suffix = path.suffix.lower()
    if suffix in WORKBOOK_SUFFIXES:
        sheets = read_sheets(path, lambda source, rows: CellTable(source, _rows(enumerate(rows, 1), source), None))
        for sheet in filter(has_numbers, sheets):
            notes.note_sheet(sheet.source, used=False)
        return sheets or [CellTable(str(path), [], None)]
    if suffix in (".xls", ".ods", ".numbers"):
        raise InputError(f"{path}: {suffix} files are not read; save the sheet as .xlsx or .csv")
    text = read_text_leniently(path, encoding, guess=True)
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text, re.IGNORECASE):
        return [_split(text[declared.end() :], str(path), declared[1])]
    return [_split(text, str(path), _find_separator(text, spaces))]


def as_one_column(path: Path, encoding: str | None) -> CellTable:
    """Each line of a text file as one cell."""
    return _split(read_text_leniently(path, encoding, guess=True), str(path), _ONE_COLUMN)


def only_table(tables: Sequence[CellTable], fits: Callable[[CellTable], object], content: str) -> CellTable:
    """The one table that `fits`."""
    fitting = [table for table in tables if fits(table)]
    if not fitting:
        raise InputError(f"{tables[0].source} holds no {content}; check that it is the right file and was saved whole")
    if len(fitting) > 1:
        raise InputError(f"{fitting[0].source} and {fitting[1].source} both hold {content}; hide or remove one sheet")
    notes.note_sheet(fitting[0].source, used=True)
    return fitting[0]


def column_key(cell: Cell) -> str:
    """A column's name without case, punctuation or a unit: 'P_max (MW)' gives 'pmax'."""
    name = unicodedata.normalize("NFKC", str(cell)).casefold()
    name = re.sub(r"[(\[].*|[\s_/,]+(in )?([kmg]w(/\w+)?|ms)$", "", name)
    return re.sub(r"[\W_]", "", name)


def keys_in(text: str) -> frozenset[str]:
    """Column keys, from a list with spaces between."""
    return frozenset(text.split())


def is_number(cell: Cell) -> bool:
    return bool(_readings(cell))


def is_units_row(row: TableRow) -> bool:
    filled = [str(cell) for cell in row.cells if cell != ""]
    # A lone dash may be a missing value; a row of them says that there are no units.
    units = [cell for cell in filled if _UNIT.fullmatch(cell) and not _MISSING_VALUE.fullmatch(cell)]
    units += filled[1:] if set(filled) == {"-"} else []
    return bool(units) and not any(is_number(cell) or is_timestamp(cell) for cell in filled)


def _readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a finite number."""
    if not isinstance(cell, str):
        return {".": cell, ",": cell} if math.isfinite(cell) else {}
    if not cell.isascii():  # full-width digits, no-break spaces, the typographic minus; 10² must not become 102
        cell = re.sub(r"[\uff0b-\uff19\s]", lambda match: unicodedata.normalize("NFKC", match[0]), cell)
        cell = cell.replace("−", "-")
    readings = {}
    for mark, group in ((".", ","), (",", ".")):
        if _NUMBER_WITH[mark].fullmatch(cell):
            value = float(cell.replace(group, "").replace(mark, ".").replace(" ", "").replace("'", "").replace("’", ""))
            if math.isfinite(value):
                readings[mark] = value
    return readings


def has_numbers(table: CellTable) -> bool:
    return any(is_number(cell) for row in table.rows for cell in row.cells)


def _holds_labels(rows: list[TableRow], column: int) -> bool:
    cells = [row[column] for row in rows if row[column] != ""]
    damaged = any(
        is_number(cell) or _MISSING_VALUE.fullmatch(str(cell)) or str(cell)[0] in UNCALCULATED + "0123456789"
        for cell in cells
    )
    return not cells or (len(rows) > 1 and not damaged)


def _without_total(rows: list[TableRow]) -> list[TableRow]:
    """Drop a closing row of totals. The word means something else in a column where the row before has it too."""
    closing_total = len(rows) > 1 and any(
        _TOTAL.fullmatch(str(cell)) and cell != rows[-2][column] for column, cell in enumerate(rows[-1].cells)
    )
    return rows[:-1] if closing_total else rows


def numeric_body(table: CellTable) -> list[TableRow]:
    """The rows under the title and header. A damaged first row stays in, to be refused rather than lost."""
    rows = _without_total(table.rows)
    layouts = [tuple(map(is_number, row.cells)) for row in rows[:1000]]
    numeric = [layout for layout in reversed(layouts) if any(layout)]
    if not numeric:
        return rows
    usual = Counter(numeric).most_common(1)[0][0]

    start = layouts.index(usual)
    times = [column for column, cell in enumerate(rows[start].cells) if _is_time(cell)]

    def may_be_data(row: TableRow) -> bool:
        if is_units_row(row):
            return False
        if any(_is_time(row[column]) for column in times):
            return True
        if any(str(cell).startswith(UNCALCULATED) for cell in row.cells):
            return True
        if all(is_number(cell) or _MISSING_VALUE.fullmatch(str(cell)) for cell in row.cells if cell != ""):
            return True
        annotated = len(usual) == 1 and _ANNOTATED_NUMBER.fullmatch(str(row[0]))
        return bool(annotated) or (len(row.cells) >= len(usual) and any(map(is_number, row.cells)))

    while start > 0 and may_be_data(rows[start - 1]):
        start -= 1
    # Between a header and the data, a label that has lost its numbers is no title.
    is_cut_short = start > 1 and len(rows[start - 1].cells) < len(usual) == len(rows[start - 2].cells)
    if is_cut_short and not usual[0] and rows[start - 1][0] != "" and not is_units_row(rows[start - 1]):
        start -= 1
    return rows[start:]


def _is_time(cell: Cell) -> bool:
    """Whether the cell is a timestamp, or begins with one as a range of times does."""
    return not is_number(cell) and is_timestamp(re.split(r" - | ?– ?", str(cell))[0])


def _find_separator(text: str, spaces: bool) -> str:
    """The separator that leaves the most characters inside numbers."""
    lines = [line.strip(" ") for line in text[:200_000].split("\n")[:500] if line.strip()]
    lines = [line for line in lines if not line.startswith("#")]
    lines = [POWER_IN_CELL.sub("", _SPACED_TIME.sub("time", line)) for line in lines]
    lone_numbers = sum(bool(_PLAIN_NUMBER.fullmatch(line)) for line in lines)
    best, best_score = _ONE_COLUMN, 0
    for separator in _SEPARATORS if spaces and not _has_other_columns(lines) else _SEPARATORS[:-1]:
        try:
            rows = [row for row in csv.reader(lines, delimiter=separator, skipinitialspace=True) if len(row) > 1]
        except csv.Error:
            continue
        # Split at its spaces, "20, 100" would give "20,", which is a number with a decimal comma.
        scores = [sum(len(cell.strip()) for cell in row if is_number(cell.strip()) and cell[-1] != ",") for row in rows]
        if sum(scores) > best_score and sum(map(bool, scores)) >= lone_numbers:
            best, best_score = separator, sum(scores)
    if best_score or lone_numbers:
        return best
    return next((separator for separator in _SEPARATORS[:-1] if separator in text), _ONE_COLUMN)


def _has_other_columns(lines: list[str]) -> bool:
    """Whether another separator gives a header and all its rows one width, which spaces do not."""
    if not lines or any(map(is_number, re.split(r"[\t;|, ]", lines[0]))):
        return False
    if len({len(line.split()) for line in lines}) == 1:
        return False
    return any(mark in lines[0] and len({line.count(mark) for line in lines}) == 1 for mark in _SEPARATORS[:-1])


def _split(text: str, source: str, separator: str) -> CellTable:
    if text.count(separator) + text.count("\n") > MAX_CELLS and separator != " ":
        raise _too_many_cells(source)
    if separator == " ":
        text = re.sub(r"(?m)^# ", "#", text)  # keeps a commented header over its columns
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = _rows(((reader.line_num, cells) for cells in reader), source)
    except csv.Error as error:
        raise InputError(f"{source}, line {reader.line_num}: {error}; look for a quote that is not closed") from None
    return CellTable(source, _without_remarks(rows, separator), separator)


def _without_remarks(rows: list[TableRow], separator: str) -> list[TableRow]:
    """Drop `# remarks`, but not a commented header above the data, nor a unit called '#1'."""
    start = next((index for index, row in enumerate(rows) if any(map(is_number, row.cells))), 0)
    remark = re.compile(r"#(?!\d|N/A|\S+[!?]$)" if separator == " " else r"#( |$)")
    return rows[:start] + [row for row in rows[start:] if not remark.match(str(row[0]))]


def _rows(numbered: Iterable[tuple[int, Sequence[object]]], source: str) -> list[TableRow]:
    rows, count = [], 0
    for line, values in numbered:
        count += max(1, len(values))
        if count > MAX_CELLS:
            raise _too_many_cells(source)
        cells = [_cell(value) for value in values]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(TableRow(line, tuple(cells)))
    return rows


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else unicodedata.normalize("NFC", str(value)).replace("\u200b", "").strip()


def _too_many_cells(source: str) -> InputError:
    return InputError(f"{source} has more than the limit of {MAX_CELLS:,} cells; keep only the data needed")
