"""Positive definite matrices, each stored whole or as its diagonal. Nothing here depends on the units of an entry."""

from collections.abc import Iterator, Sequence

import numpy as np

from saddlenet.agents.convex.arrays import Array, Operator, as_value, compact, dense

_NULL = 1e-14  # of the largest eigenvalue, once the diagonal is all ones
_ROUND = 4.0  # with a condition number below this the diagonal does as well, and keeps local solves in closed form


def diagonal_of(matrix: Array) -> Array:
    return matrix if matrix.ndim == 1 else matrix.diagonal()


def product(matrix: Array) -> Operator:
    """v -> matrix @ v, on values."""
    return matrix.dot if matrix.ndim == 2 else as_value(matrix).__mul__


def _spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    scale = np.sqrt(matrix.diagonal())
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return scale, values, vectors


def inverse_root(matrix: Array) -> Array:
    """W with W'W = the inverse."""
    if matrix.ndim == 1:
        return matrix**-0.5
    scale, values, vectors = _spectrum(matrix)
    return np.asarray((vectors / np.sqrt(np.maximum(values, _NULL / 10))).T / scale)


def solved(matrix: Array, v: Array) -> Array:
    root = inverse_root(matrix)
    return np.asarray(root * root * v if root.ndim == 1 else root @ v @ root)


def regular(matrix: Array, floor: Array) -> Array:
    """With `floor` for an empty diagonal entry, and as much as the diagonal suggests in any other null direction."""
    missing = np.where(diagonal_of(matrix) > 0, 0.0, floor)
    if (matrix := compact(matrix)).ndim == 1:
        return np.asarray(matrix + missing)
    matrix = matrix + np.diag(missing)
    scale, values, vectors = _spectrum(matrix)
    null = vectors[:, values < _NULL * values[-1]].T * scale
    return simplest(matrix + null.T @ null)


def simplest(matrix: Array) -> Array:
    if matrix.ndim == 1:
        return matrix
    values = _spectrum(matrix)[1]
    return matrix.diagonal().copy() if values[-1] < _ROUND * values[0] else (matrix + matrix.T) / 2


def towards(old: Array, new: Array, most: float) -> tuple[Array, float]:
    """`new`, but within a factor `most` of `old` in every direction; and the largest factor between the two.

    A direction in which `new` is null keeps its old value.
    """
    if old.ndim == new.ndim == 1:
        ratios = np.clip(np.where(new > 0, new / old, 1.0), 1 / most, most)
        return old * ratios, float(np.maximum(ratios, 1 / ratios).max())
    old, new = dense(old), dense(new)
    scale, values, vectors = _spectrum(old)
    values = np.maximum(values, _NULL / 10)
    whitening = (vectors / np.sqrt(values)).T / scale
    ratios, turn = np.linalg.eigh(whitening @ new @ whitening.T)
    rounding = _NULL * np.square(turn.T @ whitening) @ new.diagonal() + _NULL * ratios[-1]
    ratios = np.clip(np.where(ratios > rounding, ratios, 1.0), 1 / most, most)
    root = (turn * np.sqrt(ratios)).T @ (vectors * np.sqrt(values)).T * scale
    return simplest(root.T @ root), float(np.maximum(ratios, 1 / ratios).max())


def packed(*matrices: Array) -> list[float]:
    """Each as its number of dimensions, its side and its entries."""
    return [number for matrix in matrices for number in (matrix.ndim, len(matrix), *matrix.ravel().tolist())]


def unpacked(numbers: Sequence[float]) -> Iterator[Array]:
    start = 0
    while start < len(numbers):
        shape = (int(numbers[start + 1]),) * (2 if numbers[start] == 2 else 1)
        end = start + 2 + int(np.prod(shape))
        yield np.reshape(np.array(numbers[start + 2 : end], dtype=float), shape)
        start = end
