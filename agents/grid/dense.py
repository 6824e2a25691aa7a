"""A DC grid as an ordinary convex problem, for the algorithms that do not know sparse areas."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.function import Function, Term
from saddlenet.agents.convex.region import Region
from saddlenet.agents.grid.area import Area
from saddlenet.agents.problem import Decision, Member, Output, Problem


@lru_cache(maxsize=1)
def densified(problem: Problem) -> Problem:
    """Piecewise-linear costs become terms again, so x has no hidden entries."""
    members, decisions = [], []
    for k, (member, area) in enumerate(zip(problem.members, problem.areas, strict=True)):
        size = area.size - area.hidden
        matrix = area.matrix.dense()
        height = int((~matrix[:, size:].any(axis=1)).sum())
        region = Region.box(area.lower[:size], area.upper[:size])
        region = region.with_rows(matrix[:height, :size], area.at_least[:height], area.at_most[:height])
        names = dict(enumerate(area.row_names[:height]))
        members.append(Member(member.name, k, _cost(area, matrix), region, tuple(_outputs(area)), names))
        coupling = dict(zip(area.ties, area.coupling.dense()[:, :size], strict=True))
        decisions.append(Decision(member.name, size, (k,), coupling))
    return replace(problem, members=tuple(members), decisions=tuple(decisions))


def _cost(area: Area, matrix: Array) -> Function:
    size = area.size - area.hidden
    constant, linear, square, *higher = area.polynomials[:, :size]
    terms = []
    for degree, weights in enumerate(higher, start=3):
        for sign in (1.0, -1.0)[: 2 - degree % 2] if weights.any() else ():  # an odd power has no negative argument
            used = weights != 0
            terms.append(Term("power", weights[used], sign * np.eye(size)[used], np.zeros(used.sum()), float(degree)))
    for ceiling in range(size, area.size):
        lines, weight = matrix[:, ceiling] != 0, area.polynomials[1, ceiling]
        terms.append(Term("max", np.ones(1), -weight * matrix[lines, :size], weight * area.at_least[lines]))
    return Function(2 * square, linear.copy(), float(constant.sum()), tuple(terms))


def _outputs(area: Area) -> Iterator[Output]:
    """A table with two forms for each name is of absolute values."""
    size = area.size - area.hidden
    for table in area.tables:
        absolute = table.forms.height > len(table.names)
        for name, form in zip(table.names, table.forms.dense()[:: 1 + absolute], strict=True):
            if (duals := form[1 + area.size :]).any():
                row = int(np.flatnonzero(duals)[0])
                yield Output(table.title, name, None, row, absolute, abs(float(duals[row])))
            else:
                yield Output(table.title, name, Function.affine(form[1 : 1 + size].copy(), float(form[0])), 0, absolute)
