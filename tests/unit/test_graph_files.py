"""Graphs from files. Most are written by networkx, pandas or numpy, so the right edges are known."""

import json
import random

import networkx as nx
import numpy as np
import openpyxl
import pytest

import saddlenet
from saddlenet.scenarios.scenario import parts_of


def scenario_of(path, agents, **keys):
    return saddlenet.Scenario(
        shared={}, agents={str(name): {"cost": "x^2"} for name in agents}, graph={"file": path, **keys}
    )


def edges_of(scenario):
    graph = scenario.to_dict()["graph"]
    return {tuple(edge) if graph.get("directed") else frozenset(edge) for edge in graph["edges"]}


def pairs(text):
    return {frozenset(pair) for pair in text.split()}


@pytest.fixture
def read(tmp_path):
    def read(text, agents, name="g.csv", **keys):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return scenario_of(tmp_path / name, agents, **keys)

    return read


GML = """graph [
  node [ id 0 label "a" ]
  node [ id 1 label "b" ]
  node [ id 2 label "c" ]
  edge [ source 0 target 1 ]
  edge [ source 1 target 0 ]
  edge [ source 1 target 2 ]
]"""
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key attr.name="label" attr.type="string" for="node" id="d0"/>
<graph edgedefault="undirected">
<node id="0"><data key="d0">a</data></node><node id="1"><data key="d0">b</data></node>
<node id="2"><data key="d0">c</data></node>
<edge source="0" target="1"/><edge source="1" target="2"/>
</graph></graphml>"""

READ = {
    "pandas' index": (",source,target\n0,1,0\n1,2,0\n2,3,0\n3,4,0", "01234", "01 02 03 04", "'source' and 'target'"),
    "an index, and no names": (",0,1\n0,1,0\n1,2,0\n2,3,0", "0123", "01 02 03", "columns '0' and '1'"),
    "an index with no header": ("1,a,b\n2,b,c\n3,a,d", "abcd", "ab bc ad", "columns 2 and 3"),
    "ends after other columns": ("line,km,to_bus,from_bus\n1,2,2,3\n2,1,1,3", "123", "23 13", "'from_bus' and"),
    "numbered headings": ("name,bus0,bus1\n1,2,3\n2,1,3", "123", "23 13", "'bus0' and 'bus1'"),
    "a remark as header": ("# id source target\n1 2 3\n2 1 3", "123", "23 13", "'source' and 'target'"),
    "a title": ("Links from the study to date\n\na b\nb c", "abc", "ab bc", "columns 1 and 2"),
    "a title with a number": ("Table 1\n1 2\n2 3", "123", "12 23", "2 undirected edges"),
    "counts from 0": ("4 3\n0 1\n0 2\n2 3", "0123", "01 02 23", "below its counts"),
    "counts on two lines": ("3\n2\n1 2\n1 3", "123", "12 13", "below its counts"),
    "Matrix Market": ("%%MatrixMarket matrix\n4 4 3\n2 1 1.5\n3 1 1\n4 2 1", "1234", "12 13 24", "below its counts"),
    "several tabs": ("a\t\tb\nb\t\tc", "abc", "ab bc", "2 undirected edges"),
    "a closing remark": ("a b # the tie line\nb c", "abc", "ab bc", "2 undirected edges"),
    "weights": ("0 1 5\n1 2 3\n2 0 4", "012", "01 12 02", "a list of edges"),
    "weights of 0": ("source,target,weight\na,b,1\na,c,0\nb,c,1", "abc", "ab bc", "without 1 zero-weight edge"),
    "0 in braces": ("a b {'weight': 2}\na c {'weight': 0.0}\nb c {}", "abc", "ab bc", "without 1 zero-weight edge"),
    "out of service": ("from,to,in_service\na,b,True\na,c,False\nb,c,True", "abc", "ab bc", "without 1"),
    "a distance of 0": ("from,to,km\na,b,0\nb,c,2", "abc", "ab bc", "2 undirected edges"),
    "self-loops": ("a,a\na,b\nb,c", "abc", "ab bc", "without 1 self-loop"),
    "neighbours": ("a,b,c,d\nb,a,c,d\nc,a,b,d\nd,a,b,c", "abcd", "ab ac ad bc bd cd", "an adjacency list"),
    "numbered neighbours": ("0 1 3\n1 0 2\n2 1 3\n3 0 2", "0123", "01 12 23 03", "an adjacency list"),
    "neighbours after a colon": ("1: 2, 3\n2: 4", "1234", "12 13 24", "an adjacency list"),
    "neighbours in one cell": ('node,neighbours\na,"b, c"\nc,d', "abcd", "ab ac cd", "an adjacency list"),
    "a matrix": ("0,1,0,1\n1,0,1,0\n0,1,0,1\n1,0,1,0", "0123", "01 12 23 03", "in the order of the scenario's"),
    "pandas' labels": (",0,1,2\n0,0,1,0\n1,1,0,1\n2,0,1,0", "abc", "ab bc", "in the order of the scenario's"),
    "a square list": (",source,target,weight\n0,1,2,1\n1,1,3,3\n2,1,4,2\n3,3,4,3", "1234", "12 13 14 34", "a list"),
    "a row of units": (",source,target,length\n,,,km\n0,1,0,4\n1,2,0,3", "012", "01 02", "'source' and 'target'"),
    "multiline, with no braces": ("0 2\n1\n3\n1 1\n2\n2 0\n3 0", "0123", "01 03 12", "a multiline adjacency list"),
    "a Laplacian": ("1 -1 0\n-1 2 -1\n0 -1 1", "abc", "ab bc", "an adjacency matrix"),
    "a triangle": (",c,a,b\nc,,1\na,,,1\nb", "abc", "ca ab", "an adjacency matrix"),
    "GML by id": (GML, "012", "01 12", "GML with agents named by each node's id"),
    "GML by label": (GML, "abc", "ab bc", "node's label: 2 undirected edges"),
    "GraphML by id": (GRAPHML, "012", "01 12", "GraphML with agents named by each node's id"),
    "GraphML by label": (GRAPHML, "abc", "ab bc", "node's label"),
}


@pytest.mark.parametrize(("text", "agents", "edges", "said"), READ.values(), ids=READ)
def test_each_layout_is_read_and_named(read, text, agents, edges, said):
    scenario = read(text, agents)
    notes = parts_of(scenario).notes
    assert edges_of(scenario) == pairs(edges)
    assert said in notes.reading[0]
    assert not notes.warnings


DOUBTED = {
    "counts that are agents too": ("5 4\n1 2\n1 3\n1 4\n1 5", "12345", "12 13 14 15", "format: edge-list"),
    "a 0 with no heading": ("a b 1\nb c 0", "abc", "ab bc", "a 0 follows it"),
    "weights that are agents too": ("1 2 3\n2 3 1\n3 4 2", "1234", "12 23 34", "adjacency-list"),
    "R's row numbers": ('"from" "to"\n"1" 2 3\n"2" 1 3', "123", "23 13", "no heading"),
    "pandas' header": ("0,1\n0,2\n1,2", "012", "01 02 12", "the header that pandas writes"),
    "an unknown state": ("from,to,status\na,b,up\nb,c,planned", "abc", "ab bc", "'planned' are kept"),
    "a switch": ("from,to,status\na,b,closed\nb,c,closed\na,c,open", "abc", "ab bc", "state of a switch"),
    "a state under another name": ("from,to,note\na,b,\nb,c,down", "abc", "ab bc", "'down' under 'note' are kept"),
}


@pytest.mark.parametrize(("text", "agents", "edges", "warning"), DOUBTED.values(), ids=DOUBTED)
def test_a_guess_gets_a_warning(read, text, agents, edges, warning):
    scenario = read(text, agents)
    assert edges_of(scenario) == pairs(edges)
    assert warning in parts_of(scenario).notes.warnings[0]


def test_the_format_settles_a_doubt(read):
    assert edges_of(read("5 4\n1 2\n1 3\n1 4\n1 5", "12345", format="edge-list")) == pairs("45 12 13 14 15")
    assert edges_of(read("1 2 3\n2 3 1\n3 4 2", "1234", format="adjacency-list")) == pairs("12 13 23 34")
    assert edges_of(read("0 1 2\n1 0 1\n2 1 0", "012", format="adjacency-matrix")) == pairs("01 02 12")


REFUSED = {
    "a matrix or a list": ("0 1 2\n1 0 1\n2 1 0", "012", "may be an adjacency matrix or a list"),
    "a one-way matrix": ("0 1 0\n0 0 1\n1 0 0", "abc", "g.csv:1: the matrix joins 'a' to 'b', but not back"),
    "a matrix too small": ("0,1,0,1\n1,0,1,0\n0,1,0,1\n1,0,1,0", "01234", "4 rows, and the scenario has 5 agents"),
    "a matrix of others": (",a,b,x\na,0,1,0\nb,1,0,1\nx,0,1,0", "abc", "only one of it and the scenario has 'c', 'x'"),
    "strangers under a header": ("from,to\nx,y\na,b", "ab", "g.csv:2: .*no agent 'x'"),
    "an empty column": (",source,target\n0,1,\n1,2,", "012", "g.csv:2: an edge needs two names"),
    "a misspelt neighbour": ("a,b,c,x\nb,a", "abc", "g.csv:1: .*no agent 'x'"),
    "a misspelt first edge": ("x,b\nb,c\na,b", "abc", "g.csv:1: .*no agent 'x'"),
    "half an edge": ("a,b\nb,c\nb", "abc", "g.csv:3: an edge needs two names"),
    "a wrong count of neighbours": ("a 2\nb {}\nb 1\nc {}", "abc", "g.csv:1: 2 lines with one neighbour"),
    "equal labels": (GML.replace('"c"', '"a"'), "ab", "both have the label 'a'"),
    "damaged GML": (GML[:-20], "abc", "not valid GML"),
    "Graphviz": ("graph G {\n a -- b\n}", "ab", "Graphviz"),
    "nothing": ("", "ab", "no line names an agent"),
}


@pytest.mark.parametrize(("text", "agents", "message"), REFUSED.values(), ids=REFUSED)
def test_a_refusal_names_its_cause(read, text, agents, message):
    with pytest.raises(saddlenet.InputError, match=message):
        read(text, agents)


def test_direction_follows_the_headings_and_the_rows(read):
    ring = {("a", "b"), ("b", "c"), ("c", "a")}
    assert edges_of(read("to,from\nb,a\nc,b\na,c", "abc", directed=True)) == ring
    assert edges_of(read("0 1 0\n0 0 1\n1 0 0", "abc", directed=True)) == ring


def test_a_workbook_holds_a_graph_too(tmp_path):
    book = openpyxl.Workbook()
    for row in (["km", "from", "to"], [3, 1, 2], [1, 2, 3]):
        book.active.append(row)
    book.save(tmp_path / "g.xlsx")
    assert edges_of(scenario_of(tmp_path / "g.xlsx", "123")) == pairs("12 23")


def test_the_line_lasts_until_the_graph_is_replaced(read):
    scenario = read("5 4\n1 2\n1 3\n1 4\n1 5", "12345")
    kept = parts_of(scenario.changed({"network": "lan", "agents.1.cost": "2*x^2"})).notes
    assert (kept.reading, kept.warnings) == (parts_of(scenario).notes.reading, parts_of(scenario).notes.warnings)
    for change in ({"graph": "ring"}, {"graph.kind": "ring"}):
        gone = parts_of(scenario.changed(change)).notes
        assert (gone.reading, gone.warnings) == ([], [])


def as_rows(rows, separator=","):
    return "\n".join(separator.join(map(str, row)) for row in rows)


def matrix(graph, weight=None):
    return nx.to_numpy_array(graph, weight=weight, dtype=int).tolist()


WRITERS = {
    "edges.txt": lambda graph, path: nx.write_edgelist(graph, path),
    "weighted.txt": lambda graph, path: nx.write_weighted_edgelist(graph, path),
    "neighbours.txt": lambda graph, path: nx.write_adjlist(graph, path),
    "g.gml": nx.write_gml,
    "g.graphml": nx.write_graphml,
    "g.gexf": nx.write_gexf,
    "g.net": nx.write_pajek,
    "g.json": lambda graph, path: path.write_text(
        json.dumps({"nodes": [{"id": n} for n in graph], "links": [{"source": a, "target": b} for a, b in graph.edges]})
    ),
    "numpy.txt": lambda graph, path: np.savetxt(path, nx.to_numpy_array(graph)),
    "binary.csv": lambda graph, path: path.write_text(as_rows(matrix(graph))),
    "headed.csv": lambda graph, path: path.write_text(as_rows([list(graph), *matrix(graph)])),
    "labelled.csv": lambda graph, path: path.write_text(
        as_rows([["", *graph], *([n, *row] for n, row in zip(graph, matrix(graph, "weight"), strict=True))], ";")
    ),
    "mutual.txt": lambda graph, path: path.write_text(as_rows(([n, *graph[n]] for n in graph), " ")),
    "indexed.csv": lambda graph, path: path.write_text(
        as_rows([["", "source", "target", "weight"], *([k, *e] for k, e in enumerate(graph.edges(data="weight")))])
    ),
}


def random_graph(draw):
    count = draw.randint(2, 7)
    names = draw.choice([list(range(count)), list(range(1, count + 1)), [f"n{k}" for k in range(count)]])
    if draw.random() < 0.3:
        draw.shuffle(names)
    graph = nx.Graph()
    graph.add_nodes_from(names)
    edges = [(names[k], names[draw.randrange(k)]) for k in range(1, count)]
    edges += [draw.sample(names, 2) for _ in range(draw.randrange(count))]
    graph.add_weighted_edges_from((a, b, draw.randint(1, 4)) for a, b in edges)
    return graph


@pytest.mark.parametrize("name", WRITERS)
def test_a_random_graph_is_read_rightly_or_with_a_word_of_doubt(tmp_path, name, count=25):
    draw = random.Random(name)
    right = 0
    for _ in range(count):
        graph = random_graph(draw)
        WRITERS[name](graph, tmp_path / name)
        try:
            scenario = scenario_of(tmp_path / name, graph)
        except saddlenet.InputError as error:
            assert "`format`" in str(error), (tmp_path / name).read_text()
            continue
        is_right = edges_of(scenario) == {frozenset(map(str, edge)) for edge in graph.edges}
        assert is_right or parts_of(scenario).notes.warnings, (tmp_path / name).read_text()
        right += is_right
    assert right >= 0.9 * count


STATES = [
    ("in_service", True, False),
    ("status", "up", "down"),
    ("BR_STATUS", 1, 0),
    ("closed", True, False),
    ("enabled", 1, 0),
    ("is_up", "yes", "no"),
    ("disabled", False, True),
    ("state", "In service", "Out of service"),
]
WRITERS_OF_STATES = {
    **{name: WRITERS[name] for name in ("edges.txt", "g.gml", "g.graphml", "g.gexf")},
    "g.adjlist": nx.write_multiline_adjlist,
    "g.csv": lambda graph, path: path.write_text(
        as_rows([["from", "to", *graph["a"]["b"]], *([a, b, *data.values()] for a, b, data in graph.edges(data=True))])
    ),
}


@pytest.mark.parametrize("name", WRITERS_OF_STATES)
@pytest.mark.parametrize(("key", "on", "off"), STATES)
def test_an_edge_out_of_service_is_left_out(tmp_path, name, key, on, off):
    graph = nx.Graph([("a", "b", {key: on}), ("a", "c", {key: off}), ("b", "c", {key: on})])
    WRITERS_OF_STATES[name](graph, tmp_path / name)
    scenario = scenario_of(tmp_path / name, "abc")
    notes = parts_of(scenario).notes
    assert edges_of(scenario) == pairs("ab bc")
    assert "without 1 out-of-service edge" in notes.reading[0]
    assert not notes.warnings


def test_a_default_state_applies_to_edges_without_their_own(tmp_path):
    graph = nx.Graph([("a", "b", {"up": True}), ("a", "c"), ("b", "c", {"up": True})], edge_default={"up": False})
    nx.write_graphml(graph, tmp_path / "g.graphml")
    assert edges_of(scenario_of(tmp_path / "g.graphml", "abc")) == pairs("ab bc")


@pytest.mark.parametrize("name", ["g.adjlist", "g.txt"])
def test_a_multiline_adjacency_list_is_read_exactly(tmp_path, name):
    draw = random.Random(name)
    for _ in range(15):
        graph = random_graph(draw)
        nx.write_multiline_adjlist(graph, tmp_path / name)
        scenario = scenario_of(tmp_path / name, graph)
        assert edges_of(scenario) == {frozenset(map(str, edge)) for edge in graph.edges}
        assert not parts_of(scenario).notes.warnings


@pytest.mark.parametrize(
    ("top", "edges", "is_doubted"),
    [
        ("to\\from,a,b,c", "ba cb ac", False),
        ("target,a,b,c", "ba cb ac", True),
        ("source,a,b,c\ntarget", "ba cb ac", False),
        ("target,a,b,c\nsource", "ab bc ca", False),
        ("from\\to,a,b,c", "ab bc ca", False),
        ("source,a,b,c", "ab bc ca", False),
    ],
)
def test_the_corner_gives_the_direction(read, top, edges, is_doubted):
    scenario = read(f"{top}\na,0,1,0\nb,0,0,1\nc,1,0,0", "abc", directed=True)
    assert edges_of(scenario) == set(map(tuple, edges.split()))
    assert bool(parts_of(scenario).notes.warnings) == is_doubted
