"""The solver for local problems that have no closed form.

It goes on from the last solution while the active constraints stay the same. Otherwise a library finds the new ones:
a QP solver where the set is a polyhedron, inside Newton's method if the cost is not quadratic; and Clarabel where the
set is curved, if the others would take long, or if they fail.
No answer is used unless one of them has confirmed it.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from saddlenet.agents.convex import interruption
from saddlenet.agents.convex.arrays import Array, dense
from saddlenet.agents.convex.domain import Domain, centred
from saddlenet.agents.convex.errors import LocalSolveError, NoFeasiblePoint, NoLeastValue, OutOfIterations
from saddlenet.agents.convex.function import Function, widened
from saddlenet.agents.convex.region import Region
from saddlenet.agents.convex.solvers.active_set import ActiveSet, Linearization, PrimalDualPoint
from saddlenet.agents.convex.solvers.cone_program import solve_with_cones
from saddlenet.agents.convex.solvers.epigraph import smoothed
from saddlenet.agents.convex.solvers.qp import QuadraticProgram, quadratic_program
from saddlenet.agents.convex.solvers.rays import falls_along_a_ray
from saddlenet.agents.convex.solvers.scaling import is_large_and_sparse, is_long, variable_units

_MOST_NEWTON_STEPS = 300  # Newton's method only doubles a logarithm's argument, or takes 1 off an exponential's
_MOST_RIDGE_STEPS = 8
_HASTY_STEPS = 25
_SETTLED = 1e-11
_DIVERGED = 1e100
_OUTSIDE = 1e-7  # of the largest entry


class GeneralSolver:
    """argmin cost(x) + g'x over the region. With `hasty` it gives up early on a problem that may have no minimum."""

    def __init__(self, cost: Function, region: Region, *, hasty: bool = False) -> None:
        self._size = cost.size
        self._hasty = hasty
        self.problem = problem = smoothed(cost, region)
        self._active = ActiveSet(problem)
        self._program: QuadraticProgram | None = None
        self._adopted = False
        self.polished = True
        """Whether the last solution is right to rounding."""
        domain = Domain(problem.cost)
        start = domain.pulled_in(centred(problem.cost, np.zeros(problem.cost.size), 10.0), np.ones(len(domain.offset)))
        self._iterate = PrimalDualPoint(np.clip(start, problem.region.lower, problem.region.upper), np.zeros(0), [])
        self._feasible = problem.region.is_box and problem.polyhedral
        self._for_qp = problem.polyhedral and not (problem.cost.is_quadratic and is_long(problem.region.matrix))
        # DAQP starts from its last answer too, and changes the active set faster than we could.
        warm = self._for_qp and not is_large_and_sparse(dense(problem.cost.quadratic), problem.region.matrix)
        self._changes = 0 if warm and problem.cost.is_quadratic else 4

    @property
    def row_multipliers(self) -> Array:
        """At the last solution: positive where a row sits at its upper limit."""
        return self._iterate.prices[self.problem.cost.size :]

    def solve(self, linear: Array) -> Array:
        if not np.abs(linear).max() < _DIVERGED:  # let the verdict say so
            return np.full(self._size, np.nan)
        interruption.check()
        if self._size < len(self._iterate.y):
            linear = widened(linear, 0, len(self._iterate.y))
        self._linear = linear
        if self._adopted and self._active.refine(linear, self._changes):
            self._iterate = self._active.iterate
            self.polished = True
        elif not (self._for_qp and self._descend(linear)):
            try:
                self._solve_with_cones(linear)
            except (NoFeasiblePoint, NoLeastValue):
                raise
            except LocalSolveError:  # Clarabel often loses its accuracy before it has proven that there is no minimum
                if falls_along_a_ray(self.problem, linear):
                    raise NoLeastValue from None
                raise
        self._feasible = True
        return self._iterate.y[: self._size].copy()

    def linearization(self) -> tuple[Array, Linearization]:
        """The last solution with the variables that were added, and the problem near it."""
        if not self._adopted:
            self._active.adopt(self._iterate, self._linear)
        return self._iterate.y, self._active.linearization(self._linear)

    def _polish(self, changes: int) -> bool:
        self._active.adopt(self._iterate, self._linear)
        self._adopted = True
        self.polished = self._active.refine(self._linear, changes)
        if self.polished:
            self._iterate = self._active.iterate
        return self.polished

    def _descend(self, linear: Array) -> bool:
        """Newton's method with a line search, or proximal-point steps for a quadratic cost that is flat somewhere."""
        cost = self.problem.cost
        most = _MOST_RIDGE_STEPS if cost.is_quadratic else _HASTY_STEPS if self._hasty else _MOST_NEWTON_STEPS
        polish_at = 0.0
        for number in range(most):
            interruption.check()
            y = self._iterate.y
            if cost.is_quadratic:
                model = cost.linear + linear
                self._program = self._program or quadratic_program(dense(cost.quadratic), self.problem.region, model)
            else:
                hessian = cost.hessian(y)
                slope = cost.evaluate(y)[1] + linear
                model = slope - hessian @ y
                if not np.abs(model).max() < 1e300:
                    return False
                self._program = quadratic_program(hessian, self.problem.region, slope)
            if (found := self._program.step(model, y)) is None:
                return False
            target, prices = found
            share = 1.0
            if self._feasible and not cost.is_quadratic:
                share = _line_search(lambda point: cost.evaluate(point)[1] + linear, y, target - y, slope)
            self._iterate = PrimalDualPoint(target if share == 1 else y + share * (target - y), prices, [])
            self._feasible = True
            if cost.is_quadratic and self._program.exact and not self._adopted:
                return True
            if share == 1 and number >= polish_at:
                if self._polish(self._changes if cost.is_quadratic else 0):
                    return True
                polish_at = 0 if cost.is_quadratic else 1.5 * number  # a failed polish costs as much as many steps
            if cost.is_quadratic and (np.abs(target - y) <= _SETTLED * np.abs(target).max()).all():
                return True
        if self._hasty:
            raise OutOfIterations("Newton's method", most)
        return False

    def _solve_with_cones(self, linear: Array) -> None:
        cost = self.problem.cost
        for _ in range(_HASTY_STEPS):
            before = self._iterate.y
            self._iterate = self._ask_clarabel(linear)
            if cost.customs and self._feasible:
                direction = self._iterate.y - before
                slope = cost.evaluate(before)[1] + linear
                share = _line_search(lambda point: cost.evaluate(point)[1] + linear, before, direction, slope)
                self._iterate = self._iterate._replace(y=before + share * direction)
            self._feasible = True
            settled = np.abs(self._iterate.y - before).max() <= 1e-7 * np.abs(before).max()
            if self._polish(4) or settled or not cost.customs:
                return
        raise OutOfIterations("Newton's method", _HASTY_STEPS)

    def _ask_clarabel(self, linear: Array) -> PrimalDualPoint:
        """In the units that the curvature suggests; or, if it fails in those, in the user's own."""
        problem = self.problem
        y = self._iterate.y
        curved = [np.abs(f.evaluate(y)[1]) + np.sqrt(f.diagonal) for f in problem.region.convex]
        cones = [np.abs(cone.matrix).max(axis=0) for cone in problem.cones]
        slope = problem.cost.evaluate(y)[1] + linear
        width = problem.region.upper - problem.region.lower
        rows = np.vstack([problem.region.matrix, *curved, *cones])
        units = variable_units(problem.cost.hessian(y).diagonal(), slope, width, rows)
        reach = np.minimum(np.abs(slope) * units, width / units)[: self._size].max()
        try:
            found = solve_with_cones(problem, linear, y, units * (max(reach, 1e-2 * np.abs(y / units).max()) or 1.0))
        except LocalSolveError:
            return solve_with_cones(problem, linear, y, np.ones(len(y)))
        # In units that are far too large, a point well outside the set passes Clarabel's own test.
        if (outside := problem.region.violation(found.y)) > _OUTSIDE * np.abs(found.y).max():
            with suppress(LocalSolveError):
                other = solve_with_cones(problem, linear, y, np.ones(len(y)))
                return other if problem.region.violation(other.y) < 1e-3 * outside else found
        return found


def _line_search(slope_at: Callable[[Array], Array], y: Array, direction: Array, slope: Array) -> float:
    """A fraction of the step near the minimum along it, from slopes alone: values drown in rounding sooner."""
    start = float(slope @ direction)
    if start >= -1e-13 * float(np.abs(slope) @ np.abs(y)):
        return 1.0
    low, high, fraction = 0.0, 1.0, 1.0
    for _ in range(80):
        along = float(slope_at(y + fraction * direction) @ direction)
        if along > -0.1 * start or not np.isfinite(along):
            high = fraction
        elif along < 0.5 * start and fraction < 1:
            low = fraction
        else:
            return fraction
        fraction = (low + high) / 2 if low else high / 8
    return low or fraction
