"""Starts, steps and checkpoints the agents of one process, and makes their reports."""

import asyncio
import math
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import TypeVarTuple

import msgspec

from saddlenet.agents.runtime.checkpoint import Checkpointer, Snapshot
from saddlenet.agents.runtime.contact import Contact
from saddlenet.agents.runtime.core import failure_of
from saddlenet.agents.runtime.disclosure import MaskedDisclosure, Owner
from saddlenet.agents.runtime.hosted_agent import HostedAgent
from saddlenet.agents.runtime.lock_step import LockStepNode
from saddlenet.agents.runtime.node import Node
from saddlenet.agents.runtime.peers import Peers
from saddlenet.agents.runtime.starting import has_lost_its_state, start_node
from saddlenet.broker.protocol import wire
from saddlenet.broker.protocol.messages import (
    Answered,
    CheckpointWarning,
    Crashed,
    Failed,
    Finding,
    Instructions,
    Progress,
    Report,
    Reports,
    Resumption,
    Settings,
    StateLost,
    ToBroker,
)
from saddlenet.broker.protocol.questions import Conclude, Conclusion, Question
from saddlenet.broker.transport import Transport

Arguments = TypeVarTuple("Arguments")

_STALLED_MS = 250.0  # an agent that has waited this long for a message counts as stalled
_ASK_AGAIN_MS = 1000.0  # after this wait, plus twice the longest delay, it asks for the message again
_ROUNDING_MS = 1e-3  # a shorter sleep only gives the sockets a turn
_TURN_MS = 20.0  # how long the agents may compute before the sockets get a turn


