"""How strongly convex a cost is: what step sizes and the stopping rule are scaled by."""

import numpy as np

from saddlenet.agents.convex import atoms
from saddlenet.agents.convex.arrays import Array, compact, dense
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.region import Region


def least_curvature(hessian: Array) -> Array:
    """A diagonal that lies below the matrix: its own if it has nothing else, or its least eigenvalue."""
    hessian = compact(hessian)
    if hessian.ndim == 1:
        return hessian
    used = hessian.diagonal() > 0
    values = np.linalg.eigvalsh(hessian[np.ix_(used, used)]) if used.any() else np.zeros(1)
    return np.where(used & (values[0] > 1e-12 * values[-1]), values[0], 0.0)


def strong_convexity(cost: Function, region: Region) -> float:
    """A lower bound on the cost's curvature anywhere in the region's box."""
    hessian = cost.quadratic
    for term in cost.terms:
        if term.smooth and term.kind in atoms.ELEMENTWISE:
            with np.errstate(all="ignore"):
                ends = np.nan_to_num([term.matrix * region.lower, term.matrix * region.upper], nan=0.0)
                ranges = np.clip([ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)], -1e100, 1e100)
                # Every atom's curvature is least at an end of its argument's range.
                least = np.fmin(*(atoms.elementwise(term.kind, term.power, u + term.offset)[2] for u in ranges))
            least = np.where(least > 1e-40, least, 0.0)
            hessian = dense(hessian) + (term.matrix.T * (term.weight * least)) @ term.matrix
    return float(least_curvature(hessian).min()) + sum(custom.strong_convexity for custom in cost.customs)


def largest_curvature_at(cost: Function, point: Array) -> float:
    hessian = cost.quadratic if cost.is_quadratic else np.nan_to_num(cost.hessian(point))
    return float((hessian if hessian.ndim == 1 else np.linalg.eigvalsh(hessian)).max())
