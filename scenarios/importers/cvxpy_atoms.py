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
_ROUNDING = 1e-10  # far above the rounding of a long sum, and far below any wrong coefficient


def without_known_terms(
    cost: cp.Expression, variable: cp.Variable
) -> tuple[cp.Expression, list[str], dict[str, object]]:
    """The rest of the cost, and the formulas with their data."""
    rest = cp.Constant(0.0)
    formulas: list[str] = []
    data: dict[str, object] = {}
    for weight, part in _summands(cost, np.ones(cost.shape)):
        known = _known(part) if [used.id for used in part.variables()] == [variable.id] else None
        line = _coefficients(known[1], variable) if known and _keeps_its_meaning(weight, part) else None
        if known is None or line is None:
            rest = rest + cp.sum(cp.multiply(weight, part))
            continue
        name = f"cvxpy{len(formulas)}"
        matrix, offset = line
        data |= {f"{name}_A": matrix.tolist(), f"{name}_b": offset.tolist()}
        term = known[0].format(f"{name}_A @ x + {name}_b")
        data[f"{name}_w"] = weight.ravel().tolist() if weight.size > 1 else weight.item()
        formulas.append(f"sum({name}_w * {term})" if weight.size > 1 else f"{name}_w * {term}")
    return rest, formulas, data


def _summands(expression: cp.Expression, weight: Array) -> Iterator[tuple[Array, cp.Expression]]:
    """The sum of weight · expression, as such sums of its parts."""
    parts = expression.args
    constant = [_real_constant(part) for part in parts]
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


def _keeps_its_meaning(weight: Array, atom: cp.Expression) -> bool:
    """In CVXPY a logarithm limits its argument even where its weight is zero. In a formula it does not."""
    has_domain = type(atom).__name__ in ("log", "entr")
    return bool(np.isfinite(weight).all() and (weight.all() or not has_domain))


def _real_constant(part: object) -> Array | None:
    """Its value, if that is a dense array of real numbers."""
    if not isinstance(part, cp.Expression) or not part.is_constant() or part.is_complex():
        return None
    value = np.asarray(part.value)
    return None if value.dtype == object else value


def _known(atom: cp.Expression) -> tuple[str, cp.Expression] | None:
    """The formula, with a gap for its argument; and that argument."""
    kind = type(atom).__name__
    if kind in _ENTRY_BY_ENTRY:
        return _ENTRY_BY_ENTRY[kind] + "({})", atom.args[0]
    if kind.lower() in ("huber", "huberatom") and atom.M.is_constant() and 0 < float(atom.M.value) < np.inf:
        return f"huber({{}}, {float(atom.M.value)!r})", atom.args[0]
    if kind == "maximum" and len(atom.args) == 2 and atom.args[1].is_zero() and atom.args[0].shape == atom.shape:
        return "pos({})", atom.args[0]
    if kind == "norm1" and atom.size == 1:
        return "norm1({})", atom.args[0]
    return None


def _coefficients(argument: cp.Expression, variable: cp.Variable) -> tuple[Array, Array] | None:
    """Row by row, for the variable and the argument alike. None unless it is real, linear and finite."""
    if argument.is_complex() or not argument.is_affine():
        return None
    stand_in = cp.Variable(variable.shape)
    try:
        copy = cp.reshape(argument.tree_copy({id(variable): stand_in}), (argument.size,), order="C")
        stand_in.value = np.zeros(variable.shape)
        offset = np.ravel(copy.value)
        slopes = copy.grad[stand_in]
        slopes = np.reshape(slopes.toarray() if hasattr(slopes, "toarray") else slopes, (variable.size, argument.size))
    except Exception:  # CVXPY has no gradient for some linear atoms, and the cones do without
        return None
    by_columns = np.arange(variable.size).reshape(variable.shape, order="F").ravel()
    matrix = slopes[by_columns].T
    if not (np.isfinite(matrix).all() and np.isfinite(offset).all()):
        return None
    # CVXPY does not use its gradients to solve, and some are wrong. So they are tried at one more point.
    trial = np.random.default_rng(0).uniform(1.0, 2.0, variable.size)
    stand_in.value = trial.reshape(variable.shape)
    error = np.abs(matrix @ trial + offset - np.ravel(copy.value))
    if (error > _ROUNDING * (np.abs(matrix) @ trial + np.abs(offset))).any():
        return None
    return matrix, offset
