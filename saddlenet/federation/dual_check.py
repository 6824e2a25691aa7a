"""The check behind a federation's verdict. It finds the optimum's prices from masked sums alone.

Each agent answers given prices with its best x near the estimate that it holds. Newton steps on the prices end when
those answers meet the rows: they are then the optimum, and each agent knows its own distance from it. The pull towards
the estimate is first slight, and then so slight that only a curvature 1e-10 times the usual could hide behind it.

Each answer is in its agent's own set. So answers that meet the rows to rounding also prove that the problem is
feasible, and no optimum is accepted without that proof, whatever the tolerance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.federation.sums import Response
from saddlenet.verification.convex.feasibility import DATA_ERROR, ROUNDING
from saddlenet.verification.verifier import Dialogue

_SOFTNESS = (1e-4, 1e-8)
_MOST_ROUNDS = 40  # the search asks at most this many questions for each softness
# Divided by the softness, this is a hundred times the move that rounding in the prices causes.
_PRICE_ROUNDING = 1e-14
_OWN_ERROR = 100 * DATA_ERROR  # room for the errors of a hundred right-hand sides of like size to fall on one row
_SINGULAR = 1e-12  # an eigenvalue of the scaled sensitivity matrix below this is rounding
# Where rounding or a library solver keeps the answers from meeting the rows, this many whole Newton steps in a row,
# with someone free to answer every price, stand in for the proof. In an infeasible problem each step pins an entry.
_STEADY_ROUNDS = 6
_STEADY_MISS = 1e-8  # the rows must then hold to this, which is the accuracy of Clarabel


@dataclass(frozen=True)
class CouplingRows:
    """The right-hand sides, the types and the typical scales of the coupling rows, with one entry for each row."""

    targets: Array
    inequality: Array
    response: Array
    """How far each row's usage typically moves for a unit of its price."""
    size: Array
    """The usage that one agent's move by the size of x amounts to."""


@dataclass(frozen=True)
class Finding:
    """The result of a search: the estimate's distance from the optimum, and the prices at which the search ended."""

    distance: float | None
    """The relative distance. It is None if the search failed, and infinite if the cost falls along a ray."""
    prices: Array


def find_distance(
    ask: Callable[[Array, float], Dialogue[Response]], prices: Array, rows: CouplingRows, limit: float
) -> Dialogue[Finding]:
    """Search for the optimum's prices, starting at `prices`, and return the estimate's distance from the optimum.

    `ask` takes prices and a softness, and returns the sum of the agents' responses. The softness is the weight of the
    pull towards the estimate, relative to each agent's stiffness. `limit` is the largest distance that is accepted.
    """
    found = Finding(None, np.where(rows.inequality, np.maximum(prices, 0.0), prices))
    softest = _PRICE_ROUNDING / limit
    for softness in _SOFTNESS:
        feasible = found.distance is not None
        found = yield from _search(ask, max(softness, softest), found.prices, rows, limit, feasible)
        if found.distance is None or found.distance > limit:
            return found
    if softest < _SOFTNESS[-1]:
        # A loose limit leaves room for the move that a slight slope along a ray causes. A softer pull shows that ray.
        further = yield from _search(ask, softest, found.prices, rows, limit, True)
        if further.distance is not None and further.distance > limit:
            return further
    return found


