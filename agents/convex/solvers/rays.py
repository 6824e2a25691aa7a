"""Looks for a ray along which an agent's own cost falls without limit. That explains why a solver has failed."""

import numpy as np

from saddlenet.agents.convex.arrays import Array, dense
from saddlenet.agents.convex.errors import LocalSolveError
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.region import Region
from saddlenet.agents.convex.solvers.cone_program import solve_with_cones
from saddlenet.agents.convex.solvers.epigraph import SmoothProblem

_LEAST_FALL = 1e-6  # of the steepest slope: ten times the loosest accuracy that Clarabel is asked for


def falls_along_a_ray(problem: SmoothProblem, linear: Array) -> bool:
    """Return whether  cost + linear · y  is found to fall for ever, along a ray that stays within the constraints.

    Only rays along which nothing curves are tried, so a linear program finds the best one.
    """
    cost, region = problem.cost, problem.region
    functions = (cost, *region.convex)
    if any(function.customs for function in functions):
        return False
    curved = [dense(function.quadratic) for function in functions]
    curved += [term.matrix for function in functions for term in function.terms]
    curved += [cone.matrix for cone in problem.cones]
    level = np.vstack(curved)
    level = level[level.any(axis=1)]
    directions = Region.box(-1.0 * np.isinf(region.lower), 1.0 * np.isinf(region.upper))
    directions = directions.with_rows(level, np.zeros(len(level)), np.zeros(len(level)))
    directions = directions.with_rows(region.matrix, _through_zero(region.at_least), _through_zero(region.at_most))
    for function in region.convex:
        directions = directions.with_rows(function.linear[None], np.full(1, -np.inf), np.zeros(1))
    slope = cost.linear + linear
    search = SmoothProblem(Function.zero(cost.size), directions, ())
    try:
        ray = solve_with_cones(search, slope, np.zeros(cost.size), np.ones(cost.size)).y
    except LocalSolveError:
        return False
    return bool(slope @ ray < -_LEAST_FALL * np.abs(slope).max())


def _through_zero(limits: Array) -> Array:
    return np.where(np.isfinite(limits), 0.0, limits)
