"""All that the broker is told of a run. None of it is an agent's cost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saddlenet.agents.algorithms.base import Adaptation
from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.region import Region
from saddlenet.agents.graph import Graph
from saddlenet.agents.grid.units import least_turnover, tie_units, worth_of
from saddlenet.agents.problem import Problem
from saddlenet.agents.runtime.bundle import PROBLEM_CLASSES
from saddlenet.agents.runtime.evidence import power_of_two_below
from saddlenet.broker.links.network import NETWORK_CLASSES, Network
from saddlenet.broker.links.timing import Timing
from saddlenet.broker.protocol.messages import Settings

# With this many, a bus is out of balance by at most 9 times the tolerance: one for each, and one for its own equation.
# The audit of the whole grid allows 10.
_TIES_AT_A_BUS = 8


@dataclass(frozen=True)
class Outline:
    """The shape and the units of a problem. Coefficients, curvatures and scales are for x / unit."""

    sizes: Sequence[int]
    """Of each decision."""
    decisions: Sequence[int]
    """Each agent's decision."""
    rows: Sequence[Sequence[int]]
    """The rows that each agent carries."""
    targets: Array
    inequality: Sequence[bool]
    strongest: Array
    """Each row's largest coefficient."""
    weakest: Array
    """The least, over the decisions in each row, of their largest coefficient."""
    curvature: Array
    """Of the summed cost, for decisions that agents share."""
    common: Region | None
    width: float
    slope: float
    gentlest: float
    least_unit: float
    """What residuals are relative to while x is small."""
    unit: Array | None = None
    span: float = 0.0
    """The widest range of an entry that bounds or a flat cost decide."""
    hidden: Sequence[int] = ()
    """The entries that stand for a nonlinear part of a row."""
    original: "Outline | None" = None
    """Of the coupled problem that this one was lifted from."""
    power: float | None = None
    """Only for a DC grid in dense form: the MW in one per unit."""
    tie_unit: Array | None = None
    """For such a grid: by how much each row may be missed, for one per unit of error in the flows."""


@dataclass(frozen=True)
class GridOutline:
    """The shape and the units of a grid in sparse areas."""

    sizes: Sequence[int]
    rows: Sequence[Sequence[int]]
    targets: Array
    tie_unit: Array
    worth: float
    """A typical cost of one unit of power."""
    least_turnover: float
    convex: bool
    hidden: Sequence[int]
    original: None = None


@dataclass(frozen=True)
class RunSpec:
    """Who takes part, and the rules for stopping. From `waits` on, the fields are the algorithm's own."""

    names: Sequence[str]
    graph: Graph
    outline: Outline | GridOutline
    settings: Settings
    algorithm: str
    tolerance: float
    timeout: float
    patience: float
    """Seconds for which an agent may be gone, or the network split, when no event says so."""
    waits: bool
    """Whether the agents wait for each other, and so run in lock-step."""
    rejoins: bool
    backs_off: bool
    risky: bool
    adaptation: Adaptation | None
    advice: str
    min_steps: int = 0
    carries_on: bool = False
    """Whether it goes on from its state when the problem changes."""
    described: Network | None = None
    """The network as the scenario has it, if that is not what is injected."""
    changing: bool = False
    """Whether the run is live, or has scheduled changes."""
    live: bool = False
    next_change: tuple[float, str] | None = None
    """When the next scheduled change is due, and the unit."""
    lag: int | None = None
    """How old a message may be without being late. None for a method that never waits."""
    needs_every_message: bool = False
    doubt: str = ""
    """What to say in place of `advice`, if only the problem itself can be the cause of a divergence."""

    @property
    def timing(self) -> Timing:
        return self.settings.timing.resolved(self.waits)

    @property
    def network(self) -> Network:
        """What defaults are tuned for."""
        return self.described or self.settings.network


SPEC_PARTS = (Graph, Outline, GridOutline, Settings, Timing, Adaptation, *NETWORK_CLASSES, *PROBLEM_CLASSES)


def outline_of(problem: Problem, carried: Sequence[Sequence[int]] | None = None, power: float | None = None) -> Outline:
    """By default each agent carries the rows that it is in. A DC grid gives its base MVA as `power`."""
    scales = scales_of(problem, natural=True)
    units = scales.frame.unit
    strongest, weakest = np.zeros(len(problem.rows)), np.full(len(problem.rows), np.inf)
    curvature = np.zeros(len(units))
    for start, decision in zip(problem.starts(), problem.decisions, strict=False):
        own = slice(start, start + decision.size)
        for row, coefficients in decision.coupling.items():
            largest = max(map(abs, (coefficients * units[own]).tolist()))
            strongest[row], weakest[row] = max(strongest[row], largest), min(weakest[row], largest)
        if len(decision.members) > 1:
            curvature[own] = problem.cost_of(decision).diagonal * units[own] ** 2
    return Outline(
        sizes=[decision.size for decision in problem.decisions],
        decisions=[member.decision for member in problem.members],
        rows=carried or [sorted(problem.decisions[member.decision].coupling) for member in problem.members],
        targets=np.array([row.target for row in problem.rows]),
        inequality=[row.inequality for row in problem.rows],
        strongest=strongest,
        weakest=np.maximum(weakest, 1e-3 * strongest),
        curvature=power_of_two_below(curvature),
        common=problem.common,
        width=scales.extent,
        slope=scales.slope,
        gentlest=scales.gentlest,
        least_unit=float(np.median(scales.width)),
        unit=units,
        span=scales.span,
        hidden=np.flatnonzero(~problem.visible()).tolist(),
        original=outline_of(problem.original) if problem.original else None,
        power=power,
        tie_unit=None if power is None else power * _flow_sensitivities(problem.original or problem),
    )


def _flow_sensitivities(problem: Problem) -> Array:
    """Return, for each row of a dense DC grid, the excess that may leave a bus up to half a MW out of balance.

    The row that joins the angles of a short tie line has a tiny coefficient for its flow, so a slight excess there
    stands for much power. A bus adds up the errors of its tie lines, so those of a bus with very many count for more.
    """
    excess = np.full(len(problem.rows), np.inf)
    for decision in problem.decisions:
        rows_of_entry = np.count_nonzero(list(decision.coupling.values()), axis=0)
        for row, coefficients in decision.coupling.items():
            used = coefficients != 0
            if used.any():
                crowding = max(rows_of_entry[used].max() / _TIES_AT_A_BUS, 1.0)
                excess[row] = min(excess[row], np.abs(coefficients[used]).min() / crowding)
    return excess


def grid_outline_of(problem: Problem) -> GridOutline:
    areas = problem.areas
    return GridOutline(
        sizes=[area.size for area in areas],
        rows=[area.ties for area in areas],
        targets=np.array([row.target for row in problem.rows]),
        tie_unit=tie_units(areas, len(problem.rows)),
        worth=worth_of(areas),
        least_turnover=least_turnover(areas),
        convex=all(area.ends is None for area in areas),
        hidden=np.flatnonzero(~problem.visible()).tolist(),
    )
