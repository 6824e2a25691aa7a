"""Writes the problem for CVXPY, in coordinates where its numbers are near one.

Terms of the same kind are gathered from all agents into one expression, because CVXPY is slow with many small ones.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from saddlenet.agents.convex import atoms
from saddlenet.agents.convex.arrays import Array, root_of
from saddlenet.agents.convex.cones import Cone, side_of
from saddlenet.agents.convex.function import Function, Term
from saddlenet.reference.stacked_problem import LinearRows, Placed, StackedProblem

_LARGEST_SIZE = 1e100  # keeps a divisor finite where a function overflows
_MOST_CHAINED_PARTS = 20  # more are summed as one vector, which spares CVXPY a long chain of additions


class Model:
    """The problem in the variable y, where  x = origin + unit · y.  Its cost is divided by `cost_unit`."""

    def __init__(self, stacked: StackedProblem, origin: Array, unit: Array, cost_unit: float) -> None:
        self._stacked = stacked
        self._origin = origin
        self._unit = unit
        self._cost_unit = cost_unit
        self._y = cp.Variable(stacked.size)
        self._definitions: list[cp.Constraint] = []
        self._prices: list[tuple[Array, cp.Constraint]] = []

    def problem(self) -> cp.Problem:
        """Return the problem itself. Once it is solved, `x` and `multipliers` hold its solution."""
        stacked = self._stacked
        cost = self._sum(stacked.costs, self._cost_unit, constant=False)
        constraints = (
            self._bounds() + self._between(stacked.local) + [limit <= 0 for limit in self._curved_constraints()]
        )
        excess = self._excess(stacked.coupling)
        equal = stacked.coupling.low == stacked.coupling.high
        self._prices = []
        if equal.any():
            self._prices.append((equal, excess[equal] == 0))
        if not equal.all():
            self._prices.append((~equal, excess[~equal] <= 0))
        constraints += [constraint for _, constraint in self._prices]
        return cp.Problem(cp.Minimize(cost), constraints + self._definitions)

    def least_violation(self, rows: LinearRows) -> cp.Problem:
        """Return the problem of breaking these rows and the curved constraints least, within the bounds."""
        slack = cp.Variable(nonneg=True)
        constraints = self._bounds() + [limit <= slack for limit in self._curved_constraints()]
        for side in (rows, LinearRows(-rows.matrix, -rows.high, -rows.low)):
            limited = np.isfinite(side.high)
            if limited.any():
                constraints.append(
                    self._excess(LinearRows(side.matrix[limited], side.low, side.high[limited])) <= slack
                )
        # The term that is zero makes CVXPY give y a value even if no constraint mentions it.
        return cp.Problem(cp.Minimize(slack + 0 * cp.sum(self._y)), constraints + self._definitions)

    @property
    def x(self) -> Array:
        """The solution in the original units, within the bounds."""
        return np.asarray(np.clip(self._origin + self._unit * self._y.value, self._stacked.lower, self._stacked.upper))

    @property
    def multipliers(self) -> Array:
        """The prices of the coupling rows at the solution, in the original units."""
        multipliers = np.zeros(len(self._stacked.coupling.high))
        for rows, constraint in self._prices:
            multipliers[rows] = constraint.dual_value
        return np.asarray(self._cost_unit * multipliers / self._stacked.coupling.norms(self._unit))

    def _affine(self, matrix: sparse.csr_matrix, offset: Array, norms: Array) -> cp.Expression:
        """Return  (matrix @ x + offset) / norms  as an expression in y."""
        scaled = sparse.diags(1 / norms) @ matrix @ sparse.diags(self._unit)
        return scaled @ self._y + (matrix @ self._origin + offset) / norms

    def _excess(self, rows: LinearRows) -> cp.Expression:
        """Return how far the rows exceed their upper limits, or None if there are no rows."""
        norms = rows.norms(self._unit)
        return self._affine(rows.matrix, -rows.high, norms) if len(norms) else None

    def _bounds(self) -> list[cp.Constraint]:
        stacked = self._stacked
        return self._between(LinearRows(sparse.identity(stacked.size, format="csr"), stacked.lower, stacked.upper))

    def _between(self, rows: LinearRows) -> list[cp.Constraint]:
        """Return the constraints that keep these rows between their finite limits."""
        norms = rows.norms(self._unit)
        equal = rows.low == rows.high
        constraints = []
        fixed = equal & np.isfinite(rows.low)
        if fixed.any():
            constraints.append(self._affine(rows.matrix[fixed], -rows.low[fixed], norms[fixed]) == 0)
        for limit, sign in ((rows.low, -1), (rows.high, 1)):
            limited = ~equal & np.isfinite(limit)
            if limited.any():
                excess = self._affine(rows.matrix[limited], -limit[limited], norms[limited])
                constraints.append(sign * excess <= 0)
        return constraints

    def _curved_constraints(self) -> list[cp.Expression]:
        """Return the scaled functions that must not exceed zero."""
        return [self._sum([placed], self._size_of(*placed)) for placed in self._stacked.curved]

    def _size_of(self, start: int, function: Function) -> float:
        """Return about how much the function changes over one unit of x, or 1 if that is unknown or zero."""
        if any(term.program for term in function.terms):
            return 1.0
        own = slice(start, start + function.size)
        slope = np.abs(function.evaluate(self._origin[own])[1]) + function.diagonal * self._unit[own]
        return min(float((slope * self._unit[own]).max()), _LARGEST_SIZE) or 1.0

    def _sum(self, functions: Sequence[Placed], divisor: float, constant: bool = True) -> cp.Expression:
        """Return the sum of the functions, divided by `divisor`.

        Without `constant`, the value that their quadratic parts have at the origin is left out.
        """
        linear = np.zeros(self._stacked.size)
        diagonal = np.zeros(self._stacked.size)
        level = 0.0
        roots = []
        groups: dict[object, list[tuple[int, Term]]] = defaultdict(list)
        for start, function in functions:
            own = slice(start, start + function.size)
            value, linear[own] = replace(function, terms=()).evaluate(self._origin[own])
            if constant:
                level += value
            if function.quadratic.ndim == 1:
                diagonal[own] = function.quadratic
            else:
                roots.append((start, root_of(function.quadratic)))
            for term in function.terms:
                if term.kind in atoms.ELEMENTWISE and not term.inner:
                    groups[term.kind, term.power].append((start, term))
                else:
                    groups[len(groups)] = [(start, term)]  # a group of its own, under a new key
        root = sparse.vstack([sparse.diags(np.sqrt(diagonal)).tocsr()[diagonal > 0], self._stacked.placed(roots)])
        parts = [self._term(group, divisor) for group in groups.values()]
        if root.shape[0]:
            parts.append(cp.sum_squares(root @ sparse.diags(self._unit / np.sqrt(2 * divisor)) @ self._y))
        total = (linear * self._unit / divisor) @ self._y + level / divisor
        if len(parts) > _MOST_CHAINED_PARTS:
            return total + cp.sum(cp.hstack(parts))
        return sum(parts, total)

    def _term(self, group: list[tuple[int, Term]], divisor: float) -> cp.Expression:
        """Return the sum of terms of one kind. Where the atom allows it, its arguments are scaled to about one."""
        start, first = group[0]
        kind = first.kind
        power = first.power
        matrix = self._stacked.placed([(at, term.matrix) for at, term in group])
        offset = np.concatenate([term.offset for _, term in group])
        weight = np.concatenate([term.weight for _, term in group]) / divisor
        sizes = np.maximum(np.sqrt(matrix.power(2) @ self._unit**2), np.abs(matrix @ self._origin + offset))
        for row, inner in first.inner.items():
            sizes[row] = max(sizes[row], self._size_of(start, inner))
        sizes[sizes == 0] = 1.0
        if kind == "huber":
            sizes[:] = power
        elif kind in ("max", "norm2", "relentropy"):
            sizes[:] = sizes.max()
        elif kind in ("exp", "logistic", "logsumexp", "conic"):
            sizes[:] = 1.0
        u = self._affine(matrix, offset, sizes)
        if first.inner:
            nested = {row: self._sum([(start, function)], sizes[row]) for row, function in first.inner.items()}
            u = cp.hstack([u[row] + nested.get(row, 0.0) for row in range(len(offset))])
        if first.program is not None:
            return weight[0] * self._conic(first, u)
        return _atom(kind, power, u, weight, sizes)

    def _conic(self, term: Term, u: cp.Expression) -> cp.Expression:
        """Return the value of a term that a conic program defines, and keep that program's constraints."""
        program = term.program
        assert program is not None
        extra = len(program.linear) - len(term.offset)
        y = cp.hstack([u, cp.Variable(extra)]) if extra else u
        self._definitions += [_within(cone, cone.matrix @ y + cone.offset) for cone in program.cones]
        value = program.linear @ y
        if program.quadratic.any():
            return value + cp.sum_squares(root_of(program.quadratic) @ y) / 2
        return value


