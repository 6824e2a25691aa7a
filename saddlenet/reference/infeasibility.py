"""Proves that a problem is infeasible, by a weighted sum of its constraints that no x within the bounds meets.

A linear program finds the weights, and the sum is then checked on the original numbers. A curved constraint takes
part by its tangents, each of which it implies.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.domain import Domain
from saddlenet.reference.libraries import ROUNDING, by_clarabel, linear_program
from saddlenet.reference.model import Model
from saddlenet.reference.overload import MOST_NAMED, overloaded_limits
from saddlenet.reference.stacked_problem import LinearRows, StackedProblem

_MOST_TANGENT_ROUNDS = 40  # each solves a linear program, and a barely feasible problem would never end them
_TANGENT_VIOLATION = 1e-7  # in widths: a curved constraint that is broken by less gets no further tangent
_SOLVER_DOUBT = 1e-6  # relative: the error allowed for in a function's value if a conic solver worked it out
_CANCELLED = 1e-6  # of its parts: an entry of the weighted sum this small is what nearly parallel tangents leave
_DOUBT_MARGIN = 10.0  # a gap must be this many times what rounding could explain
_NEGLIGIBLE_SHARE = 1e-9  # of the largest weight: a row with less is the solver's noise, and is not named
_DIGITS_SHOWN = 1e-12  # of a row's target: a message has 12 digits, so a smaller value is shown as zero
_TINY = 1e-300  # turns a zero into a positive number, and changes no other
_FAR = 1e5  # widths: tangents are never exactly parallel, so a proof with them covers this range of x
_INSIDE = 1e-7  # of a width: how far within a logarithm's domain the search for a proof asks x to be
_OUTSIDE_DOMAIN = (
    "no point within the constraints lies in the domain of every cost (log and sqrt need positive arguments)"
)


class _Proof(NamedTuple):
    """A weighted sum of constraints that cannot be met."""

    weights: Array
    """The weights of the soft rows."""
    gap: float
    """The least amount by which the weighted sum is broken."""
    entry: int
    """The entry of x that plays the largest part in it."""


def why_infeasible(stacked: StackedProblem) -> str | None:
    """Say why the problem has no feasible point, or return None if that cannot be proven."""
    crossed = stacked.lower > stacked.upper
    if crossed.any():
        return _no_common_point(stacked, int(crossed.argmax()))
    proof = _prove(stacked, stacked.local, None)
    if proof:
        return overloaded_limits(stacked) or _no_common_point(stacked, proof.entry)
    proof = _prove(stacked, stacked.coupling, stacked.local)
    if proof:
        return overloaded_limits(stacked) or _rows_at_fault(stacked, proof)
    if _misses_domains(stacked):
        return _OUTSIDE_DOMAIN
    return None


def _misses_domains(stacked: StackedProblem) -> bool:
    """Tell whether the constraints are proven to keep x outside the domain of some cost."""
    domains = [(start, Domain(cost)) for start, cost in stacked.costs if cost.terms]
    offsets = [offset for _, domain in domains for offset in domain.offset]
    if not offsets:
        return False
    matrix = stacked.placed([(start, domain.matrix) for start, domain in domains])
    closed = LinearRows(matrix, -np.array(offsets), np.full(len(offsets), np.inf))
    strict = np.concatenate([domain.strict for _, domain in domains])
    return _prove(stacked, closed, stacked.local + stacked.coupling, strict) is not None


def _no_common_point(stacked: StackedProblem, entry: int) -> str:
    return f"the bounds and constraints on '{stacked.name_at(entry)}' have no point in common; relax one"


def _rows_at_fault(stacked: StackedProblem, proof: _Proof) -> str:
    """Name the coupling rows in the proof. If there is only one, say how near to its target the agents can come."""
    shares = np.abs(proof.weights) * stacked.coupling.norms(stacked.width)
    rows = [stacked.problem.rows[k] for k in np.argsort(-shares) if shares[k] > _NEGLIGIBLE_SHARE * shares.max()]
    if len(rows) > 1:
        names = ", ".join(f"'{row.name}'" for row in rows[:MOST_NAMED])
        if len(rows) > MOST_NAMED:
            names += f" and {len(rows) - MOST_NAMED:,} more"
        return f"coupling rows {names} cannot all be met within the agents' bounds and constraints; relax one"
    row = rows[0]
    nearest = row.sign * (row.target + proof.gap / proof.weights[shares.argmax()])
    if abs(nearest) <= _DIGITS_SHOWN * abs(row.target):
        nearest = 0.0
    return (
        f"coupling row '{row.name}' asks for {row.sign * row.target:.12g}, but the agents' bounds and constraints "
        f"come no nearer than {nearest:.12g}; change the row or widen them"
    )


def _prove(
    stacked: StackedProblem, soft: LinearRows, hard: LinearRows | None, strict: Array | None = None
) -> _Proof | None:
    """Look for a proof that the `soft` rows cannot be met together with the `hard` rows and the curved constraints.

    The linear program may break soft rows, at a cost. If `hard` is None, the tangents are soft too. `strict` marks the
    soft rows that must exceed their lower limit.
    """
    soft_tangents = hard is None
    soft_count = len(soft.low)
    if not soft_count and not (soft_tangents and stacked.curved):
        return None
    rows = soft if hard is None else soft + hard
    margins = np.zeros(0)
    if strict is not None:
        margins = strict * _INSIDE * soft.norms(stacked.width)
    centre = stacked.scales.point
    if stacked.curved:
        model = Model(stacked, centre, stacked.width, 1.0)
        if by_clarabel(model.least_violation(rows)):
            centre = model.x
        rows += _tangents(stacked, centre, -np.inf)
    proof = None
    for _ in range(_MOST_TANGENT_ROUNDS):
        breakable = len(rows.low) if soft_tangents else soft_count
        raised_low = rows.low + np.pad(margins, (0, len(rows.low) - len(margins)))
        found = _least_violation(stacked, LinearRows(rows.matrix, raised_low, rows.high), breakable, centre)
        if found is None:
            break
        x, weights = found
        if weights[:breakable].any():
            on_edge = bool((weights[: len(margins)] * margins).any())
            gap = _gap(stacked, rows, weights, centre, on_edge)
            if gap:
                involvement = abs(rows.matrix).T @ np.abs(weights) * stacked.width
                proof = _Proof(weights[:soft_count], gap, int(involvement.argmax()))
        # With hard tangents the gap is reported, so more of them are worth adding even after a proof.
        more = _tangents(stacked, x, _TANGENT_VIOLATION)
        if not len(more.low) or (proof and soft_tangents):
            break
        rows += more
    return proof


def _tangents(stacked: StackedProblem, x: Array, least_violation: float) -> LinearRows:
    """Return the tangents at x of the curved constraints that x breaks by more than `least_violation` widths."""
    blocks = []
    limits = []
    for start, function in stacked.curved:
        own = slice(start, start + function.size)
        value, slope = function.evaluate(x[own])
        change_over_width = np.abs(slope) @ stacked.width[own] + _TINY
        if np.isfinite([value, *slope]).all() and value > least_violation * change_over_width:
            from_solver = any(term.program for term in function.terms)
            precision = _SOLVER_DOUBT if from_solver else ROUNDING
            doubt = precision * (np.abs(slope) @ (np.abs(x) + stacked.width)[own] + abs(value))
            blocks.append((start, slope[None]))
            limits.append(slope @ x[own] - value + doubt)
    return LinearRows(stacked.placed(blocks), np.full(len(limits), -np.inf), np.array(limits))


def _least_violation(
    stacked: StackedProblem, rows: LinearRows, breakable: int, centre: Array
) -> tuple[Array, Array] | None:
    """Return the x that breaks the first `breakable` rows least and meets the others, and the rows' weights."""
    unit = stacked.width
    norms = rows.norms(unit)
    level = rows.matrix @ centre
    slack = sparse.eye(len(norms), breakable)
    slack_count = 2 * breakable  # a row can be broken on either side
    matrix = sparse.hstack([sparse.diags(1 / norms) @ rows.matrix @ sparse.diags(unit), slack, -slack], format="csr")
    found = linear_program(
        np.append(np.zeros(stacked.size), np.ones(slack_count)),
        LinearRows(matrix, (rows.low - level) / norms, (rows.high - level) / norms),
        np.append((stacked.lower - centre) / unit, np.zeros(slack_count)),
        np.append((stacked.upper - centre) / unit, np.full(slack_count, np.inf)),
    )
    if found is None:
        return None
    solution, prices = found
    return centre + unit * solution[: stacked.size], prices / norms