def _search(
    ask: Callable[[Array, float], Dialogue[Response]],
    softness: float,
    prices: Array,
    rows: CouplingRows,
    limit: float,
    feasible: bool,
) -> Dialogue[Finding]:
    """Take Newton steps on the prices, at one softness, until the agents' answers meet the rows.

    `feasible` says that an earlier search has proven the problem feasible.
    """
    first_prices = np.abs(prices)
    steady_rounds = 0
    # `reach` limits a step in the prices. It is measured as the relative move in x that the step typically makes.
    reach = 100 * limit
    base, step = prices, np.zeros(len(prices))
    slope, low, high, share = 0.0, 0.0, 1.0, 1.0
    whole_step = False
    for _ in range(_MOST_ROUNDS):
        answer = yield from ask(prices, softness)
        if answer.trouble:
            break
        excess = answer.usage - rows.targets
        miss = float((np.where(rows.inequality & (prices <= 0), excess, np.abs(excess)) / rows.size).max())
        binding = ~rows.inequality | (prices > 0) | (excess > 0)
        steady = whole_step and _is_regular(answer.sensitivity_matrix[np.ix_(binding, binding)])
        steady_rounds = steady_rounds + 1 if steady else 0
        # The prices of an infeasible problem grow during the search, so their rounding is taken from its start.
        allowed = (
            _allowed_excess(rows, binding) + _PRICE_ROUNDING / 10 * np.abs(answer.sensitivity_matrix) @ first_prices
        )
        feasible |= bool((np.where(rows.inequality, excess, np.abs(excess)) <= allowed).all())
        feasible |= steady_rounds >= _STEADY_ROUNDS and miss <= _STEADY_MISS
        at_rest = whole_step and max(miss, math.sqrt(answer.squared_move)) <= limit / 10
        if feasible and (at_rest or miss <= ROUNDING):
            return Finding(math.inf if answer.hanging else math.sqrt(answer.squared_distance), prices)
        # The dual function is concave, with kinks where an agent meets a bound. A step across some is cut back.
        along = float(excess @ step)
        if slope > 0 and (along < -slope / 2 or (high < 1 and along > slope / 2)):
            low, high = (low, share) if along < 0 else (share, high)
            bend = float(step @ answer.sensitivity_matrix @ step)
            guess = share + along / bend if bend > 0 else -1.0
            share = guess if low < guess < high else (low + high) / 2
            prices, whole_step = base + share * step, False
            continue
        step, whole_step = _newton_step(answer.sensitivity_matrix, excess, prices, rows, reach)
        reach *= 1 if whole_step else 8
        base, prices = prices, prices + step
        slope, low, high, share = float(excess @ step), 0.0, 1.0, 1.0
    return Finding(None, prices)


def _allowed_excess(rows: CouplingRows, binding: Array) -> Array:
    """Return the excess of each row that counts as none.

    `size` grows with x, and overstates a row's terms where the agents' units differ. So the right-hand sides set the
    scale if any is not zero. The root of a row's response converts them from one row's units to another's.
    """
    if not rows.targets[binding].any():
        return ROUNDING * rows.size
    root = np.sqrt(rows.response)
    right_hand_side = root * np.abs(rows.targets / root)[binding].max()
    allowed = DATA_ERROR * np.minimum(right_hand_side, rows.size)
    # The conversion is only a guess, so no row may miss its own right-hand side by much more than that one's error.
    own_limit = np.maximum(_OWN_ERROR * np.abs(rows.targets), ROUNDING * rows.size)
    return np.asarray(np.where(rows.targets != 0, np.minimum(allowed, own_limit), allowed))


def _is_regular(sensitivity: Array) -> bool:
    """Return whether some agent responds to every combination of these rows' prices, so that the matrix is regular."""
    root = np.sqrt(sensitivity.diagonal())
    return bool((root > 0).all() and (np.linalg.eigvalsh(sensitivity / np.outer(root, root)) > _SINGULAR).all())


def _newton_step(
    sensitivity: Array, excess: Array, prices: Array, rows: CouplingRows, reach: float
) -> tuple[Array, bool]:
    """Return a step in the prices, and whether it is the whole Newton step.

    Along a direction to which no agent responds, the step goes only as far as `reach` allows.
    """
    stiffness = np.maximum(sensitivity.diagonal(), 1e-6 * rows.response)
    slack = rows.inequality & (excess < 0) & (prices * np.maximum(stiffness, rows.response) <= -excess / 100)
    if prices[slack].any():
        return -prices * slack, False
    free = ~slack
    scale = 1 / np.sqrt(stiffness[free])
    values, vectors = np.linalg.eigh(sensitivity[np.ix_(free, free)] * np.outer(scale, scale))
    wanted = vectors.T @ (excess[free] * scale)
    wanted *= np.abs(wanted) > np.abs(vectors.T) @ (
        np.minimum(ROUNDING * rows.size, _allowed_excess(rows, free))[free] / 10 * scale
    )
    farthest = reach / np.abs(vectors * (scale * rows.response[free] / rows.size[free])[:, None]).max(
        axis=0, initial=0.0
    )
    lengths = wanted / np.maximum(values, 1e-15)
    step = np.zeros(len(prices))
    step[free] = scale * (vectors @ np.clip(lengths, -farthest, farthest))
    allowed = np.where(rows.inequality, np.maximum(step, -prices), step)
    return allowed, bool((np.abs(lengths) <= farthest).all() and (allowed == step).all())
