"""Explains an infeasible problem by the limits that its scenario has named, such as the ratings of a grid's lines."""

import numpy as np
from scipy import sparse

from saddlenet.results.reference.libraries import linear_program
from saddlenet.results.reference.whole import Rows, Whole

_MOST_NAMED = 5


def overloaded_limits(whole: Whole) -> str | None:
    """The least widening of those limits that makes it feasible. None if there is none."""
    names = _named_limits(whole)
    if not names or whole.curved:
        return None
    rows = whole.local + whole.coupling
    slack = sparse.eye(len(rows.low), format="csc")[:, list(names)]
    count = 2 * len(names)
    found = linear_program(
        np.append(np.zeros(whole.size), np.ones(count)),
        Rows(sparse.hstack([rows.matrix, -slack, slack], format="csr"), rows.low, rows.high),
        np.append(whole.lower, np.zeros(count)),
        np.append(whole.upper, np.full(count, np.inf)),
    )
    if found is None:
        return None
    values = rows.matrix @ found[0][: whole.size]
    limits = np.clip(values, rows.low, rows.high)
    excess = np.abs(values - limits)
    broken = [row for row in sorted(names, key=lambda row: -excess[row]) if excess[row] > 1e-9 * (1 + abs(limits[row]))]
    needs = [_need(names[row], limits[row], values[row]) for row in broken[:_MOST_NAMED]]
    more = f", and {len(broken) - _MOST_NAMED:,} more" * (len(broken) > _MOST_NAMED)
    return f"{', '.join(needs)}{more}. That is the least change of the limits that would do" if broken else None


def _need(name: str, limit: float, value: float) -> str:
    if name.startswith("line "):  # as the grid importers name a flow, whose direction is arbitrary
        return f"{name} is rated {abs(limit):.6g} MW and must carry {abs(value):.6g}"
    return f"'{name}' is limited to {limit + 0:.6g} and must reach {value:.6g}"


def _named_limits(whole: Whole) -> dict[int, str]:
    """By their row in `whole.local`."""
    names: dict[int, str] = {}
    first = 0
    for decision, region in zip(whole.problem.decisions, whole.regions, strict=True):
        start = first
        for member in (whole.problem.members[k] for k in decision.members):
            names |= {start + row: name for row, name in member.row_names.items()}
            start += len(member.region.matrix)
        first += len(region.matrix)
    return {row: name for row, name in names.items() if whole.local.low[row] < whole.local.high[row]}
