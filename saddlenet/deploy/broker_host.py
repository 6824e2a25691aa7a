"""The broker on a host of its own: it waits for the agents, follows their run and returns the result."""

import asyncio
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from saddlenet.api import catching_interrupts
from saddlenet.broker.errors import InputError
from saddlenet.broker.plain import from_plain
from saddlenet.broker.security import Keys
from saddlenet.broker.transport import run_loop
from saddlenet.deploy.bundle_file import opened_bundle, run_id_of
from saddlenet.engines.roles import BrokerRole
from saddlenet.monitoring.news import Outcome
from saddlenet.planning.spec import SPEC_PARTS, RunSpec
from saddlenet.results.labels import Labels
from saddlenet.results.recorder import Observer, Recorder, attach_reference
from saddlenet.results.result import Result
from saddlenet.scenarios.scenario import load, parts_of

_SEE_OFF_SECONDS = 15.0  # time for a supervisor to restart an agent whose death ended the run


@dataclass(frozen=True)
class BrokerFile:
    run: int
    keys: Keys
    spec: RunSpec
    labels: Labels


def read_broker_file(path: Path) -> BrokerFile:
    with opened_bundle(path, "broker") as contents:
        return BrokerFile(
            run_id_of(contents),
            from_plain(contents["keys"], Keys),
            from_plain(contents["spec"], RunSpec, SPEC_PARTS),
            from_plain(contents["labels"], Labels),
        )


def serve(file: BrokerFile, bind: str, join_timeout: float, scenario: str | None, observer: Observer) -> Result:
    """`scenario` is the whole problem, for the reference alone."""
    began, stop = time.monotonic(), threading.Event()
    recorder = Recorder(file.spec, file.labels, "processes", observer)
    if scenario is not None:
        _attach_reference(scenario, file.labels, recorder)

    async def main() -> Outcome:
        role = BrokerRole(file.spec, file.run, file.keys, bind, recorder.take)
        print(f"waiting for {len(file.spec.names):,} agents on port {role.broker.port}", file=sys.stderr)
        serving = asyncio.ensure_future(role.serve(join_timeout, _SEE_OFF_SECONDS))
        interrupted = False
        while not serving.done():
            await asyncio.wait([serving], timeout=0.1)
            if stop.is_set() and not interrupted:
                interrupted = True
                role.interrupt()
        return serving.result()

    with catching_interrupts(stop):
        outcome = run_loop(main())
    recorder.seconds["startup"] = (outcome.assembled or time.monotonic()) - began
    return recorder.result(outcome)


def _attach_reference(source: str, labels: Labels, recorder: Recorder) -> None:
    scenario = load(source)
    problem = parts_of(scenario).problem
    shape = tuple((d.name, d.size - d.hidden) for d in problem.decisions), tuple((r.name, r.sign) for r in problem.rows)
    if shape != (labels.decisions, labels.rows):
        raise InputError(
            f"{source}: not the problem that was deployed, as its decisions or rows differ from those of "
            f"'{labels.scenario}'; give the deployment's bundles/scenario.json, or leave --scenario out"
        )
    attach_reference(scenario, recorder)
