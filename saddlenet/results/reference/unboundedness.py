"""Proof that a cost has no least value: a feasible point, and a direction along which it falls without limit.

The conditions on the direction are linear, and suffice. A linear program finds one, which is then checked.
"""

import numpy as np
from scipy import sparse

from saddlenet.agents.convex.arrays import Array, root_of
from saddlenet.agents.convex.function import Function, Term
from saddlenet.results.reference.libraries import by_another, by_clarabel, linear_program
from saddlenet.results.reference.model import Model
from saddlenet.results.reference.whole import Rows, Whole

_ROUNDING = 2e-13

_Line = dict[int, float]
"""A linear function of the direction and of the added variables."""


def why_unbounded(whole: Whole) -> str | None:
    """None unless it is proven."""
    if np.isfinite(whole.lower).all() and np.isfinite(whole.upper).all():
        return None
    if (direction := _falling_direction(whole)) is None:
        return None
    model = Model(whole, whole.scales.point, whole.width, 1.0)
    problem = model.least_violation(whole.local + whole.coupling)
    if not (by_clarabel(problem) or by_another(problem)) or whole.violation(model.x) > 1e-8:
        return None
    culprit = whole.name_at(int(np.abs(direction).argmax()))
    return f"the cost falls without limit as the x of '{culprit}' grows; add bounds"


def _falling_direction(whole: Whole) -> Array | None:
    """In widths."""
    cone = _Cone(whole.width)
    for start, function in whole.curved:
        cone.require(cone.slope(start, function))
    cone.fading.clear()
    slope = _summed([cone.slope(start, cost) for start, cost in whole.costs])
    cone.require(slope)
    linear = whole.local + whole.coupling
    matrix = linear.matrix @ sparse.diags(whole.width)
    matrix.resize(len(linear.low), cone.size)
    rows = cone.rows() + Rows(
        matrix, *(np.where(np.isfinite(limit), 0.0, limit) for limit in (linear.low, linear.high))
    )
    scaled = Rows(sparse.diags(1 / rows.norms(np.ones(cone.size))) @ rows.matrix, rows.low, rows.high)
    added = np.full(cone.size - whole.size, np.inf)
    lower = np.append(np.where(np.isfinite(whole.lower), 0.0, -1.0), -added)
    upper = np.append(np.where(np.isfinite(whole.upper), 0.0, 1.0), added)
    for line in (slope, _summed(cone.fading)):
        goal = np.zeros(cone.size)
        goal[list(line)] = list(line.values())
        if not goal.any() or (found := linear_program(goal / np.abs(goal).max(), scaled, lower, upper)) is None:
            continue
        step = np.clip(found[0], lower, upper)
        values, doubt = scaled.matrix @ step, _ROUNDING * (abs(scaled.matrix) @ np.abs(step))
        holds = (values >= rows.low - doubt).all() and (values <= rows.high + doubt).all()
        if holds and goal @ step < -1e-9 * (np.abs(goal) @ np.abs(step)):
            return np.asarray(step[: whole.size])
    return None


class _Cone:
    """The directions along which no function grows faster than linearly."""

    def __init__(self, width: Array) -> None:
        self._width = width
        self.size = len(width)
        self._lines: list[_Line] = []
        self._floors: list[float] = []
        self.fading: list[_Line] = []
        """The arguments of logarithms and roots. If one falls, so does its term, ever more slowly but without limit."""

    def require(self, line: _Line, floor: float = -np.inf) -> None:
        self._lines.append(line)
        self._floors.append(floor)

    def rows(self) -> Rows:
        matrix = sparse.lil_matrix((len(self._lines), self.size))
        for row, line in enumerate(self._lines):
            matrix[row, list(line)] = list(line.values())
        return Rows(matrix.tocsr(), np.array(self._floors), np.zeros(len(self._lines)))

    def slope(self, start: int, function: Function) -> _Line:
        """At least the function's slope far out."""
        for row in root_of(function.quadratic):
            self.require(self._line(start, row), 0.0)
        return _summed([self._line(start, function.linear), *(self._term(start, term) for term in function.terms)])

    def _line(self, start: int, row: Array) -> _Line:
        return {start + int(j): float(row[j] * self._width[start + j]) for j in np.flatnonzero(row)}

    def _term(self, start: int, term: Term) -> _Line:
        lines = [self._line(start, row) for row in term.matrix]
        fading = len(self.fading)
        for row, inner in term.inner.items():
            lines[row] = _summed([lines[row], self.slope(start, inner)])
        del self.fading[fading:]
        kind, weights = term.kind, np.broadcast_to(term.weight, len(lines))
        if kind in ("max", "logsumexp"):
            return _times(weights[0], self._above(lines))
        if kind in ("pos", "logistic"):
            return _summed([_times(w, self._above([line, {}])) for w, line in zip(weights, lines, strict=True)])
        if kind in ("abs", "norm2", "huber"):  # the 1-norm is at least the 2-norm
            weights = weights * (2 * term.power if kind == "huber" else 1.0)
            bounds = [self._above([line, _times(-1.0, line)]) for line in lines]
            return _summed([_times(w, bound) for w, bound in zip(weights, bounds, strict=True)])
        for line in lines:
            self.require(line, -np.inf if kind in ("exp", "neglog", "power") else 0.0)
        if kind == "neglog" or (kind == "power" and 0 < term.power < 1):
            self.fading += [line for w, line in zip(weights, lines, strict=True) if w > 0]
        return {}

    def _above(self, lines: list[_Line]) -> _Line:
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
