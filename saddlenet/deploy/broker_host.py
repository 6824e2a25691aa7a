"""The broker on a host of its own: it waits for the agents, follows their run and returns the result."""

import asyncio
import sys
import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from saddlenet.agents.runtime.renewal import ALLOW_CHANGES
from saddlenet.api import catching_interrupts
from saddlenet.broker.errors import InputError
from saddlenet.broker.plain import from_plain, to_plain
from saddlenet.broker.security import Keys
from saddlenet.broker.transport import run_loop
from saddlenet.deploy.bundle_file import opened_bundle, run_id_of
from saddlenet.deploy.public_part import public_part
from saddlenet.engines.roles import BrokerRole
from saddlenet.engines.steering import Steering
from saddlenet.live.session import Address, session_for
from saddlenet.monitoring.news import ChangeDue, News, Outcome
from saddlenet.planning.job import Job, prepare
from saddlenet.planning.replanning import Standing
from saddlenet.planning.spec import SPEC_PARTS, RunSpec
from saddlenet.results.labels import Labels
from saddlenet.results.recorder import Observer, Recorder, attach_reference
from saddlenet.results.result import Result
from saddlenet.scenarios.document import Mistake
from saddlenet.scenarios.public import stand_in
from saddlenet.scenarios.scenario import Scenario, load, parts_of

_SEE_OFF_SECONDS = 15.0  # time for a supervisor to restart an agent whose death ended the run


@dataclass(frozen=True)
class BrokerFile:
    run: int
    keys: Keys
    spec: RunSpec
    labels: Labels
    changes: list[object]
    """The scenario's, if none of them holds an agent's own data."""


def read_broker_file(path: Path) -> BrokerFile:
    with opened_bundle(path, "broker") as contents:
        changes = contents.get("changes")
        return BrokerFile(
            run_id_of(contents),
            from_plain(contents["keys"], Keys),
            from_plain(contents["spec"], RunSpec, SPEC_PARTS),
            from_plain(contents["labels"], Labels),
            changes if isinstance(changes, list) else [],
        )


def serve(
    file: BrokerFile, bind: str, join_timeout: float, scenario: str | None, observer: Observer, live: Address | None
) -> tuple[Result, dict[str, Any]]:
    """`scenario` is the whole problem, for the reference and for changes. Also returns the scenario to save."""
    began, stop = time.monotonic(), threading.Event()
    spec = replace(file.spec, live=live is not None, changing=file.spec.changing or live is not None)
    recorder = Recorder(spec, file.labels, "processes", observer)
    whole = None if scenario is None else load(scenario)
    if whole is not None:
        _attach_reference(whole, file.labels, recorder)
    public = public_part(spec, file.labels) | ({"changes": file.changes} if file.changes else {})
    job = _same_job(whole, spec) if whole is not None and spec.changing else None
    known = job.scenario if job else stand_in(public)
    if spec.next_change and not parts_of(known).changes:
        raise InputError("this deployment's changes need the whole problem; add --scenario bundles/scenario.json")
    standing = Standing.at_start(known, spec, job, fixed_seats=True) if spec.changing else None

    with catching_interrupts(stop), session_for(known, standing, recorder, stop, True, live) as session:
        session.begin()
        outcome = run_loop(_serve(replace(file, spec=spec), bind, join_timeout, recorder, session.steering, stop))
    recorder.seconds["startup"] = (outcome.assembled or time.monotonic()) - began
    saved = session.saved_scenario()
    return recorder.result(outcome), saved if job else public | {key: saved[key] for key in {"changes"} & saved.keys()}


async def _serve(
    file: BrokerFile,
    bind: str,
    join_timeout: float,
    recorder: Recorder,
    steering: Steering | None,
    stop: threading.Event,
) -> Outcome:
    def hear(news: News) -> None:
        recorder.take(news)
        if isinstance(news, ChangeDue) and steering is not None:
            steering.due(news.stage)

    def check_leave(standing: Standing) -> None:
        for name in sorted(standing.altered):
            if (host := role.broker.placement.get(standing.seats[name])) is not None and not host.changeable:
                raise Mistake((), f"agent '{name}' takes no changes to its own data; its owner must {ALLOW_CHANGES}")

    role = BrokerRole(file.spec, file.run, file.keys, bind, hear)
    if steering is not None:
        steering.guard = check_leave
    print(f"waiting for {len(file.spec.names):,} agents on port {role.broker.port}", file=sys.stderr)
    serving = asyncio.ensure_future(role.serve(join_timeout, _SEE_OFF_SECONDS))
    interrupted = False
    while not serving.done():
        await asyncio.wait([serving], timeout=0.02 if steering else 0.1)
        if stop.is_set() and not interrupted:
            interrupted = True
            role.interrupt()
        if steering is not None and role.broker.started and not serving.done() and (standing := steering.take()):
            role.enter(standing.stage)
    return serving.result()


def _same_job(scenario: Scenario, spec: RunSpec) -> Job | None:
    """Set-up made again, if that gives the run that was deployed. A user's own algorithm is not here to be loaded."""
    try:
        job = prepare(scenario, live=spec.live)
    except InputError:
        return None
    ours, theirs = ([s.names, s.graph, s.algorithm, s.network, s.tolerance, s.next_change] for s in (job.spec, spec))
    return job if to_plain(ours) == to_plain(theirs) else None


def _attach_reference(scenario: Scenario, labels: Labels, recorder: Recorder) -> None:
    source = parts_of(scenario).origin.name
    problem = parts_of(scenario).problem
    shape = tuple((d.name, d.size - d.hidden) for d in problem.decisions), tuple((r.name, r.sign) for r in problem.rows)
    if shape != (labels.decisions, labels.rows):
        raise InputError(
            f"{source}: not the problem that was deployed, as its decisions or rows differ from those of "
            f"'{labels.scenario}'; give the deployment's bundles/scenario.json, or leave --scenario out"
        )
    attach_reference(scenario, recorder)
