"""The lines of a graph that is written as a table, and what its readers return.

Agents are often named by numbers, and then one layout can look like another. So the readers know the agents' names.
"""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path

from saddlenet.broker.errors import InputError
from saddlenet.scenarios.tables.cells import WORKBOOK_SUFFIXES, only_table, read_tables

FORMATS = ("edge-list", "adjacency-list", "adjacency-matrix")

_SEPARATORS = "\t;|,"
_ATTRIBUTE = re.compile(r"""['"]([^'"]+)['"]: *(?:np\.\w+\(|np\.)?['"]?([^,})'"]*?)_?(?=[,})'"]|$)""")


class Absence(Enum):
    """Why an edge in a file is left out."""

    ZERO_WEIGHT = "zero-weight edge"
    OUT_OF_SERVICE = "out-of-service edge"


@dataclass(frozen=True)
class FoundEdge:
    start: str
    end: str
    place: str
    absent: Absence | None = None


@dataclass(frozen=True)
class FoundGraph:
    layout: str
    """How the file was read, in words for the user."""
    edges: list[FoundEdge]
    directed: bool = False


@dataclass(frozen=True)
class GraphLine:
    place: str
    cells: list[str]
    is_remark: bool = False
    has_colon: bool = False
    """Whether it is written `a: b c`."""
    is_spaced: bool = False
    """Whether only spaces part its cells, so that it may be a sentence."""
    attributes: list[tuple[str, str]] | None = None
    """The names and values in the braces that networkx writes after an edge. None if there are no braces."""

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def number_in(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


class Lines:
    """The lines of a text file, or the rows of a sheet, that are not empty."""

    def __init__(self, path: Path, text: str, agents: Sequence[str]) -> None:
        self.path = path
        self.order = list(agents)
        self.agents = set(agents)
        self.with_remarks = _without_margin([line for line in self._read(text) if not _is_blank(line)])
        self.data = [line for line in self.with_remarks if not line.is_remark]

    def name(self, cell: str) -> str:
        """The agent that a cell means, or else the cell. numpy writes agent 1 as 1.0e+00."""
        value = None if cell in self.agents else number_in(cell)
        if value is not None and math.isfinite(value) and value.is_integer() and str(int(value)) in self.agents:
            return str(int(value))
        return cell

    def is_agent(self, cell: str) -> bool:
        return self.name(cell) in self.agents

    def is_edge(self, line: GraphLine) -> bool:
        """Whether the line begins with two agents."""
        return self.is_agent(line[0]) and self.is_agent(line[1])

    def names_in(self, cell: str) -> list[str]:
        """A cell of neighbours may hold several, as in "b c" or "['b', 'c']"."""
        if self.is_agent(cell.strip()):
            return [self.name(cell.strip())]
        parts = re.split(r"[,;|]", cell) if re.search(r"[,;|]", cell) else cell.split()
        names = [part.strip(" \t[]'\"") for part in parts]
        return [self.name(name) for name in names if name]

    def _read(self, text: str) -> list[GraphLine]:
        if self.path.suffix.lower() in WORKBOOK_SUFFIXES:
            table = only_table(read_tables(self.path), lambda sheet: sheet.rows, "rows")
            return [
                GraphLine(table.place(row), [table.text(row, k) for k in range(len(row.cells))]) for row in table.rows
            ]
        return [self._split(line, f"{self.path}:{number}") for number, line in enumerate(text.split("\n"), 1)]

    def _split(self, text: str, place: str) -> GraphLine:
        is_remark = text.lstrip().startswith(("#", "%"))
        if is_remark:
            text = text.lstrip("#% ")
        text, brace, in_braces = text.partition("{")
        attributes = _ATTRIBUTE.findall(in_braces) if brace else None
        cells = _cells(text, place)
        owner, colon, neighbours = text.partition(":")
        if colon and owner.strip() in self.agents and cells[0] not in self.agents:
            return GraphLine(place, [owner.strip(), *self.names_in(neighbours)], is_remark, has_colon=True)
        closing_remarks = [k for k, cell in enumerate(cells) if k and cell[:1] == "#" and cell not in self.agents]
        cells = cells[: min(closing_remarks, default=len(cells))]
        is_spaced = not set(text).intersection(_SEPARATORS)
        return GraphLine(place, cells, is_remark, is_spaced=is_spaced, attributes=attributes)


def _cells(text: str, place: str) -> list[str]:
    unquoted = re.sub(r'"[^"]*"', "", text)
    separator = next((mark for mark in _SEPARATORS if mark in unquoted), " ")
    if separator == " ":
        text = " ".join(text.split())
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"{place}: {error}; write one pair of names to a line") from None
    cells = [cell.strip().strip('"').strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_blank(line: GraphLine) -> bool:
    """Dashes alone draw a rule, or say that the columns have no units."""
    return not "".join(line.cells).strip("-:")


def _without_margin(lines: list[GraphLine]) -> list[GraphLine]:
    """Without the columns on the left that are empty in every line."""
    indents = [next(k for k, cell in enumerate(line.cells) if cell) for line in lines if not line.is_remark]
    margin = min(indents, default=0)
    return [line if line.is_remark else replace(line, cells=line.cells[margin:]) for line in lines]
