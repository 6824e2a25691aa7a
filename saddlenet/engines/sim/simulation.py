"""What both ways of simulating share: attempts, the broker's questions, and the end."""

import math
import os
import socket
import threading
import time
from abc import ABC, abstractmethod

from saddlenet.agents.convex.interruption import SolveAbandoned, stopping_when
from saddlenet.agents.runtime.checkpoint import Checkpointer, Snapshot
from saddlenet.agents.runtime.core import Core, failure_of
from saddlenet.broker.protocol.messages import Answered, Finding, Progress, Report, Resumption
from saddlenet.broker.protocol.questions import Question
from saddlenet.broker.state_machine import ImpossibleTransition
from saddlenet.coordinator.coordinator import Coordinator
from saddlenet.coordinator.events import Adjusted, CoordinatorEvent, Outcome, Placed
from saddlenet.coordinator.states import ENDING, WORKING
from saddlenet.planning.job import Job
from saddlenet.results.recorder import Recorder
from saddlenet.verification.choosing import verifier_for

_LAST_WORDS_SECONDS = 2.0  # for the outputs of a run that was cut short
_LAST_STEP_SECONDS = 1.0


class Simulation(ABC):
    """Agents are known by their positions, but for what passes to and from the coordinator."""

    def __init__(self, job: Job, recorder: Recorder, stop: threading.Event, checkpointer: Checkpointer | None) -> None:
        self._checkpointer = checkpointer
        self._job, self._recorder, self._stop = job, recorder, stop
        self._coordinator = Coordinator(job.spec, self._take, verifier_for)
        self._cores: dict[int, Core] = {}
        self._now, self._current, self._attempt = 0.0, 0, -1
        self._began = time.monotonic()
        self._late_since: float | None = None
        """When a local solve first found that the time was up."""
        self._place()
        if checkpointer is not None:
            recorder.warnings += checkpointer.complaints
        self._now = self._coordinator.start(
            [checkpointer.found.resumption if checkpointer and checkpointer.found else None]
        )

    def _place(self) -> None:
        self._recorder.take(Placed(dict.fromkeys(self._coordinator.roster.seats, (os.getpid(), socket.gethostname()))))

    def run(self) -> Outcome:
        coordinator, created = self._coordinator, time.monotonic()
        first = True
        while not coordinator.finished:
            try:
                with stopping_when(self._must_abandon):
                    if self._attempt != coordinator.attempt:
                        self._attempt, self._cores = coordinator.attempt, {}
                        self._start()
                        if first:
                            self._began, first = time.monotonic(), False
                    self._play()
            except SolveAbandoned:
                self._check_time(whole=False)
            except ImpossibleTransition:
                raise
            except Exception as error:
                self._tell(self._current, failure_of(error))
            self._conclude()
            self._go_on()
        outcome = coordinator.outcome()
        self._recorder.seconds |= {
            "startup": self._began - created,
            "solve": time.monotonic() - self._began,
            "simulated": outcome.solve_seconds or 0.0,
        }
        return outcome

    def _take(self, news: CoordinatorEvent) -> None:
        self._recorder.take(news)
        for agent, core in self._cores.items() if isinstance(news, Adjusted) else ():
            core.adjust(self._coordinator.assignment(self._coordinator.roster.seats[agent]).adjustment)

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _play(self) -> None:
        """Until the solve has an outcome, or a new attempt or a change is due."""

    @abstractmethod
    def _snapshots(self) -> dict[int, Snapshot | None]:
        """By seat."""

    def _go_on(self) -> None:
        """Make the next change, if there is one."""
        return

    @property
    def _playing(self) -> bool:
        return self._coordinator.state in WORKING and self._coordinator.attempt == self._attempt

    def _out_of_time(self) -> bool:
        return self._stop.is_set() or time.monotonic() - self._began > self._coordinator.spec.timeout

    def _must_abandon(self) -> bool:
        """A checkpoint needs every agent between two steps, so for that a step gets a moment to finish."""
        if not self._out_of_time():
            return False
        self._late_since = self._late_since or time.monotonic()
        return self._checkpointer is None or time.monotonic() - self._late_since > _LAST_STEP_SECONDS

    def _answer(self) -> None:
        """Questions take no simulated time."""
        coordinator = self._coordinator
        while coordinator.is_asking and self._playing and len(self._cores) == len(coordinator.spec.names):
            inquiry = coordinator.inquiry
            for agent, core in self._cores.items():
                self._current = agent
                question = self._question_for(agent)
                if question is not None and coordinator.inquiry == inquiry:
                    self._tell(agent, Answered(inquiry, core.answer(question)))
            if self._playing and self._out_of_time():
                self._check_time()
                return

    def _question_for(self, agent: int) -> Question | None:
        return self._coordinator.question_for(self._coordinator.roster.seats[agent])

    def _check_time(self, whole: bool = True) -> None:
        """`whole` if no agent is in the middle of a step."""
        if self._stop.is_set():
            self._coordinator.stop(self._now)
        self._coordinator.tick(self._now, 1000 * (time.monotonic() - self._began))
        if self._checkpointer is not None and whole and (self._out_of_time() or self._checkpointer.due):
            told = self._coordinator.instructions(self._coordinator.roster.seats)
            lives = {seat: (assignment.epoch, assignment.clock) for seat, assignment in told.assignments.items()}
            resumption = Resumption(told.session, told.attempt, told.backoff, told.warm, self._now, lives)
            self._checkpointer.save(resumption, self._snapshots)

    def _tell(self, agent: int, finding: Finding) -> None:
        self._coordinator.hear(Report(self._coordinator.roster.seats[agent], self._attempt, finding), self._now)

    def _conclude(self) -> None:
        """Put the last questions of a solve that has ended."""
        coordinator = self._coordinator
        while coordinator.state in ENDING:
            inquiry = coordinator.inquiry
            self._ask_last_question()
            if coordinator.inquiry == inquiry:
                coordinator.stop_waiting(self._now)

    def _ask_last_question(self) -> None:
        coordinator = self._coordinator
        inquiry = coordinator.inquiry
        cut_short = coordinator.status is not None and coordinator.status.is_cut_short
        deadline = time.monotonic() + _LAST_WORDS_SECONDS if cut_short else math.inf
        for agent, core in self._cores.items():
            question = self._question_for(agent)
            if question is None or coordinator.inquiry != inquiry or agent in coordinator.liveness.halted:
                continue
            try:
                with stopping_when(lambda: time.monotonic() > deadline):
                    answer = core.answer(question)
                if core.samples:
                    self._tell(agent, Progress(core.steps, core.clock, (core.samples.pop(),)))
                self._tell(agent, Answered(inquiry, answer))
            except SolveAbandoned:
                return
            except Exception as error:
                self._tell(agent, failure_of(error))
