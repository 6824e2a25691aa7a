"""What a run had spent when it reached a target, read off its trace."""

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.broker.status import Status
from saddlenet.results.result import Result

COSTS = ("steps", "seconds", "messages", "bytes", "gradients", "solves", "samples")


def spent(result: Result, cost: str) -> Array:
    """At each sample. Steps count again from zero after a back-off, and here the abandoned ones are added in."""
    column = result.trace.get(cost, np.zeros(len(result.trace["steps"])))  # the first release counted no work
    if cost not in ("steps", "clock"):
        return column
    abandoned = np.where(result.trace["steps"][1:] == 0, column[:-1], 0.0)
    return np.asarray(column + np.append(0.0, np.cumsum(abandoned)))


def measure_of(result: Result) -> str:
    """The error; or without a central reference, the largest residual."""
    return "residual" if result.reference is None else "error"


def cost_to_reach(result: Result, target: float) -> dict[str, float] | None:
    """At the first sample from which the run stays within the target. A dip that it leaves again does not count."""
    if not result.trace or result.status in (Status.FAILED, Status.DIVERGED):
        return None
    outside = np.flatnonzero(~(result.trace[measure_of(result)] <= target))
    first = outside[-1] + 1 if len(outside) else 0
    if first == len(result.trace["steps"]):
        return None
    return {
        cost: (float if cost == "seconds" else int)(spent(result, cost)[first])
        for cost in COSTS
        if cost in result.trace
    }
