"""Newton's step from one iterate, for any target of the products gap × z."""

from typing import NamedTuple

import numpy as np

from saddlenet.agents.algorithms.interior_point.chunked_channel import Task
from saddlenet.agents.algorithms.interior_point.newton import Newton, Sides
from saddlenet.agents.algorithms.interior_point.standard_form import Point, StandardForm
from saddlenet.agents.algorithms.interior_point.tree import Totals, Tree
from saddlenet.agents.convex.arrays import Array

_LEAST_BEND = 1e-12  # keeps the system regular where nothing decides an entry
_REFINEMENTS = 4


class Measures(NamedTuple):
    """Of an iterate, over all agents."""

    turnover: float
    """Σ |marginal cost × x|."""
    bounds: float
    """How many there are."""
    slackness: float
    """The sum of gap × z."""
    imbalance: float
    """The sum of the absolute slopes of the Lagrangian."""
    violation: float
    """The sum over all rows. The greatest is `infeasibility`."""
    infeasibility: float
    steepest: float
    largest_multiplier: float
    typical_force: float
    """The geometric mean, over the entries that have a cost, of its slope plus its curvature. 1 if none has."""
    singular: bool

    @property
    def mean_product(self) -> float:
        return self.slackness / max(self.bounds, 1)


class Step(NamedTuple):
    change: Point
    primal: float
    """The length at which a gap would be zero. `dual` is the same for z."""
    dual: float
    curvature: float
    """Along the step, per squared length."""
    cost_slope: float
    barrier_slope: float
    """Of −Σ log gap."""
    products: Array
    """Σ gap × z after the lengths p and d is  [1, p, d, p d] @ products."""
    inexact: float


class Directions:
    def __init__(self, form: StandardForm, tree: Tree, point: Point) -> None:
        self._form = form
        self._tree = tree
        self._point = point
        self._slope = form.cost(point.v)[1]
        self._jacobian = form.jacobian(point.v)
        self._hessian = form.hessian(point)
        force = self._slope + form.pull(self._jacobian, point.y, point.prices)
        self._over = form.overstated(point)
        self._over[abs(self._over) < 1e-14 * (1 + abs(form.bounds @ point.v))] = 0.0
        self._slopes = abs(force - form.bounds.T @ point.z)
        force -= form.bounds.T @ (point.z / point.gaps * self._over)
        self._affine = Sides(-force, -form.misses(point.v), -form.excess(point.v))

    def factor(self, shift: float) -> Task[Measures]:
        """With `shift` added to the Hessian's diagonal."""
        form, point, affine = self._form, self._point, self._affine
        bends = np.bincount(form.bounds.columns, point.z / point.gaps, len(point.v)) + _LEAST_BEND + shift
        self._newton = Newton(self._hessian, bends, self._jacobian, form.slacked, form.coupling)
        centring = Sides(form.repulsion(point, 1.0), 0 * affine.rows, 0 * affine.ties)
        products, slopes, misses = point.gaps * point.z, self._slopes, abs(np.append(affine.rows, self._over))
        multipliers = abs(np.concatenate([point.y, point.z, point.prices]))
        tops = [part.max(initial=0.0) for part in (misses, slopes, multipliers)]
        sums = [abs(self._slope) @ abs(point.v), len(products), products.sum(), slopes.sum(), misses.sum()]
        diagonal = self._hessian.rows == self._hessian.columns
        forces = abs(self._slope) + np.bincount(self._hessian.rows, abs(self._hessian.values) * diagonal, len(point.v))
        sums += [np.log(forces[forces > 0]).sum(), np.count_nonzero(forces)]
        own = Totals.of(sums, [*tops, self._newton.singular])
        both = Sides(*map(np.column_stack, zip(affine, centring, strict=True)))
        self._solutions, solved = yield from self._newton.solve(self._tree, both, own)
        turnover, bounds, slackness, imbalance, violation, logs, priced = solved.totals.sums.tolist()
        missed, steepest, multiplier, singular = solved.totals.tops.tolist()
        return Measures(
            turnover,
            bounds,
            slackness,
            imbalance,
            violation + solved.excess_sum,
            max(missed, solved.excess_top),
            steepest,
            multiplier,
            float(np.exp(logs / max(priced, 1))),
            bool(singular),
        )

    def towards(self, barrier: float, accuracy: float, correcting: Point | None = None) -> Task[Step]:
        """Every product aims at `barrier`, less what a step like `correcting` adds to it by its second order.

        Each sweep measures one solution and solves for its error, until that is within `accuracy`.
        """
        point = self._point
        target = barrier if correcting is None else barrier - correcting.gaps * correcting.z
        sides = self._affine._replace(v=self._affine.v + self._form.repulsion(point, target))
        solution = Sides(*(columns @ np.array([1.0, barrier]) for columns in self._solutions))
        best: Step | None = None
        for sweep in range(_REFINEMENTS + 1):
            gaps = self._form.bounds @ solution.v - self._over
            change = Point(solution.v, gaps, (target - point.z * (point.gaps + gaps)) / point.gaps, *solution[1:])
            residual = self._newton.residual(sides, solution)
            own = self._measured(change, residual)
            error, solved = yield from self._newton.solve(self._tree, Sides(*(r[:, None] for r in residual)), own)
            curved, length, cost_slope, barrier_slope, *products = solved.totals.sums.tolist()
            primal, dual, inexact = np.maximum(solved.totals.tops, 1e-300).tolist()
            inexact = max(inexact, solved.excess_top)
            curvature = curved / length if length else 1.0
            step = Step(change, 1 / primal, 1 / dual, curvature, cost_slope, barrier_slope, np.array(products), inexact)
            stalled = best is not None and inexact > best.inexact / 2
            if (correcting is None or sweep) and (best is None or inexact < best.inexact):
                best = step
            if best is not None and (best.inexact <= accuracy or stalled):
                break
            solution = Sides(*(part + more[:, 0] for part, more in zip(solution, error, strict=True)))
        assert best is not None
        return best

    def _measured(self, change: Point, residual: Sides) -> Totals:
        point, v = self._point, change.v
        closing = -change.gaps / point.gaps
        products = [gaps @ z for z in (point.z, change.z) for gaps in (point.gaps, change.gaps)]
        sums = [v @ self._newton.curved(v), v @ v, self._slope @ v, closing.sum(), *products]
        tops = closing, -change.z / point.z, abs(np.append(residual.v, residual.rows))
        return Totals.of(sums, [part.max(initial=0.0) for part in tops])
