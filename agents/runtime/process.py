"""The agent process: one asyncio loop that hosts one agent, or several under `--workers`."""

import asyncio
import math
import os
import signal
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Any

import numpy as np
import zmq

from saddlenet.agents.runtime.bundle import Bundle, Settings
from saddlenet.agents.runtime.free_running import FreeNode
from saddlenet.agents.runtime.lock_step import LockStepNode
from saddlenet.agents.runtime.node import Life, Node, failure_report
from saddlenet.agents.runtime.peers import Peers
from saddlenet.broker import wire
from saddlenet.broker.network import NETWORK_CLASSES
from saddlenet.broker.plain import from_plain
from saddlenet.broker.security import Keys, is_loopback
from saddlenet.broker.transport import Transport, send, split_address

_HEARTBEAT_SECONDS = 0.25
_ASK_AGAIN_MS = 1000.0
_LAST_WORDS_SECONDS = 5.0
_TURN_MS = 20.0  # how long the hosted agents may compute before the sockets get a turn


@dataclass(frozen=True)
class Contact:
    """How a process joins its run."""

    run: int
    broker: str
    keys: Keys | None = None
    bind: str | None = None
    """Default: any free port, on loopback if the broker is there and on every interface otherwise."""
    advertise: str | None = None
    """Default: the address that the broker sees it come from."""
    relay: bool = False
    patience: float = 60.0
    """Seconds without a word from the broker before giving up."""


