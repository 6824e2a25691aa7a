"""The simulator: the same agents and links in one process, on virtual time. One seed, one run."""

import math
import os
import socket
import threading
import time
from collections import deque
from typing import Any

import numpy as np
from msgspec.structs import replace

from saddlenet.agents.convex.interruption import SolveAbandoned, stopping_when
from saddlenet.agents.runtime.core import Core, failure_of
from saddlenet.agents.runtime.free_running import FreeNode
from saddlenet.agents.runtime.lock_step import LockStepNode
from saddlenet.agents.runtime.node import Life, Node
from saddlenet.broker.events import EventQueue
from saddlenet.broker.messages import Answered, Crashed, Finding, Report
from saddlenet.broker.wire import frame_size, integer_size
from saddlenet.engines.garbage_collection import rare_collections
from saddlenet.monitoring.monitor import Monitor
from saddlenet.monitoring.news import Adjusted, News, Outcome, Placed
from saddlenet.planning.job import Job
from saddlenet.results.recorder import Recorder

_HEARTBEAT_MS = 250.0
_LAST_WORDS_SECONDS = 2.0  # for the outputs of a run that was cut short
_DELIVER, _WAKE, _RETURN, _HEARTBEAT = range(4)  # also their order at equal times


def simulate(job: Job, recorder: Recorder, stop: threading.Event) -> Outcome:
    recorder.take(Placed(dict.fromkeys(range(len(job.bundles)), (os.getpid(), socket.gethostname()))))
    settings = job.spec.settings
    in_rounds = settings.network.perfect and not settings.record and not job.cls.varying_messages
    simulation = _Rounds if in_rounds else _Events
    with rare_collections(), np.errstate(all="ignore"):
        return simulation(job, recorder, stop).run()


class _Simulation:
    def __init__(self, job: Job, recorder: Recorder, stop: threading.Event) -> None:
        self._job, self._recorder, self._stop = job, recorder, stop
        self._settings, self._monitor = job.spec.settings, Monitor(job.spec, self._take)
        self._cores: dict[int, Core] = {}
        self._now, self._current, self._attempt = 0.0, 0, 0
        self._began = time.monotonic()

    def run(self) -> Outcome:
        monitor, created = self._monitor, time.monotonic()
        while not monitor.finished:
            self._attempt, self._cores = monitor.attempt, {}
            try:
                with stopping_when(self._out_of_time):
                    self._start()
                    if self._attempt == 0:
                        self._began = time.monotonic()
                    self._play()
            except SolveAbandoned:
                self._check_time()
            except Exception as error:
                self._tell(self._current, failure_of(error))
            self._conclude()
        outcome = monitor.outcome()
        wall = time.monotonic() - self._began
        self._recorder.seconds |= {
            "startup": self._began - created,
            "solve": wall,
            "simulated": outcome.solve_seconds or 0.0,
        }
        return outcome

    def _take(self, news: News) -> None:
        self._recorder.take(news)
        for agent, core in self._cores.items() if isinstance(news, Adjusted) else ():
            core.adjust(self._monitor.assignment(agent).adjustment)

    def _start(self) -> None:
        raise NotImplementedError

    def _play(self) -> None:
        raise NotImplementedError

    @property
    def _playing(self) -> bool:
        return self._monitor.ending is None and self._monitor.attempt == self._attempt

    def _out_of_time(self) -> bool:
        return self._stop.is_set() or time.monotonic() - self._began > self._job.spec.timeout

    def _answer(self) -> None:
        """Questions take no simulated time."""
        monitor = self._monitor
        while monitor.asking and len(self._cores) == len(self._job.bundles):
            inquiry = monitor.inquiry
            for agent, core in self._cores.items():
                self._current = agent
                if (question := monitor.assignment(agent).question) is not None and monitor.inquiry == inquiry:
                    self._tell(agent, Answered(inquiry, core.answer(question)))
            if self._playing and self._out_of_time():
                raise SolveAbandoned

    def _check_time(self) -> None:
        if self._stop.is_set():
            self._monitor.end("interrupted", "interrupted", self._now)
        self._monitor.tick(self._now, 1000 * (time.monotonic() - self._began))

    def _tell(self, agent: int, finding: Finding) -> None:
        self._monitor.hear(Report(agent, self._attempt, finding), self._now)

    def _conclude(self) -> None:
        monitor = self._monitor
        if monitor.ending is None:
            return
        cut_short = monitor.ending.status in ("timeout", "interrupted")
        deadline = time.monotonic() + _LAST_WORDS_SECONDS if cut_short else math.inf
        for agent, core in self._cores.items():
            question = monitor.assignment(agent).question
            if question is not None and not monitor.finished and agent not in monitor.liveness.halted:
                try:
                    with stopping_when(lambda: time.monotonic() > deadline):
                        self._tell(agent, Answered(monitor.inquiry, core.answer(question)))
                except SolveAbandoned:
                    break
                except Exception as error:
                    self._tell(agent, failure_of(error))
        monitor.finished = True


