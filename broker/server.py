"""The broker: it introduces the agents, starts them together, takes their reports and relays for those who need it.

What the reports mean, and when the run is over, is the supervisor's business. Every control message can be lost
when a connection breaks, so all of them are repeated until they have had their effect.
"""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import zmq

from saddlenet.broker.hosts import is_loopback, split_address
from saddlenet.broker.protocol import wire
from saddlenet.broker.protocol.messages import (
    Alive,
    Bye,
    Control,
    Dying,
    Heartbeat,
    Hello,
    Instructions,
    Leaving,
    Orders,
    Report,
    Reports,
    Resumption,
    ToAgent,
    ToBroker,
    Unknown,
)
from saddlenet.broker.security import Keys
from saddlenet.broker.status import Status
from saddlenet.broker.transport import Transport

_TICK_SECONDS = 0.02
_FAREWELL_SECONDS = 5.0
_REPLACED = Bye(Status.FAILED, "another process has taken over this agent")
_REMOVED = Bye(Status.REMOVED, "this agent has been removed from the network")


@dataclass(frozen=True)
class Roster:
    """The agents that take part at present. The broker knows each by its seat, a number that never changes."""

    seats: Sequence[int]
    """The seat of the agent at each position. Data frames name agents by position."""
    names: Mapping[int, str]
    neighbours: Mapping[int, Sequence[int]]
    changed: bool = False


@dataclass(frozen=True)
class Editions:
    """The configuration digest that each seat's `Hello` must carry, and the error message for a mismatch."""

    digests: Mapping[int, str]
    complaint: str


class Supervisor(Protocol):
    """The broker's interface to the coordinator, which decides about the run and which this layer cannot import.

    Agents are named by their seats, and `now` is the run's time in ms.
    """

    @property
    def roster(self) -> Roster: ...

    @property
    def revision(self) -> int:
        """A number that changes whenever the result of `instructions` would."""

    @property
    def attempt(self) -> int: ...
    @property
    def finished(self) -> bool: ...
    def hear(self, report: Report, now: float) -> None:
        """Take in one report from an agent."""

    def lose(self, agent: int, reason: str, now: float) -> None:
        """Note that the agent's process has died."""

    def readmit(self, agent: int, now: float) -> bool:
        """Return whether the agent, for which a new process has called, may take part yet."""

    def start(self, resumptions: Sequence[Resumption | None]) -> float:
        """Start the run, or take up the one that the agents are in, and return the time in it."""

    def locate(self, agent: int, endpoint: str | None) -> None:
        """Note the endpoint at which the agent listens."""

    def refuse(self, agent: int, message: str) -> None:
        """Note that the broker has turned the agent away, and why."""

    def tick(self, now: float) -> None:
        """Do whatever is due at this time."""

    def fail(self, message: str, now: float) -> None:
        """End the run because the engine cannot go on."""

    def instructions(self, agents: Sequence[int]) -> Instructions:
        """Return the instructions for the process that hosts these agents."""

    def farewell(self) -> Bye:
        """Return the message that tells the processes how the run ended."""


@dataclass
class Host:
    """The broker's record of one process that hosts agents."""

    identity: bytes
    agents: list[int]
    port: int | None
    """The port on which the process listens, or None if it can be reached only through the broker."""
    advertised: str | None
    seen_from: str
    pid: int
    name: str
    changeable: bool
    resumption: Resumption | None
    admitted: bool = False

    def endpoint_for(self, caller: "Host") -> str | None:
        """Return the endpoint at which `caller` can reach this process, or None if the broker must relay.

        A process that listens on the broker's loopback address is out of reach from other machines.
        """
        address = self.advertised or self.seen_from
        if self.port is None or (is_loopback(address) and not is_loopback(caller.seen_from)):
            return None
        return f"tcp://{address}:{self.port}"


