"""Newton's method on the optimality conditions, for a known set of active constraints.

From one step of an algorithm to the next that set seldom changes, so this solves most local problems with a
factorization that it already has. It also takes a library solver's answer from eight digits to rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saddlenet.agents.convex import interruption
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.cones import projection_modes
from saddlenet.agents.convex.solvers.epigraph import SmoothProblem
from saddlenet.agents.convex.solvers.scaling import flat_entries, is_large_and_sparse, row_norms, variable_units

_ACCURACY = 2e-14
_STALLED = 1e-10  # a residual that has stopped falling is rounding if it is below this
_SLACK = 1e-12
_RIDGE = 1e-7
_DUAL_RIDGE = 1e-13
_MOST_STEPS = 25


class PrimalDualPoint(NamedTuple):
    y: Array
    prices: Array
    """Of the bounds, the rows and the curved constraints: positive at an upper limit."""
    cone_prices: list[Array]


class Linearization(NamedTuple):
    """The problem near its solution."""

    hessian: Array
    """What the active constraints add to the cost's."""
    normals: Array
    """Of the constraints that hold y in place."""
    units: Array


@dataclass(frozen=True)
class _Factor:
    """The Newton system, scaled. Its unknowns are y, the active prices, and the cones' active modes."""

    solve: Callable[[Array], Array]
    scale: Array
    units: Array
    norms: Array
    """Of all the constraints, active or not."""


class _Modes(NamedTuple):
    """On a cone's active modes,  softness · price + slack = 0."""

    vectors: Array
    normals: Array
    softness: Array
    prices: Array
    error: Array


