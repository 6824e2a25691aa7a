"""Set-up for dual-admm: which edges carry which rows, and the penalties."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from saddlenet.agents.algorithms.base import Adaptation, Plan, Setup, as_parameters
from saddlenet.agents.algorithms.common.checks import positive
from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.algorithms.common.spectrum import laplacian_range
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.graph import Graph, search
from saddlenet.broker.link import Link
from saddlenet.broker.network import LinkProfile, Network
from saddlenet.broker.traffic import Traffic

_LINEAR_SHARE = 0.3
_ROW_FACTOR = 0.85
_AGREEMENT_FACTOR = 0.6
_SMOOTHING = 30


@dataclass(frozen=True)
class ADMMParameters:
    """One agent's."""

    relaxation: float
    carried: dict[int, Sequence[int]]
    """Neighbour -> the positions, among the agent's rows, of those that their edge carries."""
    penalty: Array
    agreement_penalty: Array
    damps: bool = False
    smoothing: int = 0


def plan_admm(setup: Setup) -> Plan:
    """Each penalty balances the problem's stiffness against the middle of the carrying graph's spectrum."""
    problem, graph = setup.problem, setup.graph
    starts, stiffness = problem.starts(), scales_of(problem).stiffness(_LINEAR_SHARE)

    @cache
    def carriers(holders: tuple[int, ...]) -> tuple[dict[int, list[int]], float]:
        subgraph = _spanning(graph, holders)
        low, high = laplacian_range(subgraph)
        return subgraph, (low * high) ** 0.5

    holders: dict[int, list[int]] = defaultdict(list)
    response = np.zeros(len(problem.rows))  # how far each row's total moves for a unit of its price
    agreement = []
    given = positive(setup, "agreement_penalty")
    for start, decision in zip(starts, problem.decisions, strict=False):
        own = stiffness[start : start + decision.size]
        for row, coefficients in decision.coupling.items():
            holders[row] += decision.members
            response[row] += (coefficients**2 / own).sum()
        middle = carriers(decision.members)[1] if len(decision.members) > 1 else 1.0
        automatic = _AGREEMENT_FACTOR * middle * len(decision.members) / own
        agreement.append(np.full(decision.size, given) if given else automatic)

    rows: list[list[int]] = [[] for _ in problem.members]
    carried: list[dict[int, list[int]]] = [defaultdict(list) for _ in problem.members]
    penalties, given = np.zeros(len(problem.rows)), positive(setup, "penalty")
    for row in range(len(problem.rows)):
        subgraph, middle = carriers(tuple(sorted(holders[row])))
        penalties[row] = given or _ROW_FACTOR * response[row] / len(subgraph) / middle
        for agent, others in subgraph.items():
            for other in others or [agent]:
                carried[agent][other].append(len(rows[agent]))
            rows[agent].append(row)

    shown: dict[str, object] = {}
    if problem.rows:
        shown["penalty"] = {row.name: float(value) for row, value in zip(problem.rows, penalties, strict=True)}
    if groups := {d.name: v.tolist() for d, v in zip(problem.decisions, agreement, strict=True) if len(d.members) > 1}:
        shown["agreement_penalty"] = groups
    given = positive(setup, "relaxation", at_most=1.0)
    spirals = given is None and not np.median(scales_of(problem).curvature) > 0  # most costs are linear
    relaxation = given or _relaxation(setup.network, 0.7 if spirals else 0.9)
    smoothing = _SMOOTHING if spirals else 0
    private = [
        ADMMParameters(
            relaxation, dict(carried[k]), penalties[rows[k]], agreement[member.decision], given is None, smoothing
        )
        for k, member in enumerate(problem.members)
    ]
    adapts = all(setup.parameters[name] is None for name in ("penalty", "agreement_penalty"))
    return Plan(
        {"relaxation": relaxation, "smoothing": smoothing or None},
        False,
        private=list(map(as_parameters, private)),
        rows=list(map(tuple, rows)),
        shown=shown,
        adaptation=Adaptation("dual-admm") if adapts else None,
        advice="Leave the penalties out to have them chosen",
    )


def _spanning(graph: Graph, holders: tuple[int, ...]) -> dict[int, list[int]]:
    """A connected subgraph with all the holders: theirs alone if that will do, or with those on the paths between."""
    subgraph = graph.within(holders)
    if len(search(subgraph, holders[0])) == len(holders):
        return subgraph
    parents, chosen = search(graph.neighbours, holders[0]), {holders[0]}
    for agent in holders:
        while agent not in chosen:
            chosen.add(agent)
            agent = parents[agent]
    return graph.within(sorted(chosen))


def _relaxation(network: Network, relaxation: float) -> float:
    """`relaxation`, or less where many messages are in flight at once.

    Relaxing at every message makes one long, steady delay act like a = 1, at which the method rings instead of
    converging. So a is lowered until a message's age, counting the lag that a itself adds, varies by a fifth.
    """
    for profile in {profile for profile in network.profiles if profile.delay.bound}:
        link = Link(Network(LinkProfile(profile.delay, reorder=profile.reorder)), 0, 1, 0, Traffic())
        if profile.delay.unit == "steps":
            ages = np.array([link.send(clock, 0.0, 0)[0][0] for clock in range(500)])
        else:  # there the window keeps about two in flight
            ages = np.array([link.send(0, now, 0)[0][1] - now for now in profile.delay.bound * np.arange(500)])
            ages *= min(1 / network.step_ms, 2 / max(ages.mean(), 1e-9))
        while ages.var() + (1 - relaxation) / relaxation**2 < 0.05 * (ages.mean() + 1 / relaxation) ** 2:
            relaxation *= 0.95
    return round(relaxation, 4)


def relaxation_for(backlog: float) -> float:
    """About what `_relaxation` gives for a steady delay with this many messages in flight."""
    return 3.3 / (3.3 + backlog)
