"""What the methods with diminishing steps have in common."""

from dataclasses import dataclass

import numpy as np

from saddlenet.agents.agent import Agent
from saddlenet.agents.algorithms.base import Setup
from saddlenet.agents.algorithms.common.checks import is_number, positive
from saddlenet.agents.algorithms.state import Stateful
from saddlenet.agents.convex.arrays import Array, Value, as_array, as_value
from saddlenet.agents.convex.domain import Domain
from saddlenet.broker.errors import InputError

SCHEDULE_DEFAULTS = {"step": None, "decay": None, "dual_scale": None, "start": None}
_DECAY = 0.7
_DOMAIN_MARGIN = 0.25  # at which a logarithm is twice as steep as where the first step's length was chosen


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """Step t has length  step / (t + 1)^decay."""

    step: float
    decay: float
    dual_scale: float = 1.0
    """Multipliers move this many times as far."""
    start: float | list[float] | None = None
    domain_margin: float | None = None
    """The share of x's range by which gradients are first kept from the edge of a cost's domain."""
    backoff: int = 0

    def length(self, t: float) -> float:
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
        domain_margin=domain_margin(setup),
        step=given or summary.width / summary.slope,
        decay=positive(setup, "decay", at_most=1.0) or _DECAY,
        dual_scale=positive(setup, "dual_scale")
        or (1.0 if given else eagerness * (summary.slope / summary.width) ** 2),
    )


def domain_margin(setup: Setup) -> float | None:
    """With a given step the gradients are the paper's, wherever they exist."""
    limited = any(len(Domain(member.cost).offset) for member in setup.problem.members)
    return _DOMAIN_MARGIN if limited and setup.parameters["step"] is None else None


def _start(setup: Setup) -> float | list[float] | None:
    start = setup.parameters["start"]
    size = setup.problem.decisions[0].size
    if start is None or is_number(start):
        return start
    if isinstance(start, list) and len(start) == size and all(map(is_number, start)):
        return start
    raise InputError(f"algorithm.start: must be a number or a list of {size} numbers, not {start!r}")


class BoundedGradients:
    """These methods need bounded gradients, and a logarithm's are not. So they are taken a margin inside the domain.

    The margin shrinks with the root of the step's length, so it ends below any optimum's distance from the edge.
    """

    def __init__(self, agent: Agent, schedule: Schedule) -> None:
        self._cost = agent.cost
        self._schedule = schedule
        self._domain = None if agent.width is None else Domain(agent.cost)
        if self._domain is not None and agent.width is not None:
            self._margins = (schedule.domain_margin or _DOMAIN_MARGIN) * self._domain.margins(agent.width)

    def evaluate(self, x: Array, t: int) -> tuple[float, Array]:
        """The cost and a subgradient."""
        domain = self._domain
        if domain is not None and (self._schedule.domain_margin or not domain.contains(x)):
            x = domain.pulled_in(x, self._margins / (t + 1) ** max(self._schedule.decay / 2, 0.25))
        return self._cost.evaluate(x)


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
