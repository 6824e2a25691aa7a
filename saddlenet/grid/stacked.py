"""Joins all areas of a grid into one, in which the coupling rows are ordinary rows."""

from dataclasses import replace
from itertools import accumulate

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.sparse import Sparse
from saddlenet.agents.grid.area import Area
from saddlenet.agents.grid.ends import Ends
from saddlenet.agents.problem import Problem


def stacked(problem: Problem) -> Area:
    """Return the whole grid as one `Area`. The coupling rows are its last rows, and it has no output tables."""
    areas = problem.areas
    lefts, tops = problem.starts(), [0, *accumulate(len(area.at_most) for area in areas)]
    targets = np.array([row.target for row in problem.rows])
    degrees = max(len(area.polynomials) for area in areas)
    blocks, ends = [], []
    for area, top, left in zip(areas, tops, lefts, strict=False):
        ties = replace(area.coupling, rows=np.array(area.ties)[area.coupling.rows])
        blocks += [(top, left, area.matrix), (tops[-1], left, ties)]
        if (own := area.ends) is not None:
            ends.append([own.entries + left, own.admittances, own.targets + top * (own.targets >= 0), own.ratings])

    def joined(name: str, *more: Array) -> Array:
        return np.concatenate([*(getattr(area, name) for area in areas), *more])

    return Area(
        lower=joined("lower"),
        upper=joined("upper"),
        start=joined("start"),
        reach=joined("reach"),
        polynomials=np.hstack([np.pad(a.polynomials, ((0, degrees - len(a.polynomials)), (0, 0))) for a in areas]),
        matrix=Sparse.assembled(blocks, tops[-1] + len(targets), lefts[-1]),
        at_least=joined("at_least", targets),
        at_most=joined("at_most", targets),
        row_names=[name for area in areas for name in area.row_names] + [""] * len(targets),
        coupling=Sparse.listed([], 0, lefts[-1]),
        ties=(),
        tie_unit=np.zeros(0),
        power=areas[0].power,
        base=areas[0].base,
        ends=Ends(*map(np.hstack, zip(*ends, strict=True))) if ends else None,
    )
