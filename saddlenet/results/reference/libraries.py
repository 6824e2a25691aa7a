"""The library solvers. What they say of a problem is only a lead: the caller checks it."""

import warnings

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from saddlenet.agents.convex import interruption
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.cones import run_clarabel
from saddlenet.results.reference.whole import Rows

_ACCURACIES = (1e-11, 1e-8)
_SECONDS = 5.0  # for a solver that cannot be interrupted


def by_clarabel(problem: cp.Problem) -> bool:
    """Returns whether the variables now hold a solution."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
        size, dims = len(data["c"]), data["dims"]
        hessian = sparse.triu(data["P"], format="csc") if "P" in data else sparse.csc_matrix((size, size))
        cones = [
            clarabel.ZeroConeT(dims.zero),
            clarabel.NonnegativeConeT(dims.nonneg),
            *map(clarabel.SecondOrderConeT, dims.soc),
            *map(clarabel.PSDTriangleConeT, dims.psd),
            *(clarabel.ExponentialConeT() for _ in range(dims.exp)),
            *map(clarabel.PowerConeT, dims.p3d),
        ]
        for accuracy in _ACCURACIES if _finite(data["c"], data["b"], data["A"].data, hessian.data) else ():
            solution = run_clarabel(hessian, data["c"], data["A"], data["b"], cones, accuracy)
            if str(solution.status).endswith("Infeasible"):
                break
            if str(solution.status).endswith("Solved"):
                problem.unpack_results(solution, chain, inverse)
                return True
    return False


def by_another(problem: cp.Problem) -> bool:
    """HiGHS for a linear program, PIQP for a quadratic one, and SCS for the rest."""
    options: dict[str, object]
    if not problem.is_qp():
        options = {"solver": cp.SCS, "eps": 1e-9, "max_iters": 20_000, "time_limit_secs": _SECONDS}
    elif problem.objective.expr.is_pwl():
        options = {"solver": cp.SCIPY, "scipy_options": {"method": "highs", "time_limit": _SECONDS}}
    else:
        options = {"solver": cp.PIQP, "eps_abs": 1e-10, "eps_rel": 1e-10}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(**options)
        except (cp.SolverError, ValueError):
            return False
        finally:
            interruption.check()
    return str(problem.status).startswith("optimal")


def linear_program(cost: Array, rows: Rows, lower: Array, upper: Array) -> tuple[Array, Array] | None:
    """The solution and the rows' prices, which are positive at an upper limit."""
    equal = rows.low == rows.high
    below, above = np.isfinite(rows.low) & ~equal, np.isfinite(rows.high) & ~equal
    found = linprog(
        cost,
        A_ub=sparse.vstack([-rows.matrix[below], rows.matrix[above]]),
        b_ub=np.append(-rows.low[below], rows.high[above]),
        A_eq=rows.matrix[equal],
        b_eq=rows.high[equal],
        bounds=np.column_stack([lower, upper]),
        options={"time_limit": _SECONDS, "primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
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
