"""Solves a small quadratic program centrally, without the second that importing CVXPY takes."""

import numpy as np

from saddlenet.agents.convex.arrays import Array, dense
from saddlenet.agents.convex.region import Region
from saddlenet.agents.convex.solvers.qp import quadratic_program
from saddlenet.agents.problem import Problem
from saddlenet.reference.confirming import confirm
from saddlenet.reference.found import Reference
from saddlenet.reference.optimality import DISTANCE
from saddlenet.reference.refining import Refiner
from saddlenet.reference.stacked_problem import StackedProblem

# These keep the dense matrices small enough that this path stays quicker than the import which it avoids.
_MOST_ENTRIES = 100
_MOST_ROWS = 300


def solve_if_small(problem: Problem) -> Reference | None:
    """Return the optimum if it is confirmed to be the only one. Return None to leave it to `solve_centrally`."""
    rows = len(problem.rows) + sum(len(member.region.matrix) for member in problem.members)
    if problem.starts()[-1] > _MOST_ENTRIES or rows > _MOST_ROWS:
        return None
    if not all(member.cost.is_quadratic for member in problem.members):
        return None
    with np.errstate(all="ignore"):
        stacked = StackedProblem(problem, dense=True)
        if stacked.curved:
            return None
        solution = _solve_quadratic_program(stacked)
        if solution is None:
            return None
        x, multipliers = solution
        refiner = Refiner(stacked)
        search = refiner.refine(x, multipliers, tries=1)
        if not (search.settled and refiner.is_isolated(search)):
            return None
        # The solver's point is no rival here: it must agree with the refined one, which asks for more.
        reference = confirm(stacked, refiner, search, rival=None)
        if reference is None or reference.objection(x, x, DISTANCE):
            return None
        return reference


def _solve_quadratic_program(stacked: StackedProblem) -> tuple[Array, Array] | None:
    """Return x and the multipliers of the coupling rows, or None if the solver fails."""
    hessian = np.zeros((stacked.size, stacked.size))
    for start, cost in stacked.costs:
        own = slice(start, start + cost.size)
        hessian[own, own] = dense(cost.quadratic)
    slope = np.concatenate([cost.linear for _, cost in stacked.costs])
    region = Region.box(stacked.lower, stacked.upper)
    for block in (stacked.local, stacked.coupling):
        region = region.with_rows(block.matrix, block.low, block.high)
    solution = quadratic_program(hessian, region, slope).step(slope, stacked.scales.point)
    if solution is None:
        return None
    x, prices = solution
    first_coupling_row = len(prices) - len(stacked.problem.rows)
    return x, prices[first_coupling_row:]
