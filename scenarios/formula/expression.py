"""A scalar expression while it is being parsed: a quadratic polynomial plus multiples of convex atoms."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from saddlenet.agents.convex import atoms
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.function import Function, Term
from saddlenet.agents.convex.region import Region


class FormulaError(ValueError):
    """What is wrong with a formula; the caller adds where it stands."""


@dataclass(frozen=True)
class Atom:
    kind: str
    arguments: tuple[Expression, ...]
    text: str
    power: float = 0.0


@dataclass(slots=True)
class Expression:
    constant: float = 0.0
    linear: dict[int, float] = field(default_factory=dict)
    products: dict[tuple[int, int], float] = field(default_factory=dict)
    atoms: list[tuple[float, Atom]] = field(default_factory=list)
    product_texts: list[tuple[float, str]] = field(default_factory=list)
    """Where the products came from, each with its sign if it is a square and 0 otherwise."""
    squares: list[tuple[float, Expression]] = field(default_factory=list)
    """The linear terms whose squares are among the products, each with its weight."""

    @property
    def is_affine(self) -> bool:
        return not self.products and not self.atoms

    @property
    def is_constant(self) -> bool:
        return self.is_affine and not self.linear

    def scaled(self, factor: float) -> Expression:
        if factor == 0:
            return Expression()
        return Expression(
            factor * self.constant,
            {key: factor * value for key, value in self.linear.items()},
            {key: factor * value for key, value in self.products.items()},
            [(factor * weight, atom) for weight, atom in self.atoms],
            [(factor * sign, text) for sign, text in self.product_texts],
            [(factor * weight, base) for weight, base in self.squares],
        )

    def times(self, other: Expression, text: str) -> Expression:
        if self.is_constant:
            return other.scaled(self.constant)
        if other.is_constant:
            return self.scaled(other.constant)
        if not (self.is_affine and other.is_affine):
            raise FormulaError(f"the product '{text}' cannot be shown to be convex; multiply only linear terms")
        result = total([self.scaled(other.constant), Expression(0.0, other.linear).scaled(self.constant)])
        for i, left in self.linear.items():
            for j, right in other.linear.items():
                result.products[i, j] = result.products.get((i, j), 0.0) + left * right
        result.product_texts = [(1.0 if self.linear == other.linear else 0.0, text)]
        result.squares = [(1.0, self)] if other is self else []
        return result

    def non_convex_part(self) -> str | None:
        """The text of a term that stops this from being convex."""
        for weight, atom in self.atoms:
            if weight < 0:
                return atom.text
        if all(sign > 0 for sign, _ in self.product_texts) or not self.products:
            return None
        used = {index: k for k, index in enumerate({index for pair in self.products for index in pair})}
        matrix = np.zeros((len(used), len(used)))
        for (i, j), value in self.products.items():
            matrix[used[i], used[j]] += value
        if is_semidefinite(matrix + matrix.T):
            return None
        return min(self.product_texts, key=lambda entry: entry[0])[1]

    def lowest(self, region: Region) -> float:
        """A lower bound over the region's box."""
        bound = self.constant + sum(
            value * float(region.lower[k] if value > 0 else region.upper[k]) for k, value in self.linear.items()
        )
        if self.products:
            if self.non_convex_part():
                return -np.inf
            polynomial = Expression(self.constant, self.linear, self.products).function(region.size)
            bound = max(bound, _parabola_floor(polynomial))
        for weight, atom in self.atoms:
            if atom.kind == "max" and weight > 0:
                bound += weight * max(argument.lowest(region) for argument in atom.arguments)
            elif weight < 0 or atom.kind in ("neglog", "logsumexp") or (atom.kind == "power" and 0 < atom.power < 1):
                return -np.inf
            elif atom.kind == "negentropy":
                bound -= weight / np.e
        return bound

    def function(self, size: int) -> Function:
        quadratic = np.zeros(size if all(i == j for i, j in self.products) else (size, size))
        for (i, j), value in self.products.items():
            if quadratic.ndim == 1:
                quadratic[i] = 2 * value
            else:
                quadratic[i, j] += value
                quadratic[j, i] += value
        groups: dict[object, list[tuple[float, Atom]]] = defaultdict(list)
        for k, (weight, atom) in enumerate(self.atoms):
            groups[(atom.kind, atom.power) if atom.kind in atoms.ELEMENTWISE else k].append((weight, atom))
        terms = tuple(_term(group, size) for group in groups.values())
        return Function(quadratic, self.row(size), self.constant, terms, squares=self._data(size))

    def _data(self, size: int) -> tuple[Term, ...]:
        rows = [(weight, base) for weight, base in self.squares if base.constant or len(base.linear) > 1]
        if len(rows) < 2:
            return ()
        weights, matrix, offsets = zip(*((weight, base.row(size), base.constant) for weight, base in rows), strict=True)
        return (Term.of_squares(np.array(weights), np.array(matrix), np.array(offsets)),)

    def row(self, size: int) -> Array:
        row = np.zeros(size)
        for k, value in self.linear.items():
            row[k] = value
        return row


def total(parts: Iterable[Expression]) -> Expression:
    result = Expression()
    for part in parts:
        result.constant += part.constant
        for k, value in part.linear.items():
            result.linear[k] = result.linear.get(k, 0.0) + value
        for pair, value in part.products.items():
            result.products[pair] = result.products.get(pair, 0.0) + value
        result.atoms += part.atoms
        result.product_texts += part.product_texts
        result.squares += part.squares
    result.linear = {k: value for k, value in result.linear.items() if value}
    return result


def is_semidefinite(matrix: Array) -> bool:
    values = matrix if matrix.ndim == 1 else np.linalg.eigvalsh(matrix)
    return bool(values.min() >= -1e-12 * np.abs(values).max())


def _parabola_floor(polynomial: Function) -> float:
    origin = np.zeros(polynomial.size)
    value, slope = polynomial.evaluate(np.linalg.lstsq(polynomial.hessian(origin), -polynomial.linear, rcond=None)[0])
    if np.abs(slope).max() > 1e-9 * (1 + np.abs(polynomial.linear).max()):
        return -np.inf
    return value + 1e-12 * abs(polynomial.constant)


def _term(group: list[tuple[float, Atom]], size: int) -> Term:
    arguments = [argument for _, atom in group for argument in atom.arguments]
    return Term(
        group[0][1].kind,
        np.array([weight for weight, _ in group]),
        np.array([argument.row(size) for argument in arguments]),
        np.array([argument.constant for argument in arguments]),
        group[0][1].power,
        {
            row: Expression(0.0, {}, argument.products, argument.atoms).function(size)
            for row, argument in enumerate(arguments)
            if not argument.is_affine
        },
    )
