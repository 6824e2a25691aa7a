"""The files of a PyPSA folder. A program wrote them, so each is plain CSV: a row of headings, and then only data."""

import csv
import io
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from saddlenet.broker.errors import InputError, suggest
from saddlenet.scenarios import notes
from saddlenet.scenarios.importers.obstacles import Obstacles
from saddlenet.scenarios.importers.pypsa_attributes import (
    CHECKED_VERSION,
    COMPONENTS,
    HARMLESS_COMPONENTS,
    OTHER_TABLES,
    RESULTS,
    SERIES,
    UNMODELLED_COMPONENTS,
)
from saddlenet.scenarios.importers.records import Record, Records, optional_number
from saddlenet.scenarios.tables.cells import MAX_CELLS, CellTable, TableRow, column_key
from saddlenet.scenarios.text import read_text_leniently

_INDEX_HEADINGS = ("", "name", "snapshot")  # of a series' first column, in one version of PyPSA or another


class _PlainTable(CellTable):
    """Among commas the decimal mark is a point, whatever the names in the table look like."""

    def number(self, row: TableRow, column: int) -> float:
        if self.separator == ",":
            with suppress(ValueError):
                value = float(row[column])
                if math.isfinite(value):
                    return value
        return super().number(row, column)


def read_csv(path: Path, encoding: str | None) -> CellTable:
    """Read every row that is not empty. A spreadsheet may have saved the file again, with semicolons or tabs."""
    text = read_text_leniently(path, encoding, guess=True)
    first_separator = re.match(r"[\n ]*[^\n,;\t]*([,;\t])", text)
    separator = first_separator[1] if first_separator else ","
    if text.count(separator) + text.count("\n") > MAX_CELLS:
        raise InputError(f"{path} has more than the limit of {MAX_CELLS:,} cells; export fewer snapshots")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [TableRow(reader.line_num, tuple(" ".join(cell.split()) for cell in cells)) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}; look for a quote that is not closed") from None
    table = _PlainTable(str(path), [row for row in rows if any(row.cells)], separator)
    if not table.rows:
        raise InputError(f"{path} is empty; export the network again, or remove the file")
    _check_shape(table)
    return table


def _check_shape(table: CellTable) -> None:
    header, *body = table.rows
    unnamed = [column for column, heading in enumerate(header.cells) if column and not heading]
    for row in body:
        if any(row[column] for column in unnamed) or len(row.cells) > len(header.cells):
            raise InputError(
                f"{table.place(row)}: a value has no heading; the first row must name every column, "
                "and a value that holds a comma needs quotes"
            )
    short = [row for row in body if len(row.cells) < len(header.cells)]
    if short:
        notes.warn(f"{table.place(short[0])}: fewer values than headings; those that are missing count as empty")


@dataclass(frozen=True)
class Component:
    """One row of a component's table. An attribute may have a series, or a curve, in a file of its own."""

    folder: "Folder"
    kind: str
    name: str
    record: Record

    @property
    def place(self) -> str:
        return f"{self.record.place} ({self.name})"

    def refuse(self, cause: str) -> None:
        """Note an obstacle. Reading goes on, so that the refusal names the others too."""
        self.folder.obstacles.add(self.kind, self.name, f"{self.place}:", cause)

    def over_time(self, attribute: str, default: float) -> list[float]:
        """Give the value in each snapshot. A series may have gaps only where the default is NaN, for no value."""
        static = self.record.number(attribute, default)
        series = self.folder.series(self.kind, attribute, self.name, has_gaps=math.isnan(default))
        return series or [static] * len(self.folder.hours)

    def finite(self, attribute: str, default: float) -> list[float]:
        """Give the value in each snapshot, of an attribute for which infinity makes no sense."""
        values = self.over_time(attribute, default)
        if not all(map(math.isfinite, values)):
            raise InputError(f"{self.place}: its {attribute} is infinite; write a finite number")
        return values

    def capacity(self, attribute: str) -> float:
        if self.record.records.column(attribute) is not None and not self.record.text(attribute):
            raise InputError(f"{self.place}: {attribute} is empty; write a number")
        return self.record.number(attribute, 0.0)

    def bus(self, column: str) -> int:
        name = self.record.text(column)
        numbers = self.folder.bus_numbers
        if name not in numbers:
            raise InputError(f"{self.place}: its {column} '{name}' is not in buses.csv; {suggest(name, numbers)}")
        return numbers[name]


