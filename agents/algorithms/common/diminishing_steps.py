"""What the methods with diminishing steps have in common."""

from dataclasses import dataclass

import numpy as np

from saddlenet.agents.algorithms.base import Setup
from saddlenet.agents.algorithms.common.checks import is_number, positive
from saddlenet.agents.algorithms.state import Stateful
from saddlenet.agents.convex.arrays import Array, Value, as_array, as_value
from saddlenet.broker.errors import InputError

SCHEDULE_DEFAULTS = {"step": None, "decay": None, "dual_scale": None, "start": None}
_DECAY = 0.7


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """Step t has length  step / (t + 1)^decay."""

    step: float
    decay: float
    dual_scale: float = 1.0
    """Multipliers move this many times as far."""
    start: float | list[float] | None = None
    backoff: int = 0

    def length(self, t: int) -> float:
        return float(self.step * 0.25**self.backoff / (t + 1) ** self.decay)

    def first_point(self, size: int) -> Array:
        """`start`, or zero, before any projection."""
        return np.full(size, self.start or 0.0, dtype=float)


def plan_schedule(setup: Setup, eagerness: float) -> Schedule:
    """The first step crosses the decision's range at the steepest slope. A given `step` moves the multipliers too.

    `eagerness` is how fast the multipliers move by default, against what the problem's units suggest.
    """
    summary = setup.summary
    given = positive(setup, "step")
    return Schedule(
        start=_start(setup),
        step=given or summary.width / summary.slope,
        decay=positive(setup, "decay", at_most=1.0) or _DECAY,
        dual_scale=positive(setup, "dual_scale")
        or (1.0 if given else eagerness * (summary.slope / summary.width) ** 2),
    )


def _start(setup: Setup) -> float | list[float] | None:
    start = setup.parameters["start"]
    size = setup.problem.decisions[0].size
    if start is None or is_number(start):
        return start
    if isinstance(start, list) and len(start) == size and all(map(is_number, start)):
        return start
    raise InputError(f"algorithm.start: must be a number or a list of {size} numbers, not {start!r}")


class RecentMean(Stateful):
    """A running mean that forgets all but the last few percent of the steps.

    Subgradients at a kink never settle, but their mean does, and the verdict needs one that has.
    """

    state_attributes = ("_mean", "_count")

    def __init__(self, first: Value) -> None:
        self._mean = as_array(first)
        self._count = 0

    def add(self, value: Value) -> None:
        self._count += 1
        self._mean = self._mean + (value - self._mean) / (1 + self._count / 50)

    @property
    def value(self) -> Value:
        return as_value(self._mean)