def _gap(stacked: StackedProblem, rows: LinearRows, weights: Array, centre: Array, on_edge: bool) -> float:
    """Return the least amount by which the weighted sum of the rows is broken, or 0 unless that is beyond doubt.

    With `on_edge` the sum includes a strict row, so that it is broken even if it can be met exactly.
    """
    limits = np.where(weights > 0, rows.high, rows.low)
    weights = np.where(np.isfinite(limits), weights, 0.0)
    limits = np.where(weights != 0, limits, 0.0)
    slope = rows.matrix.T @ weights
    sizes = abs(rows.matrix).T @ np.abs(weights)
    lower = stacked.lower.copy()
    upper = stacked.upper.copy()
    for start, function in stacked.curved:
        own = slice(start, start + function.size)
        reach = np.where(np.abs(slope[own]) < _CANCELLED * sizes[own], _FAR * stacked.width[own], np.inf)
        lower[own] = np.maximum(lower[own], centre[own] - reach)
        upper[own] = np.minimum(upper[own], centre[own] + reach)
    best_corner = np.where(slope > 0, lower, upper)
    best = np.where(np.abs(slope) > ROUNDING * sizes, best_corner, centre)
    gap = float(slope @ best - weights @ limits)
    if not np.isfinite(gap):
        return 0.0
    if on_edge and gap >= 0:
        return gap + _TINY
    doubt = ROUNDING * float(sizes @ np.abs(best) + np.abs(weights * limits).sum())
    return gap if gap > _DOUBT_MARGIN * doubt else 0.0
