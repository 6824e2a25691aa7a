"""Proof that a problem has no feasible point: a weighted sum of its constraints that no x within the bounds meets.

A linear program finds the weights, and the sum is then checked on the original numbers. A curved constraint takes
part by its tangents, each of which it implies.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.domain import Domain
from saddlenet.results.reference.libraries import by_clarabel, linear_program
from saddlenet.results.reference.model import Model
from saddlenet.results.reference.overload import overloaded_limits
from saddlenet.results.reference.whole import Rows, Whole

_ROUNDING = 2e-13
_MOST_TANGENT_ROUNDS = 40
_FAR = 1e5  # widths: tangents are never exactly parallel, so a proof with them covers this range of x
_INSIDE = 1e-7  # of a width: how far within a logarithm's domain the search for a proof asks x to be
_OUTSIDE_DOMAIN = (
    "no point within the constraints lies in the domain of every cost (log and sqrt need positive arguments)"
)


class _Proof(NamedTuple):
    weights: Array
    """Of the rows that were allowed to give."""
    gap: float
    """By how much their weighted sum must give."""
    entry: int
    """One that takes part."""


def why_infeasible(whole: Whole) -> str | None:
    """None unless it is proven."""
    if (whole.lower > whole.upper).any():
        return _no_common_point(whole, int((whole.lower > whole.upper).argmax()))
    if proof := _prove(whole, whole.local, None):
        return overloaded_limits(whole) or _no_common_point(whole, proof.entry)
    if proof := _prove(whole, whole.coupling, whole.local):
        return overloaded_limits(whole) or _rows_at_fault(whole, proof)
    domains = [(start, Domain(cost)) for start, cost in whole.costs if cost.terms]
    if offsets := [offset for _, domain in domains for offset in domain.offset]:
        matrix = whole.placed([(start, domain.matrix) for start, domain in domains])
        closed = Rows(matrix, -np.array(offsets), np.full(len(offsets), np.inf))
        strict = np.concatenate([domain.strict for _, domain in domains])
        if _prove(whole, closed, whole.local + whole.coupling, strict):
            return _OUTSIDE_DOMAIN
    return None


def _no_common_point(whole: Whole, entry: int) -> str:
    return f"the bounds and constraints on '{whole.name_at(entry)}' have no point in common; relax one"


def _rows_at_fault(whole: Whole, proof: _Proof) -> str:
    shares = np.abs(proof.weights) * whole.coupling.norms(whole.width)
    rows = [whole.problem.rows[k] for k in np.argsort(-shares) if shares[k] > 1e-9 * shares.max()]
    if len(rows) > 1:
        names = ", ".join(f"'{row.name}'" for row in rows[:5]) + f" and {len(rows) - 5:,} more" * (len(rows) > 5)
        return f"coupling rows {names} cannot all be met within the agents' bounds and constraints; relax one"
    row = rows[0]
    nearest = row.target + proof.gap / proof.weights[shares.argmax()]
    nearest *= abs(nearest) > 1e-12 * abs(row.target)
    return (
        f"coupling row '{row.name}' asks for {row.sign * row.target:.12g}, but the agents' bounds and constraints "
        f"come no nearer than {row.sign * nearest + 0.0:.12g}; change the row or widen them"
    )


def _prove(whole: Whole, giving: Rows, firm: Rows | None, strict: Array | None = None) -> _Proof | None:
    """Without `firm` rows, the tangents give too. `strict` marks rows that must exceed their lower limit."""
    rows = giving if firm is None else giving + firm
    if not len(giving.low) and (firm is not None or not whole.curved):
        return None
    count = len(giving.low)
    margins = np.zeros(0) if strict is None else strict * _INSIDE * giving.norms(whole.width)
    x = whole.scales.point
    if whole.curved:
        model = Model(whole, x, whole.width, 1.0)
        x = model.x if by_clarabel(model.least_violation(rows)) else x
        rows += _tangents(whole, x, -np.inf)
    proof = None
    centre = x
    for _ in range(_MOST_TANGENT_ROUNDS):
        asked = Rows(rows.matrix, rows.low + np.pad(margins, (0, len(rows.low) - len(margins))), rows.high)
        if (found := _least_violation(whole, asked, len(rows.low) if firm is None else count, centre)) is None:
            break
        x, weights = found
        on_edge = bool((weights[: len(margins)] * margins).any())
        if weights[: None if firm is None else count].any() and (gap := _gap(whole, rows, weights, centre, on_edge)):
            involved = abs(rows.matrix).T @ np.abs(weights) * whole.width
            proof = _Proof(weights[:count], gap, int(involved.argmax()))
        if not len((more := _tangents(whole, x, 1e-7)).low) or (proof and firm is None):
            break
        rows += more
    return proof


def _tangents(whole: Whole, x: Array, least_violation: float) -> Rows:
    blocks, limits = [], []
    for start, function in whole.curved:
        own = slice(start, start + function.size)
        value, slope = function.evaluate(x[own])
        if np.isfinite([value, *slope]).all() and value > least_violation * (np.abs(slope) @ whole.width[own] + 1e-300):
            blocks.append((start, slope[None]))
            rough = any(term.program for term in function.terms)  # a solver worked out the value
            doubt = (1e-6 if rough else _ROUNDING) * (np.abs(slope) @ (np.abs(x) + whole.width)[own] + abs(value))
            limits.append(slope @ x[own] - value + doubt)
    return Rows(whole.placed(blocks), np.full(len(limits), -np.inf), np.array(limits))


def _least_violation(whole: Whole, rows: Rows, giving: int, centre: Array) -> tuple[Array, Array] | None:
    """x, and the rows' weights. The first `giving` rows may be broken, at a cost."""
    unit = whole.width
    norms = rows.norms(unit)
    level = rows.matrix @ centre
    slack = sparse.eye(len(norms), giving)
    matrix = sparse.hstack([sparse.diags(1 / norms) @ rows.matrix @ sparse.diags(unit), slack, -slack], format="csr")
    found = linear_program(
        np.append(np.zeros(whole.size), np.ones(2 * giving)),
        Rows(matrix, (rows.low - level) / norms, (rows.high - level) / norms),
        np.append((whole.lower - centre) / unit, np.zeros(2 * giving)),
        np.append((whole.upper - centre) / unit, np.full(2 * giving, np.inf)),
    )
    return found and (centre + unit * found[0][: whole.size], found[1] / norms)


