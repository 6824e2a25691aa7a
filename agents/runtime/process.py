"""The agent process: one asyncio loop that hosts one agent, or several under `--workers`."""

import asyncio
import math
import os
import signal
import socket
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import TypeVarTuple

import msgspec
import numpy as np
import zmq

from saddlenet.agents.runtime.bundle import Bundle
from saddlenet.agents.runtime.checkpoint import Keeper
from saddlenet.agents.runtime.confidant import Confidant
from saddlenet.agents.runtime.core import failure_of
from saddlenet.agents.runtime.lock_step import LockStepNode
from saddlenet.agents.runtime.node import Node
from saddlenet.agents.runtime.peers import Peers
from saddlenet.agents.runtime.renewal import Holding
from saddlenet.agents.runtime.starting import has_lost_its_state, start_node
from saddlenet.broker import wire
from saddlenet.broker.messages import (
    Answered,
    Bye,
    Conclude,
    Conclusion,
    Crashed,
    Dying,
    Failed,
    Finding,
    Forgotten,
    Heartbeat,
    Hello,
    Instructions,
    Leaving,
    Noticed,
    Orders,
    Progress,
    Question,
    Report,
    Reports,
    Resumption,
    Settings,
    Tally,
    ToBroker,
    Unanswered,
    Unknown,
)
from saddlenet.broker.security import Keys, is_loopback
from saddlenet.broker.transport import Transport, allow_open_files, send, split_address

Arguments = TypeVarTuple("Arguments")

_HEARTBEAT_SECONDS = 0.25
_ASK_AGAIN_MS = 1000.0
_LAST_WORDS_SECONDS = 5.0
_LEAVING_SECONDS = 0.2  # for the answer to the broker's Bye to get away
_UNKNOWN_KEY = "the broker does not know this agent's key; are its files from the same set as the broker's?"
_ENDED = ("converged", "inaccurate", "max_steps", "diverged", "removed")
_SPARE_SOCKETS = 1000  # for neighbours that a change of the graph brings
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
    changeable: bool = False
    """Whether the agents take changes to their own data from the broker."""
    edition: str = ""
    own_edition: str = ""
    """Digests of what it was started from: one for the broker, and one of its own data that only checkpoints hold."""
    state: str | None = None
    """The path of its checkpoints, without the suffix."""
    durable: bool = False
    """Whether they must outlast a power cut."""