def _atom(kind: str, power: float, u: cp.Expression, weight: Array, sizes: Array) -> cp.Expression:
    """Return the weighted atom at the arguments  sizes · u,  with the sizes taken out of the atom."""
    match kind:
        case "power":
            if power > 1:
                shape = cp.power(cp.pos(u), power)
            elif power < 0:
                shape = cp.power(-u, power)
            else:
                shape = -cp.power(-u, power)
            return (weight * sizes**power) @ shape
        case "neglog":
            return -weight @ (cp.log(-u) + np.log(sizes))
        case "negentropy":
            return (weight * sizes) @ (cp.multiply(np.log(sizes), u) - cp.entr(u))
        case "huber":
            return (weight * sizes**2) @ cp.huber(u, 1)
        case "relentropy":
            return weight[0] * sizes[0] * cp.rel_entr(u[0], u[1])
        case "max" | "norm2" | "logsumexp":
            reduction = {"max": cp.max, "norm2": cp.norm2, "logsumexp": cp.log_sum_exp}[kind]
            return weight[0] * sizes[0] * reduction(u)
    elementwise = {"exp": cp.exp, "abs": cp.abs, "pos": cp.pos, "logistic": cp.logistic}[kind]
    return (weight * sizes) @ elementwise(u)


def _within(cone: Cone, z: cp.Expression) -> cp.Constraint:
    """Return the constraint that z lies in the cone."""
    match cone.kind:
        case "zero":
            return z == 0
        case "nonnegative":
            return z >= 0
        case "second_order":
            return cp.SOC(z[0], z[1:])
        case "exponential":
            return cp.ExpCone(z[0], z[1], z[2])
        case "power":
            return cp.PowCone3D(z[0], z[1], z[2], cone.exponent)
    # The cone is semidefinite. z holds one triangle of the matrix, with the entries off the diagonal times √2.
    side = side_of(len(cone.offset))
    rows, columns = np.tril_indices(side)
    spread = np.zeros((side, side, len(rows)))
    shares = np.where(rows == columns, 1.0, np.sqrt(0.5))
    entries = np.arange(len(rows))
    spread[rows, columns, entries] = shares
    spread[columns, rows, entries] = shares
    return cp.reshape(spread.reshape(side * side, -1) @ z, (side, side), order="C") >> 0
