"""A graph from a list of edges, or from a list of each agent's neighbours."""

import re
from dataclasses import replace

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.graph_files.edge_states import absence, is_weight_or_state
from saddlenet.scenarios.graph_files.lines import FoundEdge, FoundGraph, GraphLine, Lines, number_in
from saddlenet.scenarios.tables.cells import TableRow, column_key, is_units_row, keys_in
from saddlenet.scenarios.tables.link_ends import end_columns

_INDEX = keys_in("index unnamed0 id no nr")
_NEIGHBOURS = re.compile(r"neighbou?r|adjacen|peers", re.IGNORECASE)

Columns = tuple[int, int]


def read_list(lines: Lines, layout: str | None) -> FoundGraph:
    """`layout` is "edge-list" or "adjacency-list" if the user has said which."""
    headings, body = _headings_and_body(lines)
    if not body:
        raise InputError(f"{lines.path}: no line names an agent of the scenario; write one pair of names to a line")
    counts = 0 if headings or layout == "edge-list" else _lines_of_counts(lines, body)
    body = body[counts:]
    below = ", below its counts" if counts else ""
    columns = end_columns(headings)
    if layout == "adjacency-list" or (layout is None and columns is None and _is_adjacency(lines, headings, body)):
        edges = [FoundEdge(lines.name(line[0]), name, line.place) for line in body for name in _neighbours(lines, line)]
        return FoundGraph(f"an adjacency list{below}", edges)
    if columns is None:
        columns = _columns_of_names(lines, headings, body)
        if layout is None:
            _doubt_further_columns(lines, headings, body, columns)
    if not headings and not counts:
        _doubt_column_numbers(lines, body)
    first, second = (f"'{headings[k]}'" if k < len(headings) and headings[k] else str(k + 1) for k in columns)
    edges = [_edge(lines, line, columns, headings) for line in body]
    return FoundGraph(f"a list of edges in columns {first} and {second}{below}", edges)


def _edge(lines: Lines, line: GraphLine, columns: Columns, headings: list[str]) -> FoundEdge:
    named = dict(enumerate(headings))
    others = [(named.get(k, ""), cell) for k, cell in enumerate(line.cells) if k not in columns]
    has_weights = any(map(is_weight_or_state, headings))
    start, end = (lines.name(line[k]) for k in columns)
    if (
        len(line.cells) > 2 and not (start and end) and columns == (0, 1) and not has_weights
    ):  # aligned with several tabs
        start, end, *_ = (lines.name(cell) for cell in (*filter(None, line.cells), ""))
    if not (start and end):
        raise InputError(f"{line.place}: an edge needs two names; write one pair to a line")
    return FoundEdge(start, end, line.place, absence([*others, *(line.attributes or ())], lines.path))


def _doubt_column_numbers(lines: Lines, body: list[GraphLine]) -> None:
    """pandas heads columns that have no names with 0, 1 and so on, which may also be an edge."""
    first = body[0]
    is_like_a_header = first.cells == [str(k) for k in range(len(first.cells))] and lines.is_edge(first)
    comes_again = any(line.cells[:2] == first.cells[:2] for line in body[1:])
    if is_like_a_header and not (first.is_spaced or comes_again or first.attributes is not None):
        notes.warn(
            f"{first.place}: '{','.join(first.cells)}' was taken as an edge, but may be the header that pandas writes; "
            "if so, replace it with 'from,to', and if not, put that line above it"
        )


def _headings_and_body(lines: Lines) -> tuple[list[str], list[GraphLine]]:
    """The data begin at the first line that names agents. Lines above it are a title or a header."""
    every = lines.with_remarks
    start = next((k for k, line in enumerate(every) if _begins_data(lines, line)), len(every))
    above = [k for k in range(start) if end_columns(every[k].cells) and not (every[k].is_spaced or every[k].is_remark)]
    if above and len(every[above[-1]].cells) >= len(every[start - 1].cells):
        start = above[-1] + 1  # under a header, a line of strangers is a mistake, and no title
    body = [line for line in every[start:] if not line.is_remark and not _has_only_units(lines, line)]
    if not start or not body:
        return [], body
    header = every[start - 1]
    width = max(len(line.cells) for line in body)
    names_ends = end_columns(header.cells) is not None
    lacks_one = names_ends and len(header.cells) == width - 1 and not header.is_remark
    if lacks_one and _is_numbered(body) and all(lines.is_agent(line[2]) for line in body):
        header = replace(header, cells=["", *header.cells])  # R leaves out the heading of its row numbers
        notes.warn(f"{header.place}: one column has no heading, and was taken to be the first, of row numbers; head it")
    is_sentence = (
        len(header.cells) > width and (header.is_remark or header.is_spaced) and not _fits(lines, header, body)
    )
    is_counts = all(number_in(cell) is not None for cell in header.cells)
    if len(header.cells) < 2 or is_sentence or is_counts or (header.is_remark and not names_ends):
        return [], body
    return header.cells, [line for line in body if line.cells != header.cells]


def _has_only_units(lines: Lines, line: GraphLine) -> bool:
    if any(map(lines.is_agent, line.cells)):
        return False
    return not (line[0] or line[1]) or is_units_row(TableRow(0, tuple(line.cells)))


