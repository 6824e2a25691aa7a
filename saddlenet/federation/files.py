"""Reads the public federation file, and an owner's private file.

Each becomes a scenario in which placeholders stand for the agents whose data the reader does not have.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from saddlenet.agents.algorithms.base import Algorithm, FederationTotals
from saddlenet.agents.algorithms.registry import BUILT_IN, built_in
from saddlenet.broker.errors import InputError, suggest
from saddlenet.broker.links.timing import Timing
from saddlenet.broker.plain import to_plain
from saddlenet.broker.security import Keys
from saddlenet.federation.keys import read_key_pair, read_public, written
from saddlenet.planning.job import Job, prepare
from saddlenet.scenarios.document import KeyPath, Mistake, Origin, read_document
from saddlenet.scenarios.scenario import Scenario, parts_of, scenario_from
from saddlenet.scenarios.schema import AgentSection, RowSection, Section, validated

MOST_ROWS = 200  # a check sends a masked number for each pair of rows


class _Party(Section):
    key: str


class _FederationSection(Section):
    format: object = None
    name: object = None
    description: object = None
    broker: _Party
    agents: Annotated[dict[str, _Party], Field(min_length=2)]
    coupling: Annotated[dict[str, RowSection], Field(min_length=1, max_length=MOST_ROWS)]
    graph: object = None
    network: object = None
    timing: object = None
    algorithm: object = None
    stop: object = None
    seed: object = None


class _OwnSection(AgentSection):
    format: int = 1
    name: str


@dataclass(frozen=True)
class Federation:
    """The contents of the public federation file: all public keys, and a scenario with a placeholder for each agent."""

    path: Path
    broker_key: str
    keys: Mapping[str, str]
    """Each agent's public key in ZeroMQ's form, by the agent's name."""
    placeholders: Scenario

    @property
    def run(self) -> int:
        """The run's id.

        It depends on the broker's key alone, so that an agent with a different file is heard, and can be told so.
        """
        return 2**62 + int.from_bytes(hashlib.sha256(self.broker_key.encode()).digest()[:8]) % 2**62

    @property
    def edition(self) -> str:
        """A digest of what the file means, which does not depend on how it is written."""
        parts = parts_of(self.placeholders)
        meaning = [dict(self.keys), parts.problem.rows, parts.graph, parts.network, sorted(parts.algorithm.items())]
        meaning += [parts.stop.model_dump(), parts.seed]
        if parts.timing != Timing():  # a file without it keeps the digest that its checkpoints have
            meaning += [str(parts.timing.late), str(parts.timing.pace)]
        return hashlib.sha256(repr(to_plain(meaning)).encode()).hexdigest()

    def job(self, scenario: Scenario | None = None, totals: FederationTotals | None = None) -> Job:
        """Plan the run of `scenario`, or by default of the placeholders.

        Without `totals`, only the parts of the plan that do not depend on the costs are right.
        """
        rows = len(parts_of(self.placeholders).problem.rows)
        return prepare(scenario or self.placeholders, totals=totals or FederationTotals(np.ones(rows), False))

    def keys_of(self, name: str | None, key_file: Path) -> Keys:
        """Return the keys of the agent `name`, or of the broker if `name` is None.

        Raises InputError if `key_file` does not hold the key that the federation lists for that party.
        """
        public, secret = read_key_pair(key_file)
        if public != (self.broker_key if name is None else self.keys[name]):
            owners = {self.broker_key: "the broker"} | {key: f"'{owner}'" for owner, key in self.keys.items()}
            whose = f"but that of {owners[public]}" if public in owners else f"as its public key is {written(public)}"
            party = "the broker" if name is None else f"agent '{name}'"
            raise InputError(f"{key_file}: not the key that {self.path} lists for {party}, {whose}")
        everyone = dict(enumerate(self.keys.values()))
        known = everyone if name is None else parts_of(self.placeholders).graph.neighbours[list(self.keys).index(name)]
        return Keys(public, secret, self.broker_key, {seat: everyone[seat] for seat in known})


def read_federation(path: Path) -> Federation:
    """Read and validate the public federation file. Raises InputError if it has a mistake or private data."""
    origin = Origin(str(path))
    data: Any = read_document(path, origin)
    try:
        _refuse_private(data)
        section = validated(_FederationSection, data)
        parties: dict[KeyPath, _Party] = {("broker",): section.broker}
        parties |= {("agents", name): party for name, party in section.agents.items()}
        keys = _public_keys(parties)
    except Mistake as mistake:
        raise origin.error(mistake) from None
    placeholder = {"cost": "x^2", "coupling": dict.fromkeys(section.coupling, 1)}
    data = {key: value for key, value in data.items() if key != "broker"} | {
        "agents": dict.fromkeys(section.agents, placeholder)
    }
    federation = Federation(
        path, keys[0], dict(zip(section.agents, keys[1:], strict=True)), scenario_from(data, origin, path.parent)
    )
    if parts_of(federation.placeholders).graph.directed:
        raise origin.error(Mistake(("graph",), "a federation needs an undirected graph; remove `directed`"))
    if not _federates((job := federation.job()).cls):
        fitting = ", ".join(name for name in BUILT_IN if _federates(built_in(name)))
        raise origin.error(Mistake(("algorithm",), f"{job.method.name} cannot run in a federation; use {fitting}"))
    return federation


def _federates(cls: type[Algorithm]) -> bool:
    return any("summarize" in vars(base) for base in cls.__mro__ if base is not Algorithm)


def _refuse_private(data: object) -> None:
    if not isinstance(data, dict):
        return
    for key in data.keys() & {"clusters", "shared", "changes"}:
        raise Mistake((key,), "a federation takes only agents with decisions of their own, and no changes; remove it")
    for name, agent in data["agents"].items() if isinstance(data.get("agents"), dict) else ():
        for key in agent.keys() & AgentSection.model_fields.keys() if isinstance(agent, dict) else ():
            raise Mistake(("agents", name, key), "this file is public; move that to the agent's own file")


def _public_keys(parties: Mapping[KeyPath, _Party]) -> list[str]:
    keys: list[str] = []
    for at, party in parties.items():
        if (key := read_public(party.key)) is None:
            raise Mistake(
                (*at, "key"), "not a public key, or one with a slip; copy all that `saddlenet keygen` printed"
            )
        if key in keys:
            raise Mistake((*at, "key"), "is listed twice; each party makes its own with `saddlenet keygen`")
        keys.append(key)
    return keys


def read_own(path: Path, federation: Federation) -> tuple[str, Scenario]:
    """Read an owner's file. Return the agent's name, and the federation's scenario with that agent's true data."""
    origin = Origin(str(path))
    own: Any = read_document(path, origin)
    try:
        section = validated(_OwnSection, own)
        if section.format != 1:
            raise Mistake(("format",), f"this release reads format 1, not {section.format}; upgrade saddlenet")
        if section.name not in federation.keys:
            raise Mistake(
                ("name",),
                f"{federation.path} lists no agent '{section.name}'; {suggest(section.name, federation.keys)}",
            )
        if section.cluster is not None:
            raise Mistake(("cluster",), "a federation has no clusters; remove it")
    except Mistake as mistake:
        raise origin.error(mistake) from None
    at = ("agents", section.name)
    origin.places = {(*at, *place): line for place, line in origin.places.items()}
    data = federation.placeholders.to_dict()
    data["agents"][section.name] = {key: value for key, value in own.items() if key not in ("name", "format")}
    return section.name, scenario_from(data, origin, path.parent)
