"""A decision's part in the coupling rows.

A nonlinear part g(x) gets a hidden entry t of the decision, with g(x) <= t among its own constraints and t in the row.
So every algorithm sees linear rows, and g stays private.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.function import Function, widened
from saddlenet.agents.convex.region import Region
from saddlenet.agents.problem import Row
from saddlenet.broker.errors import suggest
from saddlenet.scenarios.convex_data import Context, read_cost
from saddlenet.scenarios.document import KeyPath, Mistake
from saddlenet.scenarios.formula.parser import parse_scalar
from saddlenet.scenarios.numbers import number, vector, with_data

_CURVED_EQUALITY = "the problem is not convex: an `equals` row must be linear in x; use at_most or at_least"


@dataclass(frozen=True)
class Usage:
    """Over the decision with its hidden entries."""

    coefficients: dict[int, Array] = field(default_factory=dict)
    constants: dict[int, float] = field(default_factory=dict)
    limits: tuple[Function, ...] = ()
    """g(x) - t, for each hidden entry."""


def read_usage(
    given: Mapping[str, object], rows: Mapping[str, tuple[int, Row]], box: Region, context: Context, at: KeyPath
) -> Usage:
    """`rows` has each row with its position, by name."""
    linear: dict[int, Array] = {}
    constants: dict[int, float] = {}
    curved: dict[int, Function] = {}
    for name, value in given.items():
        if name not in rows:
            raise Mistake((*at, name), f"there is no coupling row '{name}'; {suggest(name, rows)}")
        position, row = rows[name]
        value = with_data(value, context.data)
        if (part := _function(value, row, box, context, (*at, name))) is None:
            linear[position] = row.sign * _coefficients(value, box.size, (*at, name))
        elif _is_affine(part):
            linear[position] = part.linear
            constants[position] = part.constant
        else:
            curved[position] = part
    size = box.size + len(curved)
    coefficients = {
        position: widened(part, 0, size) if curved else part for position, part in linear.items() if part.any()
    }
    limits = []
    for entry, (position, part) in enumerate(curved.items(), box.size):
        coefficients[position] = widened(np.ones(1), entry, size)
        limits.append(part.embedded(0, size) + Function.affine(-coefficients[position]))
    return Usage(coefficients, constants, tuple(limits))


def _is_affine(function: Function) -> bool:
    return function.is_quadratic and not function.quadratic.any()


def _function(value: object, row: Row, box: Region, context: Context, at: KeyPath) -> Function | None:
    """The part times the row's sign, unless it is given as coefficients."""
    wanted = "an at_most row needs a convex part" if row.sign > 0 else "an at_least row needs a concave part"
    if isinstance(value, dict) and list(value) in (["function"], ["negative_of"]):
        ((key, written),) = value.items()
        function = read_cost(written, box, context, (*at, key))
        sign = row.sign if key == "function" else -row.sign
        if _is_affine(function):
            return Function.affine(sign * function.linear, sign * function.constant)
        if sign < 0 or not row.inequality or function.customs:
            raise Mistake(at, f"the problem is not convex: {wanted}" if row.inequality else _CURVED_EQUALITY)
        return function
    if type(value).__module__.startswith("cvxpy."):  # an agent's own has been rewritten by now
        raise Mistake(at, "a cluster's part of a row cannot be a CVXPY expression; write a formula or coefficients")
    if not isinstance(value, str) or "x" not in value:
        return None
    with context.formula_at(at) as scope:
        expression = parse_scalar(value, box, scope).scaled(row.sign)
    if not (row.inequality or expression.is_affine):
        raise Mistake(at, _CURVED_EQUALITY)
    if term := expression.non_convex_part():
        raise Mistake(at, f"the problem is not convex because of the term '{term}'; {wanted}")
    return expression.function(box.size)


def _coefficients(value: object, size: int, at: KeyPath) -> Array:
    if not isinstance(value, dict):
        if size > 1 and not isinstance(value, list):
            raise Mistake(at, f"wrong shape: x has {size} entries, so give a list of {size}, or {{index: coefficient}}")
        return vector(value, size, at)
    coefficients = np.zeros(size)
    for key, entry in value.items():
        if not (key.isascii() and key.isdigit() and int(key) < size):
            raise Mistake((*at, key), f"wrong shape: an index runs from 0 to {size - 1}")
        coefficients[int(key)] = number(entry, (*at, key))
    return coefficients
