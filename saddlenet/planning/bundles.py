"""Splits a problem into one bundle for each agent."""

from collections import Counter

import numpy as np

from saddlenet.agents.agent import Agent
from saddlenet.agents.algorithms.base import Plan
from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.chance import RandomGraph
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.domain import Domain
from saddlenet.agents.graph import Graph, adjacency
from saddlenet.agents.problem import Part, Problem
from saddlenet.agents.runtime.bundle import Bundle, Method
from saddlenet.agents.weights import phases_of
from saddlenet.broker.links.effects import Effects
from saddlenet.scenarios.scenario import ScenarioParts


def bundles_of(
    problem: Problem, graph: Graph, method: Method, plan: Plan, lag: int, parts: ScenarioParts
) -> list[Bundle]:
    effects = parts.network.injected.effects
    seed = parts.seed
    starts = problem.starts()
    units, widths, stiffness = _scales(problem)
    carried = plan.rows or [tuple(range(len(problem.rows)))] * graph.count
    carriers = Counter(row for rows in carried for row in rows)
    random_graphs = _random_graphs(graph, effects, seed, plan.waits, plan.pairwise)
    bundles = []
    for k, (member, rows, phases) in enumerate(zip(problem.members, carried, phases_of(graph), strict=True)):
        own = slice(starts[member.decision], starts[member.decision + 1])
        neighbours = tuple(graph.neighbours[k])
        limited = member.cost.terms and len(Domain(member.cost).offset)
        agent = Agent(
            index=k,
            name=member.name,
            count=graph.count,
            cost=member.cost,
            region=member.region,
            common=problem.common,
            rows=rows,
            coupling=problem.coupling_of(member, rows),
            share=np.array([problem.rows[row].target / carriers[row] for row in rows])
            * (plan.shares[k] * graph.count if plan.shares else 1.0),
            inequality=tuple(problem.rows[row].inequality for row in rows),
            neighbours=neighbours,
            mates=tuple(j for j in neighbours if problem.members[j].decision == member.decision),
            phases=phases,
            width=widths[own] if limited else None,
            seed=seed,
            effects=effects,
            random_graph=random_graphs[k],
            area=member.area,
        )
        parameters = {**plan.parameters, **(plan.private[k] if plan.private else {})}
        original = _part(problem.original, k) if problem.original else None
        bundles.append(
            Bundle(
                agent,
                method,
                parameters,
                plan.waits,
                lag,
                stiffness[own],
                member.outputs,
                units[own],
                original,
                parts.delay_function,
            )
        )
    return bundles


def _scales(problem: Problem) -> tuple[Array, Array, Array]:
    """Each entry's unit, width and stiffness. An area has its own."""
    if problem.areas:
        return np.zeros(0), np.zeros(0), np.zeros(0)
    scales = scales_of(problem, natural=True)
    units = scales.frame.unit
    return units, scales.width * units, scales.gentlest / scales.width / units**2


def _part(problem: Problem, index: int) -> Part:
    member = problem.members[index]
    rows = sorted(problem.decisions[member.decision].coupling)
    return Part(member.cost, member.region, problem.coupling_of(member, rows))


def _random_graphs(graph: Graph, effects: Effects, seed: int, waits: bool, pairwise: bool) -> list[RandomGraph | None]:
    """Agents that never wait do not share their steps, so there sitting out leaves the graph alone."""
    activation = effects.activation if waits else 1.0
    if activation == effects.availability == 1 and not pairwise:
        return [None] * graph.count
    touching = [
        adjacency(range(graph.count), [(end, k) for k, edge in enumerate(p) for end in edge]) for p in graph.phases
    ]
    ends = [np.array(edges, dtype=float).reshape(-1, 2) for edges in graph.phases]
    most = max(1, *map(len, graph.neighbours.values()))

    def nearby(agent: int) -> tuple[Array, ...]:
        near = [agent, *graph.neighbours[agent]]
        return tuple(edges[sorted({k for j in near for k in at[j]})] for edges, at in zip(ends, touching, strict=True))

    rule = "metropolis" if pairwise else graph.rule
    return [
        RandomGraph(k, seed, nearby(k), graph.directed, rule, most, effects.availability, activation, pairwise)
        for k in range(graph.count)
    ]
