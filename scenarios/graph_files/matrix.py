"""A graph from an adjacency matrix, with or without the agents' names beside it."""

from dataclasses import dataclass, replace

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.graph_files.lines import FORMATS, FoundEdge, FoundGraph, GraphLine, Lines, number_in
from saddlenet.scenarios.tables.cells import keys_in
from saddlenet.scenarios.tables.link_ends import end_columns, rows_receive

_NO_EDGE = keys_in("- nan na n/a inf false no")
_WIDEST_EDGE = 3  # two names and a weight

Entries = list[list[float | None]]


@dataclass(frozen=True)
class _Square:
    """The last lines of a table, if they have an entry for each pair of agents."""

    header: GraphLine | None
    rows: list[GraphLine]
    has_labels: bool
    starts: list[str]
    ends: list[str]
    entries: Entries
    corner: str

    @property
    def edges(self) -> list[FoundEdge]:
        return [
            FoundEdge(start, end, row.place)
            for start, row, entries in zip(self.starts, self.rows, self.entries, strict=True)
            for end, entry in zip(self.ends, entries, strict=True)
            if entry and start != end
        ]


def read_matrix(lines: Lines, directed: object, is_certain: bool) -> FoundGraph | None:
    """None if the table is no matrix. `is_certain` says that the user has called it one."""
    square = _square(lines)
    if square is None:
        _refuse_other_agents(lines, is_certain)
        return None
    if not is_certain and _is_rather_a_list(lines, square):
        return None
    layout = "an adjacency matrix"
    if square.header is None and not square.has_labels:
        layout += " in the order of the scenario's agents"
    edges = square.edges
    if directed is None:
        _refuse_one_way_edges(square)
    if directed is not True:
        return FoundGraph(layout, edges)
    is_one_way = {(edge.start, edge.end) for edge in edges} != {(edge.end, edge.start) for edge in edges}
    if rows_receive(square.corner, str(lines.path), matters=is_one_way):
        turned = [replace(edge, start=edge.end, end=edge.start) for edge in edges]
        return FoundGraph(f"{layout}, from each column to its rows", turned)
    return FoundGraph(f"{layout}, from each row to its columns", edges)


def _entry(cell: str) -> float | None:
    """0 for no edge, and None if the cell is no entry of a matrix."""
    if not cell or cell.casefold() in _NO_EDGE:
        return 0.0
    return 1.0 if cell.casefold() in ("true", "yes") else number_in(cell)


def _square(lines: Lines) -> _Square | None:
    count = len(lines.order)
    if not 0 < count <= len(lines.data):
        return None
    rows = lines.data[-count:]
    above = lines.data[:-count]
    header = None
    corner = []
    if len(above) > 1 and len(above[-1].cells) == 1 and set(above[-2].cells[-count:]) == lines.agents:
        corner = above.pop().cells  # pandas prints the name of the rows on a line of its own
    positions = [str(k) for k in range(count)]
    if above and above[-1].cells == ["", *positions] and lines.agents != set(positions):  # pandas' own labels
        above.pop()
        rows = [replace(row, cells=row.cells[1:]) for row in rows]
    elif above and len(above[-1].cells) <= count + 1 and set(map(lines.name, above[-1].cells[-count:])) == lines.agents:
        header = above.pop()
    labels = [lines.name(row[0]) for row in rows]
    widths = {len(row.cells) for row in rows}
    has_corner = header is not None and len(header.cells) > count
    if header is not None and has_corner:
        corner = [*corner, header[0]]
    has_room = has_corner or max(widths) > count or number_in(labels[0]) is None
    has_labels = has_room and set(labels) == lines.agents
    width = has_labels + count
    # Under a header, empty cells at the end of a row cannot be mistaken.
    fits = widths == {width} or (header is not None and has_labels and max(widths) <= width)
    if not fits or any(_is_data(lines, line) for line in above):
        return None
    entries = [[_entry(row[k]) for k in range(width - count, width)] for row in rows]
    if any(None in row for row in entries):
        return None
    ends = labels if has_labels else lines.order
    if header is not None:
        ends = [lines.name(cell) for cell in header.cells[-count:]]
    return _Square(header, rows, has_labels, labels if has_labels else ends, ends, entries, "\\".join(corner))