class _Rounds(_Simulation):
    """A perfect network needs no queue: everyone updates once a round, on what was sent the round before."""

    def _start(self) -> None:
        for bundle in self._job.bundles:
            self._current = bundle.agent.index
            self._cores[self._current] = Core(bundle, self._job.cls, self._attempt)

    def _play(self) -> None:
        cores, spec, origin = list(self._cores.values()), self._job.spec, self._now
        phases = range(len(spec.graph.phases))
        plans = [
            [(c.index, c.step, [j for j in c.agent.phases[p].senders if j in c.incoming]) for c in cores]
            for p in phases
        ]
        frames = [
            [c.frame_sizes[j] for c in cores for j in c.agent.phases[p].receivers if j in c.layouts] for p in phases
        ]
        loads, traffic = [(len(sizes), sum(sizes)) for sizes in frames], cores[0].traffic
        lag = self._job.bundles[0].lag
        sent = deque([[core.first for core in cores]], lag + 1)
        one_for_all = not any(type(core.first) is dict for core in cores)
        t, next_sample = 0, 0
        while True:
            count, fixed = loads[t % len(loads)]
            traffic.messages += count
            traffic.bytes += fixed + count * (
                2 * integer_size(t) + 2 if spec.waits else 2 * integer_size(t) + 1 + integer_size(max(t - 1, 0))
            )
            self._now = origin + t * self._settings.network.step_ms
            if t == next_sample:
                next_sample, traffic.step_delays[0] = self._settings.next_sample(t), traffic.messages
                self._weigh(t)
            if t % 8 == 0 and self._playing:
                self._check_time()
            if not self._playing:
                return
            old, new = sent[0], []
            try:
                for i, step, senders in plans[max(t - lag, 0) % len(plans)]:
                    inbox = {}
                    for j in senders:
                        message = old[j]
                        inbox[j] = message if one_for_all or type(message) is not dict else message[i]
                    new.append(step(t, inbox))
            finally:
                self._current = len(new)
            sent.append(new)
            t += 1

    def _weigh(self, t: int) -> None:
        samples = []
        for core in self._cores.values():
            self._current = core.index
            core.steps = core.clock = t
            samples.append(core.sample())
            self._monitor.liveness.hear(self._current, t, t, None, self._now)
        self._monitor.weigh(samples, self._now)
        self._answer()

    def _check_time(self) -> None:
        self._monitor.liveness.all_heard(self._now)
        super()._check_time()


class _Events(_Simulation):
    def _start(self) -> None:
        self._queue: EventQueue[tuple[Any, ...]] = EventQueue()
        self._nodes: dict[int, Node] = {}
        self._wakes = [math.inf] * len(self._job.bundles)
        for agent in range(len(self._job.bundles)):
            self._launch(agent)
        self._queue.add(self._now + _HEARTBEAT_MS, (_HEARTBEAT,), _HEARTBEAT)

    def _launch(self, agent: int) -> None:
        self._current, bundle = agent, self._job.bundles[agent]
        life = Life(self._attempt, *self._monitor.liveness.lives[agent], self._now)
        node = (LockStepNode if bundle.waits else FreeNode)(bundle, self._job.cls, self._settings, life, virtual=True)
        self._nodes[agent] = self._cores[agent] = node
        self._wakes[agent] = math.inf
        node.begin(self._now)
        node.adjust(self._monitor.assignment(agent).adjustment)
        self._collect(node)
        self._wake_at(agent, self._now)

    def _wake_at(self, agent: int, when: float) -> None:
        if when < self._wakes[agent]:
            self._wakes[agent] = when
            self._queue.add(when, (_WAKE, agent), _WAKE)

    def _play(self) -> None:
        queue, nodes, wakes, monitor = self._queue, self._nodes, self._wakes, self._monitor
        turns = 0
        while monitor.ending is None and monitor.attempt == self._attempt:
            now, event = queue.pop()
            self._now, kind = now, event[0]
            if kind == _DELIVER:
                _, sender, receiver, ack, entry = event
                if receiver in nodes and nodes[receiver].receive(sender, ack, entry, now):
                    self._wake_at(receiver, now)
            elif kind == _WAKE:
                agent = self._current = event[1]
                if wakes[agent] == now and agent in nodes:
                    wakes[agent] = math.inf
                    self._wake_at(agent, max(now, nodes[agent].advance(now)))
                    self._collect(nodes[agent])
                    turns += 1
                    if turns % 1000 == 0:
                        self._check_time()
            elif kind == _RETURN:
                if monitor.readmit(event[1], now):
                    self._launch(event[1])
            else:
                self._heartbeat()
            if monitor.asking:
                self._answer()

    def _collect(self, node: Node) -> None:
        agent = node.index
        traffic = node.traffic
        for receiver, release, ack, entry in node.outgoing:
            assert entry is not None
            traffic.bytes += frame_size(node.frame_size(receiver, entry[3]), ack, entry)
            if node.timed:
                traffic.held(release - node.sent_at)
            self._queue.add(release, (_DELIVER, agent, receiver, ack, entry), _DELIVER)
        node.outgoing.clear()
        if node.samples or node.record or node.crashed is not None:
            node.samples = [replace(sample, traffic=traffic.counters()) for sample in node.samples]
            self._tell(agent, node.progress())
        if node.crashed is not None:
            del self._nodes[agent], self._cores[agent]
            self._tell(agent, Crashed(node.crashed))
            self._queue.add(self._now + node.crashed, (_RETURN, agent), _RETURN)

    def _heartbeat(self) -> None:
        for node in self._nodes.values():
            self._current = node.index
            if not self._job.spec.waits:
                node.samples.append(node.sample())
            self._tell(node.index, node.progress(node.silent(self._now)))
        self._check_time()
        self._queue.add(self._now + _HEARTBEAT_MS, (_HEARTBEAT,), _HEARTBEAT)
