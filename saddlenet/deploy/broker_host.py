"""The broker on a host of its own: it waits for the agents, follows their run and returns the result."""

import asyncio
import signal
import sys
import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from saddlenet.agents.grid.dense import densified
from saddlenet.agents.runtime.hosted_agent import ALLOW_CHANGES
from saddlenet.assembly import Run, assembled
from saddlenet.broker.errors import InputError
from saddlenet.broker.hosts import allow_open_files
from saddlenet.broker.plain import from_plain, to_plain
from saddlenet.broker.security import Keys
from saddlenet.broker.server import Editions
from saddlenet.broker.transport import run_loop
from saddlenet.coordinator.coordinator import VerifierFactory
from saddlenet.coordinator.events import ChangeDue, CoordinatorEvent, Outcome, Resumed
from saddlenet.deploy.broker_state import BrokerState
from saddlenet.deploy.bundle_file import opened_bundle, run_id_of
from saddlenet.deploy.public_part import public_part
from saddlenet.engines.roles import BrokerRole
from saddlenet.live.address import Address
from saddlenet.planning.job import Job, prepare
from saddlenet.planning.replanning import StagePlan
from saddlenet.planning.spec import SPEC_PARTS, GridOutline, RunSpec
from saddlenet.results.auditor import auditor_for
from saddlenet.results.labels import Labels
from saddlenet.results.recorder import Observer, Recorder, Setting
from saddlenet.results.result import Result
from saddlenet.results.run_folder import forget_run
from saddlenet.scenarios.document import Mistake
from saddlenet.scenarios.public import stand_in
from saddlenet.scenarios.scenario import Scenario, load, parts_of
from saddlenet.verification.choosing import verifier_for

_SEE_OFF_SECONDS = 15.0  # time for a supervisor to restart an agent whose death ended the run
_STALE = "its bundle is from another `saddlenet deploy` than the broker's; hand out all bundles anew"
_OTHER_FEDERATION = "its federation file differs from the broker's; give every party the same one"


@dataclass(frozen=True)
class BrokerFile:
    run: int
    keys: Keys
    spec: RunSpec
    labels: Labels
    public: dict[str, Any]
    """The scenario's public part. It has `changes` if none of them holds an agent's own data."""
    editions: Editions | None
    verifier: VerifierFactory = verifier_for


@dataclass(frozen=True)
class Hosting:
    """The options of `saddlenet broker`."""

    bind: str
    join_timeout: float
    scenario: str | None
    """The whole problem, for the reference and for changes."""
    dashboard: Address | None
    state: Path | None
    out: Path | None


def read_broker_file(path: Path) -> BrokerFile:
    with opened_bundle(path, "broker") as contents:
        spec, labels = from_plain(contents["spec"], RunSpec, SPEC_PARTS), from_plain(contents["labels"], Labels)
        public = public_part(spec, labels) | ({"changes": contents["changes"]} if contents.get("changes") else {})
        digests = contents.get("editions")
        editions = Editions(dict(enumerate(digests)), _STALE) if isinstance(digests, list) else None
        return BrokerFile(run_id_of(contents), from_plain(contents["keys"], Keys), spec, labels, public, editions)


def federation_file(path: Path, key: Path) -> BrokerFile:
    """A federation's broker knows no decision, not even its size."""
    from saddlenet.federation.files import read_federation
    from saddlenet.federation.masked_verifier import MaskedVerifier

    federation = read_federation(path)
    job = federation.job()
    labels = Labels.of(job)
    public: dict[str, Any] = public_part(job.spec, labels) | {"agents": {name: {} for name in job.spec.names}}
    given = {name: value for name, value in job.parameters.items() if name in ("delay_bound", *job.parts.algorithm)}
    editions = Editions(dict.fromkeys(range(len(job.bundles)), federation.edition), _OTHER_FEDERATION)
    labels = replace(labels, decisions=(), parameters=given, warnings=())
    return BrokerFile(federation.run, federation.keys_of(None, key), job.spec, labels, public, editions, MaskedVerifier)


