"""Exact minimizers of  cost(x) + g'x  over a region. Each returns None where its formula does not apply."""

from bisect import bisect_left
from itertools import combinations

import numpy as np

from saddlenet.agents.convex.arrays import FLAT, Array, Operator, as_value, clipper, dense, root_of
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.region import Region


def separable_quadratic(cost: Function, region: Region) -> Operator | None:
    """x = clip(-(q + g) / p)."""
    if not (cost.is_quadratic and region.is_box and _positive_diagonal(cost)):
        return None
    gain, linear = as_value(-1 / cost.quadratic), as_value(cost.linear)
    if cost.size == 1:
        low, high = float(region.lower[0]), float(region.upper[0])
        return lambda g: low if (x := gain * (linear + g)) < low else high if x > high else x
    clip = clipper(region.lower, region.upper)
    return lambda g: clip(gain * (linear + g))


def on_a_plane(cost: Function, region: Region) -> Operator | None:
    """A diagonal quadratic, and one equality with no bounds."""
    if not (cost.is_quadratic and cost.size > 1 and _positive_diagonal(cost) and len(region.matrix) == 1):
        return None
    row, target = region.matrix[0], region.at_most.item()
    if region.convex or region.at_least.item() != target or not (row.any() and region.bounding_box().is_everywhere):
        return None
    gain = -1 / cost.quadratic
    move = row * gain / (row @ (row * gain))

    def solve(g: Array) -> Array:
        free = gain * (cost.linear + g)
        return np.asarray(free + (target - row.dot(free)) * move)

    return solve


def free_quadratic(cost: Function, region: Region) -> Operator | None:
    """x = -P⁻¹(q + g)."""
    if not (cost.is_quadratic and region.is_everywhere and cost.quadratic.ndim == 2):
        return None
    if (whitening := _inverse_root(cost)) is None:
        return None
    back = -whitening.T.copy()  # two products with a root lose half the digits that one with the inverse would
    return lambda g: back.dot(whitening.dot(cost.linear + g))


def piecewise_scalar(cost: Function, region: Region) -> Operator | None:
    """One variable, a parabola plus kinks: find the piece, or the kink, at which the slope crosses zero."""
    polyhedral = all(term.kind in ("abs", "pos", "max") and not term.inner for term in cost.terms)
    if not (cost.size == 1 and polyhedral and not cost.customs and region.is_box and _positive_diagonal(cost)):
        return None
    crossings = set()
    for term in cost.terms:
        lines = list(zip(term.matrix[:, 0], term.offset, strict=True))
        pairs = combinations(lines, 2) if term.kind == "max" else [(line, (0.0, 0.0)) for line in lines]
        crossings |= {float((b - d) / (c - a)) for (a, b), (c, d) in pairs if a != c}
    kinks = sorted(crossings) or [0.0]
    edges = np.array([kinks[0] - 1 - abs(kinks[0]), *kinks, kinks[-1] + 1 + abs(kinks[-1])])
    straight = Function(np.zeros(1), cost.linear, 0.0, cost.terms)
    slopes = [float(straight.evaluate(np.array([middle]))[1][0]) for middle in (edges[1:] + edges[:-1]) / 2]
    bend, clip = float(cost.quadratic[0]), clipper(region.lower, region.upper)
    after_kink = [bend * kink + slope for kink, slope in zip(kinks, slopes[1:], strict=True)]
    kinks.append(np.inf)

    def solve(g: float) -> float:
        piece = bisect_left(after_kink, -g)
        return float(clip(min(-(g + slopes[piece]) / bend, kinks[piece])))

    return solve


def soft_threshold(cost: Function, region: Region) -> Operator | None:
    """A diagonal quadratic and a weighted l1 norm about a point: shrink towards the point, then clip."""
    if not (len(cost.terms) == 1 and not cost.customs and region.is_box and _positive_diagonal(cost)):
        return None
    term = cost.terms[0]
    if term.kind != "abs" or not term.separable or (np.count_nonzero(term.matrix, axis=0) > 1).any():
        return None
    gains = term.matrix.sum(axis=0)
    centre = -(term.offset @ (term.matrix != 0)) / np.where(gains == 0, 1.0, gains)
    reach, clip = term.weight @ np.abs(term.matrix) / cost.quadratic, clipper(region.lower, region.upper)

    def solve(g: Array) -> Array:
        free = -(cost.linear + g) / cost.quadratic
        return np.asarray(clip(free - np.minimum(np.maximum(free - centre, -reach), reach)))

    return solve


