"""A run's faults, and where they fall on its curves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from saddlenet.broker.network import Event
from saddlenet.compare.costs import spent
from saddlenet.results.result import Result

_MARKS = {
    "partition": ("#E69F00", "-"),
    "delay spike": ("#56B4E9", "-"),
    "death": ("#D55E00", "-."),
    "restart": ("#009E73", "-."),
    "backoff": ("#CC79A7", "-."),
}
_MOST_MARKS = 200


@dataclass(frozen=True)
class Fault:
    kind: str
    start: float
    """Seconds into the run."""
    end: float | None
    message: str


def faults_of(result: Result, scheduled: Sequence[Event], names: Sequence[str]) -> list[Fault]:
    """What the broker saw happen, and the scenario's partitions and delay spikes that the run lasted into."""
    faults = [Fault(event["kind"], event["seconds"], None, event["message"]) for event in result.events]
    for event in scheduled if result.trace else ():
        seconds = result.trace["seconds"]
        clock = np.maximum.accumulate(spent(result, "clock")) if event.unit == "steps" else 1000 * seconds
        if event.kind != "crash" and event.at <= clock[-1]:
            start, end = np.interp([event.at, event.until], clock, seconds).tolist()
            until = f"until {event.until:g}" if event.until < math.inf else "on"
            sides = " | ".join(", ".join(names[k] for k in group) for group in event.groups) or "every link"
            kind = "partition" if event.kind == "partition" else "delay spike"
            faults.append(Fault(kind, start, end, f"from {event.at:g} {until} ({event.unit}): {sides}"))
    return sorted(faults, key=lambda fault: fault.start)


def mark(axes: Axes, faults: Sequence[Fault], result: Result, cost: str) -> list[tuple[Artist, str]]:
    """Returns a legend entry for each kind."""
    entries: dict[str, Artist] = {}
    for fault in faults[:_MOST_MARKS]:
        colour, dashes = _MARKS.get(fault.kind, ("#000000", "-."))
        start, end = np.interp([fault.start, fault.end or 0.0], result.trace["seconds"], spent(result, cost))
        if fault.end is None:
            entries[fault.kind] = axes.axvline(start, color=colour, linestyle=dashes, linewidth=0.8)
        else:
            entries[fault.kind] = axes.axvspan(start, end, color=colour, alpha=0.2, linewidth=0.8)
    return [(handle, kind) for kind, handle in entries.items()]
