"""The check behind a federation's verdict. It finds the optimum's prices from masked sums alone.

Each agent answers given prices with its best x near the estimate that it holds. Newton steps on the prices end when
those answers meet the rows: they are then the optimum, and each agent knows its own distance from it. The pull towards
the estimate is first slight, and then so slight that only a curvature 1e-10 times the usual could hide behind it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.federation.sums import Response
from saddlenet.monitoring.check import Dialogue

_SOFTNESS = (1e-4, 1e-8)
_MOST_ROUNDS = 40  # for each softness
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Rows:
    targets: Array
    inequality: Array
    response: Array
    """How far each row's usage typically moves for a unit of its price."""
    size: Array
    """The usage that one agent's move by the size of x amounts to."""


@dataclass(frozen=True)
class Finding:
    distance: float | None
    """None if no optimum was found."""
    prices: Array


def find_distance(
    ask: Callable[[Array, float], Dialogue[Response]], prices: Array, rows: Rows, limit: float
) -> Dialogue[Finding]:
    """`ask` takes prices and a softness."""
    found = Finding(None, np.where(rows.inequality, np.maximum(prices, 0.0), prices))
    for softness in _SOFTNESS:
        # Rounding in the prices, over the softness, must move nothing by more than a hundredth of the limit.
        found = yield from _search(ask, max(softness, 1e-14 / limit), found.prices, rows, limit)
        if found.distance is None or found.distance > limit:
            break
    return found


def _search(
    ask: Callable[[Array, float], Dialogue[Response]], softness: float, prices: Array, rows: Rows, limit: float
) -> Dialogue[Finding]:
    reach = 100 * limit  # of a step in the prices, as the relative move in x that it typically makes
    base, step = prices, np.zeros(len(prices))
    slope, low, high, share = 0.0, 0.0, 1.0, 1.0
    whole_step = False
    for _ in range(_MOST_ROUNDS):
        answer = yield from ask(prices, softness)
        if answer.trouble:
            break
        excess = answer.usage - rows.targets
        miss = float((np.where(rows.inequality & (prices <= 0), excess, np.abs(excess)) / rows.size).max())
        if miss <= _ROUNDING or (whole_step and max(miss, math.sqrt(answer.squared_move)) <= limit / 10):
            return Finding(math.sqrt(answer.squared_distance), prices)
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


def _newton_step(sensitivity: Array, excess: Array, prices: Array, rows: Rows, reach: float) -> tuple[Array, bool]:
    """And whether it is whole. Along a direction to which nobody answers, it goes only as far as `reach` allows."""
    stiffness = np.maximum(sensitivity.diagonal(), 1e-6 * rows.response)
    slack = rows.inequality & (excess < 0) & (prices * np.maximum(stiffness, rows.response) <= -excess / 100)
    if prices[slack].any():
        return -prices * slack, False
    free = ~slack
    scale = 1 / np.sqrt(stiffness[free])
    values, vectors = np.linalg.eigh(sensitivity[np.ix_(free, free)] * np.outer(scale, scale))
    wanted = vectors.T @ (excess[free] * scale)
    wanted *= np.abs(wanted) > np.abs(vectors.T) @ (_ROUNDING / 10 * rows.size[free] * scale)
    farthest = reach / np.abs(vectors * (scale * rows.response[free] / rows.size[free])[:, None]).max(
        axis=0, initial=0.0
    )
    lengths = wanted / np.maximum(values, 1e-15)
    step = np.zeros(len(prices))
    step[free] = scale * (vectors @ np.clip(lengths, -farthest, farthest))
    allowed = np.where(rows.inequality, np.maximum(step, -prices), step)
    return allowed, bool((np.abs(lengths) <= farthest).all() and (allowed == step).all())
