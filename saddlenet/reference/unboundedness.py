"""Proves that a cost has no least value, by a feasible point and a direction along which it falls without limit.

The conditions on the direction are linear. They are sufficient, but not necessary. A linear program finds a direction
that meets them, which is then checked.
"""

import numpy as np
from scipy import sparse

from saddlenet.agents.convex.arrays import Array, root_of
from saddlenet.agents.convex.function import Function, Term
from saddlenet.reference.libraries import ROUNDING, by_another, by_clarabel, linear_program
from saddlenet.reference.model import Model
from saddlenet.reference.stacked_problem import LinearRows, StackedProblem

_STRICTLY_FEASIBLE = 1e-8  # the largest violation of the point, so that an infeasible problem is not called unbounded
_LEAST_FALL = 1e-9  # of the sizes of a slope's parts: a smaller fall may be a tie that rounding has tipped

_Line = dict[int, float]
"""A linear function of the direction and of the added variables, as a coefficient for each column."""


def why_unbounded(stacked: StackedProblem) -> str | None:
    """Say why the cost has no least value, or return None if that cannot be proven."""
    if np.isfinite(stacked.lower).all() and np.isfinite(stacked.upper).all():
        return None
    direction = _falling_direction(stacked)
    if direction is None:
        return None
    model = Model(stacked, stacked.scales.point, stacked.width, 1.0)
    problem = model.least_violation(stacked.local + stacked.coupling)
    solved = by_clarabel(problem) or by_another(problem)
    if not solved or stacked.violation(model.x) > _STRICTLY_FEASIBLE:
        return None
    culprit = stacked.name_at(int(np.abs(direction).argmax()))
    return f"the cost falls without limit as the x of '{culprit}' grows; add bounds"


def _falling_direction(stacked: StackedProblem) -> Array | None:
    """Return a feasible direction along which the cost falls without limit, measured in widths, or None."""
    cone = _RecessionCone(stacked.width)
    for start, function in stacked.curved:
        cone.require(cone.slope(start, function))
    cone.concave_arguments.clear()  # only those of the costs can make the cost fall
    slope = _summed([cone.slope(start, cost) for start, cost in stacked.costs])
    cone.require(slope)
    linear = stacked.local + stacked.coupling
    matrix = linear.matrix @ sparse.diags(stacked.width)
    matrix.resize(len(linear.low), cone.size)
    # Far out, a row must not move towards any limit that it has.
    low = np.where(np.isfinite(linear.low), 0.0, linear.low)
    high = np.where(np.isfinite(linear.high), 0.0, linear.high)
    rows = cone.rows() + LinearRows(matrix, low, high)
    scaled = LinearRows(sparse.diags(1 / rows.norms(np.ones(cone.size))) @ rows.matrix, rows.low, rows.high)
    added = np.full(cone.size - stacked.size, np.inf)
    lower = np.append(np.where(np.isfinite(stacked.lower), 0.0, -1.0), -added)
    upper = np.append(np.where(np.isfinite(stacked.upper), 0.0, 1.0), added)
    for line in (slope, _summed(cone.concave_arguments)):
        goal = np.zeros(cone.size)
        goal[list(line)] = list(line.values())
        if not goal.any():
            continue
        found = linear_program(goal / np.abs(goal).max(), scaled, lower, upper)
        if found is None:
            continue
        step = np.clip(found[0], lower, upper)
        values = scaled.matrix @ step
        doubt = ROUNDING * (abs(scaled.matrix) @ np.abs(step))
        holds = (values >= rows.low - doubt).all() and (values <= rows.high + doubt).all()
        if holds and goal @ step < -_LEAST_FALL * (np.abs(goal) @ np.abs(step)):
            return np.asarray(step[: stacked.size])
    return None


class _RecessionCone:
    """Collects linear conditions on a direction, under which no function grows along it faster than linearly.

    Its columns are the direction's entries, and then variables that are added to bound the slopes of kinked terms.
    """

    def __init__(self, width: Array) -> None:
        self._width = width
        self.size = len(width)
        self._lines: list[_Line] = []
        self._floors: list[float] = []
        self.concave_arguments: list[_Line] = []
        """The arguments of logarithms and roots. If one falls, so does its term, ever more slowly but without limit."""

    def require(self, line: _Line, floor: float = -np.inf) -> None:
        """Add the condition  floor <= line <= 0."""
        self._lines.append(line)
        self._floors.append(floor)

    def rows(self) -> LinearRows:
        """Return all the conditions so far."""
        matrix = sparse.lil_matrix((len(self._lines), self.size))
        for row, line in enumerate(self._lines):
            matrix[row, list(line)] = list(line.values())
        return LinearRows(matrix.tocsr(), np.array(self._floors), np.zeros(len(self._lines)))

    def slope(self, start: int, function: Function) -> _Line:
        """Return an upper bound on the function's slope far out, and add the conditions under which it holds."""
        for row in root_of(function.quadratic):
            self.require(self._line(start, row), 0.0)
        return _summed([self._line(start, function.linear), *(self._term(start, term) for term in function.terms)])

    def _line(self, start: int, row: Array) -> _Line:
        """Return the slope of  row @ x[start:]  along the direction."""
        return {start + int(j): float(row[j] * self._width[start + j]) for j in np.flatnonzero(row)}

    def _term(self, start: int, term: Term) -> _Line:
        """Do for one term what `slope` does for a function."""
        lines = [self._line(start, row) for row in term.matrix]
        earlier_count = len(self.concave_arguments)
        for row, inner in term.inner.items():
            lines[row] = _summed([lines[row], self.slope(start, inner)])
        del self.concave_arguments[earlier_count:]  # a nested term may fall without the outer one doing so
        kind = term.kind
        weights = np.broadcast_to(term.weight, len(lines))
        if kind in ("max", "logsumexp"):
            return _times(weights[0], self._upper_bound(lines))
        if kind in ("pos", "logistic"):
            return _summed([_times(w, self._upper_bound([line, {}])) for w, line in zip(weights, lines, strict=True)])
        if kind in ("abs", "norm2", "huber"):  # the 1-norm is at least the 2-norm
            if kind == "huber":
                weights = weights * (2 * term.power)
            bounds = [self._upper_bound([line, _times(-1.0, line)]) for line in lines]
            return _summed([_times(w, bound) for w, bound in zip(weights, bounds, strict=True)])
        # The argument of an increasing term may fall. That of any other must stay as it is.
        floor = -np.inf if kind in ("exp", "neglog", "power") else 0.0
        for line in lines:
            self.require(line, floor)
        if kind == "neglog" or (kind == "power" and 0 < term.power < 1):
            self.concave_arguments += [line for w, line in zip(weights, lines, strict=True) if w > 0]
        return {}

    def _upper_bound(self, lines: list[_Line]) -> _Line:
        """Add a variable that is at least each of these lines, and return it."""
        size = max((abs(value) for line in lines for value in line.values()), default=1.0)
        bound = {self.size: size}
        self.size += 1
        for line in lines:
            self.require(line | _times(-1.0, bound))
        return bound


def _times(factor: float, line: _Line) -> _Line:
    return {column: factor * value for column, value in line.items()}


def _summed(lines: list[_Line]) -> _Line:
    total: _Line = {}
    for line in lines:
        for column, value in line.items():
            total[column] = total.get(column, 0.0) + value
    return total