def _is_data(lines: Lines, line: GraphLine) -> bool:
    """Whether a line above a would-be matrix shows it to be a list. A title, a count or column numbers do not."""
    count = len(lines.order)
    if line.cells in ([str(count)], [str(count)] * 2):
        return False
    if line.cells == [str(k) for k in range(count)] and not lines.is_edge(line):  # as pandas heads unnamed columns
        return False
    if end_columns(line.cells) and len(line.cells) >= count:  # the header of a list of edges
        return True
    return lines.is_edge(line) or all(number_in(cell) is not None for cell in line.cells)


def _refuse_other_agents(lines: Lines, is_certain: bool) -> None:
    """For a matrix whose size or names are not the scenario's. Read as a list, it might give a wrong graph."""
    size = len(lines.data[-1].cells) if lines.data else 0
    labels = [row[0] for row in lines.data[1 - size :]]
    if 2 < size <= len(lines.data) and lines.data[-size].cells[1 - size :] == labels and not lines.data[-size][0]:
        odd = sorted(lines.agents.symmetric_difference(labels))
        fault = f"only one of it and the scenario has {notes.some_of(odd)}" if odd else "an entry is no number"
        raise InputError(f"{lines.data[-size].place}: this is a matrix, but {fault}; correct that")
    entries = [[_entry(cell) for cell in row.cells] for row in lines.data]
    entries = [row for row in entries if None not in row]
    is_square = len(entries) > _WIDEST_EDGE and {len(row) for row in entries} == {len(entries)}
    is_matrix = is_square and (_is_binary(entries) or _has_no_loops(entries))
    if is_certain or is_matrix:
        found = f"a matrix of {len(entries):,} rows" if is_matrix else "no matrix of numbers with a row for each agent"
        raise InputError(
            f"{lines.path}: has {found}, and the scenario has {len(lines.order):,} agents; "
            "give each agent one row and one column"
        )


def _is_binary(entries: Entries) -> bool:
    return all(entry in (0, 1) for row in entries for entry in row)


def _has_no_loops(entries: Entries) -> bool:
    return not any(row[k] for k, row in enumerate(entries))


def _is_rather_a_list(lines: Lines, square: _Square) -> bool:
    """For a square of numbers that may also be agents' names. Raises InputError if both readings make sense."""
    listed = square.rows if square.header is None else [square.header, *square.rows]
    if not all(map(lines.is_edge, listed)):
        return False
    pairs = [(lines.name(line[0]), lines.name(line[1])) for line in listed]
    entries = square.entries
    is_clean_list = len(set(pairs)) == len(pairs) and all(start != end for start, end in pairs)
    is_symmetric = entries == [list(column) for column in zip(*entries, strict=True)]
    is_clean_matrix = (_is_binary(entries) or is_symmetric) and (_has_no_loops(entries) or not is_clean_list)
    if is_clean_list != is_clean_matrix:
        return is_clean_list
    if set(map(frozenset, pairs)) == {frozenset((edge.start, edge.end)) for edge in square.edges}:
        return True
    raise InputError(
        f"{lines.path}: these numbers may be an adjacency matrix or a list; "
        f"say which beside `file`, with `format`: {', '.join(FORMATS)}"
    )


def _refuse_one_way_edges(square: _Square) -> None:
    """A matrix that is neither symmetric nor a triangle needs the user's word on direction."""
    edges = square.edges
    pairs = {(edge.start, edge.end) for edge in edges}
    position = {name: k for k, name in enumerate(square.starts)}
    is_triangle = len({position[start] < position[end] for start, end in pairs}) == 1
    one_way = next((edge for edge in edges if (edge.end, edge.start) not in pairs), None)
    if one_way is not None and not is_triangle:
        raise InputError(
            f"{one_way.place}: the matrix joins '{one_way.start}' to '{one_way.end}', but not back; add "
            "`directed: true` if a row sends to its columns (or the corner has 'to\\from'), or "
            "`directed: false` for links both ways"
        )
