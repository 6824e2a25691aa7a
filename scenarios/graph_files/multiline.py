"""A graph from networkx's multiline adjacency list: an agent and a count, and then a line for each neighbour."""

from itertools import islice

from saddlenet.broker.errors import InputError
from saddlenet.scenarios.graph_files.edge_states import absence
from saddlenet.scenarios.graph_files.lines import FoundEdge, FoundGraph, Lines


def read_multiline(lines: Lines) -> FoundGraph | None:
    """Return None if the file has another layout."""
    lone = [line for line in lines.data if len(line.cells) == 1 and not line.has_colon]
    is_certain = any(line.attributes is not None for line in lone)
    # In a list of edges no name stands alone, and in a plain adjacency list no agent begins two lines.
    repeats_an_agent = len({line[0] for line in lines.data}) < len(lines.data)
    if not (is_certain or (lone and repeats_an_agent)):
        return None
    try:
        return FoundGraph("a multiline adjacency list", _edges(lines))
    except InputError:
        if is_certain:
            raise
        return None


def _edges(lines: Lines) -> list[FoundEdge]:
    edges = []
    remaining = iter(lines.data)
    for head in remaining:
        if len(head.cells) != 2 or not head[1].isdecimal():
            raise InputError(
                f"{head.place}: a multiline adjacency list needs an agent and its number of neighbours here; "
                "correct this line or the count above it"
            )
        count = int(head[1])
        neighbours = list(islice(remaining, min(count, len(lines.data))))
        if len(neighbours) < count or any(len(line.cells) != 1 for line in neighbours):
            raise InputError(f"{head.place}: {count} lines with one neighbour each must follow; correct the count")
        for line in neighbours:
            absent = absence(line.attributes or (), lines.path)
            edges.append(FoundEdge(lines.name(head[0]), lines.name(line[0]), line.place, absent))
    return edges