def share_of(capacity: float, share: float) -> float:
    """No share of an infinite capacity is 0, as in PyPSA."""
    return share * capacity if share else 0.0


class Folder:
    """Reads each file when it is first needed."""

    def __init__(self, path: Path, encoding: str | None, obstacles: Obstacles) -> None:
        self.path = path
        self.obstacles = obstacles
        self._encoding = encoding
        self._tables: dict[str, CellTable | None] = {}
        self._series: dict[str, Records | None] = {}
        self._rows: dict[str, dict[str, Record]] = {}
        self._cells = 0

    @cached_property
    def version(self) -> tuple[int, ...]:
        """Of the PyPSA that wrote the folder, without its patch number."""
        for record in self._records("network"):
            numbers = re.match(r"(\d{1,9})\.(\d{1,9})", record.text("pypsa_version"))
            if numbers:
                return tuple(map(int, numbers.groups()))
        return CHECKED_VERSION

    @cached_property
    def snapshots(self) -> list[Record]:
        return self._records("snapshots")

    @cached_property
    def hours(self) -> list[float]:
        """The weight of each snapshot in the objective. Early versions had one weight, called `weightings`."""
        return [record.number("objective", record.number("weightings", 1.0)) for record in self.snapshots] or [1.0]

    @cached_property
    def bus_numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.rows("buses"))}

    def rows(self, kind: str) -> dict[str, Record]:
        """Give all the rows of a component's table, by name."""
        if kind not in self._rows:
            self._rows[kind] = by_name(self._records(kind))
        return self._rows[kind]

    def components(self, kind: str) -> list[Component]:
        """Give those that are active. A bus or a global constraint always is."""
        always_active = kind in ("buses", "global_constraints", "investment_periods")
        return [
            Component(self, kind, name, record)
            for name, record in self.rows(kind).items()
            if always_active or record.flag("active", True)
        ]

    def series(self, kind: str, attribute: str, name: str, *, has_gaps: bool) -> list[float] | None:
        if attribute not in SERIES:
            return None
        stem = f"{kind}-{attribute}"
        if stem not in self._series:
            self._series[stem] = self._read_series(stem)
        records = self._series[stem]
        column = records.column(name) if records else None
        if records is None or column is None:
            return None
        if has_gaps:
            return [optional_number(records.table, row, column, math.nan) for row in records.body]
        return [records.table.number(row, column) for row in records.body]

    def curve(self, kind: str, attribute: str, name: str) -> list[tuple[float, float]]:
        """Give the breakpoints of a piecewise attribute in order, each as a share of p_nom and a value."""
        table = self._table(f"{kind}-{attribute}-pw")
        if table is None or name not in table.rows[0].cells[1:]:
            return []
        # Two rows of headings give each column its component and its attribute.
        headings = list(zip(*(row.cells for row in table.rows[:2]), strict=False))
        if (name, "p_pu") not in headings or (name, attribute) not in headings:
            raise InputError(f"{table.source}: '{name}' needs the columns p_pu and {attribute}; export it again")
        share = headings.index((name, "p_pu"))
        value = headings.index((name, attribute))
        rows = [row for row in table.rows[2:] if row[share] or row[value]]
        points = [(table.number(row, share), table.number(row, value)) for row in rows]
        return sorted(points, key=lambda point: point[0])

    def check_names(self) -> None:
        """Refuse a series or a curve that belongs to no component, for its numbers would be lost."""
        for kind, attributes in COMPONENTS.items():
            stems = [
                f"{kind}-{name}{suffix}" for name in attributes.modelled if name in SERIES for suffix in ("", "-pw")
            ]
            for table in filter(None, map(self._table, stems)):
                known = self.rows(kind)
                for name in map(str, table.rows[0].cells[1:]):
                    if name and name not in known:
                        raise InputError(f"{table.source}: '{name}' is not in {kind}.csv; {suggest(name, known)}")

    def warn_of_unused(self) -> None:
        """Name what may have been meant for the model. The user's own columns and series get no warning."""
        known = (*COMPONENTS, *UNMODELLED_COMPONENTS, *HARMLESS_COMPONENTS, *OTHER_TABLES)
        unused = []
        for path in sorted(self.path.glob("*.csv")):
            kind, _, attribute = path.stem.removesuffix("-pw").partition("-")
            is_unread_series = kind in COMPONENTS and attribute and attribute not in SERIES
            if kind not in known or (is_unread_series and self._may_count(kind, attribute)):
                unused.append(path.name)
        for kind, attributes in COMPONENTS.items():
            table = self._table(kind)
            for heading in map(str, table.rows[0].cells[1:] if table else ()):
                if _spelt_like(heading, attributes.counting) is None and self._may_count(kind, heading):
                    unused.append(f"'{heading}' in {kind}.csv")
        if unused:
            notes.warn(f"{self.path}: not used, though they may change the answer: {', '.join(unused)}")

    def _may_count(self, kind: str, name: str) -> bool:
        """Whether the name is spelt like an attribute that counts, or may be one that a later PyPSA has added."""
        attributes = COMPONENTS[kind]
        if name in (*attributes.harmless, *RESULTS):
            return False
        return _spelt_like(name, attributes.counting) is not None or self.version > CHECKED_VERSION

    def _table(self, stem: str) -> CellTable | None:
        if stem not in self._tables:
            self._tables[stem] = None
            path = self.path / f"{stem}.csv"
            if path.is_file():
                table = self._tables[stem] = read_csv(path, self._encoding)
                self._cells += sum(len(row.cells) for row in table.rows)
                if self._cells > MAX_CELLS:
                    raise InputError(
                        f"{self.path} has more than the limit of {MAX_CELLS:,} cells; export fewer snapshots"
                    )
        return self._tables[stem]

    def _records(self, stem: str) -> list[Record]:
        table = self._table(stem)
        if table is None:
            return []
        header = table.rows[0]
        headings = list(map(str, header.cells))
        attributes = COMPONENTS[stem].counting if stem in COMPONENTS else ()
        # The first column has the names. Its heading may be that of the component, such as `Bus`.
        for column, heading in enumerate(headings[1:], start=1):
            attribute = _spelt_like(heading, attributes)
            if attribute is not None and attribute not in headings:
                notes.warn(f"{table.source}: '{heading}' is read as {attribute}, though PyPSA would ignore it")
                headings[column] = attribute
        return list(Records(table, replace(header, cells=tuple(headings)), exact=True))

    def _read_series(self, stem: str) -> Records | None:
        table = self._table(stem)
        if table is None:
            return None
        header = table.rows[0]
        if header[0] not in _INDEX_HEADINGS and header[0] in self.rows(stem.partition("-")[0]):
            raise InputError(f"{table.source}: the first column must label the snapshots; add one before '{header[0]}'")
        records = Records(table, replace(header, cells=("", *header.cells[1:])), exact=True)
        if len(records.body) != len(self.hours):
            counts = f"{len(records.body):,} rows for {len(self.hours):,} snapshots"
            raise InputError(f"{table.source} has {counts}; give one row for each row of snapshots.csv")
        labels = [row[0] for row in records.body]
        expected = [record.row[0] for record in self.snapshots]
        if labels != expected and set(labels) == set(expected):
            raise InputError(f"{table.source}: its rows are not in the order of snapshots.csv; sort both alike")
        return records


def _spelt_like(heading: str, attributes: Iterable[str]) -> str | None:
    """Find the attribute that differs from the heading by no more than capitals, punctuation and a unit."""
    key = column_key(heading)
    return next((attribute for attribute in attributes if column_key(attribute) == key), None)


def by_name(records: Iterable[Record]) -> dict[str, Record]:
    """The names are in the column `name`, or else in the first."""
    named: dict[str, Record] = {}
    for record in records:
        name = record.records.table.text(record.row, record.records.column("name") or 0)
        if not name or name in named:
            raise InputError(f"{record.place}: give each row its own name, which differs by more than spaces")
        named[name] = record
    return named
