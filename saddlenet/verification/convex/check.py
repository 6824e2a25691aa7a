"""The check behind the verdict: how far is a state from the optimum, and how large is its duality gap?

The broker asks each agent what its cost and set look like near the state, takes a Newton step on the sum, and asks
again there, until the steps end. That finds the nearest optimum. No algorithm is ever told it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.broker.protocol.messages import Sample
from saddlenet.broker.protocol.questions import Appraisal, Appraise, Probe, Probed, RowAndEdgePrices, Unanswered
from saddlenet.verification.convex.stacking import Stacking, stacked
from saddlenet.verification.convex.tangent_model import State, TangentModel
from saddlenet.verification.trace_point import TracePoint
from saddlenet.verification.verifier import Dialogue

# A search takes at most this many Newton steps, each with one round of questions.
_MOST_ROUNDS = 14
# A search that has stayed this many times the limit from its start for three rounds will not come back.
_HOPELESS = 30.0
# A search gives up if prices change by this many typical slopes. Their rounding alone is then 1e14 such slopes.
_RUNAWAY_PRICES = 1e30


@dataclass(frozen=True)
class Search:
    """Where the Newton steps ended."""

    state: State
    settled: bool
    """Whether the steps came to rest at a point that was shown to be feasible."""
    noise: Array
    model: TangentModel | None = None
    trouble: str = ""


def state_at(point: TracePoint, samples: Sequence[Sample], stacking: Stacking, lifted: bool) -> State:
    """Return the x and prices of a measurement, laid out by `stacking`.

    If the agents run a lifted problem, `stacking` is that of the original, coupled one.
    """
    gradients = stacked(
        s.gradient[own] if lifted else s.gradient for s, own in zip(samples, stacking.slices, strict=True)
    )
    multipliers = np.array(point.multipliers[: len(stacking.inequality)])
    multipliers[stacking.inequality & (multipliers < 0)] = 0.0
    return State(np.array(point.x), multipliers, gradients - stacking.mean(gradients)[stacking.entry])


def prices_of(state: State, stacking: Stacking) -> list[RowAndEdgePrices]:
    """Return each agent's part of the state's prices: the multipliers of its rows, and its share."""
    multipliers, shares = state.multipliers.tolist(), state.shares.tolist()
    prices = []
    start = 0
    for rows, own, decision in zip(stacking.outline.rows, stacking.slices, stacking.outline.decisions, strict=True):
        share = shares[start : (start := start + own.stop - own.start)]
        prices.append(
            RowAndEdgePrices([multipliers[row] for row in rows], share if len(stacking.members[decision]) > 1 else [])
        )
    return prices


def lower_bound(parts: Sequence[float], state: State, stacking: Stacking) -> float:
    """Return the dual value. `parts` are the least values of the agents' costs, tilted by the state's prices."""
    return sum(parts) - float(state.multipliers @ stacking.outline.targets)


def search(
    start: State, stacking: Stacking, unit: Array, stiffness: float, accuracy: float, limit: float = math.inf
) -> Dialogue[Search]:
    """Find the optimum nearest to `start` by Newton steps, to a tenth of `accuracy`.

    Distances are measured in `unit`s, and `stiffness` is a typical curvature in those units. The search gives up if it
    stays much further than `limit` from its start.
    """
    state = start
    metric = (stiffness / unit**2).tolist()
    # A flat direction is given enough curvature that rounding moves nothing along it. So only slopes that tie within
    # 1e-11 pass for a flat direction.
    softness = min(max(1e-10 / accuracy, 1e-6), 0.1)
    push = stiffness / softness
    far = 0
    haste = 1.0
    length = math.inf
    rested = False
    previous = math.inf
    for number in range(_MOST_ROUNDS):
        x = state.x.tolist()
        answers = yield [
            Probe(x[own], prices, metric[own])
            for own, prices in zip(stacking.slices, prices_of(state, stacking), strict=True)
        ]
        if reasons := [answer.reason for answer in answers if isinstance(answer, Unanswered)]:
            return Search(state, False, 0 * unit, trouble=reasons[0])
        probed = [answer for answer in answers if isinstance(answer, Probed)]
        try:
            with np.errstate(all="ignore"):
                model = TangentModel(stacking, state, probed, unit, softness * stiffness / haste)
                step = model.step(push)
        except (ValueError, IndexError):  # an answer has the wrong shape, or numbers that are not finite
            return Search(state, False, 0 * unit)
        if not math.isfinite(step.length + step.miss + step.state.multipliers.sum() + step.state.shares.sum()):
            return Search(state, False, 0 * unit)
        if step.repricing > _RUNAWAY_PRICES * stiffness:
            return Search(state, False, 0 * unit)
        noise = float(step.noise.max())
        rough = number >= 2 and any(answer.rough for answer in probed)
        at_rest = step.length <= max(accuracy / (1 if rough else 10), 3 * noise)
        at_rest &= step.miss <= max(accuracy * (0.1 if rough else 1e-4), 1e-13, 3 * noise)
        # The probes saw the old prices. If x is held in place, only probes at the new ones show that it stays held.
        if at_rest and (rested or step.repricing <= 1e-4 * accuracy * stiffness):
            if any(answer.outside for answer in probed):
                return Search(state, False, 0 * unit, trouble="the constraints hold x outside a cost's domain")
            if step.feasibility.is_shown(rough, last=number == _MOST_ROUNDS - 1):
                return Search(step.state, True, step.noise, model)
        rested = at_rest
        if step.miss > max(previous / 2, 10 * step.length):  # an active constraint has yet to become inactive
            push *= 10
        # Along a flat direction with a slight slope, the steps would never reach the constraint that ends it.
        haste = min(30 * haste, 1e6) if length / 1.1 < step.length < 1e-2 and not at_rest else 1.0
        length = step.length
        previous = step.miss
        state = step.state
        far = far + 1 if np.abs((state.x - start.x) / unit).max() > _HOPELESS * limit else 0
        if far == 3:
            break
    return Search(state, False, step.noise, model)


@dataclass(frozen=True)
class Gap:
    """The duality gap at a point x, with the limits within which it must lie if x is near the optimum."""

    value: float
    """The cost at x, less the lower bound. Infinite if there is no bound."""
    explained: float
    """The largest gap that is possible if x is as near the optimum as it should be."""
    explained_below: float
    """How far below zero the gap can then be, judged by the slopes at x."""
    cost: float
    """The total cost at x, or NaN if some agent has not answered."""
    slopes: Array
    """The size of each entry of the cost's slope at x, stacked like the agents' copies."""


def duality_gap(x: Array, prices: State, stacking: Stacking, distance: Array, worth: float) -> Dialogue[Gap]:
    """Ask the agents for their costs at x and their least values at `prices`, and return the gap.

    `distance` is how far each entry may be from the optimum, and `worth` is a typical cost, used to allow for rounding.
    By convexity, the cost at x exceeds the optimal one by at most the slope times that distance. No curvature is used.
    """
    point = x.tolist()
    answers = yield [
        Appraise(own, point[at]) for own, at in zip(prices_of(prices, stacking), stacking.slices, strict=True)
    ]
    parts = [answer for answer in answers if isinstance(answer, Appraisal)]
    slopes = stacked(part.steepness for part in parts)
    if len(parts) < len(answers) or len(slopes) != len(stacking.entry):
        return Gap(math.inf, 0.0, 0.0, math.nan, np.zeros(len(stacking.entry)))
    cost = sum(part.objective for part in parts)
    value = cost - lower_bound([part.least for part in parts], prices, stacking)
    rounding = 1e-9 * (worth * len(parts) + sum(abs(part.objective) + abs(part.least) for part in parts))
    reach = distance[stacking.entry]
    below = float(slopes @ reach) + rounding
    return Gap(value, below + float(np.abs(prices.shares) @ reach), below, cost, slopes)
