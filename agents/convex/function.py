"""A convex function in canonical form:  x'Px / 2 + q'x + r + the sum of its terms."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from saddlenet.agents.convex import atoms
from saddlenet.agents.convex.arrays import Array, add_matrices, dense
from saddlenet.agents.convex.conic import Conic
from saddlenet.agents.convex.custom import DOUBLE_PRECISION, Custom


@dataclass(frozen=True, slots=True)
class Term:
    """weight · atom(u), where u = matrix @ x + offset, plus inner[k](x) in row k for a nested argument."""

    kind: str
    weight: Array
    matrix: Array
    offset: Array
    power: float = 0.0
    inner: dict[int, Function] = field(default_factory=dict)
    program: Conic | None = None
    """Takes the atom's place, for the kind `conic`."""

    @classmethod
    def of_squares(cls, weight: Array, matrix: Array, offset: Array) -> Term:
        return cls("huber", weight, matrix, offset, np.inf)

    @property
    def smooth(self) -> bool:
        return self.kind in atoms.SMOOTH and not self.inner

    @property
    def separable(self) -> bool:
        """Whether it is a sum of functions of one coordinate each."""
        if self.matrix.shape[1] == 1:
            return True
        plain = self.kind in atoms.ELEMENTWISE and not self.inner
        return plain and bool((np.count_nonzero(self.matrix, axis=1) <= 1).all())

    def evaluate(self, x: Array) -> tuple[float, Array]:
        u, jacobian = self.matrix @ x + self.offset, self.matrix
        if self.inner:
            jacobian = jacobian.copy()
            for row, function in self.inner.items():
                value, slope = function.evaluate(x)
                u[row] += value
                jacobian[row] += slope
        if self.kind in atoms.ELEMENTWISE:
            values, slopes, _ = atoms.elementwise(self.kind, self.power, u)
            return float(self.weight @ values), (self.weight * slopes) @ jacobian
        value, slopes = self.program.evaluate(u) if self.program else atoms.reduction(self.kind, u)
        return float(self.weight[0] * value), self.weight[0] * slopes @ jacobian

    def slope_sizes(self, x: Array) -> Array:
        """The subgradient, with its parts added by their absolute values."""
        if self.inner or self.kind not in atoms.ELEMENTWISE:
            return np.abs(self.evaluate(x)[1])
        slopes = atoms.elementwise(self.kind, self.power, self.matrix @ x + self.offset)[1]
        return np.asarray(np.abs(self.weight * slopes) @ np.abs(self.matrix))

    def hessian(self, x: Array) -> Array:
        """Of a smooth term."""
        u = self.matrix @ x + self.offset
        if self.kind not in atoms.ELEMENTWISE:
            middle = self.weight[0] * atoms.reduction_hessian(self.kind, u)
            return np.asarray(self.matrix.T @ middle @ self.matrix)
        curvatures = self.weight * atoms.elementwise(self.kind, self.power, u)[2]
        return np.asarray((self.matrix.T * curvatures) @ self.matrix)

    def embedded(self, start: int, size: int) -> Term:
        inner = {row: function.embedded(start, size) for row, function in self.inner.items()}
        return replace(self, matrix=widened(self.matrix, start, size), inner=inner)


@dataclass(frozen=True, slots=True)
class Function:
    quadratic: Array
    """P, or just its diagonal."""
    linear: Array
    constant: float = 0.0
    terms: tuple[Term, ...] = ()
    customs: tuple[Custom, ...] = ()
    squares: tuple[Term, ...] = ()
    """Rows of data whose squares P, q and r already hold. Only minibatches read them."""

    @classmethod
    def affine(cls, linear: Array, constant: float = 0.0) -> Function:
        return cls(np.zeros(len(linear)), linear, constant)

    @classmethod
    def zero(cls, size: int) -> Function:
        return cls.affine(np.zeros(size))

    @property
    def size(self) -> int:
        return len(self.linear)

    @property
    def is_quadratic(self) -> bool:
        return not self.terms and not self.customs

    @property
    def smooth(self) -> bool:
        return all(term.smooth for term in self.terms) and all(custom.smooth for custom in self.customs)

    @property
    def precision(self) -> float:
        """The relative rounding error of its coarsest part."""
        return max((custom.precision for custom in self.customs), default=DOUBLE_PRECISION)

    @property
    def coarse(self) -> bool:
        return any(custom.coarse for custom in self.customs)

    @property
    def shown_not_convex(self) -> bool:
        """Whether set-up has found that its cost objects make it not convex."""
        return not all(custom.convex for custom in self.customs)

    def linearized_objects(self, x: Array) -> Function:
        """The same function, up to a constant, with each cost object replaced by its tangent at x."""
        return replace(self, linear=self.linear + sum(custom.gradient(x) for custom in self.customs), customs=())

    def __add__(self, other: Function) -> Function:
        return Function(
            add_matrices(self.quadratic, other.quadratic),
            self.linear + other.linear,
            self.constant + other.constant,
            self.terms + other.terms,
            self.customs + other.customs,
            self.squares + other.squares,
        )

    @property
    def diagonal(self) -> Array:
        """Of P."""
        return self.quadratic if self.quadratic.ndim == 1 else self.quadratic.diagonal()

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The value and a subgradient."""
        bend = self.quadratic * x if self.quadratic.ndim == 1 else self.quadratic @ x
        value, slope = float((0.5 * bend + self.linear) @ x) + self.constant, bend + self.linear
        for term in self.terms:
            term_value, term_slope = term.evaluate(x)
            value, slope = value + term_value, slope + term_slope
        for custom in self.customs:
            value, slope = value + custom.value(x), slope + custom.gradient(x)
        return value, slope

    def hessian(self, x: Array) -> Array:
        """Of the smooth part."""
        total = dense(self.quadratic)
        for term in self.terms:
            if term.smooth:
                total = total + term.hessian(x)
        for custom in self.customs:
            if custom.smooth:
                total = total + custom.hessian(x)
        return total

    def split(self) -> tuple[Function, Function]:
        """The smooth part and the rest."""

        def only(base: Function, smooth: bool) -> Function:
            terms = tuple(term for term in self.terms if term.smooth == smooth)
            return replace(base, terms=terms, customs=tuple(c for c in self.customs if c.smooth == smooth))

        return only(self, True), only(Function.zero(self.size), False)

    def embedded(self, start: int, size: int) -> Function:
        """The same function of x[start : start + self.size], for an x of `size` entries."""
        quadratic = widened(self.quadratic, start, size)
        if quadratic.ndim == 2:
            quadratic = widened(quadratic.T, start, size)
        return Function(
            quadratic,
            widened(self.linear, start, size),
            self.constant,
            tuple(term.embedded(start, size) for term in self.terms),
            tuple(replace(custom, start=custom.start + start) for custom in self.customs),
            tuple(term.embedded(start, size) for term in self.squares),
        )


def widened(array: Array, start: int, size: int, fill: float = 0.0) -> Array:
    """Pad the last axis to `size`, with the old entries from `start`."""
    result = np.full((*array.shape[:-1], size), fill)
    result[..., start : start + array.shape[-1]] = array
    return result
