"""Splits a problem into one bundle for each agent."""

from collections import Counter

import numpy as np

from saddlenet.agents.agent import Agent, Phase
from saddlenet.agents.algorithms.base import Plan
from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.graph import Graph, adjacency
from saddlenet.agents.problem import Problem
from saddlenet.agents.runtime.bundle import Bundle, Method


def bundles_of(problem: Problem, graph: Graph, method: Method, plan: Plan) -> list[Bundle]:
    count, starts, scales = graph.count, problem.starts(), scales_of(problem)
    carried = plan.rows or [tuple(range(len(problem.rows)))] * count
    carriers = Counter(row for rows in carried for row in rows)
    stiffness, bundles = scales.gentlest / scales.width, []
    for k, (member, rows, phases) in enumerate(zip(problem.members, carried, _phases(graph), strict=True)):
        decision, neighbours = problem.decisions[member.decision], tuple(graph.neighbours[k])
        coupling = np.zeros((len(rows), decision.size))
        for line, row in enumerate(rows):
            coupling[line] = decision.coupling.get(row, 0.0)
        agent = Agent(
            k,
            member.name,
            count,
            member.cost,
            member.region,
            problem.common,
            rows,
            coupling / len(decision.members),
            np.array([problem.rows[row].target / carriers[row] for row in rows]),
            tuple(problem.rows[row].inequality for row in rows),
            neighbours,
            tuple(j for j in neighbours if problem.members[j].decision == member.decision),
            phases,
        )
        parameters = {**plan.parameters, **(plan.private[k] if plan.private else {})}
        own = stiffness[starts[member.decision] : starts[member.decision + 1]]
        bundles.append(Bundle(agent, method, parameters, plan.waits, plan.lag, own, member.outputs))
    return bundles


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