def _fits(lines: Lines, header: GraphLine, body: list[GraphLine]) -> bool:
    """Whether the columns that a header calls the ends hold agents."""
    columns = end_columns(header.cells)
    return columns is not None and all(lines.is_agent(body[0][k]) for k in columns)


def _begins_data(lines: Lines, line: GraphLine) -> bool:
    named = [lines.is_agent(cell) for cell in line.cells]
    if line.is_remark or not any(named):
        return False
    if lines.is_edge(line) or line.has_colon:
        return True
    ends = end_columns(line.cells)
    if ends is not None:
        return all(named[k] for k in ends)  # agents may be called n1 and n2
    if line.cells[:3] == ["", "0", "1"]:  # pandas' header where columns have no names
        return False
    is_title = not named[0] and number_in(line[0]) is None and all(number_in(c) is not None for c in line.cells[1:2])
    if is_title:  # such as "Table 1"
        return sum(named) > 1
    return any(named[:2]) or sum(named) > 1


def _is_numbered(body: list[GraphLine]) -> bool:
    """Whether the first column numbers the lines, from 0 or from 1."""
    firsts = [line[0] for line in body]
    return any(firsts == [str(start + k) for k in range(len(body))] for start in (0, 1))


def _lines_of_counts(lines: Lines, body: list[GraphLine]) -> int:
    """Many programs begin with the number of nodes, of edges, or both. This is how many lines those take."""
    nodes = str(len(lines.order))
    if [line.cells for line in body[:2]] == [[nodes], [str(len(body) - 2)]]:
        return 2
    first = body[0]
    edges = str(len(body) - 1)
    if len(body) == 1 or first.cells not in ([nodes], [edges], [nodes, edges], [nodes, nodes, edges]):
        return 0
    if len(body) == len(lines.order) and _is_adjacency(lines, [], body):
        return 0  # each agent has a line, and this is the first one's
    if lines.is_edge(first) and first[0] != first[1]:
        notes.warn(
            f"{first.place}: '{' '.join(first.cells)}' was taken as the counts of nodes and edges; "
            "if it is an edge, add `format: edge-list` beside `file`"
        )
    return 1


def _neighbours(lines: Lines, line: GraphLine) -> list[str]:
    return [name for cell in line.cells[1:] for name in lines.names_in(cell)]


def _is_adjacency(lines: Lines, headings: list[str], body: list[GraphLine]) -> bool:
    """Whether the cells after the second are neighbours too, and not an edge's weight or remarks."""
    if any(line.has_colon for line in body) or any(map(_NEIGHBOURS.search, headings)):
        return True
    if _has_index(headings) or any(map(is_weight_or_state, headings)):
        return False
    lists = {lines.name(line[0]): _neighbours(lines, line) for line in body}
    if len(lists) < len(body) or lines.agents.isdisjoint(lists):
        return False
    further = [name for names in lists.values() for name in names[1:]]
    if any(name in lines.agents and number_in(name) is None for name in further):
        return all(lines.is_agent(line[0]) or number_in(line[0]) is None for line in body)  # or the first is an index
    if not lines.agents.issuperset(further) or any(len(set(names)) < len(names) for names in lists.values()):
        return False
    lengths = {len(names) for names in lists.values()}
    has_every_agent = lists.keys() == lines.agents
    is_mutual = all(name in lists.get(other, ()) for name, names in lists.items() for other in names)
    return (has_every_agent and (is_mutual or 0 in lengths)) or (len(lengths) > 1 and max(lengths) > 2)


def _has_index(headings: list[str]) -> bool:
    return len(headings) > 2 and (not headings[0] or column_key(headings[0]) in _INDEX)


def _columns_of_names(lines: Lines, headings: list[str], body: list[GraphLine]) -> Columns:
    """Where no headings name the ends: the first two columns after an index, unless one of them has no agents."""
    first = 1 if _has_index(headings) else 0
    width = max(len(line.cells) for line in body)
    full = [k for k in range(first, width) if all(lines.is_agent(line[k]) for line in body)]
    has_agents = all(any(lines.is_agent(line[k]) for line in body) for k in (first, first + 1))
    has_index = first not in full and _is_numbered(body)
    if len(full) >= 2 and (has_index or not has_agents):
        return full[0], full[1]
    return first, first + 1


def _doubt_further_columns(lines: Lines, headings: list[str], body: list[GraphLine], columns: Columns) -> None:
    """Cells after the two names may be more than a weight."""
    after = columns[1] + 1
    if any(map(is_weight_or_state, headings)):
        return
    further = [cell for line in body for cell in line.cells[after:] if cell]
    is_one_line_each = len({line[0] for line in body}) == len(body)
    has_words = any(number_in(cell) is None for cell in further)
    zero = next((line for line in body if number_in(line[after]) == 0), None)
    if further and lines.agents.issuperset(further) and (is_one_line_each or has_words):
        notes.warn(
            f"{lines.path}: only columns {columns[0] + 1} and {columns[1] + 1} were read as an edge, though others "
            "hold agents' names too; head two columns 'from' and 'to', or give `format: edge-list` or `adjacency-list`"
        )
    elif zero is not None and not headings:
        notes.warn(
            f"{zero.place}: this edge is kept, though a 0 follows it; "
            "if 0 means no edge, head the columns 'from', 'to' and 'weight'"
        )
