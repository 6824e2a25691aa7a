"""A few figures about a problem and its network, from which default steps are chosen."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.algorithms.common.spectrum import laplacian_range
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.curvature import largest_curvature_at
from saddlenet.agents.graph import Graph
from saddlenet.agents.problem import Decision, Problem
from saddlenet.agents.weights import mixing_matrix
from saddlenet.broker.links.effects import Compression
from saddlenet.broker.links.network import Network

LINEAR_SHARE = 0.3
"""A flat cost counts as curved by this share of a typical marginal cost, over the range of x."""
_LARGEST_DENSE = 500


class Summary:
    """What `Algorithm.choose_defaults` is given. Each figure is worked out when it is first read."""

    def __init__(self, problem: Problem, graph: Graph, network: Network) -> None:
        self._problem = problem
        self._graph = graph
        self._network = network

    @property
    def count(self) -> int:
        """The number of agents."""
        return self._graph.count

    @property
    def width(self) -> float:
        """How far a typical entry of x can be expected to range."""
        return float(np.median(scales_of(self._problem).width))

    @property
    def slope(self) -> float:
        """The largest marginal cost of any agent, at a typical point."""
        return scales_of(self._problem).steepest

    @property
    def mean_curvature(self) -> float:
        """Of the average agent's cost, along a typical entry."""
        return float(np.median(scales_of(self._problem).stiffness(LINEAR_SHARE))) / self.count

    @cached_property
    def largest_curvature(self) -> float:
        """Of any one agent's cost at a typical point, or what the bounds amount to where all costs are flat."""
        problem = self._problem.original or self._problem
        largest = _curvature_of_bounds(self._problem) / self.count
        for decision, point in _typical_points(self._problem):
            largest = max(largest, *(largest_curvature_at(problem.members[k].cost, point) for k in decision.members))
        return largest

    @cached_property
    def response(self) -> Array:
        """For each coupling row: how far the average agent's use of it moves for a unit of its price."""
        return row_responses(self._problem, LINEAR_SHARE) / self.count

    @cached_property
    def mixing(self) -> tuple[float, float]:
        """Bounds on the least positive and the greatest eigenvalue of I − W, for the agents' weights W."""
        graph = self._graph
        chance = self._network.effects.link_chance
        if graph.weights:
            matrix = mixing_matrix(graph)
            gaps = 1 - np.linalg.eigvalsh(matrix + matrix.T)[::-1] / 2
            most = 2 * max(1 - value for entries in graph.weights for i, j, value in entries if i == j)
            return float(gaps[1:].min(initial=1.0)), most if graph.varying else float(gaps[-1])
        neighbours = graph.neighbours
        low, high = laplacian_range(neighbours)
        busier = [max(len(neighbours[i]), len(neighbours[j])) for i in neighbours for j in neighbours[i]] or [1]
        fastest = 2 * max(busier) / (1 + max(busier))
        if not (graph.varying or graph.directed or chance < 1):
            fastest = min(fastest, high / (1 + min(busier)))
        slowest = min(1.0, low / (1 + max(busier))) / len(graph.phases) / (1 + graph.directed) * chance
        return (slowest / 2, fastest / 2) if graph.rule == "lazy-metropolis" else (slowest, fastest)

    @cached_property
    def directed_mixing(self) -> float:
        """The share of a disagreement that one step removes, at least, when agents split their mass equally."""
        graph = self._graph
        if graph.count > _LARGEST_DENSE:
            return self.mixing[0]
        moves = np.eye(graph.count)
        for phase in range(len(graph.phases)):
            matrix = np.eye(graph.count)
            for sender, receiver in graph.links(phase):
                matrix[receiver, sender] = 1.0
            moves = matrix / matrix.sum(axis=0) @ moves
        second = float(np.sort(np.abs(np.linalg.eigvals(moves)))[:-1].max(initial=0.0))
        return float(1 - second ** (1 / len(graph.phases))) * self._network.effects.link_chance

    @property
    def size(self) -> int:
        """Of the longest x that an agent holds."""
        return max(decision.size for decision in self._problem.decisions)

    @property
    def compression(self) -> Compression | None:
        """The network's `kind` of it, with its `amount`."""
        return self._network.effects.compression

    @property
    def delay(self) -> float:
        """The longest delay in steps. One in ms counts for 20 steps at most, as few messages are ever in flight."""
        return max(self._network.bound("steps"), min(self._network.bound("ms") / self._network.step_ms, 20.0))


def _curvature_of_bounds(problem: Problem) -> float:
    scales = scales_of(problem)
    return LINEAR_SHARE * scales.slope / float(scales.width.max())


def _typical_points(problem: Problem) -> Iterator[tuple[Decision, Array]]:
    """Each decision, before any lifting, with the point nearest to zero that is well within its bounds."""
    widths = scales_of(problem).width
    problem = problem.original or problem
    for start, decision in zip(problem.starts(), problem.decisions, strict=False):
        region = problem.region_of(decision)
        width = widths[start : start + decision.size]
        yield decision, np.clip(0.0, region.lower + width / 4, np.maximum(region.upper - width / 4, region.lower))


def largest_summed_curvature(problem: Problem) -> float:
    """Of the sum of all costs at a typical point, or what the bounds amount to where all costs are flat."""
    original = problem.original or problem
    curvatures = [largest_curvature_at(original.cost_of(d), point) for d, point in _typical_points(problem)]
    return max(_curvature_of_bounds(problem), *curvatures)


def row_responses(problem: Problem, linear_share: float) -> Array:
    """How far each row's total moves for a unit of its price."""
    stiffness = scales_of(problem).stiffness(linear_share)
    total = np.zeros(len(problem.rows))
    for start, decision in zip(problem.starts(), problem.decisions, strict=False):
        for row, coefficients in decision.coupling.items():
            total[row] += (coefficients**2 / stiffness[start : start + decision.size]).sum()
    return total
