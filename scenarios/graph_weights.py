"""The mixing weights that a scenario chooses: a rule by its name, or a matrix."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from saddlenet.agents.graph import Graph
from saddlenet.agents.mixing import RULES
from saddlenet.broker.errors import suggest
from saddlenet.scenarios.document import KeyPath, Mistake
from saddlenet.scenarios.numbers import matrix
from saddlenet.scenarios.schema import GraphSection


def with_weights(graph: Graph, section: GraphSection, names: Sequence[str]) -> Graph:
    at = ("graph", "weights")
    given: dict[KeyPath, object] = {
        ("graph", "sequence", k, "weights"): phase.weights for k, phase in enumerate(section.sequence or ())
    }
    if any(value is not None for value in given.values()):
        if section.weights is not None or None in given.values():
            raise Mistake(at, "give a matrix for every graph of the sequence, and no weights beside it")
    elif section.weights is None:
        return graph
    elif isinstance(section.weights, str):
        if section.weights not in RULES:
            raise Mistake(at, f"unknown rule '{section.weights}'; {suggest(section.weights, RULES)}")
        return replace(graph, rule=section.weights)
    elif given:
        raise Mistake(at, "one matrix cannot fit a sequence of graphs; put `weights` beside each one's `edges`")
    else:
        given = {at: section.weights}
    entries = (_entries(value, graph, k, names, place) for k, (place, value) in enumerate(given.items()))
    return replace(graph, weights=tuple(entries))


def _entries(
    value: object, graph: Graph, phase: int, names: Sequence[str], at: KeyPath
) -> tuple[tuple[int, int, float], ...]:
    if not isinstance(value, list) or len(value) != graph.count:
        raise Mistake(
            at, f"must be one of {', '.join(RULES)}, or a matrix with a row for each of the {graph.count} agents"
        )
    weights = matrix(value, graph.count, at)
    linked = np.eye(graph.count, dtype=bool)
    for sender, receiver in graph.links(phase):
        linked[receiver, sender] = True
    for i, j in np.argwhere(np.where(linked, weights <= 0, weights != 0)).tolist():
        entry = f"row {i + 1}, column {j + 1} is the weight that '{names[i]}' gives to '{names[j]}'"
        raise Mistake(
            at, f"{entry}; " + ("it must be above 0" if linked[i, j] else "there is no such link, so write 0")
        )
    for j in np.flatnonzero(np.abs(weights.sum(axis=0) - 1) > 1e-9).tolist():
        raise Mistake(at, f"the column of '{names[j]}' sums to {weights[:, j].sum():.12g}; every column must sum to 1")
    return tuple((i, j, weights.item(i, j)) for i, j in np.argwhere(linked).tolist())
