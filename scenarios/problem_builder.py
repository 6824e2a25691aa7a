"""From a scenario's agents, clusters and rows to a `Problem`."""

from dataclasses import replace
from functools import reduce
from operator import and_

from saddlenet.agents.convex.convexity import UNCHECKED, examined
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.precision import FINER, describe_precision
from saddlenet.agents.convex.region import Region
from saddlenet.agents.problem import Decision, Member, Output, Problem, Row
from saddlenet.broker.errors import suggest
from saddlenet.scenarios.convex_data import Context, read_cost, read_region
from saddlenet.scenarios.coupling import Usage, read_usage
from saddlenet.scenarios.document import KeyPath, Mistake
from saddlenet.scenarios.formula.parser import parse_scalar
from saddlenet.scenarios.numbers import read_data
from saddlenet.scenarios.schema import AgentSection, ClusterSection, ScenarioSection, exactly_one


def build_problem(section: ScenarioSection, warnings: list[Mistake]) -> Problem:
    """Adds to `warnings` what is valid but was probably not meant."""
    rows = _rows(section)
    context = Context(read_data(section.data, ("data",)), warnings)
    common = None if section.shared is None else _common(section, context)
    groups = _groups(section, rows) if common is None else {"shared": list(range(len(section.agents)))}
    agents = list(section.agents.items())
    by_name = {row.name: (k, row) for k, row in enumerate(rows)}
    targets = [row.target for row in rows]
    members: dict[int, Member] = {}
    decisions: list[Decision] = []
    for name, group in groups.items():
        owner = section.shared or section.clusters.get(name) or section.agents[name]
        size = owner.size or 1
        for k in group:
            own = Context({**context.data, **read_data(agents[k][1].data, ("agents", agents[k][0], "data"))}, warnings)
            if agents[k][1].size not in (None, size):
                raise Mistake(
                    ("agents", agents[k][0], "size"), f"wrong shape: '{name}' has size {size}; remove this key"
                )
            members[k] = _member(*agents[k], len(decisions), size, common, own)
        usage = Usage()
        if isinstance(owner, AgentSection):
            usage = read_usage(owner.coupling, by_name, members[k].region, own, ("agents", name, "coupling"))
        elif isinstance(owner, ClusterSection):
            box = reduce(and_, (members[k].region.bounding_box() for k in group))
            usage = read_usage(owner.coupling, by_name, box, context, ("clusters", name, "coupling"))
        for row, constant in usage.constants.items():
            targets[row] -= constant
        for k in group if usage.limits else ():
            members[k] = _with_hidden(members[k], usage.limits)
        hidden = len(usage.limits)
        decisions.append(Decision(name, size + hidden, tuple(group), usage.coefficients, hidden))
    for unused in sorted(set(range(len(rows))).difference(*(decision.coupling for decision in decisions))):
        name = rows[unused].name
        raise Mistake(("coupling", name), f"no agent takes part in this row; give one `coupling: {{{name}: 1}}`")
    rows = tuple(replace(row, target=target) for row, target in zip(rows, targets, strict=True))
    return Problem(tuple(members[k] for k in range(len(agents))), tuple(decisions), rows, common)


def _member(
    name: str, agent: AgentSection, decision: int, size: int, common: Region | None, context: Context
) -> Member:
    at = ("agents", name)
    if not name.strip():
        raise Mistake(("agents",), "an agent's name is empty; give it one")
    region, named = read_region(agent, size, common, context, at)
    feasible = region if common is None else region & common
    cost = read_cost(agent.cost, feasible, context, (*at, "cost"))
    if cost.customs:
        cost = _with_objects_examined(cost, feasible, context, (*at, "cost"))
    single = {key: rows[0] for key, rows in named.items() if len(rows) == 1}
    outputs = _outputs(agent, region, single, context, (*at, "outputs"))
    return Member(name, decision, cost, region, outputs, {row: key for key, rows in named.items() for row in rows})


def _with_objects_examined(cost: Function, feasible: Region, context: Context, at: KeyPath) -> Function:
    """Measures what a formula would show by itself, and warns of what limits the verdict."""
    cost, proof = examined(cost, feasible)
    if proof is not None:
        context.warnings.append(Mistake(at, f"the cost is not convex: {proof}. {UNCHECKED}"))
    if cost.coarse:
        context.warnings.append(Mistake(at, f"the cost object {describe_precision(cost.precision)}. {FINER}"))
    return cost


def _with_hidden(member: Member, limits: tuple[Function, ...]) -> Member:
    size = limits[0].size
    region = member.region.embedded(0, size)
    return replace(
        member,
        cost=member.cost.embedded(0, size),
        region=replace(region, convex=region.convex + limits),
        outputs=tuple(replace(o, function=o.function and o.function.embedded(0, size)) for o in member.outputs),
    )


def _rows(section: ScenarioSection) -> tuple[Row, ...]:
    rows = []
    for name, row in section.coupling.items():
        kind = exactly_one(row, ("equals", "at_most", "at_least"), ("coupling", name))
        sign = -1.0 if kind == "at_least" else 1.0
        rows.append(Row(name, sign * getattr(row, kind), kind != "equals", sign))
    return tuple(rows)


def _common(section: ScenarioSection, context: Context) -> Region:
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
    return read_region(section.shared, section.shared.size or 1, None, context, ("shared",))[0]


def _groups(section: ScenarioSection, rows: tuple[Row, ...]) -> dict[str, list[int]]:
    """The agents that hold each decision."""
    if not (rows or section.clusters or section.grid):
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
    return groups


def _outputs(
    agent: AgentSection, region: Region, named: dict[str, int], context: Context, at: KeyPath
) -> tuple[Output, ...]:
    outputs = []
    for table, entries in agent.outputs.items():
        for name, entry in entries.items():
            if not isinstance(entry, dict):
                with context.formula_at((*at, table, name)) as scope:
                    outputs.append(Output(table, name, parse_scalar(str(entry), region, scope).function(region.size)))
            elif list(entry) == ["multiplier"] and str(entry["multiplier"]) in named:
                outputs.append(Output(table, name, None, named[str(entry["multiplier"])]))
            else:
                hint = suggest(str(entry.get("multiplier")), named)
                raise Mistake(
                    (*at, table, name), f"write a formula, or {{multiplier: a named linear constraint}}; {hint}"
                )
    return tuple(outputs)
