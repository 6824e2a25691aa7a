"""Runs a method in the simulator, and keeps every agent's whole state at many steps."""

import threading
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from saddlenet.agents.convex.arrays import Array, as_array
from saddlenet.api import Overrides, ScenarioSource, make_job
from saddlenet.engines.garbage_collection import rare_collections
from saddlenet.engines.sim.rounds import Rounds
from saddlenet.planning.job import Job
from saddlenet.results.recorder import Recorder, Setting
from saddlenet.results.result import Result


@dataclass(frozen=True)
class History:
    """A finished run, with every agent's state at each of the sampled `steps`."""

    job: Job
    result: Result
    steps: Array
    states: Mapping[str, list[Array]]
    """`states[name][agent]` has a row for each of `steps`. The names are `x`, `multipliers` and the extras."""

    def stacked(self, name: str) -> Array:
        """Return the named state of all agents, with a row for each step and the agents' columns side by side."""
        return np.hstack(self.states[name])

    @property
    def optimum(self) -> Array:
        """The central solution's x, with all decisions stacked."""
        assert self.result.reference is not None
        return np.concatenate(list(self.result.reference["x"].values()))


class _Watched(Rounds):
    """A simulation in rounds that also records every agent's estimate at each sample."""

    def __init__(self, job: Job, recorder: Recorder) -> None:
        super().__init__(job, recorder, threading.Event(), None)
        self.steps: list[int] = []
        self.states: dict[str, list[list[Array]]] = defaultdict(lambda: [[] for _ in job.bundles])

    def _weigh(self) -> None:
        self.steps.append(self._timetable.stamp)
        for agent, core in self._cores.items():
            estimate = core.algorithm.estimate()
            for name, value in {"x": estimate.x, "multipliers": estimate.multipliers, **estimate.extras}.items():
                if value is not None:
                    self.states[name][agent].append(as_array(value))
        super()._weigh()


def history_of(scenario: ScenarioSource, steps: int, parameters: Mapping[str, object]) -> History:
    """Run the scenario for exactly `steps` steps, and return its history.

    The network is perfect, since the iterates of the papers' methods do not depend on it.
    """
    overrides = Overrides(parameters=parameters, network="ideal", tolerance=0, max_steps=steps)
    job = make_job(scenario, overrides | Overrides(changes={"stop.check_every": 1}))
    recorder = Recorder(Setting.of(job), "sim")
    recorder.attach_reference(job.problem, job.parts.origin.name)
    watched = _Watched(job, recorder)
    with rare_collections(), np.errstate(all="ignore"):
        result = recorder.result(watched.run())
    states = {name: list(map(np.array, by_agent)) for name, by_agent in watched.states.items()}
    return History(job, result, np.array(watched.steps), states)
