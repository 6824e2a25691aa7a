"""A cost or a set in conic form. A CVXPY expression is saved as this."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from saddlenet.agents.convex.cones import Cone, side_of
from saddlenet.agents.convex.conic import Conic
from saddlenet.agents.convex.function import Function, Term
from saddlenet.scenarios.document import KeyPath, Mistake
from saddlenet.scenarios.formula.expression import is_semidefinite
from saddlenet.scenarios.limits import MAX_DECISION_SIZE
from saddlenet.scenarios.numbers import matrix, vector
from saddlenet.scenarios.schema import Section


class ConeSection(Section):
    kind: Literal["zero", "nonnegative", "second_order", "semidefinite", "exponential"]
    matrix: object
    offset: object = 0


class ConicSection(Section):
    """Over y: x, and then `extra` more variables. As in any cost, the quadratic part is y'Qy."""

    extra: Annotated[int, Field(ge=0, le=MAX_DECISION_SIZE)] = 0
    quadratic: object = None
    linear: object = 0
    cones: list[ConeSection] = Field(default_factory=list)


def read_conic(section: ConicSection, size: int, at: KeyPath, *, is_set: bool) -> Function:
    width = size + section.extra
    quadratic = np.zeros((width, width))
    if section.quadratic is not None:
        given = matrix(section.quadratic, width, (*at, "quadratic"))
        if len(given) != width or not is_semidefinite(quadratic := given + given.T):
            raise Mistake((*at, "quadratic"), f"must have {width} rows, and no negative eigenvalue")
    linear = vector(section.linear, width, (*at, "linear"))
    if is_set and (linear.any() or quadratic.any()):
        raise Mistake(at, "a constraint has no cost; remove `linear` and `quadratic`")
    cones = tuple(_cone(cone, width, (*at, "cones", k)) for k, cone in enumerate(section.cones))
    term = Term("conic", np.ones(1), np.eye(size), np.zeros(size), program=Conic(quadratic, linear, cones, is_set))
    return replace(Function.zero(size), terms=(term,))


def _cone(section: ConeSection, width: int, at: KeyPath) -> Cone:
    rows = matrix(section.matrix, width, (*at, "matrix"))
    side = side_of(len(rows))
    fits, needs = {
        "exponential": (len(rows) == 3, "3 rows"),
        "second_order": (len(rows) > 1, "2 rows or more"),
        "semidefinite": (side * (side + 1) == 2 * len(rows), "n (n + 1) / 2 rows"),
    }.get(section.kind, (True, ""))
    if not fits:
        raise Mistake((*at, "matrix"), f"wrong shape: this kind of cone needs {needs}, not {len(rows)}")
    return Cone(section.kind, rows, vector(section.offset, len(rows), (*at, "offset")))
