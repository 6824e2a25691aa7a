"""The `--areas` option: the case's own areas, a number of them, or a table that gives each bus its area."""

import os
import re
import unicodedata
from pathlib import Path

from saddlenet.broker.errors import InputError, suggest
from saddlenet.scenarios import notes
from saddlenet.scenarios.importers.partition import partition
from saddlenet.scenarios.power_flow.grid import Grid
from saddlenet.scenarios.tables.cells import CellTable, TableRow, column_key, keys_in, only_table, read_tables

AreasChoice = int | str | os.PathLike[str] | None

_BUSES_PER_AREA = 50
_SMALL = 300  # buses. Beyond this, areas grow too: more of them would mostly add tie lines
_BUS_HEADINGS = keys_in("bus busi busid busno busnr busnumber busname node nodeid")
_AREA_HEADINGS = keys_in("area areaid areano areaname busarea zone region partition cluster agent")


def areas_of(case: Grid, choice: AreasChoice, encoding: str | None) -> dict[int, str]:
    """Each bus's agent, by its number. The agents come in the order of their first appearance."""
    if isinstance(choice, str) and choice.strip().lstrip("+-").isdecimal():
        choice = int(choice)
    if isinstance(choice, str | os.PathLike):
        labels = _read(Path(choice).expanduser(), case, encoding)
    else:
        labels = {bus: str(area) for bus, area in _cut(case, choice).items()}
    numbered = all(label.lstrip("-").isdecimal() for label in labels.values())
    if not numbered:
        return labels
    return {bus: f"area{int(label)}" for bus, label in sorted(labels.items(), key=lambda item: int(item[1]))}


def _cut(case: Grid, count: int | None) -> dict[int, int]:
    own = {bus.number: bus.area for bus in case.buses}
    if count is None and len(set(own.values())) > 1:
        return own
    if count is None:
        wanted = min(len(own), _SMALL * (len(own) / _SMALL) ** (1 / 3)) / _BUSES_PER_AREA
        count = min(len(own), max(2, round(wanted)))
    if not 1 <= count <= len(own):
        raise InputError(f"--areas {count}: {case.path} has {len(own)} buses; choose from 1 to {len(own)} areas")
    return partition(list(own), [(start, end) for start, end in case.links if start != end], count)


def _read(path: Path, case: Grid, encoding: str | None) -> dict[int, str]:
    if not os.path.exists(path):
        raise InputError(f"--areas {path}: neither a whole number nor a file; give one of those")
    numbers = {bus.name: bus.number for bus in case.buses}
    tables = read_tables(path, encoding)
    table = only_table(tables, lambda table: _columns(table, numbers), "columns called 'bus' and 'area'")
    if (found := _columns(table, numbers)) is None:
        raise InputError(f"{table.source}: no columns are called 'bus' and 'area'; write those two headings above them")
    body, bus_column, area_column = found
    labels: dict[int, str] = {}
    strangers = []
    for row in body:
        name, label = _label(table, row, bus_column), _label(table, row, area_column)
        if not (name and label):
            raise InputError(f"{table.place(row, area_column if name else bus_column)}: is empty; fill it in")
        if name not in numbers:
            strangers.append((table.place(row, bus_column), name))
        elif labels.setdefault(numbers[name], label) != label:
            raise InputError(f"{table.place(row)}: bus {name} is already in area {labels[numbers[name]]}; keep one row")
    if missing := [name for name, number in numbers.items() if number not in labels]:
        if strangers:
            place, name = strangers[0]
            raise InputError(f"{place}: {case.path} has no bus '{name}' in service; {suggest(name, missing)}")
        raise InputError(f"{table.source}: no area is given for bus {notes.some_of(missing)}; add a row for each")
    if strangers:
        names = notes.some_of([name for _, name in strangers])
        notes.warn(f"{table.source}: not used, since the grid has no such bus in service: {names}")
    _warn_of_twins(table, set(labels.values()))
    notes.understood(f"{table.source}: {len(labels):,} buses in {len(set(labels.values())):,} areas")
    return labels


def _warn_of_twins(table: CellTable, areas: set[str]) -> None:
    seen: dict[str, str] = {}
    for area in sorted(areas):
        twin = seen.setdefault(unicodedata.normalize("NFKC", area).casefold().strip(" .,;"), area)
        if twin != area:
            notes.warn(f"{table.source}: '{twin}' and '{area}' are two areas; spell them alike if they are one")


def _label(table: CellTable, row: TableRow, column: int) -> str:
    """Spreadsheets write the bus 4 as 4.0, 4,0 or 4.00E+00."""
    text = table.text(row, column)
    if re.fullmatch(r"[0-9]+[.,]00?|[0-9][.,][0-9]+[eE]\+?0?[0-9]", text):
        number = float(text.replace(",", "."))
        return str(int(number)) if number.is_integer() else text
    return text


def _columns(table: CellTable, buses: dict[str, int]) -> tuple[list[TableRow], int, int] | None:
    """The rows with data, and the columns of the bus and the area: by their headings, or else the only two."""
    for header in table.rows[:20]:
        keys = list(map(column_key, header.cells))
        bus = [k for k, key in enumerate(keys) if key in _BUS_HEADINGS]
        area = [k for k, key in enumerate(keys) if key == "area"] or [
            k for k, c in enumerate(keys) if c in _AREA_HEADINGS
        ]
        if bus and len(area) > 1:
            raise InputError(f"{table.place(header, area[1])}: a second column could be the area; call one 'area'")
        if bus and area:
            body = table.below(header)
            return body, max(bus, key=lambda k: sum(_label(table, row, k) in buses for row in body)), area[0]
    rows = table.rows
    if rows and all(len(row.cells) == 2 for row in rows) and _label(table, rows[0], 0) in buses:
        return rows, 0, 1
    return None
