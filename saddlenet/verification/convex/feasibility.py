"""Decides whether the check has found a point that meets every constraint.

The tolerance has no say in this, and neither have the prices. In an infeasible problem the prices grow without bound,
and x may run off along a ray. An allowance that grew with either would in the end cover any violation.
"""

from typing import NamedTuple

import numpy as np

from saddlenet.agents.convex.arrays import Array

# The violation that rounding may cause, relative to the size of x: a few hundred roundings.
# On tests/helpers/hard_problems.py the Newton steps get below 3e-14.
ROUNDING = 1e-13
# The relative error allowed in a right-hand side. It is what is left when dependent rows are written to ten digits.
DATA_ERROR = 1e-9
# How far a probe moves, relative to the size of x, where two linear costs differ by too little to count.
_TIE = 1e-9
# These two allowances, relative to the size of x, are for a point that a library solver has found. Clarabel meets its
# constraints to 1e-8, and its point along a curved boundary is right to the square root of 1e-10.
_ROUGH_CONTRADICTION = 1e-8
_ROUGH_VIOLATION = 1e-5
# No allowance that is relative to a huge x may exceed this fraction of a right-hand side. A rough point keeps its whole
# allowance while x is at most 100 times the data.
_MOST_OF_THE_DATA = 1e-3


def allowed_violation(right_hand_side: float) -> float:
    """Return the largest violation that counts as none. It and the argument are relative to the size of x."""
    return ROUNDING + DATA_ERROR * min(right_hand_side, 1.0)


def is_beyond_doubt(excess: Array, doubts: Array, reachable: Array, rounding: float) -> bool:
    """Return whether the part of the rows' excess that no move can mend is more than their doubts add up to.

    The orthonormal columns of `reachable` span what moves can mend, with the relative error `rounding`.
    """
    combination = excess
    for _ in range(2):  # the second pass removes the first one's rounding
        combination = combination - reachable @ (combination @ reachable)
    length = float(np.linalg.norm(combination))
    return bool(length * (length - rounding * np.linalg.norm(excess)) > np.abs(combination) @ doubts)


class Feasibility(NamedTuple):
    """What one Newton step of the check shows. Every figure is a distance in x, relative to the size of x."""

    violation: float
    """How far the agents' points, each of which is in its own set, are from agreeing and from meeting the rows."""
    contradiction: float
    """How much of that no step can mend, while the constraints that hold those points stay active."""
    right_hand_side: float
    """The largest right-hand side among the rows that bind."""
    data_conflict: bool
    """Whether the right-hand sides and the active constraints contradict each other, however large x is."""

    def is_shown(self, rough: bool, last: bool) -> bool:
        """Return whether the problem counts as feasible.

        `rough` says that some point is right only to a library solver's accuracy, and `last` that no step will follow.
        """
        allowed = allowed_violation(self.right_hand_side)
        if self.violation <= allowed:
            return not self.data_conflict
        if ROUNDING < self.right_hand_side < self.violation / _MOST_OF_THE_DATA:
            return False
        if rough:
            return self.violation <= _ROUGH_VIOLATION and self.contradiction <= _ROUGH_CONTRADICTION
        return last and self.violation <= _TIE and self.contradiction <= allowed and not self.data_conflict
