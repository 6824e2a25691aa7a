"""Looks for a cheaper feasible point near an AC answer, since first-order conditions also hold at a saddle point."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.grid.area import Area
from saddlenet.agents.grid.units import least_turnover, worth_of

_ACTIVE = 1e-5  # A limit counts as active within this distance, in per unit.
_SHIFT = 1e-3  # This is added to the Hessian's diagonal, so that flat directions do not fill the search space.
_DIRECTIONS = 30
_LENGTHS = [sign * length for length in (0.2, 0.05, 0.01, 0.002) for sign in (1, -1)]
_CORRECTIONS = 30
_FEASIBLE = 1e-9


def saving_nearby(whole: Area, x: Array, tolerance: float) -> float | None:
    """Return how much less a feasible point near x costs, or None if no such point is found.

    The saving is that of an actual point, not an estimate. It counts only if it exceeds the relative `tolerance`.
    """
    try:
        with np.errstate(all="ignore"):
            face = _Face(whole, x)
            direction = face.downward_direction()
            costs = [] if direction is None else [face.cost_after(length * direction) for length in _LENGTHS]
    except (RuntimeError, np.linalg.LinAlgError):  # a singular matrix
        return None
    cost, slope = whole.cost(x)
    saving = cost - min(costs, default=np.inf)
    return saving if saving > tolerance * max(float(abs(slope) @ abs(x)), least_turnover([whole])) else None


class _Face:
    """The set of points at which the constraints that are active at x keep their values."""

    def __init__(self, whole: Area, x: Array) -> None:
        self._whole = whole
        self._x = x
        self._worth = worth_of([whole])
        self._rows = whole.rows(x)
        self._free = np.minimum(x - whole.lower, whole.upper - x) > _ACTIVE
        self._active = np.minimum(self._rows - whole.at_least, whole.at_most - self._rows) <= _ACTIVE
        self._normals = whole.jacobian(x).part(self._active, self._free).compressed()
        self._height, self._size = self._normals.shape
        self._nearest = self._factored(sparse.eye(self._size))

    def _factored(self, curvature: sparse.spmatrix) -> SuperLU:
        normals = self._normals
        return splu(sparse.bmat([[curvature, normals.T], [normals, -1e-12 * sparse.eye(self._height)]], format="csc"))

    def _solved(self, factors: SuperLU, force: Array) -> Array:
        return np.asarray(factors.solve(np.append(force, np.zeros(self._height))))

    def downward_direction(self) -> Array | None:
        """Return a direction of negative curvature along the face, or None if none is found.

        The search is in a Krylov space of the inverse Hessian. The direction's largest entry has magnitude 1.
        """
        whole, size = self._whole, self._size
        duals = np.zeros(len(self._rows))
        duals[self._active] = self._solved(self._nearest, -whole.cost(self._x)[1][self._free])[size:]
        hessian = whole.hessian(self._x, duals).part(self._free, self._free).compressed() / self._worth
        inverse = self._factored(hessian + _SHIFT * sparse.eye(size))
        basis, vector = np.zeros((0, size)), np.random.default_rng(0).normal(size=size)
        for _ in range(min(_DIRECTIONS, size)):
            vector = solved = self._solved(inverse, vector)[:size]
            for _ in range(2):
                vector = vector - basis @ vector @ basis
            if not np.linalg.norm(vector) > 1e-8 * np.linalg.norm(solved):
                break
            basis = np.vstack([basis, vector := vector / np.linalg.norm(vector)])
        curvatures, directions = np.linalg.eigh(basis @ (hessian @ basis.T))
        if not len(basis) or curvatures[0] > -_SHIFT:
            return None
        direction = directions[:, 0] @ basis
        return np.asarray(direction / abs(direction).max())

    def cost_after(self, move: Array) -> float:
        """Return the cost after moving from x by `move` and correcting the point back onto the face.

        The cost is infinite unless that point is as feasible as x.
        """
        whole, point = self._whole, self._x.copy()
        point[self._free] += move
        for _ in range(_CORRECTIONS):
            missed = (self._rows - whole.rows(point))[self._active]
            if not abs(missed).max() > _FEASIBLE:
                break
            point[self._free] += self._nearest.solve(np.append(np.zeros(self._size), missed))[: self._size]
        return whole.cost(point)[0] if self._violation(point) <= self._violation(self._x) + _FEASIBLE else np.inf

    def _violation(self, x: Array) -> float:
        whole, rows = self._whole, self._whole.rows(x)
        return float(
            np.concatenate([whole.lower - x, x - whole.upper, whole.at_least - rows, rows - whole.at_most]).max()
        )
