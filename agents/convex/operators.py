"""The local operators that algorithms are written with. Each is prepared once, then called on values."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from saddlenet.agents.convex import atoms
from saddlenet.agents.convex.arrays import (
    Array,
    Operator,
    Value,
    add_matrices,
    as_array,
    as_value,
    clipper,
    compact,
    on_values,
)
from saddlenet.agents.convex.errors import LocalSolveError, NoFeasiblePoint, NoLeastValue, OutOfIterations
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.precision import describe_precision, steadied
from saddlenet.agents.convex.region import Region
from saddlenet.agents.convex.solvers.closed_forms import CLOSED_FORMS, ellipsoid
from saddlenet.agents.convex.solvers.general import GeneralSolver
from saddlenet.agents.convex.solvers.scalar import ScalarSolver

_MOST_SPLITTING_STEPS = 20_000
_SPLITTING_ACCURACY = 1e-11
_ROUNDINGS = 4.0  # a prox rounds its input, its own arithmetic and its answer


def with_curvature(cost: Function, curvature: Array | float) -> Function:
    """cost(x) + x'Hx / 2, for H a number, a diagonal or a matrix. The result is for one solver: see `steadied`."""
    extra = curvature if isinstance(curvature, np.ndarray) else np.full(cost.size, curvature)
    return replace(steadied(cost), quadratic=compact(add_matrices(cost.quadratic, extra)))


def minimizer(cost: Function, region: Region, curvature: Array | float = 0.0, *, hasty: bool = False) -> Operator:
    """g -> argmin of  cost(x) + x'Hx / 2 + g'x  over the region, where H is `curvature`."""
    solve = _minimizer(with_curvature(cost, curvature), region, hasty)
    if not (cost.coarse or cost.shown_not_convex):
        return solve

    def naming_the_cause(linear: Value) -> Value:
        try:
            return solve(linear)
        except NoFeasiblePoint:
            raise
        except LocalSolveError as error:
            raise _blamed_on_objects(cost, error) from None

    return naming_the_cause


def _blamed_on_objects(cost: Function, error: LocalSolveError) -> LocalSolveError:
    if cost.shown_not_convex:
        return LocalSolveError(
            "its cost is not convex, and this method must minimize it. "
            "Use a method that needs only gradients, such as gradient-tracking"
        )
    if isinstance(error, NoLeastValue):
        return error
    precision = describe_precision(cost.precision)
    return LocalSolveError(f"its cost object {precision}, which is too coarse to minimize it; compute it in float64")


def _minimizer(cost: Function, region: Region, hasty: bool) -> Operator:
    if not all(custom.smooth for custom in cost.customs):
        return on_values(_splitting(cost, region), cost.size)
    for closed_form in CLOSED_FORMS:
        if (solve := closed_form(cost, region)) is not None:
            return solve
    if cost.size == 1 and region.is_box and cost.smooth and not cost.is_quadratic:
        return ScalarSolver(cost, region).solve
    general = on_values(GeneralSolver(cost, region, hasty=hasty).solve, cost.size)
    unboxed = replace(Region.everywhere(cost.size), convex=region.convex)
    if (quick := ellipsoid(cost, unboxed)) is not None and not len(region.matrix):
        return lambda g: x if ((region.lower <= (x := quick(g))) & (x <= region.upper)).all() else general(g)
    return general


def proximal(cost: Function, region: Region, step: float) -> Operator:
    """v -> argmin of  cost(x) + |x - v|² / (2 step)  over the region."""
    solve, gain = minimizer(cost, region, 1 / step), -1 / step
    return lambda v: solve(gain * v)


def projection(region: Region) -> Operator:
    if region.is_box:
        return clipper(region.lower, region.upper)
    return proximal(Function.zero(region.size), region, 1.0)


def gradient(cost: Function) -> Operator:
    """x -> the gradient, or a subgradient at a kink."""
    if cost.is_quadratic and cost.quadratic.ndim == 1:
        bend, linear = as_value(cost.quadratic), as_value(cost.linear)
        return lambda x: bend * x + linear
    if cost.customs or any(term.inner or term.kind not in atoms.ELEMENTWISE for term in cost.terms):
        return on_values(lambda x: cost.evaluate(x)[1], cost.size)
    bent = cost.quadratic.__mul__ if cost.quadratic.ndim == 1 else cost.quadratic.dot
    terms = [(t.matrix.dot, t.offset, atoms.slopes(t.kind, t.power), (t.matrix.T * t.weight).dot) for t in cost.terms]

    def without_the_value(x: Array) -> Array:
        total: Array = bent(x) + cost.linear
        for argument, offset, slopes, pulled_back in terms:
            total += pulled_back(slopes(argument(x) + offset))
        return total

    return on_values(without_the_value, cost.size)


def valuation(cost: Function) -> Callable[[Value], float]:
    """x -> the cost."""
    if cost.is_quadratic and cost.size == 1:
        half_bend, linear, constant = float(cost.quadratic[0]) / 2, float(cost.linear[0]), cost.constant
        return lambda x: float((half_bend * x + linear) * x + constant)
    return lambda x: cost.evaluate(as_array(x))[0]


def _splitting(cost: Function, region: Region) -> Callable[[Array], Array]:
    """Douglas-Rachford between a user's cost that has only a prox, and everything else."""
    custom = next(custom for custom in cost.customs if not custom.smooth)
    rest = replace(cost, customs=tuple(other for other in cost.customs if other is not custom))
    stiffness = float(cost.quadratic.max()) or 1.0
    solve_rest, anchor = minimizer(rest, region, stiffness), np.zeros(cost.size)
    accuracy = max(_SPLITTING_ACCURACY, _ROUNDINGS * cost.precision)

    def solve(g: Array) -> Array:
        for _ in range(_MOST_SPLITTING_STEPS):
            x = as_array(solve_rest(as_value(g - stiffness * anchor)))
            gap = custom.prox(2 * x - anchor, 1 / stiffness) - x
            anchor[:] += 1.5 * gap
            if not np.abs(gap).max() > accuracy * (1 + np.abs(x).max()):
                return x
        raise OutOfIterations("splitting with the cost object's prox", _MOST_SPLITTING_STEPS)

    return solve
