"""From a scenario's `graph` section to a connected `Graph`."""

import math
from collections.abc import Sequence
from itertools import combinations, pairwise
from random import Random

from saddlenet.agents.graph import Edge, Graph, describe_sides, sides
from saddlenet.agents.problem import Problem
from saddlenet.broker.errors import suggest
from saddlenet.scenarios.document import KeyPath, Mistake
from saddlenet.scenarios.graph_weights import with_weights
from saddlenet.scenarios.limits import MAX_EDGES
from saddlenet.scenarios.schema import GraphSection, exactly_one


class Names:
    """Looks agents up by name."""

    def __init__(self, problem: Problem) -> None:
        self.all = [member.name for member in problem.members]
        self._position = {name: k for k, name in enumerate(self.all)}

    def find(self, name: str, at: KeyPath) -> int:
        if name not in self._position:
            raise Mistake(at, f"there is no agent '{name}'; {suggest(name, self.all)}")
        return self._position[name]


def build_graph(section: GraphSection, problem: Problem, names: Names) -> Graph:
    count = len(names.all)
    if section.edges is None and section.kind is None and section.sequence is None:
        if section.directed:
            raise Mistake(("graph",), "a directed graph needs `edges`, `sequence` or `kind: ring`")
        phases = [_default(problem)]
    elif exactly_one(section, ("edges", "kind", "sequence"), ("graph",)) == "kind":
        phases = [_of_kind(section, count)]
    elif section.edges is not None:
        phases = [_listed(section.edges, names, ("graph", "edges"))]
    else:
        phases = [
            _listed(p.edges, names, ("graph", "sequence", k, "edges")) for k, p in enumerate(section.sequence or ())
        ]
    distinct = [{(i, j) if section.directed or i < j else (j, i) for i, j in edges if i != j} for edges in phases]
    graph = Graph(count, tuple(tuple(sorted(edges)) for edges in distinct), section.directed)
    _check_connected(graph, problem, names.all)
    return with_weights(graph, section, names.all)


def _listed(pairs: Sequence[Sequence[str]], names: Names, at: KeyPath) -> list[Edge]:
    for k, (first, second) in enumerate(pairs):
        if first == second:
            raise Mistake((*at, k), f"joins '{first}' to itself; remove this edge")
    return [(names.find(first, (*at, k)), names.find(second, (*at, k))) for k, (first, second) in enumerate(pairs)]


def _ring(agents: Sequence[int]) -> list[Edge]:
    return list(pairwise([*agents, agents[0]]))


def _default(problem: Problem) -> list[Edge]:
    """A ring through everyone, cluster by cluster, and a second in random order: degree four, and it mixes fast."""
    random, edges = Random(0), []
    everyone = [member for decision in problem.decisions for member in decision.members]
    for group in [everyone, *(list(d.members) for d in problem.decisions if problem.clustered)]:
        edges += _ring(group) + _ring(sorted(group, key=lambda _: random.random()))
    return edges


def _of_kind(section: GraphSection, count: int) -> list[Edge]:
    kind, agents = section.kind, range(count)
    if section.directed and kind != "ring":
        raise Mistake(("graph", "directed"), "only `kind: ring` has a directed form; list the `edges` instead")
    probability = min(1.0, 2 * math.log(count + 1) / count) if section.probability is None else section.probability
    degree = section.degree or min(4, count - 1)
    expected = {"complete": count - 1, "erdos-renyi": probability * count, "random-regular": degree}.get(str(kind), 4)
    if count * expected / 2 > MAX_EDGES:
        raise Mistake(("graph", "kind"), f"this graph would have more than {MAX_EDGES:,} edges; choose a sparser one")
    if kind in ("ring", "path"):
        return _ring(agents) if kind == "ring" else list(pairwise(agents))
    if kind in ("star", "complete"):
        return [(0, k) for k in agents] if kind == "star" else list(combinations(agents, 2))
    if kind == "grid":
        across = math.ceil(math.sqrt(count))
        return [(k - 1, k) for k in agents if k % across] + [(k - across, k) for k in agents if k >= across]
    if kind == "random-regular" and (degree >= count or degree * count % 2):
        raise Mistake(("graph", "degree"), f"must be below the number of agents, {count}, and their product even")
    import networkx

    for seed in range(100 * section.seed, 100 * section.seed + 100):
        if kind == "random-regular":
            drawn = networkx.random_regular_graph(degree, count, seed)
        else:
            drawn = networkx.fast_gnp_random_graph(count, probability, seed)
        if networkx.is_connected(drawn):
            break
    return list(drawn.edges)


def _check_connected(graph: Graph, problem: Problem, names: Sequence[str]) -> None:
    links = graph.links()
    if len(groups := sides(range(graph.count), links)) > 1:
        what = "not strongly connected" if graph.directed else "disconnected"
        when = ", even over the whole sequence" if graph.varying else ""
        fix = "add edges so that every agent can reach every other"
        raise Mistake(("graph",), f"the graph is {what}{when}: {describe_sides(groups, names)}; {fix}")
    for decision in problem.decisions if problem.clustered and not graph.directed else ():
        inside = [(i, j) for i, others in graph.within(decision.members).items() for j in others]
        if len(decision.members) > 1 and len(groups := sides(decision.members, inside)) > 1:
            parts = describe_sides(groups, names)
            raise Mistake(
                ("graph",), f"cluster '{decision.name}' is disconnected: {parts}; add an edge between its parts"
            )
