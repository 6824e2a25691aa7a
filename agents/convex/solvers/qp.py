"""Quadratic programs over a polyhedron: DAQP, warm-started, for dense ones, and PIQP for large sparse ones."""

from abc import ABC, abstractmethod

import daqp
import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.region import Region
from saddlenet.agents.convex.solvers.scaling import flat_entries, is_large_and_sparse, row_norms, variable_units

_EQUALITY = 5  # DAQP's flag for a constraint that is always active
_INFINITY = 1e30
_TOLERANCES = (1e-11, 1e-9, 1e-7, 1e-5)
_RIDGE = 1e-6
_DRIFT = 300.0  # how far the solution's size may be from the one that it was scaled for


class QuadraticProgram(ABC):
    """argmin y'Hy / 2 + g'y over the region's box and rows. H may be singular."""

    def __init__(self, hessian: Array, region: Region, slope: Array) -> None:
        self._units = units = variable_units(hessian.diagonal(), slope, region.upper - region.lower, region.matrix)
        norms = row_norms(region.matrix, units)
        self._norms = np.concatenate([units, norms])
        self._matrix = np.ascontiguousarray(region.matrix * units / norms[:, None])
        self._low = np.concatenate([region.lower, region.at_least]) / self._norms
        self._high = np.concatenate([region.upper, region.at_most]) / self._norms
        self._hessian = hessian * np.outer(units, units)
        self._size = 0.0
        self.exact = False
        """Whether one `step` solves it to rounding."""

    def step(self, linear: Array, centre: Array) -> tuple[Array, Array] | None:
        """y, held near `centre` where H is flat, and the prices of the bounds and then the rows. None if it fails."""
        linear = linear * self._units
        centre = centre / self._units
        if not self._size:
            self._rescale(self._first_size(linear, centre))
        for _ in range(3):
            if (found := self._solve(linear / self._size, centre / self._size)) is None:
                return None
            y, prices = found[0] * self._size, found[1] * self._size
            size = max(float(np.abs(y).max()), 1e-6 * float(np.abs(linear).max()))
            if not size or 1 / _DRIFT < size / self._size < _DRIFT:
                break
            self._rescale(size)
        return y * self._units, prices / self._norms

    def _first_size(self, linear: Array, centre: Array) -> float:
        count = len(linear)
        guess = np.clip(-linear, self._low[:count], self._high[:count])
        forced = np.clip(0.0, self._low[count:], self._high[count:])
        return float(np.abs(np.concatenate([guess, centre, forced])).max()) or 1.0

    def _rescale(self, size: float) -> None:
        self._size = size
        self._floor = np.maximum(self._low / size, -_INFINITY)
        self._ceiling = np.minimum(self._high / size, _INFINITY)

    @abstractmethod
    def _solve(self, linear: Array, centre: Array) -> tuple[Array, Array] | None: ...


class _Dense(QuadraticProgram):
    def __init__(self, hessian: Array, region: Region, slope: Array) -> None:
        super().__init__(hessian, region, slope)
        self.exact = not flat_entries(self._hessian, 1e-5).any()
        self._ridge = _RIDGE * flat_entries(self._hessian, 1e-10)
        self._hessian = self._hessian + np.diag(self._ridge)

    def _rescale(self, size: float) -> None:
        super()._rescale(size)
        self._model: daqp.Model | None = None

    def _solve(self, linear: Array, centre: Array) -> tuple[Array, Array] | None:
        linear = linear - self._ridge * centre
        if self._model is not None:
            self._model.update(f=linear)
            y, _, flag, info = self._model.solve()
            if flag > 0:
                return y, info["lam"]
        for tolerance in _TOLERANCES:
            self._model = daqp.Model()
            self._model.settings = {"primal_tol": tolerance, "eps_prox": 0.0}
            sense = np.where(self._low == self._high, _EQUALITY, 0).astype(np.intc)
            if self._model.setup(self._hessian, linear, self._matrix, self._ceiling, self._floor, sense)[0] >= 0:
                y, _, flag, info = self._model.solve()
                if flag > 0:
                    return y, info["lam"]
            self.exact = False
        self._model = None
        return None


class _Sparse(QuadraticProgram):
    def _rescale(self, size: float) -> None:
        import piqp
        from scipy.sparse import csc_matrix

        super()._rescale(size)
        count = len(self._units)
        floor, ceiling = self._floor[count:], self._ceiling[count:]
        self._equal = equal = floor == ceiling
        self._solver = piqp.SparseSolver()
        settings = self._solver.settings
        settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = 1e-11
        settings.max_iter = 100
        self._solver.setup(
            P=csc_matrix(np.triu(self._hessian)),
            c=np.zeros(count),
            A=csc_matrix(self._matrix[equal]),
            b=floor[equal],
            G=csc_matrix(self._matrix[~equal]),
            h_l=floor[~equal],
            h_u=ceiling[~equal],
            x_l=self._floor[:count],
            x_u=self._ceiling[:count],
        )

    def _solve(self, linear: Array, centre: Array) -> tuple[Array, Array] | None:
        self._solver.update(c=linear)
        if self._solver.solve().name != "PIQP_SOLVED":
            return None
        result = self._solver.result
        prices = np.zeros(len(self._equal))
        prices[self._equal] = result.y
        prices[~self._equal] = result.z_u - result.z_l
        return np.array(result.x), np.concatenate([result.z_bu - result.z_bl, prices])


def quadratic_program(hessian: Array, region: Region, slope: Array) -> QuadraticProgram:
    """`slope` is a typical one, for the scaling."""
    kind = _Sparse if is_large_and_sparse(hessian, region.matrix) else _Dense
    return kind(hessian, region, slope)