class ActiveSet:
    """Keeps the last solution, which constraints held it, and the factorization for those."""

    def __init__(self, problem: SmoothProblem) -> None:
        region = problem.region
        self._problem = problem
        self._size = region.size
        self._low = np.concatenate([region.lower, region.at_least, np.full(len(region.convex), -np.inf)])
        self._high = np.concatenate([region.upper, region.at_most, np.zeros(len(region.convex))])
        self._equal = self._low == self._high
        self._constrained = bool(np.isfinite(self._low).any() or np.isfinite(self._high).any())
        self._constant = problem.cost.is_quadratic and problem.polyhedral
        self._rows = self._transposed = region.matrix
        if is_large_and_sparse(region.matrix):
            from scipy.sparse import csr_array

            self._rows = csr_array(region.matrix)
        self._transposed = self._rows.T
        self._normals = np.zeros((len(region.convex), self._size))
        self._factor: _Factor | None = None
        self._scaling: tuple[Array, Array, Array] | None = None
        self._sides = np.zeros(0)

    def adopt(self, iterate: PrimalDualPoint, linear: Array) -> None:
        """Start from a library solver's answer. A constraint is active if its price outweighs its slack."""
        self.iterate = iterate
        values = self._values(iterate.y)
        units, norms, _ = self._scales(linear)
        push = iterate.prices * norms**2
        self._cone_norms = [row_norms(cone.matrix, units).max() for cone in self._problem.cones]
        upper = (push > 0) & (push > self._high - values)
        self._hold(1.0 * (upper | self._equal) - ((push < 0) & (push < self._low - values) & ~self._equal))

    def refine(self, linear: Array, changes: int) -> bool:
        """Solve for this linear term, changing the active set at most so often. On failure y is left as it was."""
        start = self.iterate
        try:
            if self._newton(linear, changes):
                return True
        except (np.linalg.LinAlgError, RuntimeError):  # the second is SuperLU's word for a singular matrix
            pass
        self.iterate = start
        return False

    def _newton(self, linear: Array, changes: int) -> bool:
        previous = np.inf
        strikes = 0
        fresh = False
        for _ in range(_MOST_STEPS + 3 * changes):
            values, modes, residual = self._residual(linear)
            if self._factor is None or modes:
                fresh = self._refactor(linear, modes)
            assert self._factor is not None
            scale = self._factor.scale
            residual *= scale
            error = float(np.abs(residual).max())
            if not error < np.inf:
                return False
            if previous < np.inf:
                size, forces = self._magnitudes(linear, error)
                stalled = error > previous / 2
                done = error <= (_STALLED if stalled else _ACCURACY) * size
                if done and forces < size / 10:  # at the edge of a domain, y is huge in its units and proves nothing
                    allowed = min(_ACCURACY * size, 1e-4 * forces) if stalled else 0.0
                    done = np.abs(residual[: self._size]).max() <= max(allowed, 10 * _ACCURACY * forces)
                if (done or stalled) and self._constrained and (sides := self._corrected(values, size)) is not None:
                    if (changes := changes - 1) < 0:
                        return False
                    self._hold(sides)
                    previous = np.inf
                    continue
                if done:
                    return True
                strikes += stalled and (fresh or self._constant)
                if strikes > (3 if modes else 1):
                    return False
                fresh = bool(modes)
                if error > previous / 30 and not (self._constant or modes):
                    residual /= scale
                    fresh = self._refactor(linear, modes)
                    scale = self._factor.scale
                    residual *= scale
                    error = float(np.abs(residual).max())
            previous = error
            self._move(scale * self._factor.solve(residual), modes)
        return False

    def _values(self, y: Array) -> Array:
        if not len(self._normals):
            return np.concatenate([y, self._rows @ y])
        found = [function.evaluate(y) for function in self._problem.region.convex]
        self._normals = np.array([normal for _, normal in found])
        return np.concatenate([y, self._rows @ y, [value for value, _ in found]])

    def _residual(self, linear: Array) -> tuple[Array, list[_Modes], Array]:
        y, prices, _ = self.iterate
        values = self._values(y) if self._constrained else y
        slope = self._problem.cost.evaluate(y)[1] + linear
        if len(self._active):
            curved = len(prices) - len(self._normals)
            slope += prices[: self._size] + self._transposed @ prices[self._size : curved]
            if len(self._normals):
                slope += prices[curved:] @ self._normals
        modes = self._modes()
        for mode in modes:
            slope += mode.prices @ mode.normals
        return values, modes, np.concatenate([slope, values[self._active] - self._limits, *(m.error for m in modes)])

    def _modes(self) -> list[_Modes]:
        y, _, cone_prices = self.iterate
        modes = []
        for cone, prices, norm in zip(self._problem.cones, cone_prices, self._cone_norms, strict=True):
            slack = cone.matrix @ y + cone.offset
            shares, vectors = projection_modes(cone.kind, prices - slack / norm**2)
            softness = norm**2 * (1 / np.maximum(shares, 1e-14) - 1)
            own = vectors @ prices
            modes.append(_Modes(vectors, -vectors @ cone.matrix, softness, own, -vectors @ slack - softness * own))
        return modes

    def _move(self, step: Array, modes: list[_Modes]) -> None:
        y, prices, _ = self.iterate
        end = self._size + len(self._active)
        prices = prices.copy()
        prices[self._active] -= step[self._size : end]
        cone_prices = []
        for mode in modes:
            cone_prices.append((mode.prices - step[end : (end := end + len(mode.prices))]) @ mode.vectors)
        self.iterate = PrimalDualPoint(y - step[: self._size], prices, cone_prices)

    def _magnitudes(self, linear: Array, error: float) -> tuple[float, float]:
        """Of all the terms that the residual is a sum of, and of the slopes and prices among them."""
        assert self._factor is not None
        units = self._factor.units
        y, prices, _ = self.iterate
        cost = self._problem.cost
        pull = y / units if self._constant else cost.diagonal * y * units
        forces = np.concatenate([pull, linear * units, cost.linear * units, prices * self._factor.norms])
        largest = float(np.abs(forces).max())
        if error > _ACCURACY * largest:  # the terms' own slopes may cancel, and still set the size of the rounding
            slopes = [term.slope_sizes(y) * units for term in cost.terms] + [y / units] * len(cost.customs)
            largest = max(largest, float(np.abs(slopes).max(initial=0.0)))
        return largest if self._constant else max(largest, float(np.abs(y / units).max())), largest

    def _corrected(self, values: Array, size: float) -> Array | None:
        """The active set without the constraints that pull and with those that are broken, or None if it is right."""
        assert self._factor is not None
        norms = self._factor.norms
        slack = _SLACK * size * norms
        pulling = self._signs * self.iterate.prices * norms < -_SLACK * size
        above, below = values > self._high + slack, values < self._low - slack
        if not (pulling | ((above | below) & self._idle)).any():
            return None
        return np.asarray(np.where(self._idle, 1.0 * above - below, self._sides * ~pulling))

    def _hold(self, sides: Array) -> None:
        self.iterate = self.iterate._replace(prices=self.iterate.prices * (sides != 0))
        if self._constant and np.array_equal(sides, self._sides):
            return
        self._sides = sides
        self._idle = sides == 0
        self._signs = sides * ~self._equal
        self._active = np.flatnonzero(sides)
        self._limits = np.where(sides > 0, self._high, self._low)[self._active]
        self._factor = None

    def _constraint_bend(self) -> Array:
        y, prices, _ = self.iterate
        curved = zip(self._problem.region.convex, prices[len(prices) - len(self._normals) :], strict=True)
        return sum((price * f.hessian(y) for f, price in curved if price > 0), np.zeros((self._size, self._size)))

    def _scales(self, linear: Array) -> tuple[Array, Array, Array]:
        """The units of y, the constraints' norms in those, and the scaled Hessian with its ridge."""
        if self._scaling is None or not self._constant:
            problem = self._problem
            y = self.iterate.y
            hessian = problem.cost.hessian(y) + (self._constraint_bend() if len(self._normals) else 0.0)
            rows = np.vstack([problem.region.matrix, self._normals])
            relations = np.vstack([rows, *(_relations(cone.matrix) for cone in problem.cones)])
            width = problem.region.upper - problem.region.lower
            units = variable_units(hessian.diagonal(), problem.cost.linear + linear, width, relations)
            hessian = hessian * np.outer(units, units)
            hessian += np.diag(_RIDGE * flat_entries(hessian, 1e-13))
            self._scaling = units, np.concatenate([units, row_norms(rows, units)]), hessian
        return self._scaling

    def _active_normals(self, active: Array) -> Array:
        bounds = active[active < self._size]
        pins = np.zeros((len(bounds), self._size))
        pins[np.arange(len(bounds)), bounds] = 1.0
        return np.vstack(
            [pins, np.vstack([self._problem.region.matrix, self._normals])[active[len(bounds) :] - self._size]]
        )

    def _refactor(self, linear: Array, modes: list[_Modes]) -> bool:
        interruption.check()
        units, norms, hessian = self._scales(linear)
        normals = np.vstack([self._active_normals(self._active), *(mode.normals for mode in modes)])
        softness = np.concatenate([np.zeros(len(self._active)), *(mode.softness for mode in modes)])
        lengths = [np.full(len(mode.prices), norm) for mode, norm in zip(modes, self._cone_norms, strict=True)]
        weights = (np.concatenate([norms[self._active], *lengths]) ** 2 + softness) ** -0.5
        normals = normals * units * weights[:, None]
        solve = _factorized(hessian, normals, softness * weights**2 + _DUAL_RIDGE)
        self._factor = _Factor(solve, np.concatenate([units, weights]), units, norms)
        return True

    def linearization(self, linear: Array) -> Linearization:
        """At the last solution. A constraint that is met exactly but has no price is left out."""
        y, prices, _ = self.iterate
        self._values(y)
        units, norms, _ = self._scales(linear)
        forces = np.abs(prices * norms)
        noise = _ACCURACY * max(np.abs(y / units).max(), np.abs(linear * units).max())
        normals = [self._active_normals(np.flatnonzero(~self._idle & (forces > noise) | self._equal))]
        hessian = self._constraint_bend()
        for mode, norm in zip(self._modes(), self._cone_norms, strict=True):
            soft = mode.softness > 1e-11 * norm**2
            normals.append(mode.normals[~soft])
            hessian = hessian + (mode.normals[soft].T / mode.softness[soft]) @ mode.normals[soft]
        held = np.vstack(normals)
        return Linearization(hessian, held[held.any(axis=1)], units)  # a cone may have a row that no entry is in


def _relations(matrix: Array) -> Array:
    """All of a cone's entries have one unit."""
    return np.asarray(np.abs(matrix).max(axis=0, keepdims=True))


def _factorized(hessian: Array, normals: Array, softness: Array) -> Callable[[Array], Array]:
    if is_large_and_sparse(hessian, normals):
        from scipy import sparse
        from scipy.sparse.linalg import splu

        border = sparse.coo_matrix(normals)
        system = sparse.bmat([[sparse.coo_matrix(hessian), border.T], [border, sparse.diags(-softness)]], format="csc")
        solve: Callable[[Array], Array] = splu(system).solve
        return solve
    size = len(hessian)
    system = np.diag(np.concatenate([np.zeros(size), -softness]))
    system[:size, :size] = hessian
    system[size:, :size] = normals
    system[:size, size:] = normals.T
    return np.linalg.inv(system).dot
