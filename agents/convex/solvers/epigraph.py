"""Rewrite a problem with kinks or nested terms as a smooth one, with a new variable for each."""

from dataclasses import dataclass, replace

import numpy as np

from saddlenet.agents.convex import atoms
from saddlenet.agents.convex.arrays import Array, compact
from saddlenet.agents.convex.cones import Cone
from saddlenet.agents.convex.function import Function, Term, widened
from saddlenet.agents.convex.region import Region


@dataclass(frozen=True)
class SmoothProblem:
    """Over y = (x, the new variables). The region's first rows are the original ones."""

    cost: Function
    region: Region
    cones: tuple[Cone, ...]
    """Second-order and semidefinite."""

    @property
    def polyhedral(self) -> bool:
        return not self.cones and not self.region.convex


def smoothed(cost: Function, region: Region) -> SmoothProblem:
    size = cost.size + _extra_variables(cost) + sum(_extra_variables(f) - _is_cone(f) for f in region.convex)
    rewriter = _Rewriter(cost.size, size)
    region = region.embedded(0, size)
    smooth_cost = rewriter.function(cost.embedded(0, size))
    for function in region.convex:
        rewriter.require(function)
    region = replace(region, convex=tuple(rewriter.curved))
    if rewriter.rows:
        region = region.with_rows(*map(np.array, zip(*rewriter.rows, strict=True)))
    return SmoothProblem(smooth_cost, region, tuple(rewriter.cones))


def _extra_variables(function: Function) -> int:
    return sum(
        (len(term.offset) if term.kind in atoms.KINKED else term.kind in ("max", "norm2"))
        + (len(term.program.linear) - len(term.offset) if term.program else 0)
        + sum(1 + _extra_variables(inner) for inner in term.inner.values())
        for term in function.terms
    )


def _is_cone(function: Function) -> bool:
    """Whether  function <= 0  is a second-order cone as it stands."""
    return [term.kind for term in function.terms] == ["norm2"] and not function.quadratic.any()


class _Rewriter:
    def __init__(self, used: int, size: int) -> None:
        self._used, self._size = used, size
        self.rows: list[tuple[Array, float, float]] = []
        self.curved: list[Function] = []
        self.cones: list[Cone] = []

    def require(self, function: Function) -> None:
        """function(y) <= 0."""
        if not _is_cone(function):
            self._at_most_zero(function)
            return
        norm = function.terms[0]
        height = np.append(function.linear, function.constant) / -norm.weight[0]
        self.cones.append(
            Cone("second_order", np.vstack([height[:-1], norm.matrix]), np.append(height[-1], norm.offset))
        )

    def _at_most_zero(self, function: Function) -> None:
        function = self.function(function)
        if function.terms or function.quadratic.any():
            self.curved.append(function)
        elif function.linear.any() or function.constant > 0:
            self.rows.append((function.linear, -np.inf, -function.constant))

    def function(self, function: Function) -> Function:
        linear = function.linear.copy()
        kept = []
        programs = []
        for term in map(self._unnested, function.terms):
            if term.smooth:
                kept.append(term)
            elif term.program is not None:
                programs.append(self._conic(term))
            elif term.kind in atoms.KINKED:
                other = -1.0 if term.kind == "abs" else 0.0
                for weight, row, offset in zip(term.weight, term.matrix, term.offset, strict=True):
                    linear += weight * self._above(np.array([row, other * row]), np.array([offset, other * offset]))
            elif term.kind == "max":
                linear += term.weight[0] * self._above(term.matrix, term.offset)
            else:
                bound = self._new_variable()
                self.cones.append(Cone("second_order", np.vstack([bound, term.matrix]), np.append(0.0, term.offset)))
                linear += term.weight[0] * bound
        return sum(programs, replace(function, linear=linear, terms=tuple(kept)))

    def _conic(self, term: Term) -> Function:
        """Takes on the program's cones, and returns its cost. The term's argument is x, or a part of it."""
        program = term.program
        assert program is not None
        entries = np.vstack([term.matrix, *(self._new_variable() for _ in program.linear[len(term.offset) :])])
        for cone in program.cones:
            matrix = cone.matrix @ entries
            if cone.kind in ("zero", "nonnegative"):
                ceilings = -cone.offset if cone.kind == "zero" else np.full(len(matrix), np.inf)
                self.rows += zip(matrix, -cone.offset, ceilings, strict=True)
            elif cone.kind == "exponential":
                self.curved.append(_exponential_cone(matrix, cone.offset))
            else:
                self.cones.append(replace(cone, matrix=matrix))
        weight = term.weight[0]
        return Function(compact(weight * entries.T @ program.quadratic @ entries), weight * program.linear @ entries)

    def _unnested(self, term: Term) -> Term:
        matrix = term.matrix.copy()
        for row, inner in term.inner.items():
            bound = self._new_variable()
            self._at_most_zero(inner + Function.affine(-bound))
            matrix[row] += bound
        return replace(term, matrix=matrix, inner={})

    def _above(self, matrix: Array, offsets: Array) -> Array:
        bound = self._new_variable()
        for row, offset in zip(matrix, offsets, strict=True):
            self.rows.append((row - bound, -np.inf, -float(offset)))
        return bound

    def _new_variable(self) -> Array:
        self._used += 1
        return widened(np.ones(1), self._used - 1, self._size)


def _exponential_cone(matrix: Array, offset: Array) -> Function:
    """b exp(a / b) <= c,  as a smooth function that must not exceed zero. Most such cones have a constant b."""
    if not matrix[1].any() and offset[1] > 0:
        growth = Term("exp", offset[1:2], matrix[:1] / offset[1], offset[:1] / offset[1])
        return replace(Function.affine(-matrix[2], -float(offset[2])), terms=(growth,))
    entropy = Term("relentropy", np.ones(1), matrix[1:], offset[1:])
    return replace(Function.affine(matrix[0], float(offset[0])), terms=(entropy,))
