"""Every agent's mixing weights, from the whole graph."""

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.graph import Graph, adjacency
from saddlenet.agents.mixing import Phase, edge_weight


def phases_of(graph: Graph) -> list[tuple[Phase, ...]]:
    """By agent. On a digraph all links have one weight, which is doubly stochastic if it is balanced."""
    return list(zip(*(_phase(graph, number) for number in range(len(graph.phases))), strict=True))


def _phase(graph: Graph, number: int) -> list[Phase]:
    everyone = range(graph.count)
    links = graph.links(number)
    receivers = adjacency(everyone, links)
    senders = adjacency(everyone, [(j, i) for i, j in links])
    most = max(map(len, senders.values()))
    degrees = [most if graph.directed else len(senders[k]) for k in everyone]
    if graph.weights:
        weight = {(j, i): value for i, j, value in graph.weights[number]}
    else:
        weight = {(j, i): edge_weight(graph.rule, degrees[i], degrees[j], most) for j, i in links}
    phases = []
    for k in everyone:
        weights = tuple(weight[j, k] for j in senders[k])
        shares = tuple(weight[k, j] for j in receivers[k]) if graph.weights else ()
        phases.append(Phase(tuple(senders[k]), tuple(receivers[k]), weights, 1 - sum(weights), shares))
    return phases


def mixing_matrix(graph: Graph) -> Array:
    """W, as the mean over the phases."""
    matrix = np.zeros((graph.count, graph.count))
    for k, phases in enumerate(phases_of(graph)):
        for phase in phases:
            matrix[k, [k, *phase.senders]] += [phase.own_weight, *phase.weights]
    return matrix / len(graph.phases)
