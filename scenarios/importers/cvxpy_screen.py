"""Lets through only those parts of a CVXPY model that are known to keep their meaning as cones.

CVXPY adds classes from release to release, and some of them mean more than their cones say: `FiniteSet` brings boolean
variables. So anything that is not listed here is refused by name. tests/unit/test_cvxpy_models.py compares the rest
with CVXPY's own solutions.
"""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from scipy import sparse

from saddlenet.scenarios.document import KeyPath, Mistake


def _names(text: str) -> frozenset[str]:
    return frozenset(map(_normalized, text.split()))


def _normalized(name: str) -> str:
    """Releases spell one class in several ways, such as `geo_mean` and `GeoMean`."""
    return name.lower().replace("_", "")


_CONSTRAINTS = _names(
    """Equality Inequality Zero NonNeg NonPos SOC ExpCone PSD SvecPSD
    PowCone3DApprox RelEntrConeQuad OpRelEntrConeQuad"""
)
_LINEAR_ATOMS = _names(
    """AddExpression NegExpression MulExpression DivExpression multiply Sum Promote broadcast_to Concatenate Hstack
    Vstack index special_index reshape transpose cumsum conv convolve diag_mat diag_vec kron trace upper_tri
    conj real imag nonneg_wrap nonpos_wrap psd_wrap nsd_wrap symmetric_wrap skew_symmetric_wrap hermitian_wrap"""
)
_CURVED_ATOMS = _names(
    """abs entr exp huber HuberAtom kl_div log log1p logistic maximum minimum power PowerApprox rel_entr xexp
    cummax dotsort geo_mean GeoMeanApprox log_sum_exp max min norm1 norm_inf Pnorm PnormApprox QuadForm quad_over_lin
    sum_largest lambda_max lambda_sum_largest log_det MatrixFrac normNuc sigma_max tr_inv von_neumann_entr
    quantum_rel_entr perspective"""
)
_TRANSFORMS = _names("indicator PartialProblem SuppFuncAtom")
_ATTRIBUTES = _names("nonneg nonpos pos neg symmetric diag PSD NSD sparsity bounds")

POWER_CONES = "power cones are not supported; use cvxpy.power or cvxpy.geo_mean, without approx=False"
_ADVICE = {
    "FiniteSet": "a choice among values is not convex; state an interval instead",
    "PowCone3D": POWER_CONES,
    "PowConeND": POWER_CONES,
}


def screen(item: object, at: KeyPath) -> None:
    """Raises Mistake unless everything in this expression, constraint or objective is understood."""
    nodes = list(_nodes(item))
    # Leaves come first: CVXPY needs their values to tell what is convex.
    for node in nodes:
        if isinstance(node, cp.Variable):
            _screen_variable(node, at)
        elif isinstance(node, cp.Parameter | cp.Constant):
            _screen_number(node, at)
    for node in nodes:
        if isinstance(node, cp.Constraint):
            _screen_constraint(node, at)
        elif isinstance(node, DivExpression) and node.args[1].is_constant() and _has_zero(node.args[1]):
            raise Mistake(at, "it divides by zero, which gives a number that is not finite")
        elif isinstance(node, cp.Expression) and not isinstance(node, cp.Variable) and not node.is_constant():
            _screen_class(node, _LINEAR_ATOMS | _CURVED_ATOMS | _TRANSFORMS, at)


def _nodes(item: object) -> Iterator[object]:
    """Each once, with those that CVXPY keeps apart from an atom's arguments."""
    seen = set()
    waiting = [item]
    while waiting:
        node = waiting.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            waiting += _children(node)


def _children(node: object) -> list[object]:
    if isinstance(node, cp.Problem):
        return [node.objective, *node.constraints]
    if isinstance(node, cp.Variable):
        return [bound for bound in node.attributes.get("bounds") or () if isinstance(bound, cp.Expression)]
    children = list(getattr(node, "args", ()))
    if isinstance(node, cp.perspective):
        children.append(node.f)
    elif type(node).__name__ == "SuppFuncAtom":
        support = vars(node)["_parent"]
        children += [support.x, *support.constraints]
    elif isinstance(node, cp.atoms.atom.Atom):  # such as an exponent, or Huber's threshold
        children += [value for value in node.get_data() or () if isinstance(value, cp.Expression)]
    return children


def _screen_variable(variable: cp.Variable, at: KeyPath) -> None:
    for attribute, value in variable.attributes.items():
        is_unset = value is None or value is False or (isinstance(value, list | tuple) and not value)
        if not is_unset and _normalized(attribute) not in _ATTRIBUTES:
            raise Mistake(at, f"the variable {variable} is declared `{attribute}`; use real, continuous variables")


def _screen_number(number: cp.Parameter | cp.Constant, at: KeyPath) -> None:
    name = f"the parameter {number}" if isinstance(number, cp.Parameter) else "a constant"
    if number.value is None:
        raise Mistake(at, f"{name} has no value; set it first")
    entries = number.value.tocoo().data if sparse.issparse(number.value) else number.value
    if np.isnan(entries).any():
        raise Mistake(at, f"{name} holds NaN, which is not finite; fill in the missing data")


def _has_zero(constant: cp.Expression) -> bool:
    value = constant.value
    return not np.all(value.toarray() if sparse.issparse(value) else value)


def _screen_constraint(constraint: cp.Constraint, at: KeyPath) -> None:
    _screen_class(constraint, _CONSTRAINTS, at)
    if not constraint.is_dcp():  # CVXPY itself does not ask this of those within an indicator
        raise Mistake(at, f"{constraint!s:.80} is not convex by CVXPY's rules; write convex <= concave")


def _screen_class(node: object, known: frozenset[str], at: KeyPath) -> None:
    name = type(node).__name__
    if _normalized(name) in known and type(node).__module__.startswith("cvxpy."):
        return
    if isinstance(node, cp.Expression) and not node.is_dcp():
        raise Mistake(at, f"`{name}` is not convex by CVXPY's rules")
    advice = _ADVICE.get(name, "write it with other atoms and constraints")
    raise Mistake(at, f"CVXPY's `{name}` cannot be used: {advice}")
