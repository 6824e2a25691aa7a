"""The simulator: the same agents and links in one process, on virtual time. One seed, one run."""

import threading
from pathlib import Path

import numpy as np

from saddlenet.agents.runtime.checkpoint import Checkpointer
from saddlenet.coordinator.events import Outcome
from saddlenet.engines.garbage_collection import rare_collections
from saddlenet.engines.sim.events import Events
from saddlenet.engines.sim.rounds import Rounds, runs_in_rounds
from saddlenet.engines.steering import Steering
from saddlenet.planning.job import Job
from saddlenet.results.recorder import Recorder

_CHECKPOINT_SECONDS = 10.0


def simulate(
    job: Job, recorder: Recorder, stop: threading.Event, steering: Steering | None = None, state: Path | None = None
) -> Outcome:
    """`state` is a folder for checkpoints of the whole simulation. It goes on from one that it finds there."""
    checkpointer = None if state is None else Checkpointer(state / "simulation", False, "", _CHECKPOINT_SECONDS)
    in_rounds = runs_in_rounds(job) and (checkpointer is None or checkpointer.found is None)
    with rare_collections(), np.errstate(all="ignore"):
        return (
            Rounds(job, recorder, stop, checkpointer)
            if in_rounds
            else Events(job, recorder, stop, checkpointer, steering)
        ).run()
