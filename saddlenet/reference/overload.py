"""Explains an infeasible problem by the limits that its scenario has named, such as the ratings of a grid's lines."""

import numpy as np
from scipy import sparse

from saddlenet.reference.libraries import linear_program
from saddlenet.reference.stacked_problem import LinearRows, StackedProblem

MOST_NAMED = 5
"""How many constraints a message names, so that it stays readable."""

_BROKEN = 1e-9  # relative: a limit that is exceeded by less is only the linear program's noise


def overloaded_limits(stacked: StackedProblem) -> str | None:
    """Describe the least widening of the named limits that makes the problem feasible. Return None if none does."""
    names = _named_limits(stacked)
    if not names or stacked.curved:
        return None
    rows = stacked.local + stacked.coupling
    slack = sparse.eye(len(rows.low), format="csc")[:, list(names)]
    count = 2 * len(names)  # a limit can be widened on either side
    found = linear_program(
        np.append(np.zeros(stacked.size), np.ones(count)),
        LinearRows(sparse.hstack([rows.matrix, -slack, slack], format="csr"), rows.low, rows.high),
        np.append(stacked.lower, np.zeros(count)),
        np.append(stacked.upper, np.full(count, np.inf)),
    )
    if found is None:
        return None
    values = rows.matrix @ found[0][: stacked.size]
    limits = np.clip(values, rows.low, rows.high)
    excess = np.abs(values - limits)
    largest_first = sorted(names, key=lambda row: -excess[row])
    broken = [row for row in largest_first if excess[row] > _BROKEN * (1 + abs(limits[row]))]
    if not broken:
        return None
    needs = [_need(names[row], limits[row], values[row]) for row in broken[:MOST_NAMED]]
    if len(broken) > MOST_NAMED:
        needs.append(f"and {len(broken) - MOST_NAMED:,} more")
    return f"{', '.join(needs)}. That is the least change of the limits that would do"


def _need(name: str, limit: float, value: float) -> str:
    """Say what one limit is, and what it would have to be."""
    if name.startswith("line "):  # as the grid importers name a flow, whose direction is arbitrary
        return f"{name} is rated {abs(limit):.6g} MW and must carry {abs(value):.6g}"
    limit += 0.0  # turns -0 into 0
    return f"'{name}' is limited to {limit:.6g} and must reach {value:.6g}"


def _named_limits(stacked: StackedProblem) -> dict[int, str]:
    """Return the names of the inequalities that have one, by their row in `stacked.local`."""
    names: dict[int, str] = {}
    first = 0
    for decision, region in zip(stacked.problem.decisions, stacked.regions, strict=True):
        start = first
        for member in (stacked.problem.members[k] for k in decision.members):
            names |= {start + row: name for row, name in member.row_names.items()}
            start += len(member.region.matrix)
        first += len(region.matrix)
    return {row: name for row, name in names.items() if stacked.local.low[row] < stacked.local.high[row]}