def serve(file: BrokerFile, options: Hosting, observer: Observer) -> Result:
    """With `--state`, SIGTERM and SIGHUP only suspend the run: they are how a host or a container is restarted."""
    began, stop, live = time.monotonic(), threading.Event(), options.dashboard
    allow_open_files(len(file.spec.names))
    spec = replace(file.spec, live=live is not None, changing=file.spec.changing or live is not None)
    recorder = Recorder(Setting(spec, file.labels, range(len(spec.names))), "processes", observer)
    whole = None if options.scenario is None else load(options.scenario)
    if whole is not None:
        _attach_reference(whole, file.labels, recorder)
    job = _same_job(whole, spec) if whole is not None and spec.changing else None
    known = job.scenario if job else stand_in(file.public)
    if spec.next_change and not parts_of(known).changes:
        raise InputError("this deployment's changes need the whole problem; add --scenario bundles/scenario.json")
    state = None if options.state is None else BrokerState(options.state, recorder)

    with assembled(known, job, recorder, stop, dashboard=live, fixed_seats=True) as run:
        run.begin()
        outcome = run_loop(_serve(replace(file, spec=spec), options, run, state))
        recorder.seconds["startup"] = (outcome.assembled or time.monotonic()) - began
        result = run.result(outcome, began)
        if options.out is not None:
            saved = run.saved_scenario()
            if job is None:
                saved = file.public | {key: saved[key] for key in {"changes"} & saved.keys()}
            if state is not None and state.provisional is not None:
                forget_run(state.provisional)
            run.save(options.out, result, saved)
        if state is not None and _is_suspending(run, state):
            state.save(Path(result.folder).absolute() if result.folder else None)
        elif state is not None:
            state.clear()
    return result


def _is_suspending(run: Run, state: BrokerState | None) -> bool:
    """Return whether a signal has asked this broker to leave the run to the next one."""
    return state is not None and bool(run.signals) and run.signals[0] != signal.SIGINT


async def _serve(file: BrokerFile, options: Hosting, run: Run, state: BrokerState | None) -> Outcome:
    steering = run.steering

    def hear(news: CoordinatorEvent) -> None:
        run.recorder.take(news)
        if isinstance(news, ChangeDue) and steering is not None:
            steering.due(news.stage)
        elif isinstance(news, Resumed) and state is not None and not file.spec.changing:
            state.take_up(news.session)

    def check_leave(stage_plan: StagePlan) -> None:
        for name in sorted(stage_plan.altered):
            if (host := role.broker.placement.get(stage_plan.seats[name])) is not None and not host.changeable:
                raise Mistake((), f"agent '{name}' takes no changes to its own data; its owner must {ALLOW_CHANGES}")

    role = BrokerRole(file.spec, file.run, file.keys, options.bind, hear, file.editions, file.verifier)
    if steering is not None:
        steering.guard = check_leave
    print(f"waiting for {len(file.spec.names):,} agents on port {role.broker.port}", file=sys.stderr)
    serving = asyncio.ensure_future(role.serve(options.join_timeout, _SEE_OFF_SECONDS))
    interrupted = False
    while not serving.done():
        await asyncio.wait([serving], timeout=0.02 if steering else 0.1)
        if run.stop.is_set() and not interrupted:
            interrupted = True
            if _is_suspending(run, state):
                role.suspend()
            else:
                role.interrupt()
        if role.broker.started and not serving.done():
            if state is not None:
                state.follow(role.session)
            if steering is not None and (stage_plan := steering.take()):
                role.enter(stage_plan.stage)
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
    parts = parts_of(scenario)
    source, problem = parts.origin.name, parts.problem
    if problem.areas and not isinstance(recorder.setting.spec.outline, GridOutline):
        problem = densified(problem)
    shape = tuple((d.name, d.size - d.hidden) for d in problem.decisions), tuple((r.name, r.sign) for r in problem.rows)
    if shape != (labels.decisions, labels.rows):
        raise InputError(
            f"{source}: not the problem that was deployed, as its decisions or rows differ from those of "
            f"'{labels.scenario}'; give the deployment's bundles/scenario.json, or leave --scenario out"
        )
    recorder.setting = replace(recorder.setting, auditor=auditor_for(parts, problem))
    recorder.attach_reference(problem, source)
