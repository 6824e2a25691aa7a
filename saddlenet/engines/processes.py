"""The processes engine: starts the broker and the agents, restarts those that die, and ends them all."""

import secrets
import selectors
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Protocol

import msgspec

from saddlenet.agents.runtime.bundle import ship_bundle
from saddlenet.agents.runtime.contact import Contact
from saddlenet.broker.errors import InputError
from saddlenet.broker.hosts import is_loopback
from saddlenet.broker.plain import to_plain
from saddlenet.broker.security import Keys, new_key_pair
from saddlenet.broker.status import Status
from saddlenet.coordinator.events import Began, ChangeDue, CoordinatorEvent, Outcome, Placed, RestartWanted, RunEvent
from saddlenet.coordinator.liveness import MAX_RESTARTS
from saddlenet.engines.launch_messages import (
    DeathNoted,
    Died,
    Enter,
    FromChild,
    Go,
    Interrupt,
    Listening,
    StartAgents,
    StartBroker,
)
from saddlenet.engines.local import ForkServer, LocalLauncher
from saddlenet.engines.steering import Steering
from saddlenet.planning.job import Job
from saddlenet.planning.replanning import StagePlan
from saddlenet.results.recorder import Recorder

MAX_PROCESSES = 500
_JOIN_SECONDS = 120.0
_WIND_DOWN_SECONDS = 8.0


class Launcher(Protocol):
    """Puts agent processes somewhere."""

    host: str
    """The address of this machine at which they can reach the broker."""

    def start(self, slot: int, start: StartAgents) -> None:
        """Have a new process run `roles.agent_process(start)`."""

    def deaths(self) -> list[int]:
        """The slots whose process has ended since the last call."""

    def close(self) -> None: ...


def new_run_id() -> int:
    return 2**62 + secrets.randbits(62)


def new_keys(job: Job, groups: list[list[int]]) -> tuple[Keys, list[Keys]]:
    """The broker's keys, and each group's. A group knows only its neighbours' public keys."""
    broker, pairs = new_key_pair(), [new_key_pair() for _ in groups]
    public = {agent: pair[0] for group, pair in zip(groups, pairs, strict=True) for agent in group}
    known = [{j: public[j] for agent in group for j in job.bundles[agent].agent.neighbours} for group in groups]
    return Keys(*broker, broker[0], public), [
        Keys(*pair, broker[0], peers) for pair, peers in zip(pairs, known, strict=True)
    ]


