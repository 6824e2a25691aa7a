"""The central solution, by CVXPY. It only measures the error and diagnoses a bad problem: no agent ever sees it."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.convex import atoms
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.curvature import least_curvature
from saddlenet.agents.convex.function import Function, Term
from saddlenet.agents.problem import Problem
from saddlenet.broker.errors import InputError

_ACCURACIES = (1e-13, 1e-10, 1e-8)


@dataclass(frozen=True)
class Reference:
    x: Array
    objective: float
    multipliers: Array
    unique: bool


class _Model:
    """The problem over one stacked variable, with like terms of all agents gathered so that size costs little."""

    def __init__(self, problem: Problem) -> None:
        self.starts, scales = problem.starts(), scales_of(problem)
        self.width, self.slope, self.gentlest = scales.width, scales.slope, scales.gentlest
        self.x = float(np.median(self.width)) * cp.Variable(self.starts[-1])
        regions = [problem.region_of(decision) for decision in problem.decisions]
        self.costs = [problem.cost_of(decision) for decision in problem.decisions]
        self.cost = self._sum(list(zip(self.starts, self.costs, strict=False)))
        lower, upper = np.concatenate([r.lower for r in regions]), np.concatenate([r.upper for r in regions])
        self.lower, self.upper = lower, upper
        self.local = _between(sparse.identity(len(lower), format="csr"), lower, upper, self.x)
        rows = self._placed(
            [(start, r.matrix) for start, r in zip(self.starts, regions, strict=False) if len(r.matrix)]
        )
        floors, ceilings = np.concatenate([r.at_least for r in regions]), np.concatenate([r.at_most for r in regions])
        self.local += _between(rows, floors, ceilings, self.x)
        self.local += [
            self._sum([(start, f)]) <= 0 for start, r in zip(self.starts, regions, strict=False) for f in r.convex
        ]

        matrix = sparse.lil_matrix((len(problem.rows), len(lower)))
        for start, decision in zip(self.starts, problem.decisions, strict=False):
            for row, coefficients in decision.coupling.items():
                matrix.rows[row] += range(start, start + decision.size)
                matrix.data[row] += coefficients.tolist()
        self.inequality = np.array([row.inequality for row in problem.rows], dtype=bool)
        self.excess = matrix.tocsr() @ self.x - np.array([row.target for row in problem.rows]) if problem.rows else None

    def at(self, x: Array) -> tuple[float, Array, Array]:
        """The cost, the size of each entry's marginal cost, and a lower bound on each entry's curvature."""
        parts = [(cost, x[start : start + cost.size]) for start, cost in zip(self.starts, self.costs, strict=False)]
        values, slopes = zip(*(cost.evaluate(own) for cost, own in parts), strict=True)
        bends = [least_curvature(cost.quadratic if cost.is_quadratic else cost.hessian(own)) for cost, own in parts]
        return sum(values), np.abs(np.concatenate(slopes)), np.concatenate(bends)

    def coupled(self, allowance: Any = 0.0) -> list[Any]:
        """The inequality rows, then the equality rows."""
        excess = self.excess - allowance if self.excess is not None else None
        capped, equal = np.flatnonzero(self.inequality), np.flatnonzero(~self.inequality)
        return ([excess[capped] <= 0] if len(capped) else []) + ([excess[equal] == 0] if len(equal) else [])  # type: ignore[index]

    def _placed(self, blocks: Sequence[tuple[int, Array]]) -> Any:
        """The blocks one below another, each starting at its own column."""
        if not blocks:
            return sparse.csr_matrix((0, self.starts[-1]))
        found = [np.nonzero(block) for _, block in blocks]
        tops = np.cumsum([0, *(len(block) for _, block in blocks)])
        rows = np.concatenate([top + at[0] for top, at in zip(tops, found, strict=False)])
        columns = np.concatenate([start + at[1] for (start, _), at in zip(blocks, found, strict=True)])
        values = np.concatenate([block[at] for (_, block), at in zip(blocks, found, strict=True)])
        return sparse.csr_matrix((values, (rows, columns)), shape=(tops[-1], self.starts[-1]))

    def _sum(self, functions: Sequence[tuple[int, Function]]) -> Any:
        linear, diagonal, parts = np.zeros(self.starts[-1]), np.zeros(self.starts[-1]), []
        groups: dict[object, list[tuple[int, Term]]] = defaultdict(list)
        for start, function in functions:
            own = slice(start, start + function.size)
            linear[own] += function.linear
            if function.quadratic.ndim == 1:
                diagonal[own] += function.quadratic
            else:
                values, vectors = np.linalg.eigh(function.quadratic)
                kept = values > 1e-14 * values.max()
                parts.append(cp.sum_squares((vectors[:, kept] * np.sqrt(values[kept] / 2)).T @ self.x[own]))
            for term in function.terms:
                gathers = term.kind in atoms.ELEMENTWISE and not term.inner
                groups[(term.kind, term.power) if gathers else len(groups)].append((start, term))
        if len(curved := np.flatnonzero(diagonal)):
            parts.append(cp.sum_squares(cp.multiply(np.sqrt(diagonal[curved] / 2), self.x[curved])))
        parts += [self._atom(group) for group in groups.values()]
        total = linear @ self.x + sum(function.constant for _, function in functions)
        return total + cp.sum(cp.hstack(parts)) if len(parts) > 20 else sum(parts, total)

    def _atom(self, group: list[tuple[int, Term]]) -> Any:
        start, first = group[0]
        u = self._placed([(at, term.matrix) for at, term in group]) @ self.x + np.concatenate(
            [t.offset for _, t in group]
        )
        if first.inner:
            rows = range(len(first.offset))
            u = cp.hstack([u[k] + self._sum([(start, first.inner[k])]) if k in first.inner else u[k] for k in rows])
        weight, power = np.concatenate([term.weight for _, term in group]), first.power
        if first.kind == "power":
            return weight @ (
                cp.power(cp.pos(u), power) if power > 1 else cp.power(-u, power) * (1 if power < 0 else -1)
            )
        if first.kind in atoms.ELEMENTWISE:
            return weight @ (-cp.log(-u) if first.kind == "neglog" else {"exp": cp.exp, "abs": cp.abs}[first.kind](u))
        return weight[0] * {"max": cp.max, "norm2": cp.norm2, "logsumexp": cp.log_sum_exp}[first.kind](u)


def _between(matrix: Any, low: Array, high: Array, x: Any) -> list[Any]:
    equal = low == high
    above, below = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    constraints = [matrix[equal] @ x == low[equal]] if equal.any() else []
    constraints += [matrix[above] @ x >= low[above]] if above.any() else []
    return constraints + ([matrix[below] @ x <= high[below]] if below.any() else [])


def _solve(objective: Any, constraints: list[Any]) -> str:
    """As accurately as the solver can manage. Returns optimal, infeasible, unbounded or failed."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    for accuracy in _ACCURACIES:
        fine = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
        good_enough = {f"reduced_{name}": 1000 * accuracy for name in fine}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(cp.CLARABEL, **fine, **good_enough)
            except cp.SolverError:
                continue
        if (status := problem.status.removesuffix("_inaccurate")) in ("optimal", "infeasible", "unbounded"):
            return str(status)
    return "failed"


