"""What a cost and its set look like near a point: a curvature, and the directions in which the point is held."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Array, add_matrices, as_array, as_value, compact
from saddlenet.agents.convex.function import Function, widened
from saddlenet.agents.convex.region import Region
from saddlenet.agents.convex.solvers.general import GeneralSolver
from saddlenet.agents.convex.solvers.scaling import row_norms

_RANK = 1e-9
_NUDGE = 1e-12
_LEAST_SHARE = 1e-4  # of a full response: what differences of splitting's answers can tell from none
_ROUNDINGS = 30.0  # splitting stops within several roundings of its answer, and a difference takes two answers


class Tangent(NamedTuple):
    point: Array
    curvature: Array
    """A matrix or its diagonal. A curved constraint that holds the point adds its own, times its price."""
    pinned: Array
    """Which entries a bound or a kink holds."""
    normals: Array
    """As rows: the other directions that a constraint or a kink holds."""
    rough: bool = False
    """Whether the point is right only to a library solver's accuracy, and not to rounding."""


class Prober:
    """g -> the tangent at the argmin of  cost(x) + x'Mx / 2 + g'x,  for a diagonal M that is no part of the tangent."""

    def __init__(self, cost: Function, region: Region, metric: Array) -> None:
        self._cost = cost
        self._region = region
        self.metric = metric
        self._kinks: Function | None
        self._smooth, self._kinks = cost.split() if cost.terms or cost.customs else (cost, None)
        plain = all(term.smooth or (term.separable and not term.inner and not term.program) for term in cost.terms)
        self._opaque = not all(custom.smooth for custom in cost.customs)
        self._general = None
        if self._opaque or (plain and region.is_box and (cost.size == 1 or not cost.terms or self._separable)):
            self._solve = operators.minimizer(cost, region, metric)
        else:
            self._general = GeneralSolver(operators.with_curvature(cost, metric), region)

    @property
    def _separable(self) -> bool:
        return self._cost.quadratic.ndim == 1 and all(term.separable for term in self._cost.terms)

    def __call__(self, linear: Array) -> Tangent:
        if self._general is not None:
            return self._through_solver(self._general, linear)
        point = as_array(self._solve(as_value(linear)))
        if self._opaque:
            return self._by_differences(point, linear)
        nudge = _NUDGE * np.abs(point) + 1e-14 * np.abs(linear / self.metric) + 1e-300
        pinned = (point <= self._region.lower + nudge) | (point >= self._region.upper - nudge)
        if self._kinks is not None and self._kinks.terms:
            pinned |= self._kinks.evaluate(point + nudge)[1] != self._kinks.evaluate(point - nudge)[1]
        curvature = self._smooth.quadratic if self._smooth.is_quadratic else compact(self._smooth.hessian(point))
        return Tangent(point, curvature, pinned, np.zeros((0, len(point))), bool(self._cost.customs))

    def _through_solver(self, solver: GeneralSolver, linear: Array) -> Tangent:
        point = solver.solve(linear)
        size = len(point)
        y, near = solver.linearization()
        lifted = solver.problem.cost
        # In two steps, since subtracting the metric alone would round a small curvature away.
        parabola = add_matrices(lifted.quadratic, -widened(self._cost.diagonal + self.metric, 0, len(y)))
        parabola = add_matrices(parabola, widened(self._cost.diagonal, 0, len(y)))
        hessian = near.hessian + replace(lifted, quadratic=parabola).hessian(y)
        normals = near.normals
        if len(y) > size:
            units = near.units
            scaled = normals * units / row_norms(normals, units)[:, None]
            hessian, normals = _without_added(hessian * np.outer(units, units), scaled, size)
            hessian, normals = hessian / np.outer(units[:size], units[:size]), normals / units[:size]
        single = np.count_nonzero(normals, axis=1) == 1
        rough = not solver.polished or bool(self._cost.customs)
        return Tangent(point, compact(hessian), normals[single].any(axis=0), normals[~single], rough)

    def _by_differences(self, point: Array, linear: Array) -> Tangent:
        """For a cost object that has only a prox: from how the point answers a change in g."""
        root = np.sqrt(self.metric)
        difference = max(custom.difference for custom in self._cost.customs)
        doubt = max(_LEAST_SHARE, _ROUNDINGS * self._cost.precision / difference)
        change = difference * max(np.abs(point * root).max(), np.abs(linear / root).max(), 1e-100)
        moved = np.array([as_array(self._solve(as_value(linear - change * row))) for row in np.diag(root)])
        response = (moved - point) * root / change
        shares, vectors = np.linalg.eigh((response + response.T) / 2)
        free = shares > doubt
        bends = np.where(shares[free] < 1 - doubt, 1 / shares[free] - 1, 0.0)
        curvature = (vectors[:, free] * bends) @ vectors[:, free].T * np.outer(root, root)
        return Tangent(point, curvature, np.zeros(len(point), dtype=bool), vectors[:, ~free].T * root, True)


def _without_added(hessian: Array, normals: Array, size: int) -> tuple[Array, Array]:
    """Minimizes the variables after the first `size` away. Both matrices are scaled."""
    left, gains, right = np.linalg.svd(normals[:, size:])
    rank = int((gains > _RANK).sum())
    following = -(right[:rank].T / gains[:rank]) @ left[:, :rank].T @ normals[:, :size]
    basis = np.block([[np.eye(size), np.zeros((size, len(right) - rank))], [following, right[rank:].T]])
    reduced = basis.T @ hessian @ basis
    cross = reduced[size:, :size]
    values, vectors = np.linalg.eigh(reduced[size:, size:])
    curved = values > 1e-13 * np.abs(hessian).max()
    relief = (vectors[:, curved] / np.sqrt(values[curved])).T @ cross
    curvature = reduced[:size, :size] - relief.T @ relief
    curvature *= np.abs(curvature) > 1e-14 * np.abs(reduced[:size, :size])
    held = left[:, rank:].T @ normals[:, :size]
    held *= np.abs(held) > 1e-14
    return curvature, held[np.abs(held).max(axis=1, initial=0.0) > _RANK]
