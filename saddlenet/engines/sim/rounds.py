"""The simulator where no queue is needed: everyone updates once a round, on the messages that a timetable names."""

from collections.abc import Sequence

from saddlenet.agents.runtime.bundle import kept_arrivals
from saddlenet.agents.runtime.checkpoint import Snapshot
from saddlenet.agents.runtime.core import Core
from saddlenet.broker.links.timing import Pace
from saddlenet.coordinator.states import RunState
from saddlenet.engines.sim.simulation import Simulation
from saddlenet.engines.sim.timetables import NeverWaiting, Timetable, Waiting
from saddlenet.planning.job import Job

_LONGEST_DELAY = 500  # steps. A timetable takes time or memory in proportion to it


def runs_in_rounds(job: Job) -> bool:
    settings = job.spec.settings
    network = settings.network
    if settings.record or job.cls.varying_messages or job.spec.changing or kept_arrivals(job.cls) > 1:
        return False
    if job.spec.timing.follows_the_time or job.spec.timing.pace == Pace.POISSON:
        return False
    if network.effects.activation < 1 or job.bundles[0].agent.random_graph is not None:
        return False
    fixed = len(job.spec.graph.phases) == 1
    return network.perfect or (fixed and network.only_counts_steps and network.bound("steps") <= _LONGEST_DELAY)


class Rounds(Simulation):
    def _start(self) -> None:
        self._in_play = False
        settings = self._job.spec.settings
        for bundle in self._job.bundles:
            self._current = bundle.agent.index
            self._cores[self._current] = Core(
                bundle, self._job.cls, settings, self._coordinator.instructions(()).backoff, now=self._now
            )

    def _timetable_for(self, cores: Sequence[Core]) -> Timetable:
        spec, lag = self._job.spec, self._job.bundles[0].lag
        if spec.settings.network.perfect:
            return Timetable(cores, lag, spec.waits, spec.settings, self._now)
        if spec.waits:
            return Waiting(cores, lag, spec.settings, self._now)
        return NeverWaiting(cores, spec.settings, self._now)

    def _play(self) -> None:
        cores, settings, origin = list(self._cores.values()), self._job.spec.settings, self._now
        timetable = self._timetable = self._timetable_for(cores)
        self._in_play = True
        steps = [core.step for core in cores]
        outboxes = [core.first for core in cores]
        next_sample = 0
        while True:
            timetable.post(outboxes)
            t = timetable.stamp
            self._now = origin + timetable.latest_clock * settings.network.step_ms
            if t == next_sample:
                next_sample = settings.next_sample(t)
                self._weigh()
            if (t % 8 == 0 or self._late_since) and self._playing:
                self._check_time()
            if not self._playing:
                return
            outboxes = []
            try:
                for step, inbox in zip(steps, timetable.inboxes(), strict=True):
                    outboxes.append(step(t, inbox))
            finally:
                self._current = len(outboxes)

    def _set_clocks(self) -> None:
        for core, clock in zip(self._cores.values(), self._timetable.clocks(), strict=True):
            core.steps, core.clock = self._timetable.stamp, clock
        self._timetable.count_deliveries()

    def _weigh(self) -> None:
        self._set_clocks()
        samples = []
        for core in self._cores.values():
            self._current = core.index
            core.take_sample()
            samples.append(core.samples.pop())
            self._coordinator.liveness.hear(core.index, core.steps, core.clock, None, self._now)
        self._coordinator.weigh(samples, self._now)
        self._answer()

    def _snapshots(self) -> dict[int, Snapshot | None]:
        self._set_clocks()
        sent = self._timetable.sent
        return {k: core.snapshot_with(outboxes[k] for outboxes in sent) for k, core in self._cores.items()}

    def _conclude(self) -> None:
        if self._coordinator.state is RunState.RESAMPLING and self._in_play:
            self._set_clocks()
        super()._conclude()

    def _check_time(self, whole: bool = True) -> None:
        self._coordinator.liveness.all_heard(self._now)
        super()._check_time(whole)
