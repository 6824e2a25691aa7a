"""Splits a problem into one bundle for each agent."""

from collections import Counter

import numpy as np

from saddlenet.agents.agent import Agent, Phase
from saddlenet.agents.algorithms.base import Plan
from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.convex.domain import Domain
from saddlenet.agents.graph import Graph, adjacency
from saddlenet.agents.problem import Part, Problem
from saddlenet.agents.runtime.bundle import Bundle, Method


def bundles_of(problem: Problem, graph: Graph, method: Method, plan: Plan) -> list[Bundle]:
    starts = problem.starts()
    scales = scales_of(problem, natural=True)
    units = scales.frame.unit
    stiffness = scales.gentlest / scales.width / units**2
    carried = plan.rows or [tuple(range(len(problem.rows)))] * graph.count
    carriers = Counter(row for rows in carried for row in rows)
    bundles = []
    for k, (member, rows, phases) in enumerate(zip(problem.members, carried, _phases(graph), strict=True)):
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
            share=np.array([problem.rows[row].target / carriers[row] for row in rows]),
            inequality=tuple(problem.rows[row].inequality for row in rows),
            neighbours=neighbours,
            mates=tuple(j for j in neighbours if problem.members[j].decision == member.decision),
            phases=phases,
            width=scales.width[own] * units[own] if limited else None,
        )
        parameters = {**plan.parameters, **(plan.private[k] if plan.private else {})}
        original = _part(problem.original, k) if problem.original else None
        bundles.append(
            Bundle(
                agent, method, parameters, plan.waits, plan.lag, stiffness[own], member.outputs, units[own], original
            )
        )
    return bundles


def _part(problem: Problem, index: int) -> Part:
    member = problem.members[index]
    rows = sorted(problem.decisions[member.decision].coupling)
    return Part(member.cost, member.region, problem.coupling_of(member, rows))


def _phases(graph: Graph) -> list[tuple[Phase, ...]]:
    """Metropolis weights; on a digraph one weight for all links, which is doubly stochastic if it is balanced."""
    everyone, by_phase = range(graph.count), []
    for number in range(len(graph.phases)):
        links = graph.links(number)
        receivers, senders = adjacency(everyone, links), adjacency(everyone, [(j, i) for i, j in links])
        degrees = [len(senders[k]) for k in everyone]
        if graph.directed:
            degrees = [max(degrees)] * graph.count
        weights = [tuple(1 / (1 + max(degrees[k], degrees[j])) for j in senders[k]) for k in everyone]
        by_phase.append(
            [Phase(tuple(senders[k]), tuple(receivers[k]), weights[k], 1 - sum(weights[k])) for k in everyone]
        )
    return list(zip(*by_phase, strict=True))
