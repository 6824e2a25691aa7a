"""A graph from a file. The formats that have a standard are read by networkx, and the rest as tables."""

import io
import json
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from saddlenet.broker.errors import InputError, suggest
from saddlenet.scenarios import notes
from saddlenet.scenarios.document import Mistake, Origin
from saddlenet.scenarios.graph_files.edge_states import absence
from saddlenet.scenarios.graph_files.lines import FORMATS, FoundEdge, FoundGraph, Lines
from saddlenet.scenarios.graph_files.lists import read_list
from saddlenet.scenarios.graph_files.matrix import read_matrix
from saddlenet.scenarios.graph_files.multiline import read_multiline
from saddlenet.scenarios.tables.cells import WORKBOOK_SUFFIXES
from saddlenet.scenarios.text import read_text

# Each format, and how a file of it begins once remarks are gone.
_SIGNS = {
    "GEXF": re.compile(r"<gexf\b"),
    "GraphML": re.compile(r"\A\s*<"),
    "GML": re.compile(r"(?m)^\s*graph\s*\["),
    "Pajek": re.compile(r"(?im)^\*vertices\b"),
    "node-link JSON": re.compile(r'\A\s*\{\s*"'),
}
_SUFFIXES = {".graphml": "GraphML", ".xml": "GraphML", ".gml": "GML", ".gexf": "GEXF"}
_DOT = re.compile(r"(?m)^\s*(strict\s+)?(di)?graph\b[^\n]*\{")


def read_graph(
    path: Path, keys: dict[str, Any], agents: Sequence[str], origin: Origin, encoding: str | None
) -> dict[str, Any]:
    """The `graph` section, with the file's edges added to the user's other `keys`."""
    layout = keys.pop("format", None)
    if layout is not None and layout not in FORMATS:
        raise Mistake(("graph", "format"), f"'{layout}' is no layout of a table; {suggest(str(layout), FORMATS)}")
    text = "" if path.suffix.lower() in WORKBOOK_SUFFIXES else read_text(path, encoding)
    standard = next((name for name, sign in _SIGNS.items() if sign.search(text)), _SUFFIXES.get(path.suffix.lower()))
    if standard is not None:
        found = _with_networkx(standard, text, path, agents)
    elif _DOT.search(text):
        raise InputError(f"{path}: Graphviz files are not read; save the graph as GraphML, or as a list of edges")
    else:
        found = _from_table(Lines(path, text, agents), layout, keys.get("directed"))
    directed = keys.get("directed", found.directed)
    edges = _kept(found, path, directed is True)
    origin.places |= {("graph", "edges", k): edge.place for k, edge in enumerate(edges)}
    own = {"directed": True} if found.directed else {}
    return {"edges": [[edge.start, edge.end] for edge in edges]} | own | keys


def _from_table(lines: Lines, layout: str | None, directed: object) -> FoundGraph:
    """`layout` is one of FORMATS, and `directed` a truth value, if the user gave them."""
    if layout is None and lines.path.suffix.lower() == ".adjlist":
        layout = "adjacency-list"
    multiline = read_multiline(lines) if layout in (None, "adjacency-list") else None
    if multiline is not None:
        return multiline
    matrix = None
    if layout in (None, "adjacency-matrix"):
        matrix = read_matrix(lines, directed, is_certain=layout is not None)
    return matrix or read_list(lines, layout)


def _kept(found: FoundGraph, path: Path, directed: bool) -> list[FoundEdge]:
    """The edges that join two agents. Says what was read, and what was left out."""
    present = [edge for edge in found.edges if edge.absent is None]
    edges = [edge for edge in present if edge.start != edge.end]
    distinct = {(edge.start, edge.end) if directed else frozenset((edge.start, edge.end)) for edge in edges}
    left_out = {"self-loop": len(present) - len(edges)}
    left_out |= Counter(edge.absent.value for edge in found.edges if edge.absent)
    without = " and ".join(notes.counted(count, noun) for noun, count in left_out.items() if count)
    count = notes.counted(len(distinct), "directed edge" if directed else "undirected edge")
    notes.understood(f"graph from {path.name}, {found.layout}: {count}" + (f", without {without}" if without else ""))
    return edges


def _with_networkx(standard: str, text: str, path: Path, agents: Sequence[str]) -> FoundGraph:
    try:
        graph = _parsed(standard, re.sub(r"^\s*<\?xml[^>]*\?>", "", text))
    except Exception as error:  # its readers let any error of a damaged file through
        raise InputError(f"{path}: not valid {standard}: {error}; export the graph again") from None
    attribute, names = _node_names(graph, agents, labels_first=standard == "GML")
    owners: dict[str, object] = {}
    for node, name in names.items():
        if graph.degree(node) and owners.setdefault(name, node) != node:
            raise InputError(
                f"{path}: nodes {owners[name]} and {node} both have the {attribute} '{name}'; "
                "rename one, or name the agents by the nodes' ids"
            )
    defaults = graph.graph.get("edge_default", {})  # networkx does not put these on the edges
    edges = [
        FoundEdge(names[start], names[end], str(path), absence((defaults | attributes).items(), path))
        for start, end, attributes in graph.edges(data=True)
    ]
    return FoundGraph(f"{standard} with agents named by each node's {attribute}", edges, graph.is_directed())


def _parsed(standard: str, text: str) -> Any:
    import networkx

    if standard == "GraphML":
        return networkx.parse_graphml(text)
    if standard == "GEXF":
        return networkx.read_gexf(io.StringIO(text))
    if standard == "Pajek":
        return networkx.parse_pajek(text)
    if standard == "GML":  # the Topology Zoo's files have parallel edges, and do not declare them
        if not re.search(r"\bmultigraph\s+1", text):
            text = _SIGNS["GML"].sub(r"\g<0> multigraph 1 ", re.sub(r"\bmultigraph\s+0", "", text), count=1)
        return networkx.parse_gml(text, label=None)
    data = json.loads(text)
    edges = data["edges"] if "edges" in data else data["links"]  # networkx has changed its word for them
    return networkx.node_link_graph(data | {"edges": edges, "links": edges})


def _node_names(graph: Any, agents: Sequence[str], labels_first: bool) -> tuple[str, dict[object, str]]:
    """Whichever of the nodes' id, label and name matches the most agents, and each node's value of it.

    In GML an id is only a number, and networkx writes a node's name as its label, so there the label wins a tie.
    """
    attributes = ("label", "id", "name") if labels_first else ("id", "label", "name")
    namings: dict[str, dict[object, str]] = {}
    for attribute in attributes:
        if attribute == "id":
            namings[attribute] = {node: str(node) for node in graph}
        elif any(attribute in data for _, data in graph.nodes(data=True)):
            namings[attribute] = {node: str(data.get(attribute, node)).strip() for node, data in graph.nodes(data=True)}
    best = max(namings, key=lambda attribute: len(set(agents).intersection(namings[attribute].values())))
    return best, namings[best]
