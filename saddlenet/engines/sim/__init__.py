"""The simulator: the same agents and links in one process, on virtual time. One seed, one run."""

import threading

import numpy as np

from saddlenet.engines.garbage_collection import rare_collections
from saddlenet.engines.sim.events import Events
from saddlenet.engines.sim.rounds import Rounds
from saddlenet.engines.steering import Steering
from saddlenet.monitoring.news import Outcome
from saddlenet.planning.job import Job
from saddlenet.results.recorder import Recorder


def simulate(job: Job, recorder: Recorder, stop: threading.Event, steering: Steering | None = None) -> Outcome:
    settings = job.spec.settings
    in_rounds = settings.network.perfect and not (settings.record or job.cls.varying_messages or job.spec.changing)
    with rare_collections(), np.errstate(all="ignore"):
        return (Rounds(job, recorder, stop) if in_rounds else Events(job, recorder, stop, steering)).run()
