"""What both ways of simulating share: attempts, the broker's questions, and the end."""

import math
import os
import socket
import threading
import time
from abc import ABC, abstractmethod

from saddlenet.agents.convex.interruption import SolveAbandoned, stopping_when
from saddlenet.agents.runtime.checkpoint import Keeper, Snapshot
from saddlenet.agents.runtime.core import Core, failure_of
from saddlenet.broker.messages import Answered, Finding, Progress, Report, Resumption
from saddlenet.monitoring.course import Course
from saddlenet.monitoring.news import Adjusted, News, Outcome, Placed
from saddlenet.planning.job import Job
from saddlenet.results.recorder import Recorder

_LAST_WORDS_SECONDS = 2.0  # for the outputs of a run that was cut short
_LAST_STEP_SECONDS = 1.0


class Simulation(ABC):
    """Agents are known by their positions, but for what passes to and from the course."""

    def __init__(self, job: Job, recorder: Recorder, stop: threading.Event, keeper: Keeper | None) -> None:
        self._keeper = keeper
        self._job, self._recorder, self._stop = job, recorder, stop
        self._course = Course(job.spec, self._take)
        self._cores: dict[int, Core] = {}
        self._now, self._current, self._attempt = 0.0, 0, -1
        self._began = time.monotonic()
        self._late_since: float | None = None
        """When a local solve first found that the time was up."""
        self._place()
        if keeper is not None:
            recorder.warnings += keeper.complaints
            self._now = self._course.resume([keeper.found.resumption if keeper.found else None])

    def _place(self) -> None:
        self._recorder.take(Placed(dict.fromkeys(self._course.roster.seats, (os.getpid(), socket.gethostname()))))

    def run(self) -> Outcome:
        course, created = self._course, time.monotonic()
        first = True
        while not course.finished:
            try:
                with stopping_when(self._must_abandon):
                    if self._attempt != course.attempt:
                        self._attempt, self._cores = course.attempt, {}
                        self._start()
                        if first:
                            self._began, first = time.monotonic(), False
                    self._play()
            except SolveAbandoned:
                self._check_time(whole=False)
            except Exception as error:
                self._tell(self._current, failure_of(error))
            self._conclude()
            self._go_on()
        outcome = course.outcome()
        self._recorder.seconds |= {
            "startup": self._began - created,
            "solve": time.monotonic() - self._began,
            "simulated": outcome.solve_seconds or 0.0,
        }
        return outcome

    def _take(self, news: News) -> None:
        self._recorder.take(news)
        for agent, core in self._cores.items() if isinstance(news, Adjusted) else ():
            core.adjust(self._course.monitor.assignment(agent).adjustment)

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _play(self) -> None:
        """Until the monitor has an ending, or a new attempt or a change is due."""

    @abstractmethod
    def _snapshots(self) -> dict[int, Snapshot | None]:
        """By seat."""

    def _go_on(self) -> None:
        """Make the next change, if there is one."""
        return

    @property
    def _playing(self) -> bool:
        return self._course.monitor.ending is None and self._course.attempt == self._attempt

    def _out_of_time(self) -> bool:
        return self._stop.is_set() or time.monotonic() - self._began > self._course.monitor.spec.timeout

    def _must_abandon(self) -> bool:
        """A checkpoint needs every agent between two steps, so for that a step gets a moment to finish."""
        if not self._out_of_time():
            return False
        self._late_since = self._late_since or time.monotonic()
        return self._keeper is None or time.monotonic() - self._late_since > _LAST_STEP_SECONDS

    def _answer(self) -> None:
        """Questions take no simulated time."""
        monitor = self._course.monitor
        while monitor.asking and len(self._cores) == len(monitor.spec.names):
            inquiry = monitor.inquiry
            for agent, core in self._cores.items():
                self._current = agent
                if (question := monitor.assignment(agent).question) is not None and monitor.inquiry == inquiry:
                    self._tell(agent, Answered(inquiry, core.answer(question)))
            if self._playing and self._out_of_time():
                self._check_time()
                return

    def _check_time(self, whole: bool = True) -> None:
        """`whole` if no agent is in the middle of a step."""
        if self._stop.is_set():
            self._course.stop(self._now)
        self._course.tick(self._now, 1000 * (time.monotonic() - self._began))
        if self._keeper is not None and whole and (self._out_of_time() or self._keeper.due):
            told = self._course.instructions(self._course.roster.seats)
            lives = {seat: (assignment.epoch, assignment.clock) for seat, assignment in told.assignments.items()}
            resumption = Resumption(told.session, told.attempt, told.backoff, told.warm, self._now, lives)
            self._keeper.save(resumption, self._snapshots)

    def _tell(self, agent: int, finding: Finding) -> None:
        self._course.hear(Report(self._course.roster.seats[agent], self._attempt, finding), self._now)

    def _conclude(self) -> None:
        monitor = self._course.monitor
        if (ending := monitor.ending) is None:
            return
        cut_short = ending.status in ("timeout", "interrupted")
        seconds = _LAST_WORDS_SECONDS if cut_short else math.inf
        if ending.resampling:
            self._ask_everyone(seconds)
        if monitor.ending is not None and monitor.ending.resampling:
            monitor.conclude(self._now)
        self._ask_everyone(seconds)
        if monitor.ending is not None:
            monitor.finished = True
        self._course.advance(self._now)

    def _ask_everyone(self, seconds: float) -> None:
        """One round of the ending's questions. Local solves are given up after this long."""
        monitor = self._course.monitor
        inquiry = monitor.inquiry
        deadline = time.monotonic() + seconds
        for agent, core in self._cores.items():
            question = monitor.assignment(agent).question
            if question is None or monitor.finished or monitor.inquiry != inquiry or agent in monitor.liveness.halted:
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
