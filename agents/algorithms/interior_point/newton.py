"""One agent's block of the Newton system, factored; and its solution together with all the others."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from saddlenet.agents.algorithms.interior_point.chunked_channel import Task
from saddlenet.agents.algorithms.interior_point.merging import Load
from saddlenet.agents.algorithms.interior_point.tree import Solved, Totals, Tree
from saddlenet.agents.convex import interruption
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.sparse import Sparse

_STIFF = 1e4  # a row with more curvature than this keeps its own equation: added to the others it would drown them
_SOFTNESS = 1e-12  # keeps the system regular where rows repeat each other
_NARROW = {"relax": 4, "panel_size": 4}  # a grid's factors have few dense blocks; this makes an area's solves faster
_BLOCK = 64  # right-hand sides that are solved at once


class Sides(NamedTuple):
    """Right-hand sides, or a solution, with one column for each."""

    v: Array
    rows: Array
    ties: Array


class Newton:
    """The equations, with A = [J, −I] along x and the slacks, and C the coupling rows:

    (H + diag(bends)) Δv + A'Δy + C'Δprices = v        A Δv − softness Δy = rows        Σ (C Δx − ties) = 0
    """

    def __init__(self, hessian: Sparse, bends: Array, jacobian: Sparse, slacked: Array, coupling: Sparse) -> None:
        interruption.check()
        self._hessian = hessian
        self._bends = bends
        self._jacobian = jacobian
        self._slacked = slacked
        self._coupling = coupling
        self._size = size = hessian.height
        self._give = np.full(jacobian.height, _SOFTNESS)
        self._give[slacked] += 1 / bends[size:]
        self._soft = np.zeros(jacobian.height, bool)
        self._soft[slacked] = (jacobian.row_norms() ** 2 < _STIFF * self._give)[slacked]
        self._soft_rows = jacobian.part(self._soft)
        self._response: Array | None = np.zeros((coupling.height, coupling.height))
        try:
            self._factors = splu(self._matrix().compressed(), **_NARROW) if size or not self._soft.all() else None
            self.singular = False
        except RuntimeError:
            self._factors = None
            self.singular = True
        for first in range(0, coupling.height, _BLOCK):
            chosen = np.arange(coupling.height) // _BLOCK == first // _BLOCK
            units = np.zeros((size + int((~self._soft).sum()), int(chosen.sum())), order="F")
            units[:size] = coupling.part(chosen).T.dense()
            self._response[:, chosen] = self._coupled(self._solved(units))

    def _matrix(self) -> Sparse:
        size, coupling, soft = self._size, self._coupling, self._soft_rows
        weighted = soft.scaled(self._give[self._soft] ** -0.5, np.ones(size))
        roots = Sparse.assembled([(0, 0, weighted), (soft.height, 0, coupling)], soft.height + coupling.height, size)
        hard = self._jacobian.part(~self._soft)
        diagonal = Sparse.diagonal(np.append(self._bends[:size], -self._give[~self._soft]))
        blocks = [(0, 0, self._hessian), (0, 0, roots.gram()), (0, 0, diagonal), (size, 0, hard), (0, size, hard.T)]
        return Sparse.assembled(blocks, diagonal.height, diagonal.height)

    def _solved(self, sides: Array) -> Array:
        return np.zeros_like(sides) if self._factors is None else np.asarray(self._factors.solve(sides))

    def _coupled(self, solution: Array) -> Array:
        coupling = self._coupling
        usage = np.zeros((coupling.height, solution.shape[1]))
        np.add.at(usage, coupling.rows, coupling.values[:, None] * solution[coupling.columns])
        return usage

    def solve(self, tree: Tree, sides: Sides, own: Totals) -> Task[tuple[Sides, Solved]]:
        """One sweep, which also adds up `own`. The first one takes the matrices along."""
        size, soft, slacked = self._size, self._soft, self._slacked
        give = self._give[:, None]
        rows = sides.rows.copy()
        rows[slacked] += sides.v[size:] / self._bends[size:, None]
        reduced = np.vstack([sides.v[:size] + self._soft_rows.T @ (rows / give)[soft], rows[~soft]])
        solution = self._solved(reduced)
        response, self._response = self._response, None
        solved = yield from tree.solve(Load(self._coupled(solution), -sides.ties), own, response, _SOFTNESS)
        if self._coupling.height:
            reduced[:size] -= self._coupling.T @ solved.prices.felt
            solution = self._solved(reduced)
        x = solution[:size]
        change = self._jacobian @ x
        y = (change - rows) / give
        y[~soft] = solution[size:]
        # Of the two equations for a slack, the one that does not divide by a tiny number.
        by_rows = (change - sides.rows - _SOFTNESS * y)[slacked]
        slacks = np.where(soft[slacked, None], by_rows, (sides.v[size:] + y[slacked]) / self._bends[size:, None])
        return Sides(np.vstack([x, slacks]), y, solved.prices.step), solved

    def curved(self, v: Array) -> Array:
        """(H + diag(bends)) v."""
        product = self._bends * v
        product[: self._size] += self._hessian @ v[: self._size]
        return product

    def residual(self, sides: Sides, solution: Sides) -> Sides:
        """Of one column, given as vectors."""
        x = solution.v[: self._size]
        pull = self._jacobian.T @ solution.rows + self._coupling.T @ solution.ties
        along_v = sides.v - self.curved(solution.v) - np.append(pull, -solution.rows[self._slacked])
        rows = sides.rows - self._jacobian @ x + _SOFTNESS * solution.rows
        rows[self._slacked] += solution.v[self._size :]
        return Sides(along_v, rows, sides.ties - self._coupling @ x)
