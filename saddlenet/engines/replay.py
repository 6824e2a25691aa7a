"""Reproduce a saved run in this process, and compare the iterates.

Agents that waited for nobody are given each update's messages and times as they were recorded. Those that waited
need only the recorded parameters: their iterates do not depend on the delays.
"""

import threading
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import numpy as np

from saddlenet.agents.algorithms.base import Outbox
from saddlenet.agents.algorithms.inbox import EPOCH_STAMPS, inbox_of
from saddlenet.agents.algorithms.registry import BUILT_IN
from saddlenet.agents.convex.arrays import Value, as_array
from saddlenet.agents.runtime.core import Core
from saddlenet.broker.errors import InputError
from saddlenet.broker.links.network import Network
from saddlenet.broker.protocol.layouts import Message
from saddlenet.broker.protocol.messages import Sample
from saddlenet.broker.status import Status
from saddlenet.coordinator.events import Outcome
from saddlenet.engines.sim import simulate
from saddlenet.planning.job import Job, prepare
from saddlenet.results.labels import Labels
from saddlenet.results.recorder import Recorder, Setting
from saddlenet.results.replay_log import ReplayLog, SavedArrival, SavedUpdate, read_replay_log
from saddlenet.results.result import Result
from saddlenet.results.run_folder import load_run, read_saved
from saddlenet.scenarios.scenario import load
from saddlenet.verification.choosing import verifier_for


@dataclass(frozen=True)
class Replay:
    result: Result
    compared: int
    difference: float
    matches: bool


def replay_run(folder: Path, algorithm: str | None = None) -> Replay:
    saved = load_run(folder)
    if algorithm is None and saved.algorithm not in BUILT_IN:
        raise InputError(
            f"{folder}: the run used your own {saved.algorithm}; name it with --algorithm FILE.py:{saved.algorithm}"
        )
    if not saved.steps or any(agent["steps"] is None for agent in saved.agents.values()):
        raise InputError(f"{folder}: the run ended before it had a state to reproduce: {saved.message}")
    job = prepare(load(folder / "scenario.json"), algorithm)
    recorder = Recorder(replace(Setting.of(job), labels=replace(Labels.of(job), parameters=saved.parameters)), "replay")
    if saved.reference is not None:
        recorder.attach_reference(job.problem, job.parts.origin.name)
    if not (folder / "record.json").exists():
        raise InputError(f"{folder}: has no record of deliveries; run again with --record")
    data = read_saved(folder, "record.json")
    try:
        record = read_replay_log(data)
        job = _as_recorded(job, record.parameters, saved.parameters.get("backoff"))
        reproduce = _simulate_again if job.spec.waits else _follow_record
        result, differences = reproduce(job, saved, record, recorder)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        cause = error if isinstance(error, InputError) else f"damaged, or not this scenario's: {error!r}"
        raise InputError(f"{folder / 'record.json'}: {cause}") from None
    if not (job.spec.waits and _ended_out_of_step(saved)):
        differences.append(_difference(*(np.concatenate(list(run.x.values())) for run in (result, saved))))
    result = replace(result, status=saved.status, message=saved.message, network=saved.network, agents=saved.agents)
    largest = float(np.max(differences))
    result = replace(result, warnings=saved.warnings, lower_bound=saved.lower_bound, check=saved.check)
    return Replay(result, len(differences), largest, largest <= record.precision)


def _ended_out_of_step(saved: Result) -> bool:
    """Whether the agents had made different numbers of steps, as they may have when a run is cut short."""
    return len({agent["steps"] for agent in saved.agents.values()}) > 1


def _difference(ours: Value, theirs: Value) -> float:
    theirs = np.array(theirs, dtype=float)
    return float(np.abs(as_array(ours) - theirs).max() / max(1.0, np.abs(theirs).max()))


def _as_recorded(job: Job, parameters: Sequence[dict[str, object]], backoff: int | None) -> Job:
    cautious = {"backoff": backoff} if backoff else {}
    pairs = zip(job.bundles, parameters, strict=True)
    return replace(job, bundles=[replace(bundle, parameters=own | cautious) for bundle, own in pairs])


