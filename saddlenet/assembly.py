"""Puts a run together: everything that stands beside its engine, from the start to the saved result.

The simulator, local processes, a deployment's broker and a federation's broker are all assembled here.
"""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from saddlenet.coordinator.events import Outcome
from saddlenet.engines.interrupts import catching_interrupts
from saddlenet.engines.steering import Steering
from saddlenet.live.address import Address
from saddlenet.planning.job import Job
from saddlenet.planning.replanning import StagePlan
from saddlenet.results.recorder import Recorder
from saddlenet.results.result import Result
from saddlenet.results.run_folder import save_or_warn
from saddlenet.scenarios.scenario import Scenario, parts_of

_MOST_STEPS = 2**31 - 1  # the largest `stop.max_steps` that a scenario may have


class Run:
    """One run, as its launcher sees it. Make it with `assembled`, then call `begin`, an engine, `result` and `save`."""

    def __init__(self, scenario: Scenario, recorder: Recorder, stop: threading.Event) -> None:
        self._scenario = scenario
        self.recorder = recorder
        self.stop = stop
        """It is set when the run should end early."""
        self.signals: list[int] = []
        """The signals that have asked for that."""
        self.steering: Steering | None = None
        """It is None if nothing in the run changes."""
        self.url: str | None = None
        """The dashboard's address, in a live run."""

    def begin(self) -> None:
        """Check the scheduled changes, and say where the dashboard is. The first problem must be known to be sound."""
        if self.steering is not None:
            self.steering.begin(parts_of(self._scenario).origin)
        if self.url is not None:
            self.recorder.notify({"kind": "live", "url": self.url})

    def result(self, outcome: Outcome, began: float) -> Result:
        """Return the result of the engine's outcome. `began` is the launcher's start, by `time.monotonic`."""
        result = self.recorder.result(outcome)
        result.seconds["total"] = time.monotonic() - began
        return result

    def saved_scenario(self) -> dict[str, Any]:
        """Return the scenario to save. A live run's has its changes as a schedule, and the limits of all its stages."""
        data = self._scenario.to_dict()
        if self.steering is not None and self.url is not None:
            data["changes"] = self.steering.as_scheduled()
            stop = {key: value for key, value in data.get("stop", {}).items() if key != "timeout"}
            steps = parts_of(self._scenario).stop.max_steps * (1 + len(data["changes"]))
            data["stop"] = stop | {"max_steps": min(steps, _MOST_STEPS)}
        return data

    def save(
        self, folder: Path, result: Result, scenario: Mapping[str, object], record: Mapping[str, object] | None = None
    ) -> None:
        """Save the run's folder. If that fails, the result gets a warning."""
        save_or_warn(folder, result, scenario, record, self.recorder.setting.auditor)


@contextmanager
def assembled(
    scenario: Scenario,
    job: Job | None,
    recorder: Recorder,
    stop: threading.Event,
    *,
    reference: bool = True,
    dashboard: Address | None = None,
    fixed_seats: bool = False,
    catch_signals: bool = True,
) -> Iterator[Run]:
    """Yield a run with its steering, its dashboard and its signal handlers, and take them down afterwards.

    `job` is None for a broker that holds no costs. `reference` says whether each changed problem is solved centrally.
    With `fixed_seats` no agent can be added, as in a deployment.
    """
    run = Run(scenario, recorder, stop)
    spec = recorder.setting.spec
    with ExitStack() as stack:
        if catch_signals:
            run.signals = stack.enter_context(catching_interrupts(stop))
        if spec.changing:
            stage_plan = StagePlan.at_start(scenario, spec, job, fixed_seats)
            steering = Steering(stage_plan, parts_of(scenario).changes, recorder, stop, reference)
            run.steering = stack.enter_context(closing(steering))
            if dashboard is not None:
                from saddlenet.live.server import Server  # aiohttp takes a quarter of a second to import

                server = stack.enter_context(closing(Server(recorder, steering, stop, dashboard.host, dashboard.port)))
                run.url = server.url
                server.start()
        yield run