def run_processes(
    job: Job,
    recorder: Recorder,
    stop: threading.Event,
    gate: Callable[[], None],
    workers: int | None,
    launcher: str,
    steering: Steering | None = None,
    state: Path | None = None,
) -> Outcome:
    """`gate` is called once the processes are launched; the agents start when it returns.

    `state` is a folder for their checkpoints. By default it is a temporary one.
    """
    count = len(job.bundles)
    slots = min(workers or count, count)
    if slots > MAX_PROCESSES:
        raise InputError(
            f"{slots:,} agent processes are more than the limit of {MAX_PROCESSES}; "
            "use --workers N to host many agents in each, or --engine sim"
        )
    groups = [list(range(slot * count // slots, (slot + 1) * count // slots)) for slot in range(slots)]
    began = time.monotonic()
    with ExitStack() as stack:
        scratch = None
        if state is None and launcher == "local":
            scratch = stack.enter_context(TemporaryDirectory(prefix="saddlenet-", ignore_cleanup_errors=True))
        server = stack.enter_context(closing(ForkServer(scratch, job.method.name)))
        agents = stack.enter_context(closing(_launcher(launcher, server)))
        folder = None if launcher != "local" else scratch or str(state)
        return _Supervision(job, recorder, server, agents, groups, steering, folder).run(stop, gate, began)


def _launcher(name: str, server: ForkServer) -> Launcher:
    if name == "ray":
        from saddlenet.engines.ray_launcher import RayLauncher

        return RayLauncher()
    return LocalLauncher(server)


class _Supervision:
    """Each slot is one process, which hosts a group of seats."""

    def __init__(
        self,
        job: Job,
        recorder: Recorder,
        server: ForkServer,
        agents: Launcher,
        groups: list[list[int]],
        steering: Steering | None,
        folder: str | None,
    ) -> None:
        self._recorder, self._agents, self._groups, self._steering = recorder, agents, groups, steering
        self._bundles = dict(enumerate(job.bundles))
        self._run, self._address, self._dead = new_run_id(), "", set[int]()
        self._broker_keys: Keys | None
        self._broker_keys, self._keys = (None, []) if is_loopback(agents.host) else new_keys(job, groups)
        self._wanted: set[int] = set()
        """Seats to start again, until the broker has taken them back: a new process may die before it has called."""
        self._false_starts: Counter[int] = Counter()
        self._newcomers: dict[int, list[int]] = {}
        """Stage -> the slots to start once the broker has begun it."""
        self._started = False
        self._folder = folder
        self._server = server
        self._reported: set[int] = set()
        """The slots whose death the broker has been told of, and has not yet answered."""
        self._broker_restarts = 0 if job.spec.changing else MAX_RESTARTS
        self._broker_start = StartBroker(to_plain(job.spec), self._run, self._broker_keys, agents.host, _JOIN_SECONDS)
        self._broker = server.fork(self._broker_start)

    def run(self, stop: threading.Event, gate: Callable[[], None], began: float) -> Outcome:
        listening = self._broker.first()
        if not isinstance(listening, Listening):
            return Outcome(Status.FAILED, "the broker process died before the start")
        self._address = f"tcp://{self._agents.host}:{listening.port}"
        for slot in range(len(self._groups)):
            self._start(slot)
        gate()
        self._broker.send(Go())
        give_up = None
        with selectors.DefaultSelector() as selector:
            selector.register(self._broker.sock, selectors.EVENT_READ)
            while give_up is None or time.monotonic() < give_up:
                if stop.is_set() and give_up is None:
                    self._broker.send(Interrupt())
                    give_up = time.monotonic() + _WIND_DOWN_SECONDS
                messages = self._broker.read() if selector.select(0.02 if self._steering else 0.05) else []
                if messages is None:
                    selector.unregister(self._broker.sock)
                    if give_up is not None or not self._restart_broker():
                        return Outcome(Status.FAILED, "the broker process died; the trace so far is kept")
                    selector.register(self._broker.sock, selectors.EVENT_READ)
                    continue
                for message in messages:
                    if isinstance(message, Outcome):
                        self._recorder.seconds["startup"] = max(message.assembled - began, 0.0)
                        return message
                    self._hear(message)
                self._replace_the_dead()
                if self._started and self._steering and (stage_plan := self._steering.take()):
                    self._enter(stage_plan)
        return Outcome(Status.INTERRUPTED, "interrupted")

    def _restart_broker(self) -> bool:
        """At the same address. Agents that are dead just now are started again at once, since it waits for all."""
        if not self._broker_restarts:
            return False
        self._broker_restarts -= 1
        self._broker = self._server.fork(msgspec.structs.replace(self._broker_start, bind=self._address))
        if not isinstance(self._broker.first(), Listening):
            return False
        self._started = False
        for slot in self._dead | self._reported:
            self._start(slot)
        self._dead, self._reported, self._wanted = set(), set(), set()
        self._broker.send(Go())
        return True

    def _hear(self, message: FromChild) -> None:
        match message:
            case RestartWanted():
                self._wanted.add(message.seat)
            case DeathNoted():
                self._reported.discard(message.slot)
                self._dead.add(message.slot)
            case RunEvent(kind="restart" | "join"):
                self._wanted -= {
                    seat
                    for seat in self._wanted
                    if seat not in self._bundles or self._bundles[seat].agent.name == message.agent
                }
                self._false_starts.clear()
            case ChangeDue() if self._steering:
                self._steering.due(message.stage)
            case Began():
                for slot in self._newcomers.pop(message.stage, ()):
                    self._start(slot)
        if isinstance(message, CoordinatorEvent):
            self._started |= not isinstance(message, Placed)
            self._recorder.take(message)

    def _enter(self, stage_plan: StagePlan) -> None:
        assert stage_plan.job is not None
        stage = stage_plan.stage
        bundles = dict(zip(stage.seats, stage_plan.job.bundles, strict=True))
        for seat in sorted(bundles.keys() - self._bundles.keys()):
            self._newcomers.setdefault(stage.number, []).append(len(self._groups))
            self._groups.append([seat])
            if self._broker_keys is not None:
                self._keys.append(Keys(*new_key_pair(), self._broker_keys.public, {}))
                stage = replace(stage, keys=stage.keys | {seat: self._keys[-1].public})
        if bundles.keys() != self._bundles.keys():
            self._groups = [[seat for seat in group if seat in bundles] for group in self._groups]
        self._bundles = bundles
        self._broker.send(Enter(to_plain(stage)))

    def _start(self, slot: int) -> None:
        if not (seats := self._groups[slot]):
            return
        keys = self._keys[slot] if self._keys else None
        state = self._folder and str(Path(self._folder, f"process-{slot}"))
        contact = Contact(self._run, self._address, keys, patience=_JOIN_SECONDS, changeable=True, state=state)
        bundles = [ship_bundle(self._bundles[seat]) for seat in seats]
        self._agents.start(slot, StartAgents(self._bundles[seats[0]].agent.name, bundles, contact, seats))

    def _replace_the_dead(self) -> None:
        for slot in self._agents.deaths():
            if not self._started and self._recorder.point is not None:  # a new broker is waiting for it
                self._start(slot)
            elif self._groups[slot]:
                self._reported.add(slot)
                self._broker.send(Died(slot, self._groups[slot][0]))
        for slot in [slot for slot in self._dead if self._wanted.issuperset(self._groups[slot])]:
            self._dead.remove(slot)
            self._false_starts[slot] += 1
            if self._false_starts[slot] <= MAX_RESTARTS:
                self._start(slot)
