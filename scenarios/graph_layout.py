"""Where to draw the agents of a graph."""

import networkx
import numpy as np
import scipy.sparse.csgraph

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.graph import Graph

_MOST_BY_STRESS = 1000  # a layout by distances takes memory and time quadratic in the agents
_ROUNDS = 60


def layout(graph: Graph) -> Array:
    """A point for each agent, between -1 and 1, at distances like those along the graph."""
    drawn = networkx.empty_graph(graph.count)
    drawn.add_edges_from(graph.links())
    if not 2 < graph.count <= _MOST_BY_STRESS:
        return np.array(list(networkx.circular_layout(drawn).values()))
    hops = scipy.sparse.csgraph.shortest_path(networkx.to_scipy_sparse_array(drawn), unweighted=True)
    places = _by_stress(hops)
    places -= (places.max(axis=0) + places.min(axis=0)) / 2
    return np.asarray(places / np.abs(places).max())


def _by_stress(hops: Array) -> Array:
    """Stress majorization from classical scaling. networkx's own needs half a minute for 400 agents."""
    squares = hops**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    values, vectors = np.linalg.eigh(-centred / 2)
    places = vectors[:, :-3:-1] * np.sqrt(np.maximum(values[:-3:-1], 0.0))
    places += np.random.default_rng(0).normal(0, 0.01, places.shape)  # or agents that are alike would never part
    weights = np.divide(1.0, squares, out=np.zeros_like(squares), where=squares > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(_ROUNDS):
        apart = np.linalg.norm(places[:, None] - places, axis=2)
        pulls = weights * hops / np.maximum(apart, 1e-9)
        places = inverse @ (pulls.sum(axis=1)[:, None] * places - pulls @ places)
    return np.asarray(places)