class AgentProcess:
    def __init__(
        self, bundles: Sequence[Bundle], contact: Contact, seats: Sequence[int] = (), confidant: Confidant | None = None
    ) -> None:
        """By default an agent's seat is its position."""
        self._holdings = {
            seat: Holding(bundle)
            for seat, bundle in zip(seats or [b.agent.index for b in bundles], bundles, strict=True)
        }
        self._contact = contact
        self._confidant = confidant
        self.concluded: tuple[Conclude, Conclusion] | None = None
        """The last point that the broker returned for one of its agents, with that agent's cost there."""
        self._seats: dict[int, int] = {}
        """Of the hosted agents, by position."""
        self._attempt, self._stage, self._revision = -1, -1, -1
        self._origin = 0.0
        self._instructions: Instructions | None = None
        """The latest."""
        self._registered = False
        self._keeper = (
            None
            if contact.state is None
            else Keeper(Path(contact.state), contact.durable, contact.edition + contact.own_edition)
        )
        self._halted: set[int] = set()
        self._paused = False
        self._wakes: dict[int, float] = {}
        self._timer_at = math.inf
        self._unconfirmed: dict[tuple[int, type], Finding] = {}
        """By agent and kind: what must not be lost, and so is repeated with every heartbeat."""
        self._crash_notice: Dying | None = None

    async def run(self) -> tuple[str, str]:
        """Returns the run's status and message, as the broker gave them."""
        np.seterr(all="ignore")  # overflow is the verdict's business
        contact, self._loop = self._contact, asyncio.get_running_loop()
        self._ended: asyncio.Future[tuple[str, str]] = self._loop.create_future()
        bundles = [holding.bundle for holding in self._holdings.values()]
        links = sum(len(bundle.agent.neighbours) for bundle in bundles)
        allow_open_files(3 * links if len(bundles) == 1 and not contact.relay else 0)
        self._transport = Transport(contact.keys, links + _SPARE_SOCKETS)
        self._peers = Peers(contact.run, self._transport, self._to_broker, lambda: self._now, self._confidant)
        try:
            self._open_sockets()
            self._broker_heard = monotonic()
            # Where methods never wait, the heartbeat also carries the samples of an agent that has gone quiet.
            period = _HEARTBEAT_SECONDS * (2 if bundles[0].waits else 1)
            while not self._ended.done():
                self._heartbeat()
                await asyncio.wait([self._ended], timeout=period)
            if contact.keys:
                await asyncio.sleep(_LEAVING_SECONDS)
            return self._ended.result()
        finally:
            self._paused = True
            self._peers.begin(-1, {}, {}, 0.0)  # timers may still fire
            self._transport.close()

    def _open_sockets(self) -> None:
        contact, transport = self._contact, self._transport
        broker_host, broker_port = split_address(contact.broker)
        address, port = (None, None) if contact.relay else self._listen(broker_host)
        self._hello = Hello([], os.getpid(), socket.gethostname(), port, address, contact.changeable, contact.edition)
        key = contact.keys.broker if contact.keys else None
        self._control = transport.dial(zmq.DEALER, f"tcp://{broker_host}:{broker_port}", key, b"a" + os.urandom(12))
        self._control_drain = transport.watch(self._control, self._read_control, self._pump)
        if contact.keys:
            transport.on_refusal(self._control, lambda: self._end("refused", _UNKNOWN_KEY))

    def _listen(self, broker_host: str) -> tuple[str | None, int]:
        """Returns the address, if it is known here, and the port at which neighbours reach this process."""
        host, port = split_address(self._contact.bind or ("127.0.0.1" if is_loopback(broker_host) else "0.0.0.0"))
        self._inbound, port = self._transport.listen(zmq.PULL, host, port)
        advertised = self._contact.advertise or (host if host != "0.0.0.0" else None)
        return split_address(advertised, port) if advertised else (None, port)

    @property
    def _now(self) -> float:
        return 1000 * monotonic() - self._origin

    def _to_broker(self, data: bytes) -> None:
        send(self._control, data)
        self._control_drain.soon()

    def _tell(self, message: ToBroker) -> None:
        self._to_broker(wire.encode_control(self._contact.run, message))

    def _report(self, index: int, finding: Finding) -> Report:
        return Report(self._seats[index], self._attempt, finding)

    def _progress(self, node: Node, silent: list[int] | None = None, with_links: bool = False) -> Report:
        progress = node.progress(silent, self._peers.reports(node.index, self._now) if with_links else ())
        if self._confidant is not None:
            progress = msgspec.structs.replace(progress, samples=(), traffic=node.traffic.counters())
        if progress.samples and node.steps == node.settings.max_steps:
            self._unconfirmed[node.index, Progress] = Progress(node.steps, node.clock, progress.samples[-1:])
        return self._report(node.index, progress)

    def _insist(self, index: int, finding: Finding, *before: Report) -> None:
        self._unconfirmed[index, type(finding)] = finding
        self._tell(Reports([*before, self._report(index, finding)]))

    def _heartbeat(self) -> None:
        if self._crash_notice is not None:
            self._tell(self._crash_notice)
            return
        if monotonic() - self._broker_heard > self._contact.patience:
            lost = "lost" if self._revision >= 0 else "got no answer from"
            hint = (
                "" if self._revision >= 0 else "; check the address, and that this bundle is from the broker's deploy"
            )
            self._end("failed", f"{lost} the broker at {self._contact.broker} for {self._contact.patience:g} s{hint}")
        if not self._registered:
            self._say_hello()
        if self._instructions is None:
            return
        now, reports = self._now, []
        self._peers.sounder.beat(now)
        self._look_after_checkpoints()
        for index, node in self._peers.nodes.items():
            if index not in self._halted and not self._paused:
                self._guarded(index, self._check_on, node, now)
            reports.append(self._progress(node, [] if self._paused else self._peers.silent(node, now), with_links=True))
        if not self._registered:
            return
        repeated = [self._report(index, finding) for (index, _), finding in self._unconfirmed.items()]
        self._tell(Heartbeat(self._revision, reports + [r for r in repeated if not isinstance(r.finding, Answered)]))
        for report in repeated:
            if isinstance(report.finding, Answered):  # together they could be too large for one message
                self._tell(Reports([report]))

    def _say_hello(self) -> None:
        found = self._keeper.found if self._keeper else None
        resumption = self._resumption(running=True) if self._attempt >= 0 else found.resumption if found else None
        self._tell(msgspec.structs.replace(self._hello, agents=list(self._holdings), resumption=resumption))

    def _resumption(self, running: bool) -> Resumption:
        told, nodes = self._instructions, self._peers.nodes
        assert told is not None
        lives = {seat: (told.assignments[seat].epoch, nodes[k].clock) for k, seat in self._seats.items() if k in nodes}
        return Resumption(told.session, told.attempt, told.backoff, told.warm, max(self._now, 0.0), lives, running)

    def _save(self, hurried: bool = False) -> None:
        nodes = self._peers.nodes
        if self._keeper is not None and nodes and not self._halted:
            self._keeper.save(
                self._resumption(False), lambda: {self._seats[k]: node.snapshot() for k, node in nodes.items()}, hurried
            )

    def _look_after_checkpoints(self) -> None:
        keeper, nodes = self._keeper, self._peers.nodes
        if keeper is not None and keeper.due and not self._paused:
            self._guarded(min(self._seats), self._save)
        if keeper is not None and keeper.complaints and nodes:
            self._unconfirmed[min(nodes), Noticed] = Noticed("; ".join(keeper.complaints))
        for index, neighbour in self._peers.forgotten:
            self._unconfirmed[index, Forgotten] = Forgotten(neighbour)

    def _check_on(self, node: Node, now: float) -> None:
        if not isinstance(node, LockStepNode):
            node.samples.append(node.sample())
        elif awaited := node.awaited(now, _HEARTBEAT_SECONDS * 1000):
            # Neighbours drop numbers that are not finite, so divergence looks like a stall.
            sample = node.sample()
            if not np.isfinite([*sample.x, *sample.multipliers, *(v for e in sample.extras.values() for v in e)]).all():
                raise OverflowError
            if node.restored or node.awaited(now, _ASK_AGAIN_MS + 2 * node.settings.network.bound("ms")):
                for sender in awaited:
                    self._peers.ask_again(node, sender, now)

    def _read_control(self) -> None:
        data = self._control.recv()
        self._broker_heard = monotonic()
        if not wire.is_control(data):
            self._peers.accept_relayed(data, self._now)
            return
        try:
            message = wire.decode_control(data, self._contact.run)
        except wire.WireError:
            return
        match message:
            case Bye() | Unknown() if self._crash_notice is not None:
                _die()
            case Unknown() if self._registered:
                self._registered = False
                self._unconfirmed = {key: kept for key, kept in self._unconfirmed.items() if key[1] is not Answered}
                self._say_hello()
            case Bye():
                if message.status in ("interrupted", "timeout") and self._seats:
                    self._guarded(min(self._seats), self._save)
                elif self._keeper is not None and message.status in _ENDED:
                    self._keeper.clear()
                self._tell(Leaving())
                self._end(message.status, message.message)
            case Orders() if self._confidant is not None and not message.instructions.totals:
                self._help_to_tune(self._confidant, message.instructions)
            case Orders() if self._crash_notice is None:
                self._obey(message)

    def _help_to_tune(self, confidant: Confidant, instructions: Instructions) -> None:
        """The broker asks again for as long as it gets no word of this revision."""
        for seat, assignment in instructions.assignments.items():
            if isinstance(assignment.question, Tally):
                answered = Answered(instructions.inquiry, confidant.answer(assignment.question, None))
                self._tell(Reports([Report(seat, instructions.attempt, answered)]))

    def _obey(self, orders: Orders) -> None:
        relay = self._contact.relay
        instructions = orders.instructions
        if keys := self._contact.keys:
            keys.agents.update(orders.keys | keys.agents)
        self._peers.locate(dict.fromkeys(orders.peers) if relay else orders.peers)
        earlier_instructions, self._instructions = self._instructions, instructions
        self._registered = True
        if earlier_instructions is None:
            self._origin = 1000 * monotonic() - orders.now
            if not relay:
                read = self._read_keyed if self._contact.keys else self._read_data
                self._transport.watch(self._inbound, read, self._pump)
        self._revision = orders.revision
        self._paused = instructions.paused
        if instructions.attempt != self._attempt:
            self._begin(instructions, fresh=earlier_instructions is None)
        elif instructions.stage != self._stage:
            self._rewire(instructions.settings)
        self._stage = instructions.stage
        for index, node in self._peers.nodes.items():
            assignment = instructions.assignments[self._seats[index]]
            if assignment.crash_ms is not None:
                self._crash(assignment.crash_ms)
                return
            earlier = self._unconfirmed.pop((index, Answered), None)
            if (
                assignment.question is not None
                and isinstance(earlier, Answered)
                and earlier.inquiry == instructions.inquiry
            ):
                self._insist(index, earlier)
            elif assignment.question is not None:
                self._guarded(index, self._answer, node, instructions.inquiry, assignment.question)
            self._guarded(index, node.adjust, assignment.adjustment)
        self._peers.ready.update(self._peers.nodes)
        self._sleep_until(self._now, self._now)

    def _answer(self, node: Node, inquiry: int, question: Question) -> None:
        if self._confidant is None:
            answer = node.answer(question)
        elif isinstance(question, Tally):
            answer = self._confidant.answer(question, node.algorithm.estimate())
            answer = node.bare_conclusion() if question.topic == "conclude" else answer
        else:
            answer = Unanswered("an agent of a federation gives only masked sums")
        if isinstance(question, Conclude) and isinstance(answer, Conclusion):
            self.concluded = question, answer
        if isinstance(answer, Conclusion) and node.index == min(self._seats):
            answer = msgspec.structs.replace(answer, rejected=answer.rejected + self._transport.refused)
        self._insist(
            node.index, Answered(inquiry, answer), self._progress(node, with_links=isinstance(answer, Conclusion))
        )

    def _begin(self, instructions: Instructions, fresh: bool) -> None:
        """`fresh` if this process is new, and so may have a checkpoint of the attempt."""
        self._attempt = instructions.attempt
        self._halted.clear()
        self._wakes.clear()
        self._unconfirmed.clear()
        self._holdings = {seat: self._holdings[seat] for seat in instructions.assignments}
        self._seats = {}
        nodes: dict[int, Node] = {}
        snapshots = self._keeper.take(instructions) if self._keeper else {}
        for seat, assignment in instructions.assignments.items():
            holding = self._holdings[seat]
            try:
                if self._confidant is not None:
                    holding = self._holdings[seat] = Holding(self._confidant.tuned(instructions.totals))
                elif assignment.renewal is not None:
                    holding.renew(assignment.renewal, self._contact.changeable)
                nodes[holding.bundle.agent.index] = start_node(
                    holding, instructions, assignment, self._now, virtual=False, snapshot=snapshots.get(seat)
                )
                self._seats[holding.bundle.agent.index] = seat
            except Exception as error:
                self._seats[-1 - seat] = seat  # its position may not be known
                self._halt(-1 - seat, error)
        seats = {j: seat for holding in self._holdings.values() for j, seat in holding.renewal.seats.items()}
        self._peers.begin(self._attempt, nodes if not self._halted else {}, seats | self._seats, self._now)
        restarted = {index for index, seat in self._seats.items() if fresh and instructions.assignments[seat].epoch}
        for index, node in self._peers.nodes.items():
            if index in restarted and has_lost_its_state(node, instructions):
                self._insist(index, Forgotten(index))
        self._guarded(min(self._seats), self._save)
        self._post_all()
        for node in self._peers.nodes.values():
            if isinstance(node, LockStepNode) and (
                node.restored or node.index in restarted or (fresh and self._attempt)
            ):
                for sender in node.incoming:
                    self._peers.ask_again(node, sender, self._now)

    def _rewire(self, settings: Settings) -> None:
        for index, node in self._peers.nodes.items():
            self._unconfirmed.pop((index, Progress), None)
            node.rewire(settings, self._now)
        self._peers.rewired(self._now)
        self._post_all()

    def _post_all(self) -> None:
        for index, node in self._peers.nodes.items():
            self._guarded(index, self._peers.post, node, self._now)

    def _read_data(self) -> None:
        self._peers.accept(self._inbound.recv(), 1000 * monotonic() - self._origin)

    def _read_keyed(self) -> None:
        frame = self._inbound.recv(copy=False)
        self._peers.accept(frame.bytes, self._now, str(frame.get("User-Id")))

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
                    if node.steps >= node.keep_at and self._keeper is not None:
                        self._save(hurried=node.saves_every_step)  # before its messages go
                    if node.samples:
                        self._tell(Reports([self._progress(node)]))
                    peers.post(node, now)
                except Exception as error:
                    self._halt(index, error)
                    continue
                if node.crashed is not None:
                    self._crash(node.crashed)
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
        peers.release(now)
        for index in [index for index, wake in self._wakes.items() if wake <= now and index in peers.nodes]:
            del self._wakes[index]
            peers.ready[index] = peers.nodes[index]
        self._pump()
        if peers.nodes:
            self._sleep_until(min([peers.held.next_time, *self._wakes.values()]), self._now)

    def _guarded(self, index: int, action: Callable[[*Arguments], None], *arguments: *Arguments) -> None:
        try:
            action(*arguments)
        except Exception as error:
            self._halt(index, error)

    def _halt(self, index: int, error: Exception) -> None:
        self._halted.add(index)
        failure = failure_of(error)
        if self._confidant is not None and isinstance(failure, Failed):  # its words may hold the agent's numbers
            print(f"error: {failure.error.strip()}", file=sys.stderr)
            failure = Failed("the cause is printed on its own host")
        self._insist(index, failure)

    def _crash(self, downtime_ms: float) -> None:
        """Stop at once, and die when the broker has heard why: news of the death could overtake that."""
        self._paused = True
        reports = []
        for node in self._peers.nodes.values():
            reports += [self._progress(node), self._report(node.index, Crashed(downtime_ms))]
        self._crash_notice = Dying(reports)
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
