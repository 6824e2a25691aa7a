"""Where a cost is defined: logarithms, roots and inverse powers need an argument above zero."""

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.atoms import DOMAIN_EDGE
from saddlenet.agents.convex.function import Function, Term
from saddlenet.agents.convex.region import Region


class Domain:
    """The points at which  matrix @ x + offset > 0.  Arguments that are not linear in x are not included."""

    def __init__(self, cost: Function) -> None:
        edges = list(_edges(cost))
        self.matrix = np.array([row for row, _, _ in edges]).reshape(len(edges), cost.size)
        self.offset = np.array([offset for _, offset, _ in edges])
        self.strict = np.array([strict for _, _, strict in edges], dtype=bool)
        """Where the cost is infinite at the edge itself."""

    def contains(self, x: Array) -> bool:
        return bool((self.matrix @ x + self.offset > 0).all())

    def excludes(self, x: Array) -> bool:
        """Whether the cost at x is only that of the parabola by which it is continued."""
        arguments = self.matrix @ x + self.offset
        leeway = 1e-5 * (np.abs(self.matrix) @ np.abs(x) + np.abs(self.offset) + 1)
        return bool((arguments < np.where(self.strict, -DOMAIN_EDGE, -leeway)).any())

    def margins(self, width: Array) -> Array:
        """How much each argument changes over this range of x."""
        return np.asarray((np.abs(self.matrix) * width).max(axis=1, initial=0.0))

    def with_margins(self, margins: Array) -> Region:
        """The points at which each argument is at least its margin."""
        single = np.count_nonzero(self.matrix, axis=1) == 1
        region = Region.everywhere(self.matrix.shape[1])
        for row, least in zip(self.matrix[single], (margins - self.offset)[single], strict=True):
            entry = int(np.abs(row).argmax())
            if row[entry] > 0:
                region.lower[entry] = max(region.lower[entry], least / row[entry])
            else:
                region.upper[entry] = min(region.upper[entry], least / row[entry])
        rest = ~single
        return region.with_rows(self.matrix[rest], (margins - self.offset)[rest], np.full(rest.sum(), np.inf))

    def pulled_in(self, x: Array, margins: Array) -> Array:
        """x, moved along each argument that is below its margin until it is not."""
        if not (self.matrix @ x + self.offset < margins).any():
            return x
        for row, offset, margin in zip(self.matrix, self.offset, margins, strict=True):
            x = x + max(margin - row @ x - offset, 0.0) / (row @ row) * row
        return x


def _sign(term: Term) -> float:
    """The sign that the term's arguments must have, or 0 for any."""
    if term.kind == "neglog" or (term.kind == "power" and term.power < 1):
        return -1.0
    return 1.0 if term.kind == "negentropy" else 0.0


def _edges(cost: Function) -> list[tuple[Array, float, bool]]:
    edges = []
    for term in cost.terms:
        for k in range(len(term.offset)) if (sign := _sign(term)) else ():
            if k not in term.inner and term.matrix[k].any():
                edges.append(
                    (sign * term.matrix[k], sign * float(term.offset[k]), term.kind == "neglog" or term.power < 0)
                )
        for inner in term.inner.values():
            edges += _edges(inner)
    return edges


def centred(cost: Function, x: Array, beyond: float = 0.0) -> Array:
    """x, moved to where the arguments of exponentials and logistic terms are nearest zero, if one is `beyond` that."""
    steep = [term for term in cost.terms if term.kind in ("exp", "logistic") and not term.inner]
    if not steep:
        return x
    matrix = np.vstack([term.matrix for term in steep])
    arguments = matrix @ x + np.concatenate([term.offset for term in steep])
    if np.abs(arguments).max() <= beyond:
        return x
    norms = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    return np.asarray(x - np.linalg.lstsq(matrix / norms, arguments, rcond=1e-8)[0] / norms)
