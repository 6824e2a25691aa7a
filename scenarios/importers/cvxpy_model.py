"""Rewrites the CVXPY expressions of a scenario as plain data, so that it can be saved and no agent needs CVXPY."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from saddlenet.agents.convex.arrays import Array, compact
from saddlenet.agents.convex.cones import Cone, ConeKind
from saddlenet.scenarios.document import KeyPath, Mistake
from saddlenet.scenarios.importers.cvxpy_atoms import without_known_terms
from saddlenet.scenarios.importers.cvxpy_screen import POWER_CONES, screen
from saddlenet.scenarios.importers.cvxpy_variables import (
    Placed,
    Roles,
    check_auxiliaries_of_rows,
    decision_of,
    record_roles,
)

Section = dict[str, object]

_NOT_FINITE = "a number in it is not finite; infinity can only be a limit that every x meets, as in x <= inf"


@dataclass(frozen=True)
class _Program:
    """min y'Py / 2 + q'y + r  with every cone's  matrix @ y + offset  in it. y begins with the decision."""

    size: int
    quadratic: Array
    linear: Array
    constant: float
    cones: list[Cone]


def is_cvxpy(value: object) -> bool:
    return isinstance(value, cp.Expression | cp.Constraint | cp.Minimize | cp.Maximize | cp.Problem)


def rewrite(section: Section, at: KeyPath, roles: Roles) -> int:
    """In place, for an agent or for `shared`. Returns the size of the decision.

    `roles` starts empty, and is passed to every section of the scenario in turn.
    """
    costs = _listed(section.get("cost"))
    given = section.get("constraints")
    constraints = given if isinstance(given, dict) and "matrix" not in given else dict(enumerate(_listed(given)))
    coupling = rows if isinstance(rows := section.get("coupling"), dict) else {}
    objectives = [((*at, "cost"), part) for part in costs if is_cvxpy(part)]
    limits = [((*at, "constraints", key), item) for key, item in constraints.items() if is_cvxpy(item)]
    usages = [((*at, "coupling", row), usage) for row, usage in coupling.items() if is_cvxpy(usage)]
    ours = [*objectives, *limits, *usages]
    for place, item in ours:
        screen(item, place)
    variable = decision_of(section.pop("variable", None), ours, at)
    check_auxiliaries_of_rows(usages, ours, variable)
    record_roles(roles, ours, variable, at)
    cost = sum((_convex(_minimized(part), place) for place, part in objectives), cp.Constant(0.0))
    cost, formulas, data = without_known_terms(cost, variable)
    if data and isinstance(own := section.setdefault("data", {}), dict):
        own |= data
    parts, sets = _split(_own_program(cost, limits, variable, at))
    parts += formulas
    for row, usage in coupling.items():
        if is_cvxpy(usage):
            bends_down = isinstance(usage, cp.Expression) and usage.is_concave() and not usage.is_convex()
            convex = _convex(-usage if bends_down else usage, (*at, "coupling", row))
            function, domain = _split(_program(convex, [], variable, (*at, "coupling", row)))
            coupling[row] = {"negative_of" if bends_down else "function": function}
            sets += domain
    if at != ("shared",):
        section["cost"] = [part for part in costs if not is_cvxpy(part)] + parts
    if section.get("bounds") is None:
        section["bounds"], sets = _bounds_among(sets, variable.size)
    kept = {key: item for key, item in constraints.items() if not is_cvxpy(item)}
    added = [_as_constraint(cones, variable.size) for cones in sets]
    named = any(isinstance(key, str) for key in kept)
    section["constraints"] = (
        kept | {f"cvxpy {k}": item for k, item in enumerate(added)} if named else [*kept.values(), *added]
    )
    return int(variable.size)


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _minimized(cost: object) -> object:
    if isinstance(cost, cp.Minimize):
        return cost.expr
    if isinstance(cost, cp.Maximize):
        return -cost.expr
    return cost


def _convex(expression: object, at: KeyPath) -> cp.Expression:
    if isinstance(expression, cp.Problem):
        raise Mistake(at, "this is a whole Problem; give its objective as `cost`, and its constraints as `constraints`")
    if isinstance(expression, cp.Constraint):
        raise Mistake(at, "this is a constraint; move it to `constraints`")
    if not isinstance(expression, cp.Expression):
        raise Mistake(at, "a part of a row is an expression; leave out Minimize or Maximize")
    if expression.size != 1:
        raise Mistake(at, f"the expression has {expression.size} values but must have one; wrap it in cvxpy.sum(...)")
    if expression.is_complex():
        raise Mistake(at, "the expression is complex, but must be real; take cvxpy.real or cvxpy.abs of it")
    if not expression.is_convex():
        raise Mistake(at, f"{expression!s:.80} is not convex by CVXPY's rules. Costs are minimized: negate a utility")
    return cp.sum(expression)


