"""All that the broker is told of a run. None of it is an agent's cost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saddlenet.agents.algorithms.base import Adaptation
from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.curvature import least_curvature
from saddlenet.agents.convex.region import Region
from saddlenet.agents.graph import Graph
from saddlenet.agents.problem import Problem
from saddlenet.agents.runtime.bundle import PROBLEM_CLASSES, Bundle
from saddlenet.agents.runtime.evidence import power_of_two_below
from saddlenet.broker.messages import Settings
from saddlenet.broker.network import NETWORK_CLASSES


@dataclass(frozen=True)
class Outline:
    """The shape and the units of a problem."""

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
    """What residuals are relative to while x is small: 1, or less where x cannot get that large."""


@dataclass(frozen=True)
class RunSpec:
    """Who takes part, and the rules for stopping. From `waits` on, the fields are the algorithm's own."""

    names: Sequence[str]
    graph: Graph
    outline: Outline
    settings: Settings
    algorithm: str
    tolerance: float
    timeout: float
    patience: float
    """Seconds for which an agent may be gone, or the network split, when no event says so."""
    waits: bool
    rejoins: bool
    backs_off: bool
    risky: bool
    adaptation: Adaptation | None
    advice: str


SPEC_PARTS = (Graph, Outline, Settings, Adaptation, *NETWORK_CLASSES, *PROBLEM_CLASSES)


def outline_of(problem: Problem, bundles: list[Bundle]) -> Outline:
    strongest, weakest = np.zeros(len(problem.rows)), np.full(len(problem.rows), np.inf)
    curvature, scales = [], scales_of(problem)
    for decision in problem.decisions:
        for row, coefficients in decision.coupling.items():
            largest = max(map(abs, coefficients.tolist()))
            strongest[row], weakest[row] = max(strongest[row], largest), min(weakest[row], largest)
        joint = len(decision.members) > 1
        curvature.append(least_curvature(problem.cost_of(decision).quadratic) if joint else np.zeros(decision.size))
    return Outline(
        [decision.size for decision in problem.decisions],
        [member.decision for member in problem.members],
        [bundle.agent.rows for bundle in bundles],
        np.array([row.target for row in problem.rows]),
        [row.inequality for row in problem.rows],
        strongest,
        np.maximum(weakest, 1e-3 * strongest),
        power_of_two_below(np.concatenate(curvature)),
        problem.common,
        scales.extent,
        scales.slope,
        scales.gentlest,
        min(1.0, float(np.median(scales.width))),
    )
