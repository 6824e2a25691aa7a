"""Sorts a problem's costs and constraints by the part that they play in the optimality conditions at one point."""

from dataclasses import dataclass, replace

import numpy as np

from saddlenet.agents.convex import atoms
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.function import Function, Term
from saddlenet.reference import matrices
from saddlenet.reference.stacked_problem import LinearRows, Matrix, Placed, StackedProblem


@dataclass(frozen=True)
class ActiveRows:
    """Rows at their limit:  matrix @ x = limit.  Each has a multiplier between `least` and `most`."""

    matrix: Matrix
    limit: Array
    least: Array
    most: Array


@dataclass(frozen=True)
class Piece:
    """A function that is known only by its subgradients: a curved constraint, a norm, a maximum or a nested term."""

    start: int
    function: Function
    is_cost: bool

    @property
    def entries(self) -> slice:
        return slice(self.start, self.start + self.function.size)


class ActiveConstraints:
    """The costs and constraints that matter at x. A limit or a kink is active if it is within `reach` of x.

    `smooth` has each decision's differentiable cost. `rows` has the active coupling rows, whose positions are in
    `coupling`, and then the active local rows, bounds, and kinks of `abs` and `pos`. `pieces` has everything else.
    A coupling row that is marked in `priced` is active wherever x is.
    """

    def __init__(self, stacked: StackedProblem, x: Array, reach: Array, priced: Array) -> None:
        self._x = x
        self._reach = reach
        self.smooth: list[Placed] = []
        self.pieces: list[Piece] = []
        self._kinks: list[tuple[int, ActiveRows]] = []
        for start, cost in stacked.costs:
            self._add_cost(start, cost)
        for start, function in stacked.curved:
            piece = Piece(start, function, is_cost=False)
            value, slope = function.evaluate(x[piece.entries])
            if value >= -np.abs(slope) @ reach[piece.entries]:
                self.pieces.append(piece)

        bounds = LinearRows(matrices.diagonal(np.ones(stacked.size), stacked.dense), stacked.lower, stacked.upper)
        self.coupling = np.flatnonzero(self._is_active(stacked.coupling) | priced)
        linear = [
            self._chosen(stacked.coupling, self.coupling),
            self._chosen(stacked.local, np.flatnonzero(self._is_active(stacked.local))),
            self._chosen(bounds, np.flatnonzero(self._is_active(bounds))),
        ]
        kink_matrix = stacked.placed([(start, kinks.matrix) for start, kinks in self._kinks])
        groups = linear + [kinks for _, kinks in self._kinks]
        self.rows = ActiveRows(
            matrices.joined([[rows.matrix] for rows in linear] + [[kink_matrix]], stacked.dense),
            np.concatenate([rows.limit for rows in groups]),
            np.concatenate([rows.least for rows in groups]),
            np.concatenate([rows.most for rows in groups]),
        )

    def _is_active(self, rows: LinearRows) -> Array:
        return np.asarray(rows.excess(self._x) >= -(abs(rows.matrix) @ self._reach))

    def _chosen(self, rows: LinearRows, positions: Array) -> ActiveRows:
        """Hold these rows at their nearer limit. A multiplier is positive at an upper limit, negative at a lower."""
        matrix = rows.matrix[positions]
        low = rows.low[positions]
        high = rows.high[positions]
        values = matrix @ self._x
        at_high = high - values <= values - low
        equal = low == high
        least = np.where(at_high & ~equal, 0.0, -np.inf)
        most = np.where(at_high | equal, np.inf, 0.0)
        return ActiveRows(matrix, np.where(at_high, high, low), least, most)

    def _add_cost(self, start: int, cost: Function) -> None:
        linear = cost.linear
        for term in cost.terms:
            if term.kind in atoms.KINKED and not term.inner:
                linear = linear + self._add_kinks(start, term)
            elif not term.smooth:
                alone = replace(Function.zero(cost.size), terms=(term,))
                self.pieces.append(Piece(start, alone, is_cost=True))
        smooth_terms = tuple(term for term in cost.terms if term.smooth)
        self.smooth.append((start, replace(cost, linear=linear, terms=smooth_terms)))

    def _add_kinks(self, start: int, term: Term) -> Array:
        """Note the rows of an `abs` or `pos` term that are at their kink, and return the slope of the other rows."""
        own = slice(start, start + term.matrix.shape[1])
        arguments = term.matrix @ self._x[own] + term.offset
        at_kink = np.abs(arguments) <= np.abs(term.matrix) @ self._reach[own]
        right_slope = np.broadcast_to(term.weight, len(arguments))
        left_slope = -right_slope if term.kind == "abs" else np.zeros(len(arguments))
        if at_kink.any():
            kinks = ActiveRows(term.matrix[at_kink], -term.offset[at_kink], left_slope[at_kink], right_slope[at_kink])
            self._kinks.append((start, kinks))
        slopes = np.where(arguments > 0, right_slope, left_slope)
        return np.asarray((slopes * ~at_kink) @ term.matrix)
