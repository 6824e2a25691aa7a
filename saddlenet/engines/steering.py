"""Feeds an engine with changes, scheduled or asked for. Each is checked and set up here, outside its loop."""

import gc
import queue
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from saddlenet.broker.errors import InputError
from saddlenet.coordinator.events import RunEvent
from saddlenet.planning.replanning import StagePlan
from saddlenet.reference.finding import find_reference
from saddlenet.results.recorder import Recorder, Setting
from saddlenet.scenarios.changes import describe
from saddlenet.scenarios.document import Mistake, Origin
from saddlenet.scenarios.scenario import parts_of
from saddlenet.scenarios.schema import ChangeSection

_COLLECT_EVERY = 25


@dataclass(frozen=True)
class _Prepared:
    stage_plan: StagePlan
    setting: Setting


class Steering:
    def __init__(
        self,
        stage_plan: StagePlan,
        schedule: Sequence[ChangeSection],
        recorder: Recorder,
        stop: threading.Event,
        reference: bool,
    ) -> None:
        """`reference` says whether each new problem is solved centrally, which also refuses an infeasible one."""
        self.stage_plan = stage_plan
        self._setting = recorder.setting
        self._schedule = deque(enumerate(schedule))
        self._places = parts_of(stage_plan.situation.scenario).origin
        self._recorder = recorder
        self._stop = stop
        self._with_reference = reference
        self._worker = ThreadPoolExecutor(1)
        self._ahead: tuple[StagePlan, _Prepared] | None = None
        """The next scheduled change, made ready on top of this standing."""
        self._made: list[ChangeSection | None] = []
        self._stages: queue.SimpleQueue[StagePlan] = queue.SimpleQueue()
        self.guard: Callable[[StagePlan], None] = lambda stage_plan: None
        """May refuse a change, by raising Mistake."""

    def begin(self, places: Origin) -> None:
        """Call once the recorder has its reference. Raises InputError if a scheduled change is bad or infeasible."""
        self._worker.submit(self._check_schedule, places).result()

    def _check_schedule(self, places: Origin) -> None:
        self._places = places
        self._setting = replace(self._setting, reference=self._recorder.reference)
        last = _Prepared(self.stage_plan, self._setting)
        for number, change in self._schedule:
            if not self._stop.is_set():
                last = self._prepare(last, change, self._source(number))
                self._ahead = self._ahead or (self.stage_plan, last)

    def _source(self, number: int) -> str:
        return str(self._places.error(Mistake(("changes", number), ""))).removesuffix(": ")

    def _prepare(self, base: _Prepared, change: ChangeSection, source: str) -> _Prepared:
        try:
            stage_plan = base.stage_plan.after(change, source)
        except Mistake as mistake:
            raise Origin(source).error(mistake) from None
        except InputError as error:
            raise InputError(_named(source, str(error), self._places)) from None
        stage, job = stage_plan.stage, stage_plan.job
        setting = replace(base.setting, spec=stage.spec, seats=stage.seats, change=stage.description)
        if job is not None and stage.renewals is not None:
            setting = replace(Setting.of(job), spec=stage.spec, seats=stage.seats, change=stage.description)
            if stage_plan.fixed_seats:
                setting = replace(setting, labels=setting.labels.public())
            if self._with_reference:
                reference = find_reference(
                    job.problem, job.spec.algorithm, source, self._recorder.timeout, [], self._stop
                )
                setting = replace(setting, reference=reference)
        elif stage.renewals is not None:
            setting = replace(setting, reference=None, auditor=None)
        return _Prepared(stage_plan, setting)

    def request(self, change: ChangeSection) -> "Future[int]":
        """From any thread. The result is the number of the new stage, or an InputError."""

        def make() -> int:
            prepared = self._prepare(_Prepared(self.stage_plan, self._setting), change, "refused")
            return self._commit(prepared, change, "refused")

        return self._worker.submit(make)

    def due(self, stage: int) -> "Future[None]":
        """The engine says that the scheduled change after this stage is due."""
        return self._worker.submit(self._make_scheduled, stage)

    def _make_scheduled(self, stage: int) -> None:
        if stage != self.stage_plan.stage.number:  # another change came first, and the engine will say so again
            return
        number, change = self._schedule[0]
        try:
            prepared = self._next_scheduled()
            self._schedule.popleft()
            self._commit(prepared, change, self._source(number))
        except InputError as error:  # a live change has made it impossible, or an agent does not allow it
            if self._schedule and self._schedule[0][0] == number:
                self._schedule.popleft()
            point = self._recorder.point
            self._recorder.take(
                RunEvent("refused", None, str(error), *((point.steps, point.seconds) if point else (0, 0.0)))
            )
            words = f"{describe(change)} (refused)"
            same = replace(self.stage_plan.stage, number=stage + 1, description=words, renewals=None, crash=None)
            stage_plan = replace(self.stage_plan, stage=same, altered=frozenset())
            self._commit(_Prepared(stage_plan, replace(self._setting, change=words)), None, "")

    def _next_scheduled(self) -> _Prepared:
        if self._ahead is None or self._ahead[0] is not self.stage_plan:
            number, change = self._schedule[0]
            base = _Prepared(self.stage_plan, self._setting)
            self._ahead = self.stage_plan, self._prepare(base, change, self._source(number))
        return self._ahead[1]

    def _commit(self, prepared: _Prepared, change: ChangeSection | None, source: str) -> int:
        try:
            self.guard(prepared.stage_plan)
        except Mistake as mistake:
            raise Origin(source).error(mistake) from None
        following = self._schedule[0][1] if self._schedule else None
        stage = prepared.stage_plan.stage
        spec = replace(stage.spec, next_change=(following.at, following.unit) if following else None)
        self.stage_plan = replace(prepared.stage_plan, stage=replace(stage, spec=spec))
        self._setting = self._recorder.upcoming[stage.number] = replace(prepared.setting, spec=spec)
        self._made.append(change)
        self._stages.put(self.stage_plan)
        if stage.number % _COLLECT_EVERY == 0:
            gc.collect()  # old problems are cycles, and the command makes full collections rare
        if following is not None:
            with suppress(RuntimeError):  # the run has just ended
                self._worker.submit(self._next_scheduled)  # so that it is not late when its time comes
        return stage.number

    def take(self, seconds: float = 0.0) -> StagePlan | None:
        """The next change for the engine to make, if one is ready within this time."""
        try:
            return self._stages.get(timeout=seconds) if seconds else self._stages.get_nowait()
        except queue.Empty:
            return None

    def as_scheduled(self) -> list[dict[str, Any]]:
        """The changes of a live run as a scenario's `changes`, each at the time when it was made."""
        made = zip(self._made, self._recorder.began_at, strict=False)
        return [
            {"at": round(1000 * seconds), "unit": "ms"} | change.model_dump(exclude_unset=True, exclude={"at", "unit"})
            for change, seconds in made
            if change is not None
        ]

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)


def _named(source: str, message: str, origin: Origin) -> str:
    """Set-up blames the scenario's file, but it is the change that is at fault."""
    if message.startswith(source):
        return message
    return f"{source}: {message.split(': ', 1)[-1] if message.startswith(origin.name) else message}"
