"""The functions a formula may call, and the composition rules that keep the result convex or concave."""

import math
from collections.abc import Callable

import numpy as np

from saddlenet.agents.convex.region import Region
from saddlenet.scenarios.formula.expression import Atom, Expression, FormulaError, total

Vector = list[Expression]


def power(base: Expression, exponent: float, text: str, region: Region) -> Expression:
    if base.is_constant:
        return Expression(math.pow(base.constant, exponent))
    if exponent in (0, 1):
        return base if exponent else Expression(1.0)
    if exponent > 1 and (hinge := _lone_hinge(base)) is not None:
        return _increasing("power", [hinge], text, exponent)
    if exponent == 2 and base.is_affine:
        return base.times(base, text)
    if 0 < exponent < 1:
        return _increasing("power", [base.scaled(-1)], text, exponent).scaled(-1)
    if base.is_affine and exponent > 0 and exponent % 2 == 0:
        return total(_increasing("power", [side], text, exponent) for side in (base, base.scaled(-1)))
    if exponent < 0 and not base.is_affine:
        return _increasing("power", [base.scaled(-1)], text, exponent)
    if base.lowest(region) < 0:
        raise FormulaError(f"'{text}' is convex only where its base is not negative; add bounds that ensure this")
    return _increasing("power", [base if exponent > 0 else base.scaled(-1)], text, exponent)


def _lone_hinge(base: Expression) -> Expression | None:
    """u, if the base is pos(u): its powers are smooth."""
    if base.constant or base.linear or base.products or [atom.kind for _, atom in base.atoms] != ["pos"]:
        return None
    weight, atom = base.atoms[0]
    return atom.arguments[0].scaled(weight) if weight > 0 else None


def _increasing(kind: str, arguments: Vector, text: str, exponent: float = 0.0) -> Expression:
    if any(argument.non_convex_part() for argument in arguments):
        raise FormulaError(
            f"the term '{text}' is not convex, or cannot be shown to be: its argument bends the wrong way"
        )
    return Expression(atoms=[(1.0, Atom(kind, tuple(arguments), text, exponent))])


def _of_affine(kind: str, arguments: Vector, text: str, parameter: float = 0.0) -> Expression:
    if not all(argument.is_affine for argument in arguments):
        raise FormulaError(f"the term '{text}' cannot be shown to be convex: its argument must be linear in x")
    return Expression(atoms=[(1.0, Atom(kind, tuple(arguments), text, parameter))])


def _exp(u: Expression, text: str, region: Region) -> Expression:
    return Expression(math.exp(u.constant)) if u.is_constant else _increasing("exp", [u], text)


def _log(u: Expression, text: str, region: Region) -> Expression:
    if u.is_constant:
        return Expression(math.log(u.constant))
    exponentials = all(weight > 0 and atom.kind == "exp" for weight, atom in u.atoms)
    if exponentials and not u.linear and not u.products and u.constant >= 0:
        arguments = [total([atom.arguments[0], Expression(math.log(weight))]) for weight, atom in u.atoms]
        return _increasing("logsumexp", arguments + ([Expression(math.log(u.constant))] if u.constant else []), text)
    return _increasing("neglog", [u.scaled(-1)], text).scaled(-1)


def _abs(u: Expression, text: str, region: Region) -> Expression:
    if u.is_constant:
        return Expression(abs(u.constant))
    return u if not u.is_affine and u.lowest(region) >= 0 else _of_affine("abs", [u], text)


def _pos(u: Expression, text: str, region: Region) -> Expression:
    return Expression(max(u.constant, 0.0)) if u.is_constant else _increasing("pos", [u], text)


def _logistic(u: Expression, text: str, region: Region) -> Expression:
    return Expression(float(np.logaddexp(0, u.constant))) if u.is_constant else _increasing("logistic", [u], text)


def _entropy(u: Expression, text: str, region: Region) -> Expression:
    if u.is_constant:
        return Expression(-u.constant * math.log(u.constant) if u.constant else 0.0)
    return _of_affine("negentropy", [u], text).scaled(-1)


def huber(u: Expression, width: Expression, text: str) -> Expression:
    if not (width.is_constant and width.constant > 0):
        raise FormulaError(f"the second argument of '{text}' must be a number above zero")
    if u.is_constant:
        inner = min(abs(u.constant), width.constant)
        return Expression(inner * (2 * abs(u.constant) - inner))
    return _of_affine("huber", [u], text, width.constant)


def _sum_squares(entries: Vector, text: str, region: Region) -> Expression:
    if sum(len(entry.linear) ** 2 for entry in entries) < 2000 or not all(entry.is_affine for entry in entries):
        return total(power(entry, 2, text, region) for entry in entries)
    rows = np.array([entry.row(region.size) for entry in entries])  # a table of data: too slow entry by entry
    constants = np.array([entry.constant for entry in entries])
    gram = rows.T @ rows
    return Expression(
        float(constants @ constants),
        {k: value for k, value in enumerate((2 * constants @ rows).tolist()) if value},
        {(i, j): float(gram[i, j]) for i, j in np.argwhere(gram).tolist()},
        product_texts=[(1.0, text)],
        squares=[(1.0, entry) for entry in entries],
    )


def _max(entries: Vector, text: str, region: Region) -> Expression:
    if all(entry.is_constant for entry in entries):
        return Expression(max(entry.constant for entry in entries))
    return entries[0] if len(entries) == 1 else _increasing("max", entries, text)


def _min(entries: Vector, text: str, region: Region) -> Expression:
    return _max([entry.scaled(-1) for entry in entries], text, region).scaled(-1)


def _norm2(entries: Vector, text: str, region: Region) -> Expression:
    if all(entry.is_constant for entry in entries):
        return Expression(math.hypot(*(entry.constant for entry in entries)))
    return _abs(entries[0], text, region) if len(entries) == 1 else _of_affine("norm2", entries, text)


ELEMENTWISE: dict[str, Callable[[Expression, str, Region], Expression]] = {
    "abs": _abs,
    "entropy": _entropy,
    "exp": _exp,
    "log": _log,
    "logistic": _logistic,
    "pos": _pos,
    "sqrt": lambda u, text, region: power(u, 0.5, text, region),
}
REDUCTIONS: dict[str, Callable[[Vector, str, Region], Expression]] = {
    "max": _max,
    "min": _min,
    "norm1": lambda entries, text, region: total(_abs(entry, text, region) for entry in entries),
    "norm2": _norm2,
    "sum": lambda entries, text, region: total(entries),
    "sum_squares": _sum_squares,
}
FUNCTIONS = sorted({"huber", *ELEMENTWISE, *REDUCTIONS})
