"""Whether an algorithm can run on a scenario's graph, with its weights and its network's effects."""

from collections.abc import Sequence

from saddlenet.agents.algorithms.base import Algorithm, Unfit
from saddlenet.agents.graph import Graph
from saddlenet.broker.links.effects import Effects


def check_links(cls: type[Algorithm], graph: Graph, effects: Effects, names: Sequence[str]) -> None:
    """Raises Unfit."""
    if graph.directed and cls.graphs in ("fixed", "undirected"):
        raise Unfit("needs an undirected graph")
    if graph.varying and cls.graphs == "fixed":
        raise Unfit("needs a graph that does not change")
    if cls.graphs != "any" and not (graph.weights_sum_to_one(0) and graph.weights_sum_to_one(1)):
        raise Unfit("needs doubly stochastic weights, and not every row of graph.weights sums to 1")
    if cls.graphs == "balanced" and not graph.weights and (unbalanced := graph.unbalanced()):
        when = f" in graph {unbalanced[0] + 1} of the sequence" if graph.varying else ""
        name = names[unbalanced[1]]
        raise Unfit(f"needs a balanced graph, and this one is unbalanced: '{name}' has more links out than in{when}")
    if effects.availability < 1 or (effects.activation < 1 and cls.waits):
        key = "network.availability" if effects.availability < 1 else "network.activation"
        if cls.graphs == "fixed":
            raise Unfit(f"needs every link at every step, which {key} takes away")
        if cls.graphs == "balanced" and graph.directed:
            raise Unfit(f"needs a balanced graph at every step, and {key} unbalances a directed one")
    if effects.compression is not None and cls.varying_messages:
        raise Unfit("has `varying_messages`, and network.compression needs messages of one shape")
