"""Finds the terms of a CVXPY cost that a formula can say. A loss over many samples is far cheaper so than as cones."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression

from saddlenet.agents.convex.arrays import Array

_ENTRY_BY_ENTRY = {"logistic": "logistic", "exp": "exp", "log": "log", "entr": "entropy", "abs": "abs"}


def without_known_terms(
    cost: cp.Expression, variable: cp.Variable
) -> tuple[cp.Expression, list[str], dict[str, object]]:
    """The rest of the cost, and the formulas with their data."""
    rest = cp.Constant(0.0)
    formulas: list[str] = []
    data: dict[str, object] = {}
    for weight, part in _summands(cost, np.ones(cost.shape)):
        known = _known(part) if [used.id for used in part.variables()] == [variable.id] else None
        if known is None or not known[1].is_affine():
            rest = rest + cp.sum(cp.multiply(weight, part))
            continue
        name = f"cvxpy{len(formulas)}"
        matrix, offset = _coefficients(known[1], variable)
        data |= {f"{name}_A": matrix.tolist(), f"{name}_b": offset.tolist()}
        term = known[0].format(f"{name}_A @ x + {name}_b")
        data[f"{name}_w"] = weight.ravel().tolist() if weight.size > 1 else weight.item()
        formulas.append(f"sum({name}_w * {term})" if weight.size > 1 else f"{name}_w * {term}")
    return rest, formulas, data


def _summands(expression: cp.Expression, weight: Array) -> Iterator[tuple[Array, cp.Expression]]:
    """The sum of weight · expression, as such sums of its parts."""
    parts = expression.args
    constant = [np.asarray(part.value) if part.is_constant() else None for part in parts]
    constant = [value if value is not None and value.dtype != object else None for value in constant]
    if expression.is_affine():
        yield weight, expression
    elif isinstance(expression, AddExpression) and all(part.shape == expression.shape for part in parts):
        for part in parts:
            yield from _summands(part, weight)
    elif isinstance(expression, NegExpression):
        yield from _summands(parts[0], -weight)
    elif isinstance(expression, Sum) and expression.size == 1:
        yield from _summands(parts[0], np.full(parts[0].shape, weight.item()))
    elif isinstance(expression, DivExpression) and constant[1] is not None and parts[0].shape == expression.shape:
        yield from _summands(parts[0], weight / constant[1])
    elif isinstance(expression, MulExpression):
        factor, other = (constant[0], parts[1]) if constant[0] is not None else (constant[1], parts[0])
        entrywise = isinstance(expression, multiply) and other.shape == expression.shape
        if factor is not None and (entrywise or (factor.ndim == other.ndim == 1 and expression.size == 1)):
            yield from _summands(other, weight * factor)
        else:
            yield weight, expression
    else:
        yield weight, expression


def _known(atom: cp.Expression) -> tuple[str, cp.Expression] | None:
    """The formula, with a gap for its argument; and that argument."""
    kind = type(atom).__name__
    if kind in _ENTRY_BY_ENTRY:
        return _ENTRY_BY_ENTRY[kind] + "({})", atom.args[0]
    if kind.lower() in ("huber", "huberatom") and float(atom.M.value) > 0:
        return f"huber({{}}, {float(atom.M.value)!r})", atom.args[0]
    if kind == "maximum" and len(atom.args) == 2 and atom.args[1].is_zero() and atom.args[0].shape == atom.shape:
        return "pos({})", atom.args[0]
    if kind == "norm1" and atom.size == 1:
        return "norm1({})", atom.args[0]
    return None


def _coefficients(affine: cp.Expression, variable: cp.Variable) -> tuple[Array, Array]:
    """Row by row, for the variable and the expression alike."""
    stand_in = cp.Variable(variable.shape)
    copy = cp.reshape(affine.tree_copy({id(variable): stand_in}), (affine.size,), order="C")
    stand_in.value = np.zeros(variable.shape)
    slopes = copy.grad[stand_in]
    slopes = np.reshape(slopes.toarray() if hasattr(slopes, "toarray") else slopes, (variable.size, affine.size))
    by_columns = np.arange(variable.size).reshape(variable.shape, order="F").ravel()
    return slopes[by_columns].T, np.ravel(copy.value)
