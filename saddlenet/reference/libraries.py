"""Calls the solvers of other libraries. What they say of a problem is only a lead, which the caller checks."""

import warnings

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from saddlenet.agents.convex import interruption
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.cones import run_clarabel
from saddlenet.reference.stacked_problem import LinearRows

ROUNDING = 2e-13
"""How far a sum may be off, relative to the sizes of its parts, when a solver's answer is checked. It is about 1,000
times the precision of a double, so that rounding in a long sum cannot pass for a proof."""

_CLARABEL_ACCURACIES = (1e-11, 1e-8)  # the second, Clarabel's default, is tried if the first is out of reach
_SECONDS = 5.0  # the time limit of a solver that cannot be interrupted
# These are tighter than the solvers' defaults, so that their points pass the test of feasibility.
_SCS_ACCURACY = 1e-9
_PIQP_ACCURACY = 1e-10
_HIGHS_ACCURACY = 1e-10
_SCS_ITERATIONS = 20_000  # ends a solve that cannot reach that accuracy


def by_clarabel(problem: cp.Problem) -> bool:
    """Solve the problem with Clarabel, which can be interrupted. Tell whether its variables now hold a solution."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
        size = len(data["c"])
        dims = data["dims"]
        hessian = sparse.triu(data["P"], format="csc") if "P" in data else sparse.csc_matrix((size, size))
        cones = [
            clarabel.ZeroConeT(dims.zero),
            clarabel.NonnegativeConeT(dims.nonneg),
            *map(clarabel.SecondOrderConeT, dims.soc),
            *map(clarabel.PSDTriangleConeT, dims.psd),
            *(clarabel.ExponentialConeT() for _ in range(dims.exp)),
            *map(clarabel.PowerConeT, dims.p3d),
        ]
        if not _finite(data["c"], data["b"], data["A"].data, hessian.data):
            return False
        for accuracy in _CLARABEL_ACCURACIES:
            solution = run_clarabel(hessian, data["c"], data["A"], data["b"], cones, accuracy)
            if str(solution.status).endswith("Infeasible"):
                break
            if str(solution.status).endswith("Solved"):
                problem.unpack_results(solution, chain, inverse)
                return True
    return False


def by_another(problem: cp.Problem) -> bool:
    """Solve a linear program with HiGHS, a quadratic one with PIQP, and any other with SCS. Tell whether it worked."""
    options: dict[str, object]
    if not problem.is_qp():
        options = {"solver": cp.SCS, "eps": _SCS_ACCURACY, "max_iters": _SCS_ITERATIONS, "time_limit_secs": _SECONDS}
    elif problem.objective.expr.is_pwl():
        options = {"solver": cp.SCIPY, "scipy_options": {"method": "highs", "time_limit": _SECONDS}}
    else:
        options = {"solver": cp.PIQP, "eps_abs": _PIQP_ACCURACY, "eps_rel": _PIQP_ACCURACY}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(**options)
        except (cp.SolverError, ValueError):
            return False
        finally:
            interruption.check()
    return str(problem.status).startswith("optimal")


def linear_program(cost: Array, rows: LinearRows, lower: Array, upper: Array) -> tuple[Array, Array] | None:
    """Minimize  cost @ x  within the rows and bounds, with HiGHS.

    Returns x and the rows' prices, which are positive at an upper limit, or None if no optimum was found.
    """
    equal = rows.low == rows.high
    below = np.isfinite(rows.low) & ~equal
    above = np.isfinite(rows.high) & ~equal
    found = linprog(
        cost,
        A_ub=sparse.vstack([-rows.matrix[below], rows.matrix[above]]),
        b_ub=np.append(-rows.low[below], rows.high[above]),
        A_eq=rows.matrix[equal],
        b_eq=rows.high[equal],
        bounds=np.column_stack([lower, upper]),
        options={
            "time_limit": _SECONDS,
            "primal_feasibility_tolerance": _HIGHS_ACCURACY,
            "dual_feasibility_tolerance": _HIGHS_ACCURACY,
        },
    )
    interruption.check()
    if found.status:
        return None
    prices = np.zeros(len(equal))
    prices[equal] = -found.eqlin.marginals
    prices[below] += found.ineqlin.marginals[: below.sum()]
    prices[above] -= found.ineqlin.marginals[below.sum() :]
    return found.x, prices


def _finite(*arrays: Array) -> bool:
    return all(np.isfinite(array).all() for array in arrays)
