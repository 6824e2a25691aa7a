"""A smooth problem written as a conic program, for Clarabel."""

from dataclasses import replace

import numpy as np

from saddlenet.agents.convex.arrays import Array, dense, root_of
from saddlenet.agents.convex.cones import Cone, ConeKind, solve_conic
from saddlenet.agents.convex.function import Function, Term, widened
from saddlenet.agents.convex.solvers.active_set import PrimalDualPoint
from saddlenet.agents.convex.solvers.epigraph import SmoothProblem


def solve_with_cones(problem: SmoothProblem, linear: Array, centre: Array, units: Array) -> PrimalDualPoint:
    """Solves for (y - centre) / units. A cost object counts by its parabola at the centre."""
    region, size = problem.region, len(centre)
    writer = _Writer(centre, units, sum(map(_extra_variables, (problem.cost, *region.convex))))
    rows = writer.placed(np.vstack([np.eye(size), region.matrix]), 0.0)
    low, high = np.concatenate([region.lower, region.at_least]), np.concatenate([region.upper, region.at_most])
    equal = low == high
    below, above = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    curved = [-writer.at_least(function) for function in region.convex]
    limits: list[tuple[ConeKind, Array]] = [
        ("zero", rows[equal] - np.outer(low[equal], writer.one)),
        ("nonnegative", rows[below] - np.outer(low[below], writer.one)),
        ("nonnegative", np.outer(high[above], writer.one) - rows[above]),
        ("nonnegative", np.reshape(curved, (len(curved), len(writer.one)))),
        *((cone.kind, writer.placed(cone.matrix, cone.offset)) for cone in problem.cones),
    ]
    norms = [_norms(kind, block) for kind, block in limits]
    cones = [_cone(kind, block / norm[:, None]) for (kind, block), norm in zip(limits, norms, strict=True)]

    parabola = replace(problem.cost, terms=())
    hessian = parabola.hessian(centre) * np.outer(units, units)
    slope = writer.at_least(replace(Function.affine(parabola.evaluate(centre)[1] + linear), terms=problem.cost.terms))
    worth = max(float(hessian.max()), float(np.abs(slope[:-1]).max())) or 1.0
    solution = solve_conic(hessian / worth, slope[:-1] / worth, cones + writer.cones)

    found = [worth * prices / norm for prices, norm in zip(solution.prices, norms, strict=False)]
    prices = np.zeros(len(low))
    prices[equal] = -found[0]
    prices[below] -= found[1]
    prices[above] += found[2]
    return PrimalDualPoint(centre + units * solution.y[:size], np.concatenate([prices, found[3]]), found[4:])


def _norms(kind: ConeKind, block: Array) -> Array:
    """Each linear row may have a scale of its own, but a cone has one for all."""
    norms = np.linalg.norm(block[:, :-1], axis=1)
    if kind not in ("zero", "nonnegative"):
        norms = np.full(len(block), norms.max())
    return np.where(norms > 0, norms, 1.0)


def _cone(kind: ConeKind, rows: Array, exponent: float = 0.0) -> Cone:
    return Cone(kind, rows[:, :-1], rows[:, -1], exponent)


def _extra_variables(function: Function) -> int:
    return 1 + sum(3 * len(term.offset) for term in function.terms)


class _Writer:
    """An affine expression is a row: the coefficients of the scaled y, those of new variables, and a constant."""

    def __init__(self, centre: Array, units: Array, extra: int) -> None:
        self._centre = centre
        self._units = units
        self._used = len(centre)
        self.one = widened(np.ones(1), len(centre) + extra, len(centre) + extra + 1)
        self.cones: list[Cone] = []

    def placed(self, matrix: Array, offset: Array | float) -> Array:
        rows = widened(matrix * self._units, 0, len(self.one))
        rows[..., -1] = matrix @ self._centre + offset
        return rows

    def at_least(self, function: Function) -> Array:
        """An expression that the cones keep at or above the function, and let come down to it."""
        value, slope = replace(function, terms=()).evaluate(self._centre)
        total = self.placed(slope, value - slope @ self._centre)
        if function.quadratic.any():
            root = root_of(dense(function.quadratic)) * self._units
            scale = float(np.linalg.norm(root))
            total = total + scale**2 / 2 * self._square(widened(root / scale, 0, len(self.one)))
        for term in function.terms:
            total = total + self._term(term)
        return total

    def _term(self, term: Term) -> Array:
        arguments = self.placed(term.matrix, term.offset)
        if term.kind == "logsumexp":
            return np.asarray(term.weight[0] * self._log_sum_exp(arguments))
        if term.kind == "relentropy":
            self._require("exponential", -(bound := self._new()), *arguments)
            return np.asarray(term.weight[0] * bound)
        return np.asarray(term.weight @ [self._atom(term.kind, term.power, u) for u in arguments])

    def _atom(self, kind: str, power: float, u: Array) -> Array:
        one = self.one
        if kind == "logistic":
            return self._log_sum_exp(np.array([u, 0 * one]))
        bound = self._new()
        size = float(np.abs(u).max()) or 1.0
        if kind == "exp":
            self._require("exponential", u, one, bound)
            return bound
        if kind == "neglog":
            self._require("exponential", -bound, one, -u / size)
            return np.asarray(bound - np.log(size) * one)
        if kind == "negentropy":
            self._require("exponential", -bound, u / size, one)
            return np.asarray(size * bound + np.log(size) * u)
        if kind == "huber":
            inner = self._new()
            self._require("nonnegative", bound - u / power + inner, bound + u / power - inner)
            return np.asarray(power**2 * (self._square(inner[None]) + 2 * bound))
        if power > 1:
            self._require("nonnegative", (base := self._new()) - u / size)
            self._require("power", bound, one, base, exponent=1 / power)
        elif power > 0:
            self._require("power", -u / size, one, bound, exponent=power)
        else:
            self._require("power", bound, -u / size, one, exponent=1 / (1 - power))
        return np.asarray(size**power * bound)

    def _square(self, rows: Array) -> Array:
        bound = self._new()
        self._require("second_order", bound + self.one, bound - self.one, *(2 * rows))
        return bound

    def _log_sum_exp(self, arguments: Array) -> Array:
        bound = self._new()
        shares = [self._new() for _ in arguments]
        for u, share in zip(arguments, shares, strict=True):
            self._require("exponential", u - bound, self.one, share)
        self._require("nonnegative", self.one - sum(shares))
        return bound

    def _require(self, kind: ConeKind, *rows: Array, exponent: float = 0.0) -> None:
        self.cones.append(_cone(kind, np.array(rows), exponent))

    def _new(self) -> Array:
        self._used += 1
        return widened(np.ones(1), self._used - 1, len(self.one))
