"""From a scenario's agents, clusters and rows to a `Problem`."""

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.region import Region
from saddlenet.agents.problem import Decision, Member, Output, Problem, Row
from saddlenet.broker.errors import suggest
from saddlenet.scenarios.convex_data import formula_at, number, read_cost, read_region, vector
from saddlenet.scenarios.document import KeyPath, Mistake
from saddlenet.scenarios.formula.parser import parse_scalar
from saddlenet.scenarios.schema import AgentSection, ScenarioSection, exactly_one


def build_problem(section: ScenarioSection) -> Problem:
    rows = _rows(section)
    common, decisions = _shared(section) if section.shared is not None else (None, _decisions(section, rows))
    owner = {member: k for k, decision in enumerate(decisions) for member in decision.members}
    members = []
    for k, (name, agent) in enumerate(section.agents.items()):
        at, decision = ("agents", name), decisions[owner[k]]
        if not name.strip():
            raise Mistake(("agents",), "an agent's name is empty; give it one")
        if agent.size not in (None, decision.size):
            raise Mistake((*at, "size"), f"wrong shape: '{decision.name}' has size {decision.size}; remove this key")
        region, named = read_region(agent, decision.size, common, at)
        cost = read_cost(agent.cost, region if common is None else region & common, (*at, "cost"))
        members.append(Member(name, owner[k], cost, region, _outputs(agent, region, named, (*at, "outputs"))))
    return Problem(tuple(members), tuple(decisions), rows, common)


def _rows(section: ScenarioSection) -> tuple[Row, ...]:
    rows = []
    for name, row in section.coupling.items():
        kind = exactly_one(row, ("equals", "at_most", "at_least"), ("coupling", name))
        sign = -1.0 if kind == "at_least" else 1.0
        rows.append(Row(name, sign * getattr(row, kind), kind != "equals", sign))
    return tuple(rows)


def _shared(section: ScenarioSection) -> tuple[Region, list[Decision]]:
    assert section.shared is not None
    ties: list[KeyPath] = [(key,) for key in ("coupling", "clusters") if getattr(section, key)]
    ties += [
        ("agents", name, key)
        for name, a in section.agents.items()
        for key in ("coupling", "cluster")
        if getattr(a, key)
    ]
    if ties:
        raise Mistake(ties[0], "cannot be combined with `shared`; write it under shared.constraints instead")
    size = section.shared.size or 1
    common = read_region(section.shared, size, None, ("shared",))[0]
    return common, [Decision("shared", size, tuple(range(len(section.agents))))]


def _decisions(section: ScenarioSection, rows: tuple[Row, ...]) -> list[Decision]:
    if not rows and not section.clusters:
        raise Mistake((), "nothing ties the agents together; add `coupling`, `clusters` or `shared`")
    groups: dict[str, list[int]] = {}
    for k, (name, agent) in enumerate(section.agents.items()):
        if agent.cluster is None and name in section.clusters:
            raise Mistake(("agents", name), "a cluster has the same name; rename one of them")
        if agent.cluster is not None and agent.cluster not in section.clusters:
            hint = suggest(agent.cluster, section.clusters)
            raise Mistake(("agents", name, "cluster"), f"there is no cluster '{agent.cluster}'; {hint}")
        if agent.cluster is not None and agent.coupling:
            raise Mistake(("agents", name, "coupling"), f"belongs to the cluster; move it to clusters.{agent.cluster}")
        groups.setdefault(name if agent.cluster is None else agent.cluster, []).append(k)
    for name in section.clusters:
        if name not in groups:
            raise Mistake(("clusters", name), f"has no members; give an agent `cluster: {name}`")

    position, decisions = {row.name: k for k, row in enumerate(rows)}, []
    for name, members in groups.items():
        owner = section.clusters.get(name) or section.agents[name]
        size, coupling = owner.size or 1, {}
        for row, value in owner.coupling.items():
            at = ("clusters" if name in section.clusters else "agents", name, "coupling", row)
            if row not in position:
                raise Mistake(at, f"there is no coupling row '{row}'; {suggest(row, position)}")
            if (coefficients := _coefficients(value, size, at)).any():
                coupling[position[row]] = rows[position[row]].sign * coefficients
        decisions.append(Decision(name, size, tuple(members), coupling))
    for unused in sorted(set(range(len(rows))).difference(*(decision.coupling for decision in decisions))):
        name = rows[unused].name
        raise Mistake(("coupling", name), f"no agent takes part in this row; give one `coupling: {{{name}: 1}}`")
    return decisions


def _coefficients(value: object, size: int, at: KeyPath) -> Array:
    if not isinstance(value, dict):
        if size > 1 and not isinstance(value, list):
            raise Mistake(at, f"wrong shape: x has {size} entries, so give a list of {size}, or {{index: coefficient}}")
        return vector(value, size, at)
    coefficients = np.zeros(size)
    for key, entry in value.items():
        if not (key.isascii() and key.isdigit() and int(key) < size):
            raise Mistake((*at, key), f"wrong shape: an index runs from 0 to {size - 1}")
        coefficients[int(key)] = number(entry, (*at, key))
    return coefficients


def _outputs(agent: AgentSection, region: Region, named: dict[str, int], at: KeyPath) -> tuple[Output, ...]:
    outputs = []
    for table, entries in agent.outputs.items():
        for name, entry in entries.items():
            if not isinstance(entry, dict):
                with formula_at((*at, table, name)):
                    outputs.append(Output(table, name, parse_scalar(str(entry), region).function(region.size)))
            elif list(entry) == ["multiplier"] and str(entry["multiplier"]) in named:
                outputs.append(Output(table, name, None, named[str(entry["multiplier"])]))
            else:
                hint = suggest(str(entry.get("multiplier")), named)
                raise Mistake(
                    (*at, table, name), f"write a formula, or {{multiplier: a named linear constraint}}; {hint}"
                )
    return tuple(outputs)
