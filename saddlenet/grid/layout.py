"""Chooses where to draw the buses, since cases have no coordinates. Distances resemble those along the lines.

The method is stress majorization in which each bus is placed only against the buses near it and a few pivot buses, each
of which stands for the buses around it. Time and memory grow with the number of buses, and not with its square. Points
are complex numbers here.
"""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu

from saddlenet.agents.convex.arrays import Array
from saddlenet.grid.summary import Positions

_Points = NDArray[np.complex128]

_MOST_PIVOTS = 300
_PIVOT_PAIRS = 600_000
_FEWEST_PIVOTS = 20
_WORK = 25_000_000  # This is the budget for the number of bus-pivot pairs times the number of rounds.
_MOST_ROUNDS = 300
_BETWEEN_ISLANDS = 3.0


def bus_places(ends: Positions, area_of: Positions) -> Array:
    """Return the (x, y) position of each bus, given the end buses of each line and the area of each bus.

    The layout is the same every time, and is turned to be wider than tall. A line within an area is about 1 long.
    """
    count = len(area_of)
    if count == 1:
        return np.zeros((1, 2))
    lengths = _lengths(ends, area_of)
    pivots, distances = _pivots(lengths, min(count, _MOST_PIVOTS, max(_FEWEST_PIVOTS, _PIVOT_PAIRS // count)))
    points = _relaxed(_scaled(distances, pivots), lengths, pivots, distances)
    points -= points.mean()
    points *= np.exp(-0.5j * np.angle((points**2).sum()))
    return np.column_stack([points.real, points.imag])


def _lengths(ends: Positions, area_of: Positions) -> scipy.sparse.csr_matrix:
    """Return the wanted length of each line, as a symmetric matrix over the buses.

    Tie lines are longer, which draws areas apart. Each island is joined to the largest by a line that is not drawn.
    """
    count, pairs = len(area_of), np.unique(np.sort(ends, axis=1), axis=0)
    tie_length = max(1.5, count**0.25)
    lengths = np.where(area_of[pairs[:, 0]] == area_of[pairs[:, 1]], 1.0, tie_length)
    lines = scipy.sparse.csr_matrix((lengths, pairs.T), (count, count))
    island_of = connected_components(lines, directed=False)[1]
    firsts, largest = np.unique(island_of, return_index=True)[1], np.bincount(island_of).argmax()
    from_first = dijkstra(lines, directed=False, indices=firsts[largest])
    edge = np.where(island_of == largest, from_first, -1).argmax()
    others = np.delete(firsts, largest)
    hung = np.full(len(others), _BETWEEN_ISLANDS), (np.full(len(others), edge), others)
    lines = lines + scipy.sparse.csr_matrix(hung, (count, count))
    return lines + lines.T


def _pivots(lengths: scipy.sparse.csr_matrix, count: int) -> tuple[list[int], Array]:
    """Choose `count` pivot buses, each the furthest from those before it.

    Return them and their distances along the lines, with a row for each bus and a column for each pivot.
    """
    pivots, columns, nearest = [], [], np.full(lengths.shape[0], np.inf)
    for _ in range(count):
        pivots.append(int(nearest.argmax()))
        columns.append(dijkstra(lengths, indices=pivots[-1]))
        nearest = np.minimum(nearest, columns[-1])
    return pivots, np.column_stack(columns)


def _scaled(distances: Array, pivots: list[int]) -> _Points:
    """Return starting positions, found by classical multidimensional scaling on the distances to the pivots."""
    squares = distances**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    directions = np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1]
    directions *= np.where(directions[0] < 0, -1, 1)  # LAPACK may return either sign, so one is fixed here.
    points = centred @ directions @ np.array([1, 1j])
    points *= distances.sum() / np.abs(points[:, None] - points[pivots]).sum()
    shake = np.random.default_rng(0).normal(0, 0.05, (len(points), 2))  # Without it, alike buses never separate.
    return np.asarray(points + shake @ np.array([1, 1j]))


def _near_pairs(lengths: scipy.sparse.csr_matrix) -> tuple[Positions, Positions, Array]:
    """Return the pairs of buses that are one or two lines apart, in both orders, and the distance of each pair."""
    joined = lengths.sign()
    ways, total = joined @ joined, lengths @ joined + joined @ lengths
    second = total.multiply(ways.power(-1))
    near = (lengths + second - second.multiply(joined)).tocoo()
    kept = (near.row != near.col) & (near.data > 0.5)
    return near.row[kept], near.col[kept], near.data[kept]


def _relaxed(points: _Points, lengths: scipy.sparse.csr_matrix, pivots: list[int], distances: Array) -> _Points:
    """Return the positions after the rounds of stress majorization."""
    count = len(points)
    own, other, wanted = _near_pairs(lengths)
    stands_for = np.bincount(distances.argmin(axis=1), minlength=len(pivots))
    far_weights = np.divide(stands_for, distances**2, out=np.zeros_like(distances), where=distances > 0)
    near_weights = scipy.sparse.csr_matrix((wanted**-2, (own, other)), (count, count))
    diagonal = np.bincount(own, wanted**-2, count) + far_weights.sum(axis=1)
    system = (scipy.sparse.diags(diagonal) - near_weights).tocsc()
    solve = splu(system, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve
    far_pulls = far_weights * distances
    for _ in range(int(np.clip(_WORK // distances.size, 10, _MOST_ROUNDS))):
        near, far = points[own] - points[other], points[:, None] - points[pivots]
        near /= wanted * np.maximum(np.abs(near), 1e-9)
        pulls = (far * (far_pulls / np.maximum(np.abs(far), 1e-9))).sum(axis=1)
        x, y = (
            solve(np.bincount(own, part(near), count) + part(pulls) + far_weights @ part(points[pivots]))
            for part in (np.real, np.imag)
        )
        points = x + 1j * y
    return points
