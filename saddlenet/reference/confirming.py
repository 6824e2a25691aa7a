"""Decides whether a refined point may be called confirmed.

Refining uses the verdict's own search, so a fault there would mislead both. The point is therefore accepted only on the
word of `is_optimal`, which shares no code with that search.
"""

import math

import numpy as np

from saddlenet.reference.found import Reference
from saddlenet.reference.optimality import DISTANCE, is_optimal
from saddlenet.reference.refining import Refiner
from saddlenet.reference.stacked_problem import StackedProblem
from saddlenet.verification.convex.check import Search

_NOISE_MARGIN = 10.0  # the search's estimate of its rounding error is only an order of magnitude


def confirm(stacked: StackedProblem, refiner: Refiner, search: Search, rival: Reference | None) -> Reference | None:
    """Return the point at which the search ended as a confirmed reference, or None if it fails a check.

    `rival` is the best feasible point of a library's solver, if there is one. The refined point must not cost more.
    """
    if not search.settled:
        return None
    x = np.clip(search.state.x, stacked.lower, stacked.upper)
    multipliers = search.state.multipliers
    if not is_optimal(stacked, x, multipliers):
        return None
    if rival is not None and rival.saving_over(x, DISTANCE * max(1.0, float(np.abs(x).max()))):
        return None
    if refiner.is_isolated(search):
        unique = True
        accuracy = max(DISTANCE, _NOISE_MARGIN * float(search.noise.max()))
    else:
        unique = refiner.second_optimum(search) is None
        accuracy = math.inf
    return Reference(x, stacked.evaluate(x)[0], multipliers, unique, accuracy, stacked, confirmed=True)