def _simulate_again(job: Job, saved: Result, _: ReplayLog, recorder: Recorder) -> tuple[Result, list[float]]:
    network = job.spec.settings.network
    bad_data = tuple(event for event in network.events if event.kind == "bad_data")
    network = Network(events=bad_data, effects=network.effects)
    settings = msgspec.structs.replace(job.spec.settings, network=network, max_steps=saved.steps)
    spec = replace(job.spec, settings=settings, tolerance=0.0, timeout=np.inf, backs_off=False)
    result = recorder.result(simulate(replace(job, spec=spec), recorder, threading.Event()))
    theirs = dict(zip(saved.trace["steps"], saved.trace["x"], strict=True))
    if _ended_out_of_step(saved):
        del theirs[saved.steps]
    ours = zip(result.trace["steps"], result.trace["x"], strict=True)
    return result, [_difference(x, theirs[step]) for step, x in ours if step in theirs]


def _follow_record(job: Job, saved: Result, record: ReplayLog, recorder: Recorder) -> tuple[Result, list[float]]:
    """Makes each recorded update as soon as the messages that it read exist."""
    logs = [deque(log) for log in record.agents]
    wanted = record.returned or [a["restarts"] * EPOCH_STAMPS + a["steps"] for a in saved.agents.values()]
    player = _Player(job, wanted)
    runnable, blocked = deque(range(len(job.bundles))), defaultdict[int, list[int]](list)
    while runnable:
        agent = runnable.popleft()
        player.outbox(agent, wanted[agent])
        while logs[agent]:
            if (missing := player.play(agent, logs[agent][0])) is not None:
                blocked[missing].append(agent)
                break
            logs[agent].popleft()
            runnable += blocked.pop(agent, ())
    if len(player.samples) < len(wanted):
        raise InputError("some updates are missing; run again with --record")
    point = verifier_for(job.spec).measure([player.samples[agent] for agent in range(len(wanted))]).point
    recorder.take(msgspec.structs.replace(point, seconds=saved.seconds["solve"]))
    return recorder.result(Outcome(Status(saved.status), saved.message)), player.differences


class _Player:
    def __init__(self, job: Job, wanted: list[int]) -> None:
        self._job, self._wanted = job, wanted
        self._lives: dict[tuple[int, int], Core] = {}
        self._outboxes: dict[tuple[int, int], Outbox] = {}
        self.samples: dict[int, Sample] = {}
        self.differences: list[float] = []

    def outbox(self, agent: int, stamp: int) -> Outbox:
        """None if it has not been made yet. That of a start can be made at any time."""
        if stamp % EPOCH_STAMPS == 0 and (agent, stamp) not in self._outboxes:
            core = self._lives[agent, stamp // EPOCH_STAMPS] = Core(
                self._job.bundles[agent], self._job.cls, self._job.spec.settings
            )
            self._keep(core, stamp, core.first)
        return self._outboxes.get((agent, stamp))

    def play(self, agent: int, update: SavedUpdate) -> int | None:
        """Make one update, or return the agent whose message is missing."""
        if self.outbox(agent, update.stamp - 1) is None:
            return agent
        for arrival in update.arrivals:
            if arrival.body is None and self.outbox(arrival.sender, arrival.stamp) is None:
                return arrival.sender
        core = self._lives[agent, update.stamp // EPOCH_STAMPS]
        core.adjust(update.adjustment)
        core.damp(dict(update.backlogs))
        mailbox = core.mailbox
        mailbox.clock = update.clock
        mailbox.now_ms = update.now_ms
        for arrival in update.arrivals:
            held = arrival.stamp, arrival.clock, arrival.sent_ms, self._message(core, arrival)
            mailbox.add(arrival.sender, held, arrival.is_newest)
        messages = {}
        for reading in update.read:
            stamp, _, _, messages[reading.sender] = mailbox.latest[reading.sender]
            if stamp != reading.stamp:
                raise InputError("damaged: an update read a message that was not the newest from its sender")
        t = core.steps if self._job.bundles[agent].waits else update.clock
        outbox = core.step(t, inbox_of(messages, mailbox))
        core.steps += 1
        core.clock = update.clock + 1
        self.differences.append(_difference(core.algorithm.estimate().x, update.x))
        self._keep(core, update.stamp, outbox)
        return None

    def _message(self, receiver: Core, reading: SavedArrival) -> Message:
        if reading.body is not None:
            return receiver.incoming[reading.sender].decode(reading.encoded)
        outbox = self._outboxes[reading.sender, reading.stamp]
        return outbox[receiver.index] if isinstance(outbox, dict) else outbox

    def _keep(self, core: Core, stamp: int, outbox: Outbox) -> None:
        self._outboxes[core.index, stamp] = outbox
        if stamp == self._wanted[core.index]:
            core.take_sample()
            self.samples[core.index] = core.samples.pop()
