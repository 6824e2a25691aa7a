"""The simulator on any network, through any changes: a queue of deliveries and wake-ups."""

import math
import threading
import time
from typing import Any

from msgspec.structs import replace

from saddlenet.agents.runtime.checkpoint import Checkpointer, Snapshot
from saddlenet.agents.runtime.hosted_agent import HostedAgent
from saddlenet.agents.runtime.link_meter import LinkMeter, Signal, takes_no_time
from saddlenet.agents.runtime.lock_step import LockStepNode
from saddlenet.agents.runtime.node import Node
from saddlenet.agents.runtime.starting import has_lost_its_state, start_node
from saddlenet.broker.events import EventQueue
from saddlenet.broker.protocol.messages import Crashed, StateLost
from saddlenet.broker.protocol.wire import frame_size
from saddlenet.coordinator.events import ChangeDue, CoordinatorEvent
from saddlenet.coordinator.states import ENDING, RunState
from saddlenet.engines.sim.simulation import Simulation
from saddlenet.engines.steering import Steering
from saddlenet.planning.job import Job
from saddlenet.results.recorder import Recorder

_HEARTBEAT_MS = 250.0
_DELIVER, _WAKE, _RETURN, _HEARTBEAT, _SIGNAL, _CHANGE = range(6)  # also their order at equal times