def _own_program(cost: cp.Expression, limits: Sequence[Placed], variable: cp.Variable, at: KeyPath) -> _Program:
    """The cost within the constraints. A refusal names the one that causes it."""
    for place, limit in limits:
        if not isinstance(limit, cp.Constraint):
            raise Mistake(place, "a constraint needs <=, >=, == or >>")
    try:
        return _program(cost, [limit for _, limit in limits], variable, at)
    except Mistake:
        for place, limit in limits:
            _program(cp.Constant(0.0), [limit], variable, place)
        _program(cost, [], variable, (*at, "cost"))
        raise


def _program(cost: cp.Expression, limits: list[cp.Constraint], variable: cp.Variable, at: KeyPath) -> _Program:
    x = cp.Variable(variable.size)  # CVXPY replaces a variable that has attributes, but leaves this one alone
    try:
        problem = cp.Problem(cp.Minimize(cost), [x == cp.reshape(variable, (variable.size,), order="C"), *limits])
        data, _, inverse = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)
    except Exception as error:  # CVXPY has no one class for what it cannot do
        what = f"this `{type(limits[0]).__name__}`" if len(limits) == 1 else "this"
        raise Mistake(at, f"CVXPY {cp.__version__} cannot write {what} with cones: {error}") from None
    dims = data["dims"]
    if dims.p3d or getattr(dims, "pnd", None):
        raise Mistake(at, POWER_CONES)
    own = data["param_prob"].var_id_to_col[x.id] + np.arange(x.size)
    order = np.concatenate([own, np.setdiff1d(np.arange(len(data["c"])), own)])
    quadratic = data["P"].toarray()[np.ix_(order, order)] if "P" in data else np.zeros((len(order), len(order)))
    rows = np.column_stack([-data["A"].toarray()[:, order], data["b"]])
    finite = (quadratic, data["c"], inverse[-1]["offset"], rows[:, :-1], rows[: dims.zero])
    if not all(np.isfinite(part).all() for part in finite):
        raise Mistake(at, _NOT_FINITE)
    kept, substitution = _without_defined(rows[: dims.zero], x.size)
    rows = np.vstack([kept, rows[dims.zero :, :-1] @ substitution[:-1]])
    rows[len(kept) :, -1] += data["b"][dims.zero :]
    sizes: list[tuple[ConeKind, int]] = [("zero", 1)] * len(kept)
    sizes += [("nonnegative", 1)] * dims.nonneg
    sizes += [("second_order", size) for size in dims.soc]
    sizes += [("semidefinite", side * (side + 1) // 2) for side in dims.psd]
    sizes += [("exponential", 3)] * dims.exp
    blocks = np.split(rows, np.cumsum([size for _, size in sizes], dtype=int))
    if sum(size for _, size in sizes) != len(rows):
        raise Mistake(at, "CVXPY writes this with a kind of cone that is not supported")
    cones = [Cone(kind, block[:, :-1], block[:, -1]) for (kind, _), block in zip(sizes, blocks, strict=False)]
    square = substitution[:-1].T @ quadratic @ substitution[:-1]
    line = data["c"][order] @ substitution[:-1]
    constant = float(inverse[-1]["offset"] + line[-1] + square[-1, -1] / 2)
    needed = [cone for cone in cones if _restricts(cone, at)]
    return _Program(x.size, square[:-1, :-1], line[:-1] + square[-1, :-1], constant, needed)


def _restricts(cone: Cone, at: KeyPath) -> bool:
    """False for an infinite limit that every point meets. Raises Mistake for any other number that is not finite."""
    if np.isfinite(cone.offset).all():
        return True
    if cone.kind in ("nonnegative", "second_order") and np.isfinite(cone.offset[1:]).all():
        if cone.offset[0] == np.inf:
            return False
        if cone.offset[0] == -np.inf:
            raise Mistake(at, "infeasible: no x is at most -inf, or at least inf; check the sign of the infinite limit")
    raise Mistake(at, _NOT_FINITE)


def _without_defined(equations: Array, size: int) -> tuple[Array, Array]:
    """Takes out each added variable that an equation defines, so that a sum of squares is a plain quadratic again.

    Returns the other equations, and the matrix that gives (y, 1) from what is left of it.
    """
    count = len(equations)
    table = np.vstack([equations, np.eye(equations.shape[1])])
    noise = 1e-13 * np.abs(equations).max(axis=1)
    left = np.ones(equations.shape[1], dtype=bool)
    kept = []
    for k in range(count):
        row = table[k].copy()
        added = np.abs(row[size:-1])
        if added.max(initial=0.0) > noise[k]:
            left[pivot := size + int(added.argmax())] = False
            using = np.flatnonzero(table[:, pivot])
            table[using] -= np.outer(table[using, pivot], row / row[pivot])
        elif np.abs(row).max() > noise[k]:
            kept.append(k)
    return table[kept][:, left], table[count:, left]


def _split(program: _Program) -> tuple[list[object], list[list[Cone]]]:
    """The parts of the cost, and the groups of cones that have nothing to do with it."""
    size = program.size
    priced = program.quadratic[size:].any(axis=1) | (program.linear[size:] != 0)
    links = sparse.csr_matrix(np.array([priced, *(cone.matrix[:, size:].any(axis=0) for cone in program.cones)]))
    labels = connected_components(links @ links.T, directed=False)[1]
    groups: dict[int, list[Cone]] = {}
    for label, cone in zip(labels[1:].tolist(), program.cones, strict=True):
        groups.setdefault(label, []).append(cone)
    of_cost = groups.pop(labels[0], [])
    entangled = program.quadratic[size:].any()
    plain: Section = {"linear": program.linear[:size].tolist(), "constant": program.constant}
    if not entangled:
        plain["quadratic"] = (compact(program.quadratic[:size, :size]) / 2).tolist()
    if priced.any():
        conic, used = _conic(of_cost, size, priced)
        conic["linear"] = [0.0] * size + program.linear[used][size:].tolist()
        if entangled:
            conic["quadratic"] = (program.quadratic[np.ix_(used, used)] / 2).tolist()
        plain["conic"] = conic
    return [plain], list(groups.values())


def _conic(cones: list[Cone], size: int, priced: Array | None = None) -> tuple[Section, Array]:
    used = np.any([cone.matrix[:, size:].any(axis=0) for cone in cones] + ([] if priced is None else [priced]), axis=0)
    columns = np.concatenate([np.ones(size, dtype=bool), np.ravel(used)])
    listed = [
        {"kind": cone.kind, "matrix": cone.matrix[:, columns].tolist(), "offset": cone.offset.tolist()}
        for cone in _merged(cones)
    ]
    return {"extra": int(columns.sum()) - size, "cones": listed}, columns


def _merged(cones: list[Cone]) -> Iterator[Cone]:
    for kind in ("zero", "nonnegative"):
        if alike := [cone for cone in cones if cone.kind == kind]:
            matrix = np.vstack([cone.matrix for cone in alike])
            yield replace(alike[0], matrix=matrix, offset=np.concatenate([cone.offset for cone in alike]))
    yield from (cone for cone in cones if cone.kind not in ("zero", "nonnegative"))


def _as_row(cones: list[Cone], size: int) -> Cone | None:
    first = cones[0]
    return first if first.kind in ("zero", "nonnegative") and not first.matrix[:, size:].any() else None


def _bounds_among(sets: list[list[Cone]], size: int) -> tuple[object, list[list[Cone]]]:
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    others = []
    for cones in sets:
        if (row := _as_row(cones, size)) is None or np.count_nonzero(row.matrix) != 1:
            others.append(cones)
            continue
        entry = int(np.abs(row.matrix).argmax())
        gain = row.matrix[0, entry]
        if gain > 0 or row.kind == "zero":
            lower[entry] = max(lower[entry], -row.offset[0] / gain)
        if gain < 0 or row.kind == "zero":
            upper[entry] = min(upper[entry], -row.offset[0] / gain)
    return [[value + 0.0 if np.isfinite(value) else None for value in side.tolist()] for side in (lower, upper)], others


def _as_constraint(cones: list[Cone], size: int) -> Section:
    if (row := _as_row(cones, size)) is None:
        return {"conic": _conic(cones, size)[0]}
    return {"matrix": row.matrix[:, :size].tolist(), "equals" if row.kind == "zero" else "at_least": -row.offset.item()}