class Broker:
    """The server that all agent processes connect to.

    It passes their reports to the supervisor and its instructions back, and relays frames between agents that cannot
    reach each other.
    """

    def __init__(
        self,
        run: int,
        supervisor: Supervisor,
        keys: Keys | None,
        bind: str,
        editions: Editions | None = None,
    ) -> None:
        self._editions = editions
        self._stale: set[int] = set()
        self._run, self._supervisor = run, supervisor
        self._roster = supervisor.roster
        self._transport = Transport(keys, 2)
        try:
            self._socket, self.port = self._transport.listen(zmq.ROUTER, *split_address(bind))
        except BaseException:
            self._transport.close()
            raise
        self._drain = self._transport.watch(self._socket, self._read, self._publish)
        self._hosts: dict[bytes, Host] = {}
        self._dismissed: dict[bytes, Bye] = {}
        """The `Bye` for each process that no longer takes part."""
        self._moves, self._published, self._rejected = 0, -1, 0
        self._started: float | None = None
        self._newcomers = False
        self._wake = asyncio.Event()
        self.placement: dict[int, Host] = {}
        self.held = False
        """While set, the run does not start even if everyone is here."""
        self.suspended = False
        """Once set, the broker stops without saying `Bye`, so that the agents wait for the next broker."""

    @property
    def rejected(self) -> int:
        """How many messages and connections have been rejected."""
        return self._rejected + self._transport.refused

    @property
    def started(self) -> bool:
        return self._started is not None

    @property
    def now(self) -> float:
        """Milliseconds since the start."""
        return 0.0 if self._started is None else 1000 * (time.monotonic() - self._started)

    async def serve(self, join_timeout: float, on_assembled: Callable[[], None], see_off: Callable[[], bool]) -> None:
        """Wait for the agents, start the run, and serve it until it ends or is suspended.

        The run fails unless all agents arrive within `join_timeout` seconds. `on_assembled` is called when they have.
        After the end the broker stays for as long as `see_off` returns True, to say `Bye` to latecomers.
        """
        deadline, assembled = time.monotonic() + join_timeout, False
        try:
            while not (self._supervisor.finished or self.suspended):
                if self._newcomers and self._started is None and len(self.placement) == len(self._roster.seats):
                    assembled, self._newcomers = True, False
                    on_assembled()
                if not assembled and time.monotonic() > deadline:
                    self._supervisor.fail(self._absentees(join_timeout), 0.0)
                if assembled and self._started is None and not self.held:
                    now = self._supervisor.start([host.resumption for host in self._hosts.values()])
                    self._started = time.monotonic() - now / 1000
                    for host in self._hosts.values():
                        host.admitted = True
                if self._started is not None:
                    self._admit_returners()
                    self._supervisor.tick(self.now)
                self._publish()
                timer = asyncio.get_running_loop().call_later(_TICK_SECONDS, self._wake.set)
                await self._wake.wait()
                self._wake.clear()
                timer.cancel()
            if self.suspended:
                return
            for identity in self._hosts:
                self._tell(identity, self._supervisor.farewell())
            # On a lossy network the `Bye` is lost with the connection, unless that stays open until it is answered.
            deadline = time.monotonic() + (_FAREWELL_SECONDS if self._transport.keys and assembled else 0.0)
            while see_off() or (self._hosts and time.monotonic() < deadline):
                await asyncio.sleep(_TICK_SECONDS)
        finally:
            self._transport.close(linger_ms=1000)

    def release(self) -> None:
        """Let a run that is `held` start."""
        self.held = False
        self._wake.set()

    def lose(self, agent: int, reason: str) -> None:
        """Tell the supervisor that the agent's process is dead. Before the start, that fails the run."""
        host = self.placement.get(agent)
        if agent not in self._supervisor.roster.names:
            return
        if self._started is None:
            self._supervisor.fail(f"agent '{self._roster.names[agent]}' {reason} before the start", 0.0)
        elif host is None or host.identity in self._hosts:
            if host is not None:
                self._dismiss(host, _REPLACED)
            for member in host.agents if host else [agent]:
                self._supervisor.lose(member, reason, self.now)

    def _dismiss(self, host: Host, farewell: Bye) -> None:
        self._hosts.pop(host.identity, None)
        self._dismissed[host.identity] = farewell

    def take_roster(self) -> None:
        """Adopt the supervisor's roster. Call it when that has changed.

        A process whose agents have all left is told `Bye`.
        """
        self._roster = self._supervisor.roster
        for seat in self.placement.keys() - self._roster.names.keys():
            host = self.placement.pop(seat)
            host.agents.remove(seat)
            if not host.agents:
                self._dismiss(host, _REMOVED)
                self._tell(host.identity, _REMOVED)
        self._wake.set()

    def _absentees(self, join_timeout: float) -> str:
        missing = [f"'{name}'" for k, name in self._roster.names.items() if k not in self.placement]
        listed = ", ".join(missing[:10]) + (f" and {len(missing) - 10} more" if len(missing) > 10 else "")
        refused = " Callers were refused: are all keys and bundles from one set?" if self.rejected else ""
        if self._editions and (stale := sorted(self._stale - self.placement.keys())):
            refused = f" Agent '{self._roster.names[stale[0]]}' was refused: {self._editions.complaint}"
        return (
            f"never arrived within {join_timeout:g} s: {listed}. Check that they run and can reach the broker.{refused}"
        )

    def _admit_returners(self) -> None:
        for host in self._hosts.values():
            if not host.admitted and all([self._supervisor.readmit(agent, self.now) for agent in host.agents]):  # noqa: C419
                host.admitted = True
                self._moves += 1

    def _read(self) -> None:
        parts = self._socket.recv_multipart(copy=False)
        identity, data = parts[0].bytes, parts[-1].bytes
        try:
            if len(parts) != 2:
                raise wire.WireError("a message in several parts")
            if wire.is_control(data):
                self._obey(identity, wire.decode_control(data, self._run), parts[1])
            else:
                self._relay(identity, data, parts[1])
        except (ValueError, LookupError):
            self._rejected += 1

    def _check_name(self, agent: int, frame: zmq.Frame) -> None:
        keys = self._transport.keys
        if keys is not None and not keys.may_speak_as(str(frame.get("User-Id")), agent):
            raise wire.WireError("speaking under another's name")

    def _speaker(self, identity: bytes, agent: int, frame: zmq.Frame) -> None:
        self._check_name(agent, frame)
        if self.placement[agent].identity != identity:
            raise wire.WireError("speaking from another process")

    def _relay(self, identity: bytes, data: bytes, frame: zmq.Frame) -> None:
        attempt, *positions = wire.decode_frame(data, self._run)[2:5]
        if identity not in self._hosts or attempt < self._supervisor.attempt:
            return
        if min(positions) < 0:
            raise wire.WireError("not an agent")
        sender, receiver = (self._roster.seats[position] for position in positions)
        self._speaker(identity, sender, frame)
        if receiver not in self._roster.neighbours[sender]:
            raise wire.WireError("not a link of the graph")
        if receiver in self.placement:
            self._socket.send_multipart([self.placement[receiver].identity, data])

    def _obey(self, identity: bytes, message: Control, frame: zmq.Frame) -> None:
        if not isinstance(message, ToBroker):
            raise wire.WireError("a message that only the broker sends")
        if isinstance(message, Hello) and identity not in self._hosts and identity not in self._dismissed:
            self._register(identity, message, frame)
        if identity in self._dismissed:
            self._tell(identity, self._dismissed[identity])
            return
        if identity not in self._hosts:
            if isinstance(message, Heartbeat | Dying):
                self._tell(identity, Unknown())
            return
        host = self._hosts[identity]
        self._speaker(identity, host.agents[0], frame)
        if isinstance(message, Leaving):
            if self._supervisor.finished:
                self._dismiss(host, self._supervisor.farewell())
            return
        if self._supervisor.finished:
            if not isinstance(message, Reports):
                self._tell(identity, self._supervisor.farewell())
            return
        for report in () if isinstance(message, Hello) else message.reports:
            if report.seat in self._roster.names or not self._roster.changed:  # skip an agent that has just left
                self._speaker(identity, report.seat, frame)
                self._supervisor.hear(report, self.now)
        match message:
            case Hello():
                self._keep_in_touch(host, None, frame)
            case Heartbeat():
                self._keep_in_touch(host, message.revision, frame)
            case Dying():
                self.lose(host.agents[0], "died")
                self._tell(identity, Bye(Status.FAILED, "crashed as scheduled"))

    def _keep_in_touch(self, host: Host, revision: int | None, frame: zmq.Frame) -> None:
        """Send the process its orders if it lacks the latest, and otherwise show it that the broker is alive."""
        if (address := str(frame.get("Peer-Address"))) != host.seen_from:  # it came back with a new address
            host.seen_from = address
            self._moves += 1
        if host.admitted and revision != self._revision:
            self._send_orders(host)
        else:
            self._tell(host.identity, Alive())

    def _register(self, identity: bytes, hello: Hello, frame: zmq.Frame) -> None:
        for agent in hello.agents:
            self._check_name(agent, frame)
        agents = [agent for agent in dict.fromkeys(hello.agents) if agent in self._roster.names]
        if agents != hello.agents and not self._roster.changed:
            raise wire.WireError("an agent that is unknown, or named twice")
        if not agents:
            self._dismissed[identity] = _REMOVED
            return
        for agent in agents if self._editions else ():
            if self._editions and hello.edition != self._editions.digests[agent]:
                self._stale.add(agent)
                self._supervisor.refuse(agent, self._editions.complaint)
                self._dismissed[identity] = Bye(Status.REFUSED, self._editions.complaint)
                return
        advertised = split_address(hello.advertise)[0] if hello.advertise else None
        seen_from = str(frame.get("Peer-Address"))
        host = Host(
            identity,
            agents,
            hello.port,
            advertised,
            seen_from,
            hello.pid,
            hello.host[:255],
            hello.changeable,
            hello.resumption,
        )
        for agent in agents:
            if agent in self.placement and self._started is not None:
                self.lose(agent, "was restarted")
            elif agent in self.placement:
                self._dismiss(self.placement[agent], _REPLACED)
            self.placement[agent] = host
        self._hosts[identity], self._newcomers = host, True
        self._wake.set()

    @property
    def _revision(self) -> int:
        return self._supervisor.revision + self._moves

    def _publish(self) -> None:
        if self._supervisor.finished:
            self._wake.set()
        elif self._started is not None and self._published != self._revision:
            self._published = self._revision
            for host in self._hosts.values():
                if host.admitted:
                    self._send_orders(host)

    def _send_orders(self, host: Host) -> None:
        others = {other for agent in host.agents for other in self._roster.neighbours[agent]}
        peers = {other: self.placement[other].endpoint_for(host) for other in others if other in self.placement}
        for other, endpoint in peers.items():
            self._supervisor.locate(other, endpoint)
        known = self._transport.keys
        keys = {other: known.agents[other] for other in others} if known and self._roster.changed else {}
        self._tell(
            host.identity, Orders(self._revision, self.now, peers, self._supervisor.instructions(host.agents), keys)
        )

    def _tell(self, identity: bytes, message: ToAgent) -> None:
        self._socket.send_multipart([identity, wire.encode_control(self._run, message)])
        self._drain.soon()