class AgentHost:
    """Runs the agents of one process, and reports to the broker for them.

    `relay` sends bytes to the broker, and `crash` kills the process after the last reports that it is given. An `index`
    is an agent's position in the scenario, and a seat is its number at the broker, which never changes.
    """

    def __init__(
        self,
        hosted_agents: dict[int, HostedAgent],
        contact: Contact,
        owner: Owner | None,
        transport: Transport,
        relay: Callable[[bytes], None],
        crash: Callable[[list[Report]], None],
    ) -> None:
        self.hosted_agents = hosted_agents
        """The data of each agent in this process, keyed by its seat."""
        self._contact = contact
        self._owner = owner
        self._masked = None if owner is None else MaskedDisclosure(owner)
        self._transport = transport
        self._relay = relay
        self._last_words = crash
        self._loop = asyncio.get_running_loop()
        self.peers = Peers(contact.run, transport, relay, lambda: self.now, owner)
        self.origin = 0.0
        """The moment at which the run's time was zero, in ms on this host's monotonic clock."""
        self.instructions: Instructions | None = None
        """The latest instructions from the broker, or None before the first."""
        self.paused = False
        self.concluded: tuple[Conclude, Conclusion] | None = None
        """The last point that the broker returned for one of its agents, with that agent's cost there."""
        self._seats: dict[int, int] = {}
        self._attempt = -1
        edition = contact.edition + contact.own_edition
        self.checkpointer = (
            None if contact.state is None else Checkpointer(Path(contact.state), contact.durable, edition)
        )
        self._halted: set[int] = set()
        self._wakes: dict[int, float] = {}
        self._timer_at = math.inf
        self._unconfirmed: dict[tuple[int, type], Finding] = {}
        """The findings that must not be lost, keyed by agent and kind. Every heartbeat repeats them."""

    @property
    def now(self) -> float:
        """The run's time, in ms."""
        return 1000 * monotonic() - self.origin

    def tell(self, message: ToBroker) -> None:
        self._relay(wire.encode_control(self._contact.run, message))

    def obey(self, instructions: Instructions) -> None:
        """Carry out the broker's instructions: pause or resume, begin an attempt or a stage, and answer questions."""
        earlier, self.instructions = self.instructions, instructions
        if self.paused and not instructions.paused:
            for node in self.peers.nodes.values():
                node.resume(self.now)
        self.paused = instructions.paused
        if earlier is None or instructions.attempt != self._attempt:
            self._begin(instructions, fresh=earlier is None)
        elif instructions.stage != earlier.stage:
            self._rewire(instructions.settings)
        for index, node in self.peers.nodes.items():
            assignment = instructions.assignments[self._seats[index]]
            if assignment.crash_ms is not None:
                self._crash(assignment.crash_ms)
                return
            given = self._unconfirmed.pop((index, Answered), None)
            if assignment.question and isinstance(given, Answered) and given.inquiry == instructions.inquiry:
                self._insist(index, given)
            elif assignment.question:
                self._guarded(index, self._answer, node, instructions.inquiry, assignment.question)
            self._guarded(index, node.adjust, assignment.adjustment)
        self.peers.ready.update(self.peers.nodes)
        self._sleep_until(self.now, self.now)

    def _begin(self, instructions: Instructions, fresh: bool) -> None:
        """Start the agents on a new attempt.

        `fresh` says that this process is new, and so may have a checkpoint of it.
        """
        self._attempt = instructions.attempt
        self._halted.clear()
        self._wakes.clear()
        self._unconfirmed.clear()
        nodes = self._start_nodes(instructions)
        seats = {j: seat for hosted in self.hosted_agents.values() for j, seat in hosted.renewal.seats.items()}
        self.peers.begin(self._attempt, nodes if not self._halted else {}, seats | self._seats, self.now)
        self.save()
        self._post_all()
        for index, node in self.peers.nodes.items() if fresh else ():
            restarted = instructions.assignments[self._seats[index]].epoch > 0
            if restarted and has_lost_its_state(node, instructions):
                self._insist(index, StateLost(index))
            elif node.restored or restarted or self._attempt:
                for sender in node.incoming if isinstance(node, LockStepNode) else node.awaited(self.now, 0.0):
                    self.peers.ask_again(node, sender, self.now)

    def _start_nodes(self, instructions: Instructions) -> dict[int, Node]:
        self.hosted_agents = {seat: self.hosted_agents[seat] for seat in instructions.assignments}
        self._seats = {}
        nodes: dict[int, Node] = {}
        snapshots = self.checkpointer.take(instructions) if self.checkpointer else {}
        for seat, assignment in instructions.assignments.items():
            try:
                if self._owner is not None:
                    self.hosted_agents[seat] = HostedAgent(self._owner.tuned(instructions.totals))
                elif assignment.renewal is not None:
                    self.hosted_agents[seat].renew(assignment.renewal, self._contact.changeable)
                node = start_node(
                    self.hosted_agents[seat],
                    instructions,
                    assignment,
                    self.now,
                    False,
                    snapshots.get(seat),
                    disclosure=self._masked,
                )
                nodes[node.index] = node
                self._seats[node.index] = seat
            except Exception as error:
                self._seats[-1 - seat] = seat  # its position may not be known
                self._halt(-1 - seat, error)
        return nodes

    def _rewire(self, settings: Settings) -> None:
        for index, node in self.peers.nodes.items():
            self._unconfirmed.pop((index, Progress), None)
            node.rewire(settings, self.now)
        self.peers.rewired(self.now)
        self._post_all()

    def _post_all(self) -> None:
        for index, node in self.peers.nodes.items():
            self._guarded(index, self.peers.post, node, self.now)

    def pump(self) -> None:
        """Advance the nodes that have something to do, then sleep until the next thing falls due."""
        peers, wakes = self.peers, self._wakes
        if self.paused or not peers.ready:
            return
        now = started = 1000 * monotonic() - self.origin
        unsaved: list[Node] = []
        while peers.ready and now - started < _TURN_MS:
            index = next(iter(peers.ready))
            node = peers.ready.pop(index)
            if index in self._halted:
                continue
            try:
                wake = node.advance(now)
                if node.samples:
                    self.tell(Reports([self._progress(node)]))
                if node.steps < node.keep_at or self.checkpointer is None:
                    peers.post(node, now)
                elif node not in unsaved:  # its messages wait for one checkpoint at the end of the turn
                    unsaved.append(node)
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
            if peers.ready:
                now = self.now
        if unsaved:
            self.save(hurried=unsaved[0].saves_every_step)
            for node in unsaved:
                self._guarded(node.index, peers.post, node, now)
        if peers.ready or peers.held:
            self._sleep_until(now if peers.ready else peers.held.next_time, now)

    def _sleep_until(self, wake: float, now: float) -> None:
        if wake < self._timer_at:
            self._timer_at = wake
            self._loop.call_later(max(math.ceil(wake - now - _ROUNDING_MS), 0) / 1000, self._on_timer, wake)

    def _on_timer(self, set_for: float) -> None:
        if set_for != self._timer_at:
            return
        self._timer_at, now, peers = math.inf, self.now, self.peers
        peers.release(now)
        for index in [index for index, wake in self._wakes.items() if wake <= now and index in peers.nodes]:
            del self._wakes[index]
            peers.ready[index] = peers.nodes[index]
        self.pump()
        if peers.nodes:
            self._sleep_until(min([peers.held.next_time, *self._wakes.values()]), self.now)

    def beat(self) -> list[Report]:
        """Do the periodic work, and return each agent's progress and the findings to repeat.

        Call it a few times a second.
        """
        now, checkpointer, nodes = self.now, self.checkpointer, self.peers.nodes
        self.peers.link_meter.beat(now)
        if checkpointer is not None and checkpointer.due and not self.paused:
            self.save()
        if checkpointer is not None and checkpointer.complaints and nodes:
            self._unconfirmed[min(nodes), CheckpointWarning] = CheckpointWarning("; ".join(checkpointer.complaints))
        for index, neighbour in self.peers.forgotten:
            self._unconfirmed[index, StateLost] = StateLost(neighbour)
        reports = []
        with_links = self.peers.link_meter.reports_due(now)
        for index, node in nodes.items():
            if index not in self._halted and not self.paused:
                self._guarded(index, self._check_on, node, now)
            reports.append(self._progress(node, [] if self.paused else self.peers.silent(node, now), with_links))
        return reports + [self._report(index, finding) for (index, _), finding in self._unconfirmed.items()]

    def _check_on(self, node: Node, now: float) -> None:
        if not isinstance(node, LockStepNode):
            node.take_sample()
        if awaited := node.awaited(now, _STALLED_MS):
            # Neighbours drop numbers that are not finite, so divergence looks like a stall.
            if node.has_overflowed():
                raise OverflowError
            if node.restored or node.awaited(now, _ASK_AGAIN_MS + 2 * node.settings.network.bound("ms")):
                for sender in awaited:
                    self.peers.ask_again(node, sender, now)

    def resumption(self, running: bool) -> Resumption | None:
        """Return where this process stands in the run. Before its first instructions, its checkpoint says that."""
        if (told := self.instructions) is None:
            return self.checkpointer.found.resumption if self.checkpointer and self.checkpointer.found else None
        nodes = self.peers.nodes
        lives = {seat: (told.assignments[seat].epoch, nodes[k].clock) for k, seat in self._seats.items() if k in nodes}
        return Resumption(told.session, told.attempt, told.backoff, told.warm, max(self.now, 0.0), lives, running)

    def save(self, hurried: bool = False) -> None:
        """Write a checkpoint of all hosted agents, if checkpoints are kept. `hurried` does not wait for the disk."""
        nodes = self.peers.nodes

        def snapshots() -> dict[int, Snapshot | None]:
            return {self._seats[index]: node.snapshot() for index, node in nodes.items()}

        if (
            self.checkpointer is not None
            and nodes
            and not self._halted
            and (resumption := self.resumption(running=False))
        ):
            self._guarded(min(nodes), self.checkpointer.save, resumption, snapshots, hurried)

    def forget_answers(self) -> None:
        self._unconfirmed = {key: finding for key, finding in self._unconfirmed.items() if key[1] is not Answered}

    def _answer(self, node: Node, inquiry: int, question: Question) -> None:
        answer = node.answer(question)
        if isinstance(question, Conclude) and isinstance(answer, Conclusion):
            self.concluded = question, answer
        if isinstance(answer, Conclusion) and node.index == min(self._seats):
            answer = msgspec.structs.replace(answer, rejected=answer.rejected + self._transport.refused)
        self._insist(
            node.index, Answered(inquiry, answer), self._progress(node, with_links=isinstance(answer, Conclusion))
        )

    def _report(self, index: int, finding: Finding) -> Report:
        return Report(self._seats[index], self._attempt, finding)

    def _progress(self, node: Node, silent: list[int] | None = None, with_links: bool = False) -> Report:
        progress = node.progress(silent, self.peers.reports(node.index, self.now) if with_links else ())
        if progress.samples and node.steps == node.settings.max_steps:
            self._unconfirmed[node.index, Progress] = Progress(node.steps, node.clock, progress.samples[-1:])
        return self._report(node.index, progress)

    def _insist(self, index: int, finding: Finding, *before: Report) -> None:
        self._unconfirmed[index, type(finding)] = finding
        self.tell(Reports([*before, self._report(index, finding)]))

    def _guarded(self, index: int, action: Callable[[*Arguments], None], *arguments: *Arguments) -> None:
        try:
            action(*arguments)
        except Exception as error:
            self._halt(index, error)

    def _halt(self, index: int, error: Exception) -> None:
        self._halted.add(index)
        failure = failure_of(error)
        if self._masked is not None and isinstance(failure, Failed):
            failure = self._masked.failure(failure)
        node = self.peers.nodes.get(index)
        self._insist(index, failure, *([self._progress(node)] if node is not None and node.samples else []))

    def _crash(self, downtime_ms: float) -> None:
        reports = []
        for node in self.peers.nodes.values():
            reports += [self._progress(node), self._report(node.index, Crashed(downtime_ms))]
        self._last_words(reports)

    def close(self) -> None:
        self.paused = True
        self.peers.begin(-1, {}, {}, 0.0)  # timers may still fire
