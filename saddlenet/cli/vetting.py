"""The checks that `run` makes before it starts, for the commands that start nothing themselves."""

import sys
import threading

from saddlenet.assembly import assembled
from saddlenet.planning.job import Job
from saddlenet.results.recorder import Recorder, Setting


def vet(job: Job) -> float | None:
    """Refuses an infeasible problem or change, and prints warnings. Returns the optimal cost, if it was found."""
    recorder = Recorder(Setting.of(job), "check")
    recorder.attach_reference(job.problem, job.parts.origin.name)
    with assembled(job.scenario, job, recorder, threading.Event(), catch_signals=False) as run:
        run.begin()
    for warning in recorder.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return recorder.reference.objective if recorder.reference else None
