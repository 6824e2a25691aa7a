"""The problem for CVXPY, in coordinates where its numbers are near one. Like terms of all agents are gathered."""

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
from saddlenet.results.reference.whole import Placed, Rows, Whole


class Model:
    """x = origin + unit · y.  The cost is divided by `worth`."""

    def __init__(self, whole: Whole, origin: Array, unit: Array, worth: float) -> None:
        self._whole = whole
        self._origin = origin
        self._unit = unit
        self._worth = worth
        self._y = cp.Variable(whole.size)
        self._definitions: list[cp.Constraint] = []
        self._prices: list[tuple[Array, cp.Constraint]] = []

    def problem(self) -> cp.Problem:
        whole = self._whole
        cost = self._sum(whole.costs, self._worth, constant=False)
        constraints = self._bounds() + self._between(whole.local) + [limit <= 0 for limit in self._limits()]
        excess = self._excess(whole.coupling)
        equal = whole.coupling.low == whole.coupling.high
        self._prices = [(equal, excess[equal] == 0)] if equal.any() else []
        self._prices += [(~equal, excess[~equal] <= 0)] if not equal.all() else []
        constraints += [constraint for _, constraint in self._prices]
        return cp.Problem(cp.Minimize(cost), constraints + self._definitions)

    def least_violation(self, rows: Rows) -> cp.Problem:
        """Of these rows and the curved constraints."""
        slack = cp.Variable(nonneg=True)
        constraints = self._bounds() + [limit <= slack for limit in self._limits()]
        for side in (rows, Rows(-rows.matrix, -rows.high, -rows.low)):
            if (limited := np.isfinite(side.high)).any():
                constraints.append(self._excess(Rows(side.matrix[limited], side.low, side.high[limited])) <= slack)
        return cp.Problem(cp.Minimize(slack + 0 * cp.sum(self._y)), constraints + self._definitions)

    @property
    def x(self) -> Array:
        return np.asarray(np.clip(self._origin + self._unit * self._y.value, self._whole.lower, self._whole.upper))

    @property
    def multipliers(self) -> Array:
        multipliers = np.zeros(len(self._whole.coupling.high))
        for rows, constraint in self._prices:
            multipliers[rows] = constraint.dual_value
        return np.asarray(self._worth * multipliers / self._whole.coupling.norms(self._unit))

    def _affine(self, matrix: sparse.csr_matrix, offset: Array, norms: Array) -> cp.Expression:
        scaled = sparse.diags(1 / norms) @ matrix @ sparse.diags(self._unit)
        return scaled @ self._y + (matrix @ self._origin + offset) / norms

    def _excess(self, rows: Rows) -> cp.Expression:
        """How far the rows exceed their upper limits."""
        norms = rows.norms(self._unit)
        return self._affine(rows.matrix, -rows.high, norms) if len(norms) else None

    def _bounds(self) -> list[cp.Constraint]:
        whole = self._whole
        return self._between(Rows(sparse.identity(whole.size, format="csr"), whole.lower, whole.upper))

    def _between(self, rows: Rows) -> list[cp.Constraint]:
        norms = rows.norms(self._unit)
        equal = rows.low == rows.high
        constraints = []
        for chosen, limit, sign in ((equal, rows.low, 0), (~equal, rows.low, -1), (~equal, rows.high, 1)):
            if (chosen := chosen & np.isfinite(limit)).any():
                excess = self._affine(rows.matrix[chosen], -limit[chosen], norms[chosen])
                constraints.append(sign * excess <= 0 if sign else excess == 0)
        return constraints

    def _limits(self) -> list[cp.Expression]:
        return [self._sum([placed], self._size_of(*placed)) for placed in self._whole.curved]

    def _size_of(self, start: int, function: Function) -> float:
        """How much it changes over one unit."""
        if any(term.program for term in function.terms):
            return 1.0
        own = slice(start, start + function.size)
        slope = np.abs(function.evaluate(self._origin[own])[1]) + function.diagonal * self._unit[own]
        return min(float((slope * self._unit[own]).max()), 1e100) or 1.0

    def _sum(self, functions: Sequence[Placed], divisor: float, constant: bool = True) -> cp.Expression:
        size = self._whole.size
        linear, diagonal = np.zeros(size), np.zeros(size)
        level = 0.0
        roots = []
        groups: dict[object, list[tuple[int, Term]]] = defaultdict(list)
        for start, function in functions:
            own = slice(start, start + function.size)
            value, linear[own] = replace(function, terms=()).evaluate(self._origin[own])
            level += value * constant
            if function.quadratic.ndim == 1:
                diagonal[own] = function.quadratic
            else:
                roots.append((start, root_of(function.quadratic)))
            for term in function.terms:
                gathers = term.kind in atoms.ELEMENTWISE and not term.inner
                groups[(term.kind, term.power) if gathers else len(groups)].append((start, term))
        root = sparse.vstack([sparse.diags(np.sqrt(diagonal)).tocsr()[diagonal > 0], self._whole.placed(roots)])
        parts = [self._term(group, divisor) for group in groups.values()]
        if root.shape[0]:
            parts.append(cp.sum_squares(root @ sparse.diags(self._unit / np.sqrt(2 * divisor)) @ self._y))
        total = (linear * self._unit / divisor) @ self._y + level / divisor
        return total + cp.sum(cp.hstack(parts)) if len(parts) > 20 else sum(parts, total)

    def _term(self, group: list[tuple[int, Term]], divisor: float) -> cp.Expression:
        """An atom that is the same at every scale gets arguments of about one."""
        start, first = group[0]
        kind, power = first.kind, first.power
        matrix = self._whole.placed([(at, term.matrix) for at, term in group])
        offset = np.concatenate([term.offset for _, term in group])
        weight = np.concatenate([term.weight for _, term in group]) / divisor
        sizes = np.maximum(np.sqrt(matrix.power(2) @ self._unit**2), np.abs(matrix @ self._origin + offset))
        for row, inner in first.inner.items():
            sizes[row] = max(sizes[row], self._size_of(start, inner))
        sizes[sizes == 0] = 1.0
        if kind in ("max", "norm2", "relentropy", "huber"):
            sizes[:] = power if kind == "huber" else sizes.max()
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
        program = term.program
        assert program is not None
        extra = len(program.linear) - len(term.offset)
        y = cp.hstack([u, cp.Variable(extra)]) if extra else u
        self._definitions += [_within(cone, cone.matrix @ y + cone.offset) for cone in program.cones]
        value = program.linear @ y
        return value + cp.sum_squares(root_of(program.quadratic) @ y) / 2 if program.quadratic.any() else value


def _atom(kind: str, power: float, u: cp.Expression, weight: Array, sizes: Array) -> cp.Expression:
    """The term at  sizes · u."""
    match kind:
        case "power":
            shape = cp.power(cp.pos(u), power) if power > 1 else cp.power(-u, power) * (1 if power < 0 else -1)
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
            return weight[0] * sizes[0] * {"max": cp.max, "norm2": cp.norm2, "logsumexp": cp.log_sum_exp}[kind](u)
    return (weight * sizes) @ {"exp": cp.exp, "abs": cp.abs, "pos": cp.pos, "logistic": cp.logistic}[kind](u)


def _within(cone: Cone, z: cp.Expression) -> cp.Constraint:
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
    side = side_of(len(cone.offset))
    rows, columns = np.tril_indices(side)
    spread = np.zeros((side, side, len(rows)))
    shares = np.where(rows == columns, 1.0, np.sqrt(0.5))
    spread[rows, columns, np.arange(len(rows))] = spread[columns, rows, np.arange(len(rows))] = shares
    return cp.reshape(spread.reshape(side * side, -1) @ z, (side, side), order="C") >> 0