def block_threshold(cost: Function, region: Region) -> Operator | None:
    """A round quadratic and w·norm2(x - c): move towards c by w / p, and no further."""
    centre = _norm_centre(cost)
    if centre is None or not region.is_everywhere or not _round(cost):
        return None
    onto_ball = _ball_projection(centre, float(cost.terms[0].weight[0] / cost.quadratic[0]))
    return lambda g: (free := -(cost.linear + g) / cost.quadratic) - onto_ball(free) + centre


def ellipsoid(cost: Function, region: Region) -> Operator | None:
    """A quadratic over  |R x + r| <= 1:  one equation in the constraint's price, which Newton's method solves."""
    alone = len(region.convex) == 1 and not len(region.matrix) and region.bounding_box().is_everywhere
    if not (cost.is_quadratic and cost.size > 1 and alone):
        return None
    if (shape := _as_ellipsoid(region.convex[0])) is None or (whitening := _inverse_root(cost)) is None:
        return None
    left, gains, right = np.linalg.svd(shape[0] @ whitening.T, full_matrices=False)
    offset = left.T @ shape[1]
    room = 1 - float(np.sum((shape[1] - left @ offset) ** 2))
    if room <= 0 or gains[-1] <= 1e-8 * gains[0]:
        return None
    inverse = -whitening.T @ whitening
    excess_of = left.T @ shape[0]
    back = whitening.T @ right.T * gains
    squares = gains**2

    def solve(g: Array) -> Array:
        free = inverse.dot(cost.linear + g)
        excess = shrunk = excess_of.dot(free) + offset
        price = 0.0
        if not room < (length := shrunk.dot(shrunk)) < np.inf:
            return np.asarray(free)
        while length > room * (1 + 1e-14):  # 1 / |shrunk| is concave in the price, so this rises to the root
            step = length * ((length / room) ** 0.5 - 1) / shrunk.dot(shrunk * squares / (1 + price * squares))
            if not price < (price := price + step):
                break
            shrunk = excess / (1 + price * squares)
            length = shrunk.dot(shrunk)
        return np.asarray(free - back.dot(price * shrunk))

    return solve


CLOSED_FORMS = (
    separable_quadratic,
    on_a_plane,
    free_quadratic,
    piecewise_scalar,
    soft_threshold,
    block_threshold,
    ellipsoid,
)


def _positive_diagonal(cost: Function) -> bool:
    return cost.quadratic.ndim == 1 and bool(cost.quadratic.min() > 0)


def _inverse_root(cost: Function) -> Array | None:
    """W with W'W = P⁻¹, if P is regular."""
    if not (cost.diagonal > 0).all():
        return None
    scale = np.sqrt(cost.diagonal)
    values, vectors = np.linalg.eigh(dense(cost.quadratic) / np.outer(scale, scale))
    return np.asarray((vectors / np.sqrt(values)).T / scale) if values[0] > FLAT * values[-1] else None


def _as_ellipsoid(limit: Function) -> tuple[Array, Array] | None:
    """R and r, if  limit(x) <= 0  means  |R x + r| <= 1."""
    if limit.is_quadratic and (whitening := _inverse_root(limit)) is not None:
        centre = -whitening.T @ (whitening @ limit.linear)
        if (depth := -2 * limit.evaluate(centre)[0]) <= 0:
            return None
        root = root_of(limit.quadratic) / np.sqrt(depth)
        return root, -root @ centre
    norm_only = [term.kind for term in limit.terms] == ["norm2"] and not (limit.quadratic.any() or limit.linear.any())
    if not norm_only or limit.constant >= 0:
        return None
    gain = limit.terms[0].weight[0] / -limit.constant
    return gain * limit.terms[0].matrix, gain * limit.terms[0].offset


def _round(cost: Function) -> bool:
    return cost.size > 1 and _positive_diagonal(cost) and bool(np.ptp(cost.quadratic) == 0)


def _norm_centre(function: Function) -> Array | None:
    """c, if the function's one term is a multiple of norm2(x - c)."""
    if len(function.terms) != 1 or function.customs or function.terms[0].kind != "norm2":
        return None
    term = function.terms[0]
    return -term.offset if np.array_equal(term.matrix, np.eye(function.size)) else None


def _ball_projection(centre: Array, radius: float) -> Operator:
    def project(x: Array) -> Array:
        distance = float(np.linalg.norm(x - centre))
        return x if distance <= radius else centre + (x - centre) * (radius / distance)

    return project
