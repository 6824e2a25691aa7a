"""Set-up again, for a run that is going: from a change to what the broker and the agents are told."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import msgspec
import numpy as np

from saddlenet.agents.runtime.bundle import Bundle
from saddlenet.agents.runtime.hosted_agent import own_data, pack_bundle
from saddlenet.broker.protocol.messages import ProblemUpdate
from saddlenet.planning.job import Job, prepare
from saddlenet.planning.spec import RunSpec
from saddlenet.planning.stage import Stage
from saddlenet.scenarios.changes import Situation, describe, touches_only_the_network
from saddlenet.scenarios.document import Mistake
from saddlenet.scenarios.graphs import Names
from saddlenet.scenarios.scenario import Scenario, parts_of
from saddlenet.scenarios.schema import ChangeSection

_NEEDS_SCENARIO = "needs the whole problem; start the broker with --scenario bundles/scenario.json"


@dataclass(frozen=True)
class StagePlan:
    """A changing run as it stands. `after` gives the next, and leaves this one as it is."""

    situation: Situation
    stage: Stage
    job: Job | None
    """None for a broker that holds no costs. Its scenario is then only a stand-in for the public part."""
    seats: Mapping[str, int]
    """Of every agent that has ever taken part. Likewise `rows`."""
    rows: Mapping[str, int]
    fixed_seats: bool = False
    """Whether agents are started by others, from bundles that exist. Then only one that has left can join."""
    renewed: frozenset[str] = frozenset()
    """The agents whose own data has changed since they were started."""
    altered: frozenset[str] = frozenset()
    """Those whose own data the last change has changed."""
    shifts: Mapping[int, float] = field(default_factory=dict)

    @classmethod
    def at_start(cls, scenario: Scenario, spec: RunSpec, job: Job | None, fixed_seats: bool = False) -> "StagePlan":
        seats = {name: seat for seat, name in enumerate(spec.names)}
        rows = {row.name: number for number, row in enumerate(parts_of(scenario).problem.rows)}
        if parts_of(scenario).changes:  # or every stage would read them all again
            scenario = scenario.changed({"changes": []})
        return cls(Situation(scenario), Stage(0, "", spec, list(seats.values())), job, seats, rows, fixed_seats)

    def after(self, change: ChangeSection, source: str) -> "StagePlan":
        """Raises Mistake or InputError. `source` names the change in errors."""
        if self.job is None and not is_public(change, self.stage.spec):
            raise Mistake((), f"this change {_NEEDS_SCENARIO}")
        situation = self.situation.after(change, source)
        if parts_of(situation.scenario).network.effects != parts_of(self.situation.scenario).network.effects:
            raise Mistake(("set",), "compression, noise, activation and availability cannot change during a run")
        stage = Stage(self.stage.number + 1, describe(change), self.stage.spec, self.stage.seats)
        new = replace(self, situation=situation, stage=stage, altered=frozenset())
        if not touches_only_the_network(change):
            new = new._shifted(self) if self.job is None else new._replanned(self.job, change)
        parts = parts_of(situation.scenario)
        settings = msgspec.structs.replace(new.stage.spec.settings, network=situation.injected)
        described = None if parts.network.inject else parts.network
        spec = replace(new.stage.spec, settings=settings, described=described)
        crash = None if change.crash is None else new.stage.seats[Names(parts.problem).find(change.crash, ("crash",))]
        return replace(new, stage=replace(new.stage, spec=spec, crash=crash))

    def _replanned(self, before: Job, change: ChangeSection) -> "StagePlan":
        scenario = self.situation.scenario
        if parts_of(scenario).algorithm.get("name") not in (
            None,
            before.parts.algorithm.get("name"),
            before.method.name,
        ):
            raise Mistake(("set",), "the algorithm cannot change during a run, only its parameters can")
        job = prepare(scenario, before.method, live=before.spec.live)
        earlier = {bundle.agent.name: bundle for bundle in before.bundles if bundle.agent.name != change.remove}
        seats = dict(self.seats)
        altered = set()
        for bundle in job.bundles:
            name = bundle.agent.name
            if name in earlier:
                altered |= {name} if _differs(earlier[name], bundle) else set()
            elif not self.fixed_seats:
                seats[name] = max(seats.values()) + 1
            elif name in seats:
                altered.add(name)
            else:
                raise Mistake(("add",), f"'{name}' has no key in this deployment; deploy again with it")
        rows = dict(self.rows)
        for row in job.parts.problem.rows:
            rows.setdefault(row.name, len(rows))
        seated = [seats[name] for name in job.spec.names]
        numbered = [rows[row.name] for row in job.parts.problem.rows]
        renewed = self.renewed | altered
        renewals = {
            seat: _renewal(bundle, bundle.agent.name in renewed, seated, numbered)
            for seat, bundle in zip(seated, job.bundles, strict=True)
        }
        stage = replace(self.stage, spec=replace(job.spec, changing=True), seats=seated, renewals=renewals)
        return replace(self, stage=stage, job=job, seats=seats, rows=rows, renewed=renewed, altered=frozenset(altered))

    def _shifted(self, before: "StagePlan") -> "StagePlan":
        """New right-hand sides, shared out equally among the agents that carry each row."""
        old, new = (parts_of(stage_plan.situation.scenario).problem.rows for stage_plan in (before, self))
        if [(row.name, row.inequality, row.sign) for row in old] != [(r.name, r.inequality, r.sign) for r in new]:
            raise Mistake(("set",), f"a new kind of row {_NEEDS_SCENARIO}")
        outline = self.stage.spec.outline
        targets = np.array([row.target for row in new])
        moves = (targets - outline.targets) / np.bincount([row for rows in outline.rows for row in rows])
        shifts = {row: self.shifts.get(row, 0.0) + move for row, move in enumerate(moves.tolist())}
        renewals = {
            seat: ProblemUpdate(b"", {row: shifts[row] for row in rows}) for seat, rows in enumerate(outline.rows)
        }
        spec = replace(self.stage.spec, outline=replace(outline, targets=targets))
        return replace(self, stage=replace(self.stage, spec=spec, renewals=renewals), shifts=shifts)


def is_public(change: ChangeSection, spec: RunSpec) -> bool:
    """Whether a broker that holds no costs can make it. A lifted problem has its rows inside a set."""
    public = ("network",) if spec.outline.original is not None else ("network", "coupling")
    return change.remove is None and change.add is None and all(key.split(".")[0] in public for key in change.set)


def _differs(before: Bundle, after: Bundle) -> bool:
    return own_data(before) != own_data(after)


def _renewal(bundle: Bundle, with_own_data: bool, seats: list[int], rows: list[int]) -> ProblemUpdate:
    agent = bundle.agent
    if with_own_data and agent.cost.customs:
        raise Mistake((), f"'{agent.name}' has a cost object, which cannot be sent to a running agent")
    return ProblemUpdate(
        pack_bundle(bundle, with_own_data),
        seats={j: seats[j] for j in agent.neighbours if seats[j] != j},
        rows={row: rows[row] for row in agent.rows if rows[row] != row},
    )
