"""The processes engine: starts the broker and the agents, restarts those that die, and ends them all."""

import secrets
import selectors
import threading
import time
from collections.abc import Callable
from contextlib import closing
from typing import Protocol

from saddlenet.agents.runtime.bundle import ship_bundle
from saddlenet.agents.runtime.process import Contact
from saddlenet.broker.errors import InputError
from saddlenet.broker.plain import to_plain
from saddlenet.broker.security import Keys, is_loopback, new_key_pair
from saddlenet.engines.launch_messages import DeathNoted, Died, Go, Interrupt, Listening, StartAgents, StartBroker
from saddlenet.engines.local import ForkServer, LocalLauncher
from saddlenet.monitoring.news import News, Outcome, RestartWanted
from saddlenet.planning.job import Job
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
) -> Outcome:
    """`gate` is called once the processes are launched; the agents start when it returns."""
    count = len(job.bundles)
    slots = min(workers or count, count)
    if slots > MAX_PROCESSES:
        raise InputError(
            f"{slots:,} agent processes are more than the limit of {MAX_PROCESSES}; "
            "use --workers N to host many agents in each, or --engine sim"
        )
    groups = [list(range(slot * count // slots, (slot + 1) * count // slots)) for slot in range(slots)]
    began = time.monotonic()
    with closing(ForkServer()) as server, closing(_launcher(launcher, server)) as agents:
        return _Supervision(job, recorder, server, agents, groups).run(stop, gate, began)


def _launcher(name: str, server: ForkServer) -> Launcher:
    if name == "ray":
        from saddlenet.engines.ray_launcher import RayLauncher

        return RayLauncher()
    return LocalLauncher(server)


class _Supervision:
    def __init__(
        self, job: Job, recorder: Recorder, server: ForkServer, agents: Launcher, groups: list[list[int]]
    ) -> None:
        self._job, self._recorder, self._agents, self._groups = job, recorder, agents, groups
        self._run, self._address, self._dead = new_run_id(), "", set[int]()
        broker_keys, self._keys = (None, []) if is_loopback(agents.host) else new_keys(job, groups)
        self._wanted: set[int] = set()
        self._broker = server.fork(StartBroker(to_plain(job.spec), self._run, broker_keys, agents.host, _JOIN_SECONDS))

    def run(self, stop: threading.Event, gate: Callable[[], None], began: float) -> Outcome:
        listening = self._broker.first()
        if not isinstance(listening, Listening):
            return Outcome("failed", "the broker process died before the start")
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
                messages = self._broker.read() if selector.select(0.05) else []
                if messages is None:
                    return Outcome("failed", "the broker process died; the trace so far is kept")
                for message in messages:
                    match message:
                        case Outcome():
                            self._recorder.seconds["startup"] = max(message.assembled - began, 0.0)
                            return message
                        case RestartWanted():
                            self._wanted.add(message.agent)
                        case DeathNoted():
                            self._dead.add(message.slot)
                        case _ if isinstance(message, News):
                            self._recorder.take(message)
                self._replace_the_dead()
        return Outcome("interrupted", "interrupted")

    def _start(self, slot: int) -> None:
        group = [self._job.bundles[agent] for agent in self._groups[slot]]
        contact = Contact(self._run, self._address, self._keys[slot] if self._keys else None, patience=_JOIN_SECONDS)
        bundles = [ship_bundle(bundle) for bundle in group]
        self._agents.start(slot, StartAgents(group[0].agent.name, bundles, contact))

    def _replace_the_dead(self) -> None:
        for slot in self._agents.deaths():
            self._broker.send(Died(slot, self._groups[slot][0]))
        for slot in [slot for slot in self._dead if self._wanted.issuperset(self._groups[slot])]:
            self._dead.remove(slot)
            self._wanted.difference_update(self._groups[slot])
            self._start(slot)
