"""Named data in formulas, and the product `@`."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.scenarios.formula.expression import Expression, FormulaError, total
from saddlenet.scenarios.formula.rules import Vector

Operand = Vector | Array
"""An array here is a matrix of numbers."""


@dataclass(frozen=True)
class Scope:
    """What the formulas of one agent may name, and where doubts about them are noted."""

    data: Mapping[str, Array] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)


def operand_of(array: Array) -> Operand:
    return array if array.ndim == 2 else [Expression(value) for value in array.ravel().tolist()]


def as_vector(operand: Operand, text: str) -> Vector:
    """A table of one row or one column is a vector too."""
    if isinstance(operand, list):
        return operand
    if 1 not in operand.shape:
        raise FormulaError(f"'{text}' uses {_described(operand)} entry by entry; multiply by it with @, as in A @ x")
    return [Expression(value) for value in operand.ravel().tolist()]


def scaled_matrix(first: Operand, second: Operand) -> Array | None:
    """The product, if one is a matrix and the other a single number."""
    for matrix, factor in ((first, second), (second, first)):
        if not isinstance(matrix, list) and isinstance(factor, list) and len(factor) == 1 and factor[0].is_constant:
            return np.asarray(matrix * factor[0].constant)
    return None


def matrix_times(left: Operand, right: Operand, text: str) -> Operand:
    """As numpy's `@`."""
    if not isinstance(left, list) and not isinstance(right, list) and left.shape[1] == len(right):
        return np.asarray(left @ right)
    if not isinstance(left, list) and isinstance(right, list) and left.shape[1] == len(right):
        return _combinations(left, right)
    if isinstance(left, list) and not isinstance(right, list) and len(left) == len(right):
        return _combinations(right.T, left)
    vectors = [as_vector(side, text) for side in (left, right) if isinstance(side, list) or 1 in side.shape]
    if len(vectors) < 2 or len(vectors[0]) != len(vectors[1]):
        raise FormulaError(
            f"'{text}' multiplies {_described(left)} by {_described(right)}; "
            "the inner sizes must match (A.T is the transpose of A)"
        )
    return [total(a.times(b, text) for a, b in zip(*vectors, strict=True))]


def _combinations(matrix: Array, vector: Vector) -> Vector:
    if not all(entry.is_affine for entry in vector):
        return [
            total(entry.scaled(factor) for factor, entry in zip(row, vector, strict=True)) for row in matrix.tolist()
        ]
    size = 1 + max(max(entry.linear, default=0) for entry in vector)
    rows = matrix @ np.array([entry.row(size) for entry in vector])
    constants = matrix @ np.array([entry.constant for entry in vector])
    return [
        Expression(constant, {k: value for k, value in enumerate(row) if value})
        for constant, row in zip(constants.tolist(), rows.tolist(), strict=True)
    ]


def _described(operand: Operand) -> str:
    if isinstance(operand, list):
        return f"a vector of {len(operand)}"
    return f"a {operand.shape[0]} by {operand.shape[1]} matrix"
