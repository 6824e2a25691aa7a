"""Costs, bounds and constraints as a scenario writes them."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from saddlenet.agents.convex.arrays import Array, compact
from saddlenet.agents.convex.custom import Custom
from saddlenet.agents.convex.function import Function, Term
from saddlenet.agents.convex.region import Region
from saddlenet.scenarios.conic_data import ConicSection, read_conic
from saddlenet.scenarios.document import KeyPath, Mistake
from saddlenet.scenarios.formula.data import Scope
from saddlenet.scenarios.formula.expression import FormulaError, is_semidefinite
from saddlenet.scenarios.formula.parser import parse_constraint, parse_cost
from saddlenet.scenarios.numbers import matrix, number, vector, with_data
from saddlenet.scenarios.schema import Section, SetSection, exactly_one, validated


class _LeastSquares(Section):
    matrix: object
    target: object
    weight: float = 1.0


class _Structured(Section):
    quadratic: object = None
    linear: object = None
    constant: float = 0.0
    least_squares: _LeastSquares | None = None
    conic: ConicSection | None = None


class _Rows(Section):
    matrix: object
    equals: object = None
    at_most: object = None
    at_least: object = None


class _ConicSet(Section):
    conic: ConicSection


@dataclass(frozen=True)
class Context:
    """The named data that a part of a scenario may use, and the warnings about the whole of it."""

    data: Mapping[str, Array]
    warnings: list[Mistake]

    @contextmanager
    def formula_at(self, at: KeyPath) -> Iterator[Scope]:
        scope = Scope(self.data)
        try:
            yield scope
        except FormulaError as error:
            raise Mistake(at, str(error)) from None
        self.warnings.extend(Mistake(at, doubt) for doubt in scope.doubts)


def read_cost(value: object, region: Region, context: Context, at: KeyPath) -> Function:
    size = region.size
    if isinstance(value, list):
        return sum((read_cost(part, region, context, (*at, k)) for k, part in enumerate(value)), Function.zero(size))
    if isinstance(value, dict):
        return _structured_cost(validated(_Structured, with_data(value, context.data), at), size, at)
    if isinstance(value, str):
        with context.formula_at(at) as scope:
            return parse_cost(value, region, scope)
    if value is None or isinstance(value, int | float):
        return Function.affine(np.zeros(size), number(value, at))
    if not (hasattr(value, "value") and (hasattr(value, "gradient") or hasattr(value, "prox"))) or isinstance(
        value, type
    ):
        raise Mistake(
            at,
            "a cost is a formula, a CVXPY expression, "
            "or an object with value(x) and either gradient(x) or prox(x, step)",
        )
    return replace(Function.zero(size), customs=(Custom(value, 0, size),))


def _structured_cost(section: _Structured, size: int, at: KeyPath) -> Function:
    cost = Function.affine(
        vector(0 if section.linear is None else section.linear, size, (*at, "linear")), section.constant
    )
    if (given := section.quadratic) is not None:
        where = (*at, "quadratic")
        if isinstance(given, list) and given and isinstance(given[0], list):
            if len(given) != size:
                raise Mistake(where, f"wrong shape: has {len(given)} rows where {size} are needed")
            square = matrix(given, size, where)
            cost += Function(compact(square + square.T), np.zeros(size))
        else:
            cost += Function(2 * vector(given, size, where), np.zeros(size))
    if (fit := section.least_squares) is not None:
        rows = matrix(fit.matrix, size, (*at, "least_squares", "matrix"))
        target, weight = vector(fit.target, len(rows), (*at, "least_squares", "target")), fit.weight
        cost += Function(
            compact(2 * weight * rows.T @ rows),
            -2 * weight * target @ rows,
            weight * float(target @ target),
            squares=(Term.of_squares(np.full(len(rows), weight), rows, -target),),
        )
    if section.conic is not None:
        cost += read_conic(section.conic, size, (*at, "conic"), is_set=False)
    if not is_semidefinite(cost.quadratic):
        raise Mistake(at, "the cost is not convex: its quadratic matrix has a negative eigenvalue")
    return cost


def read_region(
    section: SetSection, size: int, known: Region | None, context: Context, at: KeyPath
) -> tuple[Region, dict[str, range]]:
    """The set, and the rows of each named linear constraint. `known` adds bounds that formulas may rely on."""
    box = _bounds(with_data(section.bounds, context.data), size, (*at, "bounds"))
    given, at = section.constraints, (*at, "constraints")
    if given is None:
        return box, {}
    if isinstance(given, str) or (
        isinstance(given, dict) and given.keys() & {"matrix", "conic"} and not isinstance(given.get("conic"), str)
    ):
        given = [given]
    if not isinstance(given, list | dict):
        raise Mistake(at, "must be a list of constraints, or a mapping from names to them")
    rows: list[tuple[Array, float, float]] = []
    convex: list[Function] = []
    named: dict[str, range] = {}
    within = box if known is None else box & known
    for key, entry in given.items() if isinstance(given, dict) else enumerate(given):
        first = len(rows)
        if isinstance(entry, dict) and "conic" in entry:
            conic = validated(_ConicSet, entry, (*at, key)).conic
            convex.append(read_conic(conic, size, (*at, key, "conic"), is_set=True))
        elif isinstance(entry, dict):
            rows += _structured_rows(validated(_Rows, with_data(entry, context.data), (*at, key)), size, (*at, key))
        elif isinstance(entry, list):
            raise Mistake((*at, key), "this is a list within the constraints; make each of its items an entry")
        else:
            with context.formula_at((*at, key)) as scope:
                _add_formula(str(entry), within, scope, rows, convex)
        if isinstance(key, str) and len(rows) > first:
            named[key] = range(first, len(rows))
    if rows:
        box = box.with_rows(*(np.array(column) for column in zip(*rows, strict=True)))
    return replace(box, convex=tuple(convex)), named


def _bounds(value: object, size: int, at: KeyPath) -> Region:
    if value is None:
        return Region.everywhere(size)
    if not isinstance(value, list) or len(value) != 2:
        raise Mistake(at, "wrong shape: write [lower, upper], each a number, a list, or null for none")
    lower, upper = vector(value[0], size, (*at, 0), -math.inf), vector(value[1], size, (*at, 1), math.inf)
    if (lower > upper).any():
        k = int((lower > upper).argmax())
        raise Mistake(at, f"infeasible: the lower bound {lower[k]:g} is above the upper bound {upper[k]:g}")
    return Region.box(lower, upper)


def _structured_rows(section: _Rows, size: int, at: KeyPath) -> list[tuple[Array, float, float]]:
    rows, kind = (
        matrix(section.matrix, size, (*at, "matrix")),
        exactly_one(section, ("equals", "at_most", "at_least"), at),
    )
    limits = vector(getattr(section, kind), len(rows), (*at, kind))
    return [
        (row, -math.inf if kind == "at_most" else limit, math.inf if kind == "at_least" else limit)
        for row, limit in zip(rows, limits, strict=True)
    ]


def _add_formula(
    text: str, box: Region, scope: Scope, rows: list[tuple[Array, float, float]], convex: list[Function]
) -> None:
    for difference, comparison in parse_constraint(text, box, scope):
        if difference.is_affine:
            limit = -difference.constant
            low, high = -math.inf if comparison == "<=" else limit, math.inf if comparison == ">=" else limit
            if not difference.is_constant:
                rows.append((difference.row(box.size), low, high))
            elif not low <= 0 <= high:
                raise FormulaError("infeasible: this constraint holds for no x")
            continue
        if comparison == "==":
            raise FormulaError("the set is not convex: an equality must be linear in x")
        excess = difference if comparison == "<=" else difference.scaled(-1)
        if part := excess.non_convex_part():
            raise FormulaError(f"the set is not convex because of the term '{part}'; write convex <= concave")
        convex.append(excess.function(box.size))