def solve_centrally(problem: Problem, source: str) -> Reference | None:
    """None if the solver fails. Raises InputError for an infeasible or unbounded problem."""
    model = _Model(problem)
    unit = model.slope * float(np.median(model.width))
    coupled = model.coupled()
    constraints = model.local + coupled
    status = _solve(model.cost / unit, constraints)
    if status == "infeasible":
        raise InputError(f"{source}: the problem is infeasible: {_why_infeasible(problem, model)}")
    if status == "unbounded":
        raise InputError(f"{source}: the problem is unbounded: {_why_unbounded(problem, model, constraints)}")
    if status != "optimal":
        return None
    x, duals = np.array(model.x.value), [constraint.dual_value for constraint in coupled]
    objective, slopes, bends = model.at(x)
    for _ in range(4):  # the solver's gap is absolute, so the cost is measured in what it proves to be worth there
        size = max(float(np.abs(x).max()), 1e-3 * float(np.median(model.width)))
        free = np.minimum(x - model.lower, model.upper - x) > 1e-6 * size  # a penalty cost at its bound sets no price
        worth = float(np.maximum(slopes, bends * size)[free].max(initial=0.0)) * size
        if not 0 < worth < unit / 30 or _solve(model.cost / worth, constraints) != "optimal":
            break
        x, unit = np.array(model.x.value), worth
        objective, slopes, bends = model.at(x)
        duals = [constraint.dual_value for constraint in coupled]
    multipliers = np.zeros(len(problem.rows))
    if coupled:
        order = np.concatenate([np.flatnonzero(model.inequality), np.flatnonzero(~model.inequality)])
        multipliers[order] = unit * np.concatenate(duals)
    return Reference(x, objective, multipliers, _is_unique(model, constraints, unit, x, bends == 0))


def _is_unique(model: _Model, constraints: list[Any], unit: float, x: Array, flat: Array) -> bool:
    """Tilt the cost a little where it is flat. A unique optimum barely moves; one of many jumps."""
    if not flat.any():
        return True
    tilt = 1e-7 * max(model.gentlest, 1e-3 * model.slope) * flat * np.random.default_rng(0).uniform(-1, 1, len(x))
    if _solve((model.cost + tilt @ model.x) / unit, constraints) != "optimal":
        return True  # unproven, so the stricter error, that in x, is the one reported
    return bool(np.abs(model.x.value - x)[flat].max() <= 1e-4 * max(1.0, np.abs(x).max()))


def _why_infeasible(problem: Problem, model: _Model) -> str:
    if model.excess is not None:
        allowance = cp.Variable(len(problem.rows))
        if _solve(cp.norm1(allowance), model.local + model.coupled(allowance)) == "optimal" and (
            np.abs(allowance.value).max() > 1e-9 * model.width.max()
        ):
            worst = int(np.abs(allowance.value).argmax())
            row, nearest = problem.rows[worst], problem.rows[worst].target + allowance.value[worst]
            return (
                f"coupling row '{row.name}' asks for {row.sign * row.target:g}, but the agents' bounds and constraints "
                f"come no nearer than {round(row.sign * nearest, 6) + 0:g}; change the row or widen them"
            )
    for decision in problem.decisions:
        if problem.region_of(decision).is_box and len(decision.members) == 1:
            continue
        alone = replace(problem, decisions=(replace(decision, coupling={}),), rows=())
        if _solve(0, _Model(alone).local) == "infeasible":
            return f"the bounds and constraints on '{decision.name}' have no point in common; relax one"
    return "no point within the constraints lies in the domain of every cost (log and sqrt need positive arguments)"


def _why_unbounded(problem: Problem, model: _Model, constraints: list[Any]) -> str:
    culprit = ""
    if _solve(model.cost / model.slope, [*constraints, cp.abs(model.x) <= 1e4 * model.width.max()]) == "optimal":
        decision = int(np.searchsorted(model.starts, np.abs(model.x.value).argmax(), side="right")) - 1
        culprit = f" as the x of '{problem.decisions[decision].name}' grows"
    return f"the cost falls without limit{culprit}; add bounds"
