"""Checks a point by the optimality (Karush-Kuhn-Tucker) conditions on the problem's original numbers.

This is the second opinion on the verdict's search, so it must use nothing of that search or of the agents' probing.

Small residuals say little on an ill-conditioned problem. So the check looks for a point within `DISTANCE` of the given
one, and for multipliers of the right signs, with which the conditions hold to rounding. It then evaluates them there.
A fault in its own search can therefore refuse an optimum, but cannot accept another point.

A `Piece` takes part by its subgradients at points within `DISTANCE`, and the entries that it reads are held to a
looser tolerance. For those entries the check bounds the residual, and not the distance.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from saddlenet.agents.convex import interruption
from saddlenet.agents.convex.arrays import Array
from saddlenet.reference import matrices
from saddlenet.reference.active_set import ActiveConstraints
from saddlenet.reference.stacked_problem import FEASIBLE, Matrix, StackedProblem

DISTANCE = 1e-6
"""How far an accepted point may be from one that meets the conditions, relative to its size. This is the accuracy that
a confirmed reference claims."""

_ROUNDING = 2e-14  # of the sizes of a sum's parts: about 100 times the precision of a double
_PIECE_TOLERANCE = 1e-6  # of a piece's slope: about what it changes by over `DISTANCE`
_ROUGH_TOLERANCE = 1e-4  # the same where a conic solver works out the slope, to about the root of its accuracy
_MULTIPLIER_TOLERANCE = 1e-4  # relative: nearly dependent rows leave multipliers less certain than x
# How near a limit is taken to be active, relative to x. The second guess serves an optimum just inside a limit.
_ACTIVE_WITHIN = (FEASIBLE, 1e-12)
# A multiplier's step is damped so that its column has this length in tolerances. That is long enough to leave it
# free, and short enough that rounding does not swamp the damping where rows are dependent.
_COLUMN_LENGTH = 1e11
_MOST_CANCELLATION = 1e6  # times the steepest slope: huge multipliers that cancel must not widen the tolerance further
_MOST_SOLVES = 300  # of linear systems: ends a search that cycles between sets of multipliers
_MOST_IDLE_ROUNDS = 4  # rounds with the same unknowns: Newton's method needs fewer from a point so near


def is_optimal(stacked: StackedProblem, x: Array, multipliers: Array, distance: float = DISTANCE) -> bool:
    """Tell whether x is feasible and within `distance` of an optimum whose coupling prices are `multipliers`."""
    if not (np.isfinite(x).all() and np.isfinite(multipliers).all() and stacked.violation(x) <= FEASIBLE):
        return False
    for nearness in _ACTIVE_WITHIN:
        try:
            with np.errstate(all="ignore"):
                if _Conditions(stacked, x, multipliers, distance, nearness).can_be_met():
                    return True
        except np.linalg.LinAlgError:
            continue
    return False


def _unit_at(stacked: StackedProblem, x: Array) -> Array:
    """Return what a distance is relative to: each entry's own size, but no more than a run's error is relative to."""
    visible = stacked.problem.visible()
    unit = np.maximum(stacked.width, np.abs(x))
    unit[visible] = np.minimum(unit[visible], max(1.0, float(np.abs(x[visible]).max())))
    return np.asarray(unit)


@dataclass(frozen=True)
class _Equations:
    """The conditions at one value of the unknowns, each divided by its tolerance."""

    residual: Array
    jacobian: Matrix
    tolerance: Array


class _Conditions:
    """The optimality conditions near x, for one guess of the active constraints.

    The unknowns are a step from x, and the multipliers: one for each active row, then one for each subgradient of a
    piece. The equations say that the Lagrangian's gradient is zero, that the active rows are at their limits, and that
    the multipliers of each cost piece add up to one.
    """

    def __init__(self, stacked: StackedProblem, x: Array, prices: Array, distance: float, nearness: float) -> None:
        self._stacked = stacked
        self._x = x
        self._unit = _unit_at(stacked, x)
        self._reach = distance * self._unit
        self._least_slope = stacked.scales.gentlest / stacked.scales.frame.unit
        typical_prices = float((self._least_slope * self._unit).max()) / stacked.coupling.norms(self._unit)
        leeway = _MULTIPLIER_TOLERANCE * (np.abs(prices) + typical_prices)
        self._active = ActiveConstraints(stacked, x, nearness * self._unit, np.abs(prices) > leeway)

        self._solves = 0
        self._step = np.zeros(stacked.size)
        self._least = self._active.rows.least.copy()
        self._most = self._active.rows.most.copy()
        self._multipliers = np.zeros(len(self._least))
        coupling = self._active.coupling
        first = slice(len(coupling))
        self._least[first] = np.maximum(self._least[first], (prices - leeway)[coupling])
        self._most[first] = np.minimum(self._most[first], (prices + leeway)[coupling])
        self._multipliers[first] = prices[coupling]
        self._free = np.ones(len(self._least), dtype=bool)
        """Marks the multipliers that are not held at a limit."""

        self._subgradients: list[tuple[int, Array]] = []
        """Each with the position of its piece."""
        for position, piece in enumerate(self._active.pieces):
            slope = piece.function.evaluate(x[piece.entries])[1]
            self._add_subgradient(position, slope, float(piece.is_cost))

    def can_be_met(self) -> bool:
        """Search for unknowns that meet the conditions, and tell whether some were found."""
        if (self._least > self._most).any():
            return False
        self._multipliers = np.clip(self._multipliers, self._least, self._most)
        idle_rounds = 0
        while self._solves < _MOST_SOLVES:
            equations = self._equations()
            if not np.isfinite(equations.residual + equations.tolerance).all():
                return False
            near = (np.abs(self._step) <= self._reach).all()
            if near and (np.abs(equations.residual) <= 1).all():
                return True
            if self._solves > 0:
                released = self._release(equations)
                if self._sample_pieces(equations):
                    equations = self._equations()
                elif not released:
                    idle_rounds += 1
            if idle_rounds > _MOST_IDLE_ROUNDS:
                return False
            self._improve(equations)
        return False

    def _equations(self) -> _Equations:
        stacked = self._stacked
        rows = self._active.rows
        point = self._x + self._step
        gradient, gradient_sizes, hessian = self._smooth_cost(point)
        subgradients = stacked.placed([(self._active.pieces[k].start, slope[None]) for k, slope in self._subgradients])
        normals = matrices.joined([[rows.matrix], [subgradients]], stacked.dense).T
        sums = self._sums()

        gradient_sizes += abs(hessian) @ np.abs(point) + self._least_slope
        steepest = (gradient_sizes * self._unit).max() / self._unit
        gradient_sizes += np.minimum(abs(normals) @ np.abs(self._multipliers), _MOST_CANCELLATION * steepest)
        row_sizes = abs(rows.matrix) @ self._unit + np.abs(rows.limit)
        tolerance = np.concatenate(
            [
                _ROUNDING * gradient_sizes + self._piece_tolerance(),
                _ROUNDING * np.where(row_sizes > 0, row_sizes, 1.0),
                np.full(sums.shape[0], _PIECE_TOLERANCE),
            ]
        )
        residual = np.concatenate(
            [gradient + normals @ self._multipliers, rows.matrix @ point - rows.limit, sums @ self._multipliers - 1]
        )
        blocks = [
            [hessian, normals],
            [rows.matrix, matrices.zeros(len(rows.limit), len(self._multipliers), stacked.dense)],
            [matrices.zeros(sums.shape[0], stacked.size, stacked.dense), sums],
        ]
        jacobian = matrices.diagonal(1 / tolerance, stacked.dense) @ matrices.joined(blocks, stacked.dense)
        return _Equations(residual / tolerance, jacobian, tolerance)

    def _smooth_cost(self, point: Array) -> tuple[Array, Array, Matrix]:
        """Return the smooth cost's gradient, the sizes of the parts that it is the sum of, and the Hessian."""
        gradients = []
        sizes = []
        hessians = []
        for start, cost in self._active.smooth:
            own = point[start : start + cost.size]
            gradients.append(cost.evaluate(own)[1])
            sizes.append(np.abs(cost.linear) + sum(term.slope_sizes(own) for term in cost.terms))
            hessians.append((start, cost.hessian(own)))
        return np.concatenate(gradients), np.concatenate(sizes), self._stacked.placed(hessians)

    def _sums(self) -> Matrix:
        """Return the matrix that adds up the multipliers of each cost piece."""
        costs = [position for position, piece in enumerate(self._active.pieces) if piece.is_cost]
        owners = [-1] * len(self._active.rows.limit) + [position for position, _ in self._subgradients]
        return matrices.matches(np.array(costs, dtype=int), np.array(owners, dtype=int), self._stacked.dense)

    def _piece_tolerance(self) -> Array:
        """Return what the pieces add to the tolerance of each entry of the gradient."""
        tolerance = np.zeros(self._stacked.size)
        weights = self._multipliers[len(self._active.rows.limit) :]
        for (position, slope), weight in zip(self._subgradients, weights, strict=True):
            piece = self._active.pieces[position]
            unit = self._unit[piece.entries]
            rough = any(term.program for term in piece.function.terms)
            share = _ROUGH_TOLERANCE if rough else _PIECE_TOLERANCE
            tolerance[piece.entries] += share * weight * np.abs(slope * unit).max() / unit
        return tolerance

    def _improve(self, equations: _Equations) -> None:
        """Take a Gauss-Newton step. Multipliers that would pass a limit are held there, and the step is found again."""
        size = self._stacked.size
        jacobian = matrices.dense_if_small(equations.jacobian)
        lengths = (abs(jacobian).T @ np.ones(len(equations.residual)))[size:]
        scale = np.append(self._reach, _COLUMN_LENGTH / np.where(lengths > 0, lengths, 1.0))
        scaled = jacobian @ matrices.diagonal(scale, isinstance(jacobian, np.ndarray))
        before = self._multipliers.copy()
        while True:
            interruption.check()
            self._solves += 1
            free = np.flatnonzero(self._free)
            unknowns = np.append(np.arange(size), size + free)
            target = -equations.residual - jacobian @ np.append(np.zeros(size), self._multipliers - before)
            centre = np.append(-self._step / self._reach, np.zeros(len(free)))
            change = scale[unknowns] * matrices.damped_least_squares(scaled[:, unknowns], target, centre)
            wanted = self._multipliers.copy()
            wanted[free] += change[size:]
            if not ((wanted < self._least) | (wanted > self._most)).any():
                self._step += change[:size]
                self._multipliers = wanted
                return
            self._move_towards(wanted)

    def _move_towards(self, wanted: Array) -> None:
        """Move the multipliers towards values of which some are beyond a limit, and hold those that reach theirs.

        Each group stops at its first limit, as in Lawson and Hanson's nonnegative least squares. The subgradients of
        one piece are a group. Each row is a group of its own, because holding one row at a time would be slow.
        """
        allowed = np.clip(wanted, self._least, self._most)
        blocked = allowed != wanted
        change = wanted - self._multipliers
        shares = np.where(blocked, (allowed - self._multipliers) / change, 1.0)
        row_count = len(self._active.rows.limit)
        pieces = np.array([position for position, _ in self._subgradients], dtype=int)
        groups = np.append(np.arange(row_count), row_count + pieces)
        group_shares = np.ones(row_count + len(self._active.pieces))
        np.minimum.at(group_shares, groups, shares)
        held = blocked & (shares <= group_shares[groups])
        moved = np.clip(self._multipliers + group_shares[groups] * change, self._least, self._most)
        self._multipliers = np.where(held, allowed, moved)
        self._free &= ~held

    def _release(self, equations: _Equations) -> bool:
        """Free the held multipliers that would lower the residual by leaving their limit. Tell whether any would."""
        descent = -(equations.jacobian.T @ equations.residual)[self._stacked.size :]
        can_move = np.where(descent > 0, self._multipliers < self._most, self._multipliers > self._least)
        released = can_move & ~self._free & (descent != 0)
        self._free |= released
        return bool(released.any())

    def _sample_pieces(self, equations: _Equations) -> bool:
        """Add each piece's subgradient from a little way downhill, where a kink shows. Tell whether any was new."""
        downhill = -(equations.residual / equations.tolerance)[: self._stacked.size]
        known = defaultdict(list)
        for position, slope in self._subgradients:
            known[position].append(slope)
        added = False
        for position, piece in enumerate(self._active.pieces):
            own = piece.entries
            length = np.abs(downhill[own] / self._reach[own]).max()
            if not length > 0:
                continue
            slope = piece.function.evaluate(self._x[own] + downhill[own] / length)[1]
            differences = np.abs((np.array(known[position]) - slope) * self._unit[own]).max(axis=1)
            if differences.min() > _PIECE_TOLERANCE * np.abs(slope * self._unit[own]).max():
                self._add_subgradient(position, slope, 0.0)
                added = True
        return added

    def _add_subgradient(self, position: int, slope: Array, multiplier: float) -> None:
        self._subgradients.append((position, slope))
        self._multipliers = np.append(self._multipliers, multiplier)
        self._least = np.append(self._least, 0.0)
        self._most = np.append(self._most, np.inf)
        self._free = np.append(self._free, True)
