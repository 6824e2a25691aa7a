"""The Slater point at which DLPDS's agents evaluate their dual bound."""

from dataclasses import replace
from functools import reduce
from operator import and_

import numpy as np

from saddlenet.agents.algorithms.base import Unfit
from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.errors import LocalSolveError
from saddlenet.agents.convex.function import Function, widened
from saddlenet.agents.convex.region import Constraints
from saddlenet.agents.problem import Problem


def slater_point(problem: Problem) -> Array:
    """A point of every agent's set at which the common inequalities hold with room to spare. Costs play no part."""
    common = problem.common
    assert common is not None
    size, width = common.size, float(np.median(scales_of(problem).width))
    sets = reduce(and_, (member.region for member in problem.members), common.bounding_box())

    # Over (x, s): every common inequality is loosened by s, and s is pushed down.
    slack = widened(np.ones(1), size, size + 1)
    region = sets.embedded(0, size + 1)
    linear = Constraints(replace(common, convex=()), bounds=False)
    at_zero, normals = linear.g(np.zeros(size))
    region = region.with_rows(widened(normals, 0, size + 1) - slack, np.full(len(at_zero), -np.inf), -at_zero)
    loosened = tuple(function.embedded(0, size + 1) + Function.affine(-slack) for function in common.convex)
    region = replace(region, convex=region.convex + loosened)
    try:
        point: Array = operators.minimizer(Function.affine(slack), region, np.append(np.full(size, 1e-6), 0.1) / width)(
            np.zeros(size + 1)
        )[:size]
    except LocalSolveError:
        raise Unfit("needs a Slater point, and the agents' sets have no point in common") from None
    if not Constraints(common, bounds=False).g(point)[0].max(initial=-np.inf) < -1e-7 * width:
        raise Unfit("needs a Slater point, and no point of the agents' sets meets the common inequalities strictly")
    return point
