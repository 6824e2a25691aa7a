"""How stiff one agent's cost and set are where it now is, over the distance that it has lately been moving.

A smooth cost counts by its Hessian. A kink or a constraint with price p, at a distance u, counts as the parabola with
curvature  p s / (u² + s²),  where s is the recent movement: what a barrier method would see at that accuracy.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from saddlenet.agents.algorithms.common.matrices import diagonal_of, inverse_root, solved
from saddlenet.agents.convex import atoms
from saddlenet.agents.convex.arrays import Array, add_matrices, compact
from saddlenet.agents.convex.errors import LocalSolveError
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.region import Region
from saddlenet.agents.convex.solvers.tangent import Prober

# A held direction may add this multiple of the stiffness that it has, so that normals which are nearly parallel come
# apart and the others stop growing. From the families of tests/helpers/hard_problems.py: 0.25 to 1 do about as well.
_GROWTH = 0.5
# For an agent that stays put while its price creeps, as when two constraints nearly coincide. On the corners of
# tests/helpers/fits.py this saves 60% of the steps. Used from the start, it would triple them on its other discs.
_HURRY = 4.0

Edges = tuple[Array, Array, Array]
"""Normals as rows, the distance from each edge, and its price: NaN where that is not known."""


def first_stiffness(cost: Function, x: Array, width: Array) -> Array:
    """Before anything has moved. A term whose curvature fades far out counts by its greatest."""
    fading = [term for term in cost.terms if term.smooth and term.kind in ("logistic", "huber")]
    rest = replace(cost, terms=tuple(term for term in cost.terms if not any(term is other for other in fading)))
    total = np.nan_to_num(rest.hessian(x), posinf=0.0)
    for term in fading:
        total = total + (term.matrix.T * term.weight * (0.25 if term.kind == "logistic" else 2.0)) @ term.matrix
    for normals, _, prices in _kinks(cost, x):
        total = total + (normals.T * prices / np.maximum(np.linalg.norm(normals * width, axis=1), 1e-300)) @ normals
    return total


def stiffness_at(
    cost: Function,
    region: Region,
    x: Array,
    force: Array,
    moved: tuple[Array, Array],
    metric: Array,
    holders: int,
    settled: bool,
) -> Array:
    """`force` is a subgradient of the cost and the set at x; `moved` has the recent changes in x and in that.

    `metric` is the stiffness that the run has been assuming. `settled` says that the run's first jolt is over.
    """
    root = inverse_root(metric)

    def length(rows: Array) -> Array:
        return np.asarray(np.linalg.norm(rows * root if root.ndim == 1 else rows @ root.T, axis=-1))

    bend = moved[0] * metric if metric.ndim == 1 else moved[0] @ metric
    movement = float(np.hypot(length(bend), length(moved[1])))
    push = force - cost.evaluate(x)[1]
    strength = float(length(force) + length(push))
    total = cost.quadratic if cost.is_quadratic else compact(np.nan_to_num(cost.hessian(x), posinf=0.0))
    edges = [*_kinks(cost, x), *_limits(region, x)]
    if not any(term.inner or term.program for f in (cost, *region.convex) for term in f.terms):
        for function in region.convex:
            value, normal = function.evaluate(x)
            if (size := float(length(normal))) and value > -1e-6 * size * (movement + strength):
                price = max(float(solved(metric, normal) @ push), 0.0) / size**2
                total = add_matrices(total, price * _hessian(function, x))
    else:
        with suppress(LocalSolveError, np.linalg.LinAlgError):
            near = diagonal_of(metric)
            tangent = Prober(cost, region, near)(-force - near * x)
            total = tangent.curvature
            held = np.vstack([np.eye(len(x))[tangent.pinned], tangent.normals])
            edges.append((held, np.zeros(len(held)), np.full(len(held), np.nan)))
    growth = max(_GROWTH * holders, 1.0)
    if settled and holders > 1 and length(moved[1]) > max(5 * length(bend), 0.1 * length(force)):
        growth *= _HURRY
        movement /= _HURRY
    for normals, distances, prices in edges:
        lengths = np.maximum(length(normals), 1e-150)
        prices = np.where(np.isnan(prices), strength / lengths, prices)
        reach = np.maximum(movement, 1e-6 * prices * lengths) * lengths + 1e-150
        bends = np.minimum(prices * reach / (distances**2 + reach**2), growth / lengths**2)
        total = add_matrices(total, compact((normals.T * bends) @ normals))
    return total


def response(coupling: Array, stiffness: Array) -> Array:
    """How far the rows' totals move for a unit of their prices."""
    root = inverse_root(stiffness)
    whitened = coupling * root if root.ndim == 1 else coupling @ root.T
    return np.asarray(whitened @ whitened.T)


def _hessian(function: Function, x: Array) -> Array:
    """With that of each norm, away from its kink."""
    total = np.nan_to_num(function.hessian(x), posinf=0.0)
    for term in function.terms:
        if term.kind == "norm2" and (norm := np.linalg.norm(u := term.matrix @ x + term.offset)):
            across = term.matrix - np.outer(u / norm, u / norm @ term.matrix)
            total = total + term.weight[0] / norm * across.T @ across
    return total


def _kinks(cost: Function, x: Array) -> Iterator[Edges]:
    for term in (term for term in cost.terms if not term.inner):
        u = term.matrix @ x + term.offset
        if term.kind in atoms.KINKED:
            yield term.matrix, u, term.weight * (1.0 if term.kind == "abs" else 0.5)
        elif term.kind == "huber":
            yield term.matrix, np.maximum(np.abs(u), term.power), 2 * term.power * term.weight
        elif term.kind == "max":
            yield term.matrix - term.matrix[u.argmax()], u - u.max(), np.full(len(u), term.weight[0] / 2)
        elif term.kind == "norm2":
            yield term.matrix, np.full(len(u), np.linalg.norm(u)), np.full(len(u), term.weight[0])


def _limits(region: Region, x: Array) -> Iterator[Edges]:
    rows = region.matrix @ x
    curved = [function.evaluate(x) for function in region.convex]
    for normals, distances in (
        (np.eye(len(x)), np.minimum(x - region.lower, region.upper - x)),
        (region.matrix, np.minimum(rows - region.at_least, region.at_most - rows)),
        (np.reshape([slope for _, slope in curved], (-1, len(x))), np.array([value for value, _ in curved])),
    ):
        if (finite := np.isfinite(distances)).any():
            yield normals[finite], distances[finite], np.full(finite.sum(), np.nan)
