"""An agent's process: one asyncio loop with its sockets. It carries out what its `AgentLifecycle` decides."""

import asyncio
import os
import signal
import socket
from collections.abc import Sequence
from time import monotonic

import numpy as np
import zmq

from saddlenet.agents.runtime.agent_host import AgentHost
from saddlenet.agents.runtime.bundle import Bundle
from saddlenet.agents.runtime.contact import Contact
from saddlenet.agents.runtime.disclosure import Owner
from saddlenet.agents.runtime.hosted_agent import HostedAgent
from saddlenet.agents.runtime.lifecycle import AgentLifecycle
from saddlenet.broker.hosts import allow_open_files, is_loopback, split_address
from saddlenet.broker.protocol import wire
from saddlenet.broker.protocol.messages import (
    Answered,
    Hello,
    Instructions,
    Orders,
    Report,
    Reports,
    Resumption,
    ToBroker,
)
from saddlenet.broker.protocol.questions import MaskedSumRequest
from saddlenet.broker.status import Status
from saddlenet.broker.transport import Transport, send

_HEARTBEAT_SECONDS = 0.25
_LAST_WORDS_SECONDS = 5.0  # a scheduled crash waits no longer than this for the broker to hear of it
_LEAVING_SECONDS = 0.2  # this gives the answer to the broker's Bye time to leave
_UNKNOWN_KEY = "the broker does not know this agent's key; are its files from the same set as the broker's?"
_SPARE_SOCKETS = 1000  # for neighbours that a change of the graph brings


class AgentProcess:
    """Hosts one or more agents. It implements the `Process` protocol for its `AgentLifecycle`."""

    def __init__(
        self, bundles: Sequence[Bundle], contact: Contact, seats: Sequence[int] = (), owner: Owner | None = None
    ) -> None:
        """By default an agent's seat is its position. An agent of a federation has an `owner`."""
        self._bundles = dict(zip(seats or [bundle.agent.index for bundle in bundles], bundles, strict=True))
        self._contact = contact
        self._owner = owner

    async def run(self) -> tuple[Status, str]:
        """Take part in the run until it ends, and return its status and message as the broker gave them."""
        np.seterr(all="ignore")  # overflow is the verdict's business
        contact = self._contact
        self._loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[tuple[Status, str]] = self._loop.create_future()
        bundles = list(self._bundles.values())
        links = sum(len(bundle.agent.neighbours) for bundle in bundles)
        allow_open_files(3 * links if len(bundles) == 1 and not contact.relay else 0)
        self._transport = Transport(contact.keys, links + _SPARE_SOCKETS)
        hosted_agents = {seat: HostedAgent(bundle) for seat, bundle in self._bundles.items()}
        self.agent_host = AgentHost(hosted_agents, contact, self._owner, self._transport, self._to_broker, self._crash)
        try:
            self._open_sockets()
            # Where methods never wait, the heartbeat also carries the samples of an agent that has gone quiet.
            period = 2 * _HEARTBEAT_SECONDS if bundles[0].waits else _HEARTBEAT_SECONDS
            while not self._ended.done():
                self._lifecycle.heartbeat(monotonic())
                await asyncio.wait([self._ended], timeout=period)
            if contact.keys:
                await asyncio.sleep(_LEAVING_SECONDS)
            return self._ended.result()
        finally:
            self.agent_host.close()
            self._transport.close()

    def _open_sockets(self) -> None:
        contact = self._contact
        transport = self._transport
        broker_host, broker_port = split_address(contact.broker)
        address, port = (None, None) if contact.relay else self._listen(broker_host)
        hello = Hello([], os.getpid(), socket.gethostname(), port, address, contact.changeable, contact.edition)
        self._lifecycle = AgentLifecycle(self, hello, contact.broker, contact.patience, monotonic())
        key = contact.keys.broker if contact.keys else None
        self._control = transport.dial(zmq.DEALER, f"tcp://{broker_host}:{broker_port}", key, b"a" + os.urandom(12))
        self._control_drain = transport.watch(self._control, self._read_control, self.agent_host.pump)
        if contact.keys:
            transport.on_refusal(self._control, lambda: self._lifecycle.give_up(Status.REFUSED, _UNKNOWN_KEY))

    def _listen(self, broker_host: str) -> tuple[str | None, int]:
        """Returns the address, if it is known here, and the port at which neighbours reach this process."""
        host, port = split_address(self._contact.bind or ("127.0.0.1" if is_loopback(broker_host) else "0.0.0.0"))
        self._inbound, port = self._transport.listen(zmq.PULL, host, port)
        advertised = self._contact.advertise or (host if host != "0.0.0.0" else None)
        return split_address(advertised, port) if advertised else (None, port)

    def _to_broker(self, data: bytes) -> None:
        send(self._control, data)
        self._control_drain.soon()

    def _read_control(self) -> None:
        data = self._control.recv()
        self._lifecycle.heard_the_broker(monotonic())
        if not wire.is_control(data):
            self.agent_host.peers.accept_relayed(data, self.agent_host.now)
            return
        try:
            message = wire.decode_control(data, self._contact.run)
        except wire.WireError:
            return
        self._lifecycle.receive(message)

    def _read_data(self) -> None:
        self.agent_host.peers.accept(self._inbound.recv(), 1000 * monotonic() - self.agent_host.origin)

    def _read_keyed(self) -> None:
        frame = self._inbound.recv(copy=False)
        self.agent_host.peers.accept(frame.bytes, self.agent_host.now, str(frame.get("User-Id")))

    def _crash(self, reports: list[Report]) -> None:
        self._lifecycle.crash(reports)
        self._loop.call_later(_LAST_WORDS_SECONDS, self.die)

    # What the life cycle asks of its process.

    def tell(self, message: ToBroker) -> None:
        self.agent_host.tell(message)

    def seats(self) -> list[int]:
        return list(self.agent_host.hosted_agents)

    def resumption(self) -> Resumption | None:
        return self.agent_host.resumption(running=True)

    def help_to_tune(self, instructions: Instructions) -> bool:
        if self._owner is None or instructions.totals:
            return False
        for seat, assignment in instructions.assignments.items():
            if isinstance(assignment.question, MaskedSumRequest):
                answered = Answered(instructions.inquiry, self._owner.answer(assignment.question, None))
                self.tell(Reports([Report(seat, instructions.attempt, answered)]))
        return True

    def obey(self, orders: Orders) -> None:
        agent_host = self.agent_host
        contact = self._contact
        if contact.keys:
            contact.keys.agents.update(orders.keys | contact.keys.agents)
        agent_host.peers.locate(dict.fromkeys(orders.peers) if contact.relay else orders.peers)
        if agent_host.instructions is None:
            agent_host.origin = 1000 * monotonic() - orders.now
            if not contact.relay:
                self._transport.watch(
                    self._inbound, self._read_keyed if contact.keys else self._read_data, agent_host.pump
                )
        agent_host.obey(orders.instructions)

    def beat(self) -> list[Report]:
        return self.agent_host.beat()

    def forget_answers(self) -> None:
        self.agent_host.forget_answers()

    def halt(self) -> None:
        self.agent_host.paused = True

    def save_checkpoint(self) -> None:
        self.agent_host.save()

    def clear_checkpoint(self) -> None:
        if self.agent_host.checkpointer is not None:
            self.agent_host.checkpointer.clear()

    def end(self, status: Status, message: str) -> None:
        self._ended.set_result((status, message))

    def die(self) -> None:
        os.kill(os.getpid(), signal.SIGKILL)
        os._exit(137)  # a container's first process cannot be sent SIGKILL from within