class AgentProcess:
    def __init__(self, bundles: Sequence[Bundle], contact: Contact) -> None:
        self._bundles, self._contact = bundles, contact
        self._settings: Settings | None = None
        self._attempt, self._revision, self._origin = -1, -1, 0.0
        self._halted: set[int] = set()
        self._paused = False
        self._wakes: dict[int, float] = {}
        self._timer_at = math.inf
        self._unconfirmed: dict[int, dict[str, Any]] = {}
        """Last words, repeated with every heartbeat."""
        self._crash_notice: list[Any] | None = None

    async def run(self) -> tuple[str, str]:
        """Returns the run's status and message, as the broker gave them."""
        np.seterr(all="ignore")  # overflow is the verdict's business
        contact, self._loop = self._contact, asyncio.get_running_loop()
        self._ended: asyncio.Future[tuple[str, str]] = self._loop.create_future()
        self._transport = Transport(contact.keys, sum(len(bundle.agent.neighbours) for bundle in self._bundles))
        try:
            self._open_sockets()
            self._broker_heard = monotonic()
            # Where methods never wait, the heartbeat also carries the samples of an agent that has gone quiet.
            period = _HEARTBEAT_SECONDS * (2 if self._bundles[0].waits else 1)
            while not self._ended.done():
                self._heartbeat()
                await asyncio.wait([self._ended], timeout=period)
            return self._ended.result()
        finally:
            self._paused = True
            self._transport.close()

    def _open_sockets(self) -> None:
        contact, transport = self._contact, self._transport
        broker_host, broker_port = split_address(contact.broker)
        self._hello: dict[str, Any] = {
            "agents": [bundle.agent.index for bundle in self._bundles],
            "pid": os.getpid(),
            "host": socket.gethostname(),
            "port": None,
            "advertise": None,
        }
        if not contact.relay:
            bind = contact.bind or ("127.0.0.1" if is_loopback(broker_host) else "0.0.0.0")
            host, port = split_address(bind)
            self._inbound, port = transport.listen(zmq.PULL, host, port)
            advertised = contact.advertise or (host if host != "0.0.0.0" else None)
            self._hello["advertise"], self._hello["port"] = (
                split_address(advertised, port) if advertised else (None, port)
            )
        key = contact.keys.broker if contact.keys else None
        self._control = transport.dial(zmq.DEALER, f"tcp://{broker_host}:{broker_port}", key, b"a" + os.urandom(12))
        self._control_drain = transport.watch(self._control, self._read_control, self._pump)
        self._peers = Peers(contact.run, transport, self._to_broker)

    @property
    def _now(self) -> float:
        return 1000 * monotonic() - self._origin

    def _to_broker(self, data: bytes) -> None:
        send(self._control, data)
        self._control_drain.soon()

    def _tell(self, kind: str, **fields: Any) -> None:
        self._to_broker(wire.encode_control(self._contact.run, kind, **fields))

    def _report(self, node: Node, **fields: Any) -> list[Any]:
        report = {"attempt": self._attempt, "steps": node.steps, "clock": node.clock, **fields}
        if node.samples:
            report["samples"], node.samples = node.samples, []
            if node.steps == node.settings.max_steps:
                self._unconfirmed[node.index] = {"samples": report["samples"][-1:]}
        if node.record:
            report["record"], node.record = node.record, []
        return [node.index, report]

    def _heartbeat(self) -> None:
        if self._crash_notice is not None:
            self._tell("dying", reports=self._crash_notice)
            return
        if monotonic() - self._broker_heard > self._contact.patience:
            lost = "lost" if self._revision >= 0 else "got no answer from"
            hint = (
                "" if self._revision >= 0 else "; check the address, and that this bundle is from the broker's deploy"
            )
            self._end("failed", f"{lost} the broker at {self._contact.broker} for {self._contact.patience:g} s{hint}")
        if self._revision < 0:
            self._tell("hello", revision=-1, **self._hello)
            return
        now, reports = self._now, []
        for index, node in self._peers.nodes.items():
            if index not in self._halted and not self._paused:
                self._guarded(index, self._check_on, node, now)
            reports.append(self._report(node, silent=node.silent(now)))
        reports += [[index, {"attempt": self._attempt, **words}] for index, words in self._unconfirmed.items()]
        self._tell("heartbeat", revision=self._revision, reports=reports)

    def _check_on(self, node: Node, now: float) -> None:
        if not isinstance(node, LockStepNode):
            node.samples.append(node.sample())
        elif awaited := node.awaited(now, _HEARTBEAT_SECONDS * 1000):
            # Neighbours drop numbers that are not finite, so divergence looks like a stall.
            sample = node.sample()
            if not np.isfinite([*sample.x, *sample.multipliers, *(v for e in sample.extras.values() for v in e)]).all():
                raise OverflowError
            if node.awaited(now, _ASK_AGAIN_MS + 2 * node.settings.network.bound("ms")):
                for sender in awaited:
                    self._peers.ask_again(node, sender, now)

    def _read_control(self) -> None:
        data = self._control.recv()
        self._broker_heard = monotonic()
        if not wire.is_control(data):
            self._peers.accept(data, self._now)
            return
        try:
            message = wire.decode_control(data, self._contact.run)
        except wire.WireError:
            return
        if self._crash_notice is not None:
            if message["type"] == "bye":
                _die()
        elif message["type"] == "bye":
            self._end(message["status"], message["message"])
        elif message["type"] == "orders":
            self._obey(message)

    def _obey(self, orders: dict[str, Any]) -> None:
        relay = self._contact.relay
        self._peers.locate((agent, None if relay else endpoint) for agent, endpoint in orders["peers"])
        if self._settings is None:
            self._settings = from_plain(orders["settings"], (Settings, *NETWORK_CLASSES))
            self._origin = 1000 * monotonic() - orders["now"]
            if not relay:
                self._transport.watch(
                    self._inbound, self._read_keyed if self._contact.keys else self._read_data, self._pump
                )
        self._revision, self._paused = orders["revision"], "queries" in orders
        if orders["attempt"] != self._attempt:
            self._begin(orders)
        for (index, node), query in zip(self._peers.nodes.items(), orders.get("queries", ()), strict=False):
            self._guarded(index, self._answer, node, orders["inquiry"], query)
        for index, node in self._peers.nodes.items():
            self._guarded(index, node.rescale, orders["scales"])
        self._peers.ready.update(self._peers.nodes)
        self._sleep_until(self._now, self._now)

    def _answer(self, node: Node, inquiry: int, query: list[list[float]]) -> None:
        final = node.conclude(query)
        if node.index == self._bundles[0].agent.index:
            final["rejected"] += self._transport.refused
        self._unconfirmed[node.index] = self._unconfirmed.get(node.index, {}) | {"final": final, "inquiry": inquiry}
        self._tell("report", reports=[self._report(node, final=final, inquiry=inquiry)])

    def _begin(self, orders: dict[str, Any]) -> None:
        self._attempt, self._halted, self._wakes, self._unconfirmed = orders["attempt"], set(), {}, {}
        nodes: dict[int, Node] = {}

        def start(bundle: Bundle, epoch: int, clock: int) -> None:
            assert self._settings is not None
            life, driver = Life(self._attempt, epoch, clock, self._now), LockStepNode if bundle.waits else FreeNode
            node = nodes[bundle.agent.index] = driver(bundle, bundle.method.load(), self._settings, life, virtual=False)
            node.begin(self._now)

        for bundle, life in zip(self._bundles, orders["lives"], strict=True):
            self._guarded(bundle.agent.index, start, bundle, *life)
        self._peers.begin(self._attempt, nodes if not self._halted else {})
        for index, node in self._peers.nodes.items():
            self._guarded(index, self._peers.post, node, self._now)

    def _read_data(self) -> None:
        self._peers.accept(self._inbound.recv(), 1000 * monotonic() - self._origin)

    def _read_keyed(self) -> None:
        frame = self._inbound.recv(copy=False)
        self._peers.accept(frame.bytes, self._now, frame.get("User-Id"))

    def _pump(self) -> None:
        """Advance every node that has something to do, then sleep until the next thing falls due."""
        peers, wakes = self._peers, self._wakes
        if self._paused or not peers.ready:
            return
        now = started = 1000 * monotonic() - self._origin
        while peers.ready and now - started < _TURN_MS:
            ready, peers.ready = peers.ready, {}
            for index, node in ready.items():
                if index in self._halted:
                    continue
                try:
                    wake = node.advance(now)
                    if node.samples:
                        self._tell("report", reports=[self._report(node)])
                    peers.post(node, now)
                except Exception as error:
                    self._halt(index, error)
                    continue
                if node.crashed is not None:
                    self._crash(node)
                    return
                if wake <= now:
                    peers.ready[index] = node
                elif wake < math.inf:
                    wakes[index] = wake
                    self._sleep_until(wake, now)
                if node.timed:
                    self._sleep_until(peers.held.next_time, now)
            if peers.ready:
                now = self._now
        if peers.ready:
            self._sleep_until(now, now)

    def _sleep_until(self, wake: float, now: float) -> None:
        if wake < self._timer_at:
            self._timer_at = wake
            self._loop.call_later(max(math.ceil(wake - now), 0) / 1000, self._on_timer, wake)

    def _on_timer(self, set_for: float) -> None:
        if set_for != self._timer_at:
            return
        self._timer_at, now, peers = math.inf, self._now, self._peers
        if not self._paused:
            peers.release(now)
            for index in [index for index, wake in self._wakes.items() if wake <= now]:
                del self._wakes[index]
                peers.ready[index] = peers.nodes[index]
            self._pump()
            self._sleep_until(min([peers.held.next_time, *self._wakes.values()]), self._now)

    def _guarded(self, index: int, action: Callable[..., None], *arguments: Any) -> None:
        try:
            action(*arguments)
        except Exception as error:
            self._halt(index, error)

    def _halt(self, index: int, error: Exception) -> None:
        self._halted.add(index)
        self._unconfirmed[index] = failure_report(error)
        self._tell("report", reports=[[index, {"attempt": self._attempt, **self._unconfirmed[index]}]])

    def _crash(self, node: Node) -> None:
        """Stop at once, and die when the broker has heard why: news of the death could overtake that."""
        self._paused = True
        self._crash_notice = [self._report(other, crashed=node.crashed) for other in self._peers.nodes.values()]
        self._heartbeat()
        self._loop.call_later(_LAST_WORDS_SECONDS, _die)

    def _end(self, status: str, message: str) -> None:
        self._paused = True
        if not self._ended.done():
            self._ended.set_result((status, message))


def _die() -> None:
    """A scheduled crash is a real one: no handler runs, and nothing is saved."""
    os.kill(os.getpid(), signal.SIGKILL)
    os._exit(137)  # a container's first process cannot be sent SIGKILL from within
