"""A run's faults, and where they fall on its curves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from saddlenet.agents.convex.arrays import Array
from saddlenet.broker.links.network import Event
from saddlenet.results.costs import spent
from saddlenet.results.result import Result

_MARKS = {
    "partition": ("#E69F00", "-"),
    "cut": ("#F0E442", "-"),
    "outage": ("#E69F00", "--"),
    "recovery": ("#009E73", "--"),
    "change": ("#000000", ":"),
    "delay spike": ("#56B4E9", "-"),
    "bad data": ("#CC79A7", "-"),
    "death": ("#D55E00", "-."),
    "restart": ("#009E73", "-."),
    "backoff": ("#CC79A7", "-."),
}
_NAMES = {"spike": "delay spike", "bad_data": "bad data"}
_MOST_MARKS = 200


@dataclass(frozen=True)
class Fault:
    kind: str
    start: float
    """Seconds into the run."""
    end: float | None
    message: str
    steps: tuple[float, float] | None = None
    """From when until when, if it was scheduled on the step clock."""


def step_axis(result: Result, faults: Sequence[Fault]) -> tuple[str, Array]:
    """The label and the values. Faults are scheduled on the step clock, which can run ahead of the updates."""
    if any(fault.steps for fault in faults):
        return "steps (on the step clock)", np.maximum.accumulate(spent(result, "clock"))
    return "steps", spent(result, "steps")


def faults_of(result: Result, scheduled: Sequence[Event], names: Sequence[str]) -> list[Fault]:
    """What the broker saw happen, and the scenario's partitions, spikes and bad data that the run lasted into."""
    faults = [Fault(event["kind"], event["seconds"], None, event["message"]) for event in result.events]
    for event in scheduled if result.trace else ():
        seconds = result.trace["seconds"]
        clock = np.maximum.accumulate(spent(result, "clock")) if event.unit == "steps" else 1000 * seconds
        if event.kind != "crash" and event.at <= clock[-1]:
            start, end = np.interp([event.at, event.until], clock, seconds).tolist()
            until = f"until {event.until:g}" if event.until < math.inf else "on"
            sides = " | ".join(", ".join(names[k] for k in group) for group in event.groups) or "every link"
            kind = "cut" if event.one_link else _NAMES.get(event.kind, event.kind)
            steps = (event.at, min(event.until, clock[-1])) if event.unit == "steps" else None
            faults.append(Fault(kind, start, end, f"from {event.at:g} {until} ({event.unit}): {sides}", steps))
    return sorted(faults, key=lambda fault: fault.start)


def span_of(fault: Fault, result: Result, values: Array, in_steps: bool) -> tuple[float, float]:
    """Where it falls on an axis that has these values at the samples."""
    if in_steps and fault.steps:
        return fault.steps
    start, end = np.interp([fault.start, fault.end or fault.start], result.trace["seconds"], values).tolist()
    return start, end


def mark(
    axes: Axes, faults: Sequence[Fault], result: Result, values: Array, in_steps: bool
) -> list[tuple[Artist, str]]:
    """Returns a legend entry for each kind."""
    entries: dict[str, Artist] = {}
    for fault in [fault for fault in faults if fault.kind in _MARKS][:_MOST_MARKS]:
        colour, dashes = _MARKS[fault.kind]
        start, end = span_of(fault, result, values, in_steps)
        if fault.end is None:
            entries[fault.kind] = axes.axvline(start, color=colour, linestyle=dashes, linewidth=0.8)
        else:
            entries[fault.kind] = axes.axvspan(start, end, color=colour, alpha=0.2, linewidth=0.8)
    return [(handle, kind) for kind, handle in entries.items()]