def _gap(whole: Whole, rows: Rows, weights: Array, centre: Array, on_edge: bool) -> float:
    """By how much the weighted sum of the rows is broken at best; 0 unless that is beyond doubt."""
    limits = np.where(weights > 0, rows.high, rows.low)
    weights = np.where(np.isfinite(limits), weights, 0.0)
    limits = np.where(weights != 0, limits, 0.0)
    slope = rows.matrix.T @ weights
    sizes = abs(rows.matrix).T @ np.abs(weights)
    lower, upper = whole.lower.copy(), whole.upper.copy()
    for start, function in whole.curved:
        own = slice(start, start + function.size)
        reach = np.where(np.abs(slope[own]) < 1e-6 * sizes[own], _FAR * whole.width[own], np.inf)
        lower[own] = np.maximum(lower[own], centre[own] - reach)
        upper[own] = np.minimum(upper[own], centre[own] + reach)
    best = np.where(np.abs(slope) > _ROUNDING * sizes, np.where(slope > 0, lower, upper), centre)
    gap = float(slope @ best - weights @ limits)
    doubt = _ROUNDING * float(sizes @ np.abs(best) + np.abs(weights * limits).sum())
    if not np.isfinite(gap):
        return 0.0
    if on_edge and gap >= 0:
        return gap + 1e-300
    return gap if gap > 10 * doubt else 0.0