class Events(Simulation):
    def __init__(
        self,
        job: Job,
        recorder: Recorder,
        stop: threading.Event,
        checkpointer: Checkpointer | None,
        steering: Steering | None,
    ) -> None:
        super().__init__(job, recorder, stop, checkpointer)
        self._kept: dict[int, Snapshot | None] = {}
        """By position: the checkpoint of each agent that may crash."""
        self._steering = steering
        self._hosted_agents = {seat: HostedAgent(bundle) for seat, bundle in enumerate(job.bundles)}
        self._link_meter = LinkMeter(self._send_signal, takes_no_time)
        self._wired = -1
        """The version of the settings that the agents have."""
        self._due: int | None = None
        self._steer = False
        """Whether to leave the queue, and look for a change."""

    def _take(self, news: CoordinatorEvent) -> None:
        super()._take(news)
        if isinstance(news, ChangeDue):
            self._due = news.stage
            self._steer = True

    def _start(self) -> None:
        liveness = self._coordinator.liveness
        self._queue: EventQueue[tuple[Any, ...]] = EventQueue()
        self._nodes: dict[int, Node] = {}
        self._wakes = [math.inf] * len(liveness.lives)
        self._wired = -1
        self._kept = dict(self._checkpointer.take(self._coordinator.instructions(()))) if self._checkpointer else {}
        for agent in range(len(liveness.lives)):
            if agent in liveness.down:
                self._queue.add(max(liveness.down[agent], self._now), (_RETURN, agent), _RETURN)
            else:
                self._launch(agent)
        for node in list(self._nodes.values()):
            if node.restored:
                self._catch_up_with_neighbours(node)
        self._queue.add(self._now + _HEARTBEAT_MS, (_HEARTBEAT,), _HEARTBEAT)

    def _launch(self, agent: int) -> None:
        self._current, seat = agent, self._coordinator.roster.seats[agent]
        instructions = self._coordinator.instructions([seat])
        hosted, assignment = self._hosted_agents[seat], instructions.assignments[seat]
        if assignment.renewal is not None:
            hosted.renew(assignment.renewal, changeable=True)
        node = start_node(
            hosted,
            instructions,
            assignment,
            self._now,
            virtual=True,
            snapshot=self._kept.pop(agent, None),
            cls=self._job.cls,
        )
        self._nodes[agent] = self._cores[agent] = node
        self._wakes[agent] = math.inf
        node.adjust(assignment.adjustment)
        if self._may_crash(agent):
            self._keep(node)
        if isinstance(node, LockStepNode) and not any(map(self._may_crash, node.links)):
            node.keep_little()
        self._collect(node)
        self._wake_at(agent, self._now)

    def _may_crash(self, agent: int) -> bool:
        return self._job.spec.changing or bool(self._job.spec.settings.network.crashes(agent))

    def _keep(self, node: Node) -> None:
        """A record needs agents that never wait to start cold."""
        self._kept[node.index] = None if node.settings.record else node.snapshot()

    def _snapshots(self) -> dict[int, Snapshot | None]:
        return self._kept | {agent: node.snapshot_with(node.sent) for agent, node in self._nodes.items()}

    def _return(self, agent: int) -> None:
        self._launch(agent)
        self._sound()
        node, instructions = self._nodes[agent], self._coordinator.instructions(())
        if self._coordinator.liveness.lives[agent][0] and has_lost_its_state(node, instructions):
            self._tell(agent, StateLost(agent))
        self._catch_up_with_neighbours(node)
        for neighbour in node.links.keys() & self._nodes.keys():  # it may itself have been restarted meanwhile
            self._catch_up_with_neighbours(self._nodes[neighbour], only=agent)

    def _catch_up_with_neighbours(self, node: Node, only: int | None = None) -> None:
        for neighbour in node.incoming if only is None else [only]:
            sender = self._nodes.get(neighbour)
            if sender is not None and (isinstance(node, LockStepNode) or neighbour in node.awaited(self._now, 0.0)):
                if not sender.repeat(node.index, node.wanted_stamp, self._now, at_once=True):
                    self._tell(neighbour, StateLost(node.index))
                self._collect(sender)

    def _wire(self) -> None:
        """Give the agents the coordinator's settings, and do what its stage asks for."""
        instructions = self._coordinator.instructions(self._coordinator.roster.seats)
        if instructions.stage == self._wired:
            return
        if self._wired >= 0:
            self._catch_up()
            for node in self._nodes.values():
                node.rewire(instructions.settings, self._now)
                self._wake_at(node.index, self._now)
        self._wired = instructions.stage
        self._sound()
        for agent, assignment in enumerate(instructions.assignments.values()):
            if agent in self._nodes:
                self._nodes[agent].crashed = assignment.crash_ms
                self._collect(self._nodes[agent])
        if self._coordinator.due_ms < math.inf:
            self._queue.add(max(self._coordinator.due_ms, self._now), (_CHANGE,), _CHANGE)

    def _sound(self) -> None:
        self._link_meter.begin(self._nodes, dict(enumerate(self._coordinator.roster.seats)), self._now)
        self._link_meter.beat(self._now, forgive_stalls=self._job.spec.changing)

    def _catch_up(self) -> None:
        """After a rest, what was under way is overdue."""
        earlier, self._queue = self._queue, EventQueue()
        self._wakes = [math.inf] * len(self._wakes)
        while earlier:
            when, event = earlier.pop()
            if event[0] not in (_WAKE, _CHANGE) and (event[0] != _SIGNAL or when >= self._now):
                self._queue.add(max(when, self._now), event, event[0])

    def _wake_at(self, agent: int, when: float) -> None:
        if when < self._wakes[agent]:
            self._wakes[agent] = when
            self._queue.add(when, (_WAKE, agent), _WAKE)

    def _send_signal(self, signal: Signal, wait: float) -> None:
        self._queue.add(self._now + wait, (_SIGNAL, signal), _SIGNAL)

    def _play(self) -> None:
        self._wire()
        queue, nodes, wakes, coordinator = self._queue, self._nodes, self._wakes, self._coordinator
        turns = 0
        while self._playing and not self._steer:
            now, event = queue.pop()
            self._now, kind = now, event[0]
            if kind == _DELIVER:
                _, sender, receiver, ack, entry, sent_ms = event
                if receiver not in nodes:
                    sender.traffic.dropped += 1
                elif nodes[receiver].receive(sender.index, ack, entry, sent_ms, now):
                    self._wake_at(receiver, now)
            elif kind == _WAKE:
                agent = self._current = event[1]
                if wakes[agent] == now and agent in nodes:
                    wakes[agent] = math.inf
                    self._wake_at(agent, max(now, nodes[agent].advance(now)))
                    self._collect(nodes[agent])
                    turns += 1
                    if turns % 1000 == 0 or self._late_since:
                        self._check_time()
            elif kind == _SIGNAL:
                self._link_meter.take(event[1], now)
            elif kind == _RETURN:
                if (
                    coordinator.readmit(coordinator.roster.seats[event[1]], now)
                    and coordinator.attempt == self._attempt
                ):
                    self._return(event[1])
            elif kind == _CHANGE:
                coordinator.announce_change_if_due(now)
            else:
                self._heartbeat()
            if coordinator.is_asking:
                self._answer()

    def _collect(self, node: Node) -> None:
        agent = node.index
        traffic = node.traffic
        for receiver, release, ack, entry in node.outgoing:
            assert entry is not None
            traffic.bytes += frame_size(node.frame_size(receiver, entry[3]), ack, entry)
            if node.timed:
                traffic.held(release - node.sent_at)
            self._queue.add(release, (_DELIVER, node, receiver, ack, entry, node.sent_at), _DELIVER)
        node.outgoing.clear()
        if node.samples or node.record or node.crashed is not None:
            node.samples = [replace(sample, traffic=traffic.counters()) for sample in node.samples]
            self._tell(agent, node.progress())
        if agent in self._kept and (node.crashed is not None if node.saves_every_step else node.steps >= node.keep_at):
            self._keep(node)
        if node.crashed is not None:
            del self._nodes[agent], self._cores[agent]
            self._hosted_agents[self._coordinator.roster.seats[agent]].forget()
            self._tell(agent, Crashed(node.crashed))
            self._queue.add(self._now + node.crashed, (_RETURN, agent), _RETURN)

    def _heartbeat(self) -> None:
        self._link_meter.beat(self._now, forgive_stalls=False)
        for node in self._nodes.values():
            self._current = node.index
            if not self._coordinator.spec.waits:
                if node.index in self._kept:
                    self._keep(node)
                node.take_sample()
            self._tell(node.index, node.progress(self._silent(node), self._link_meter.reports(node.index, self._now)))
        self._check_time()
        self._queue.add(self._now + _HEARTBEAT_MS, (_HEARTBEAT,), _HEARTBEAT)
        if self._job.spec.live:  # people watch it, so its time must not run ahead of theirs
            self._stop.wait(max(self._now / 1000 - (time.monotonic() - self._began), 0.0))
            self._steer = True

    def _silent(self, node: Node) -> list[int]:
        """With varying messages, a neighbour that waits for nobody may just have nothing to say."""
        silent = node.silent(self._now)
        if node.varying and not isinstance(node, LockStepNode):
            return [j for j in silent if not node.carries(j)]
        return silent

    def _conclude(self) -> None:
        if self._coordinator.state in ENDING:
            for agent, node in self._nodes.items():
                self._tell(agent, node.progress(None, self._link_meter.reports(agent, self._now)))
        super()._conclude()

    def _go_on(self) -> None:
        coordinator, steering = self._coordinator, self._steering
        self._steer = False
        while steering is not None and not coordinator.finished:
            if self._due is not None:
                steering.due(self._due).result()
                self._due = None
            resting = coordinator.state is RunState.RESTING
            if stage_plan := steering.take(0.05 if resting and self._job.spec.live else 0.0):
                assert stage_plan.job is not None
                bundles = zip(stage_plan.stage.seats, stage_plan.job.bundles, strict=True)
                self._hosted_agents = {
                    seat: self._hosted_agents.get(seat) or HostedAgent(bundle) for seat, bundle in bundles
                }
                coordinator.enter(stage_plan.stage, self._now)
                self._place()
                coordinator.announce_change_if_due(self._now)
            if stage_plan or not resting:
                return
            wall = 1000 * (time.monotonic() - self._began)
            self._now = max(self._now, wall if self._job.spec.live else coordinator.due_ms)
            coordinator.liveness.all_heard(self._now)
            self._check_time()
