"""Set-up for interior-point: the tree, the rows that make copies agree, and the units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from saddlenet.agents.algorithms.base import MAY_HAVE_NO_OPTIMUM, Plan, Setup, Unfit, as_parameters
from saddlenet.agents.algorithms.common.checks import require_exact_messages
from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.algorithms.interior_point.iteration import Kind, kind_of
from saddlenet.agents.algorithms.interior_point.layout import depths, places, spanning_tree
from saddlenet.agents.algorithms.interior_point.smooth_program import smooth_form
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.graph import Edge, adjacency, search
from saddlenet.agents.grid.units import LEAST_TURNOVER, least_turnover, worth_of
from saddlenet.agents.problem import Problem

_MOST_OPEN_ROWS = 4000  # their matrix takes 128 MB
_BEYOND_THE_TOLERANCE = 0.01
_ALL_DIGITS = 1e-15


@dataclass(frozen=True)
class AgentParameters:
    """One agent's parameters, beside its `Place`. An area has its own units, and needs only the first four."""

    kind: Kind
    goal: float
    worth: float
    """The unit of cost."""
    least_turnover: float = LEAST_TURNOVER
    start: Array | None = None
    unit: Array | None = None
    tie_unit: Array | None = None
    slacks: Sequence[int] = ()
    """The lines of its coupling whose slack it holds."""
    agreements: Sequence[float] = ()
    """It has the rows  sign · x  for each of these signs, after those of its coupling."""


def plan_interior_point(setup: Setup) -> Plan:
    require_exact_messages(setup, "Newton's equations need every digit")
    problem = setup.problem
    parents = spanning_tree(_usable_links(setup))
    carried = [tuple(sorted(problem.decisions[member.decision].coupling)) for member in problem.members]
    if areas := problem.areas:
        goal = max(_BEYOND_THE_TOLERANCE * min(setup.tolerance, 1e-2), _ALL_DIGITS)
        worth = worth_of(areas)
        footings = [AgentParameters(kind_of(areas), goal, worth, least_turnover(areas) / worth)] * len(areas)
        rows = list(map(list, carried))
    else:
        footings, rows = _footings(problem, parents, carried)
    laid = places(parents, rows)
    widest = max(len({*place.own_rows}.union(*place.child_rows)) for place in laid if place.children or len(laid) == 1)
    if widest > _MOST_OPEN_ROWS:
        raise Unfit(f"would have one agent solve for {widest:,} rows at once, and the limit is {_MOST_OPEN_ROWS:,}")
    height = max(depths(parents).values())
    return Plan(
        {},
        True,
        private=[as_parameters(given) | as_parameters(place) for given, place in zip(footings, laid, strict=True)],
        rows=carried,
        shown={"root": problem.members[next(iter(parents))].name, "depth": height},
        doubt=MAY_HAVE_NO_OPTIMUM,
        links=[(parent, agent) for agent, parent in parents.items() if parent is not None],
        sample_gap=max(6 * height, 1),  # an iteration has at least three sweeps, up and down
    )


def _usable_links(setup: Setup) -> Mapping[int, Sequence[int]]:
    """Those that the network does not cut for ever, if they join everyone."""
    network, graph = setup.network, setup.graph
    cuts = [event for event in network.events if event.kind == "partition" and event.until == math.inf]

    def lasts(link: Edge) -> bool:
        lost = any(network.profile(*way).loss.rate >= 1 for way in (link, link[::-1]))
        return not lost and not any(cut.touches(*link) for cut in cuts)

    neighbours = adjacency(range(graph.count), filter(lasts, graph.links()))
    return neighbours if len(search(neighbours, 0)) == graph.count else graph.neighbours


def _footings(
    problem: Problem, parents: Mapping[int, int | None], carried: Sequence[Sequence[int]]
) -> tuple[list[AgentParameters], list[list[int]]]:
    """And all the rows that each agent is in."""
    smooth = [
        smooth_form(m.cost, m.region if problem.common is None else m.region & problem.common, m.name)
        for m in problem.members
    ]
    quadratic = all(cost.is_quadratic and not region.convex for cost, region in smooth)
    scales = scales_of(problem, natural=True)
    worth = scales.slope * float(np.median(scales.width))
    starts, units = (np.split(v, problem.starts()[1:-1]) for v in (scales.point, scales.width * scales.frame.unit))
    tie_unit = np.zeros(len(problem.rows))
    for decision, unit in zip(problem.decisions, units, strict=True):
        for row, line in decision.coupling.items():
            tie_unit[row] = max(tie_unit[row], abs(line * unit).max())
    tie_unit[tie_unit == 0] = 1.0
    slack_holders = {row: k for k, own in enumerate(carried) for row in own if problem.rows[row].inequality}
    rows, signs = list(map(list, carried)), [list[float]() for _ in carried]
    count = len(problem.rows)
    for pair in _agreeing_pairs(problem, parents):
        size = problem.members[pair[0]].cost.size
        for agent, sign in zip(pair, (1.0, -1.0), strict=True):
            rows[agent] += range(count, count + size)
            signs[agent].append(sign)
        count += size
    # The verdict is on x, which is less accurate than the cost. So it goes on until the verdict or rounding ends it.
    common = AgentParameters("quadratic" if quadratic else "convex", _ALL_DIGITS, worth)
    footings = [
        replace(
            common,
            start=starts[member.decision],
            unit=units[member.decision],
            tie_unit=np.concatenate([tie_unit[list(carried[k])], *[units[member.decision]] * len(signs[k])]),
            slacks=[line for line, row in enumerate(carried[k]) if slack_holders.get(row) == k],
            agreements=signs[k],
        )
        for k, member in enumerate(problem.members)
    ]
    return footings, rows


def _agreeing_pairs(problem: Problem, parents: Mapping[int, int | None]) -> list[Edge]:
    """Each copy of a decision agrees with its parent's, or else with the last one before it in the tree's order."""
    latest: dict[int, int] = {}
    pairs = []
    for agent, parent in parents.items():
        decision = problem.members[agent].decision
        if decision in latest:
            mate = parent is not None and problem.members[parent].decision == decision
            pairs.append((agent, parent if mate and parent is not None else latest[decision]))
        latest[decision] = agent
    return pairs
