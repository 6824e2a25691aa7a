"""What a broker knows of its scenario, as a scenario's keys."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from saddlenet.agents.graph import Edge
from saddlenet.broker.links.timing import Pace
from saddlenet.planning.spec import GridOutline, RunSpec
from saddlenet.results.labels import Labels
from saddlenet.scenarios.networks import network_keys
from saddlenet.scenarios.schema import FORMAT


def public_part(spec: RunSpec, labels: Labels) -> dict[str, Any]:
    names, graph = spec.names, spec.graph

    def named(edges: Sequence[Edge]) -> dict[str, object]:
        return {"edges": [[names[i], names[j]] for i, j in edges]}

    edges = {"sequence": list(map(named, graph.phases))} if graph.varying else named(graph.phases[0])
    stop = {"tolerance": spec.tolerance, "max_steps": spec.settings.max_steps, "patience": spec.patience}
    return {
        "format": FORMAT,
        "public": True,
        "name": labels.scenario,
        **_problem(spec, labels),
        "graph": edges | {"directed": graph.directed},
        "network": network_keys(spec.network, names),
        **_timing(spec),
        "algorithm": {"name": spec.algorithm},
        "stop": stop | ({"timeout": spec.timeout} if spec.timeout < math.inf else {}),
        "seed": spec.settings.seed,
    }


def _timing(spec: RunSpec) -> dict[str, object]:
    """Nothing where the pace is adaptive, as by default: `skip` is then no choice of the user's."""
    if spec.timing.pace == Pace.ADAPTIVE:
        return {}
    return {"timing": {"late": str(spec.timing.late), "pace": str(spec.timing.pace)}}


def _problem(spec: RunSpec, labels: Labels) -> dict[str, object]:
    if isinstance(spec.outline, GridOutline):
        targets = zip(labels.rows, spec.outline.targets.tolist(), strict=True)
        sized = {name: {"size": size} for name, size in labels.decisions}
        return {"coupling": {name: {"equals": target} for (name, _), target in targets}, "agents": sized}
    outline = spec.outline.original or spec.outline
    if outline.common is not None:
        return {"shared": {"size": labels.decisions[0][1]}, "agents": {name: {} for name in spec.names}}
    coupling = {}
    for (name, sign), target, limit in zip(labels.rows, outline.targets.tolist(), outline.inequality, strict=True):
        coupling[name] = {"equals" if not limit else "at_most" if sign > 0 else "at_least": sign * target + 0.0}
    holders = Counter(outline.decisions)
    agents: dict[str, object] = {}
    clusters = {}
    for agent, decision in zip(spec.names, outline.decisions, strict=True):
        name, size = labels.decisions[decision]
        if name == agent and holders[decision] == 1:
            agents[agent] = {"size": size}
        else:
            agents[agent], clusters[name] = {"cluster": name}, {"size": size}
    return {"coupling": coupling, "agents": agents} | ({"clusters": clusters} if clusters else {})
