"""Changes to a scenario while it runs: what they do to its keys, and the faults that they lay over its network."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from saddlenet.broker.errors import suggest
from saddlenet.broker.links.network import Event, Network
from saddlenet.scenarios.document import Mistake
from saddlenet.scenarios.graphs import Names
from saddlenet.scenarios.networks import build_event
from saddlenet.scenarios.scenario import Scenario, parts_of, with_keys
from saddlenet.scenarios.schema import ChangeSection, EventSection, JoiningSection

_FIXED = ("format", "name", "seed", "changes", "timing")
_LONGEST_DESCRIPTION = 200


@dataclass(frozen=True)
class Situation:
    """A scenario as the changes so far have left it."""

    scenario: Scenario
    faults: tuple[EventSection, ...] = ()
    """Partitions and cuts that last until `heal`. Apart from the scenario, so that a new profile leaves them be."""

    @property
    def injected(self) -> Network:
        network = parts_of(self.scenario).network.injected
        return replace(network, events=network.events + self.fault_events)

    @property
    def fault_events(self) -> tuple[Event, ...]:
        parts = parts_of(self.scenario)
        names = Names(parts.problem)
        return tuple(build_event(f, parts.graph, names, ("cut" if f.cut else "partition",)) for f in self.faults)

    def after(self, change: ChangeSection, source: str) -> "Situation":
        """Raises Mistake or InputError."""
        if not describe(change):
            raise Mistake((), "changes nothing; give set, partition, cut, heal, crash, remove or add")
        for key in change.set:
            if key.split(".")[0] in _FIXED:
                raise Mistake(("set", key), "cannot change during a run")
        keys: dict[str, object] = {}
        if change.remove is not None or change.add is not None:
            data = self.scenario.to_dict()
            if change.remove is not None:
                _remove(data, change.remove)
            if change.add is not None:
                _add(data, change.add)
            keys = {key: data[key] for key in ("agents", "graph", "network", "clusters", "grid") if key in data}
        keys |= change.set
        scenario = with_keys(self.scenario, keys, None, source) if keys else self.scenario
        faults = [] if change.heal else _surviving(self.faults, scenario)
        if change.partition:
            faults = [*(fault for fault in faults if fault.cut), EventSection(at=0, partition=change.partition)]
        if change.cut and not any(set(fault.cut or ()) == set(change.cut) for fault in faults):
            faults.append(EventSection(at=0, cut=change.cut))
        situation = Situation(scenario, tuple(faults))
        events, links = situation.fault_events, parts_of(scenario).graph.links()
        if change.partition and not any(e.touches(*link) for e in events if not e.one_link for link in links):
            raise Mistake(("partition",), "has all agents on one side; leave some out")
        return situation


def touches_only_the_network(change: ChangeSection) -> bool:
    return change.remove is None and change.add is None and all(key.split(".")[0] == "network" for key in change.set)


def describe(change: ChangeSection) -> str:
    """In the words of `saddlenet control`."""

    def shown(value: object) -> str:
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)

    parts = [
        change.remove is not None and f"remove {change.remove}",
        change.add and f"add {change.add.name}",
        change.set and "set " + " ".join(f"{key}={shown(value)}" for key, value in change.set.items()),
        change.heal and "heal",
        change.partition and "partition " + " ".join(map(",".join, change.partition)),
        change.cut and "cut " + " ".join(change.cut),
        change.crash is not None and f"crash {change.crash}",
    ]
    text = "; ".join(part for part in parts if isinstance(part, str))
    return text if len(text) <= _LONGEST_DESCRIPTION else text[: _LONGEST_DESCRIPTION - 3] + "..."


def _surviving(faults: Sequence[EventSection], scenario: Scenario) -> list[EventSection]:
    """Without the agents and links that are gone."""
    parts = parts_of(scenario)
    names = Names(parts.problem).all
    links = {frozenset((names[i], names[j])) for i, j in parts.graph.links()} if faults else set()
    kept = [fault for fault in faults if fault.cut and frozenset(fault.cut) in links]
    for fault in faults:
        if sides := _without(
            fault.partition or [], {name for side in fault.partition or [] for name in side} - {*names}
        ):
            kept.append(EventSection(at=0, partition=sides))
    return kept


def _without(sides: Sequence[Sequence[str]], gone: set[str]) -> list[list[str]]:
    return [rest for side in sides if (rest := [name for name in side if str(name) not in gone])]


def _edge_lists(data: Mapping[str, Any]) -> list[list[list[str]]]:
    """Empty if the graph is generated."""
    graph = data.get("graph") or {}
    return [phase["edges"] for phase in graph.get("sequence") or [graph] if phase.get("edges") is not None]


def _remove(data: dict[str, Any], name: str) -> None:
    if name not in data["agents"]:
        raise Mistake(("remove",), f"there is no agent '{name}'; {suggest(name, data['agents'])}")
    cluster = (data["agents"].pop(name) or {}).get("cluster")
    if cluster is not None and all((agent or {}).get("cluster") != cluster for agent in data["agents"].values()):
        del data["clusters"][str(cluster)]
    if data.get("grid"):
        _remove_area(data["grid"], name)
    for edges in _edge_lists(data):
        edges[:] = [edge for edge in edges if name not in map(str, edge)]
    network = data.get("network") or {}
    network.get("slow", {}).pop(name, None)

    def concerns(entry: Mapping[str, Any]) -> bool:
        named = [
            *(entry.get("between") or entry.get("cut") or ()),
            *(entry.get(key) for key in ("from", "to", "crash", "bad_data")),
        ]
        return name in [str(other) for other in named if other is not None]

    for key in {"links", "events"} & network.keys():
        network[key] = [entry for entry in network[key] if not concerns(entry)]
    for event in list(network.get("events", ())):
        if event.get("partition"):
            event["partition"] = _without(event["partition"], {name})
        if event.get("agents"):
            event["agents"] = [other for other in event["agents"] if str(other) != name]
        if [] in (event.get("partition"), event.get("agents")):
            network["events"].remove(event)


def _remove_area(grid: dict[str, Any], name: str) -> None:
    """With its buses, and all that is connected to them."""
    gone = {str(bus) for bus, entry in grid["buses"].items() if str(entry["area"]) == name}
    grid["buses"] = {bus: entry for bus, entry in grid["buses"].items() if str(bus) not in gone}
    for table in {"generators", "branches", "dc_lines"} & grid.keys():
        entries = grid[table].items()
        grid[table] = {
            k: e for k, e in entries if gone.isdisjoint(str(e[end]) for end in {"bus", "from", "to"} & e.keys())
        }


def _add(data: dict[str, Any], joining: JoiningSection) -> None:
    name, agents = joining.name, data["agents"]
    if name in agents:
        raise Mistake(("add", "name"), f"there is an agent '{name}' already; choose another name, or remove it first")
    lists = _edge_lists(data)
    for neighbour in joining.neighbours or ():
        if neighbour not in agents:
            raise Mistake(("add", "neighbours"), f"there is no agent '{neighbour}'; {suggest(neighbour, agents)}")
    if joining.neighbours is not None and not lists:
        raise Mistake(
            ("add", "neighbours"), "this graph is generated, and takes the agent in by itself; remove the key"
        )
    degrees = Counter(str(end) for edges in lists for edge in edges for end in edge)
    mates = [other for other, agent in agents.items() if (agent or {}).get("cluster") == joining.cluster] or agents
    neighbours = sorted(mates, key=degrees.__getitem__)[:2] if joining.neighbours is None else joining.neighbours
    for edges in lists:
        edges += [[name, other] for other in neighbours]
        edges += [[other, name] for other in neighbours if data["graph"].get("directed")]
    agents[name] = joining.model_dump(exclude={"name", "neighbours"}, exclude_unset=True)
