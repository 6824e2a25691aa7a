"""The few matrix operations that the optimality check needs, for NumPy arrays and SciPy's sparse matrices alike."""

from collections.abc import Sequence

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.reference.stacked_problem import Matrix

_FULL = 0.1  # the share of nonzero entries from which a sparse factorization would fill in anyway
_SMALL = 20_000  # entries: up to about here, SciPy's overhead outweighs the arithmetic that it saves


def diagonal(values: Array, dense: bool) -> Matrix:
    """Return the square matrix with these values on its diagonal."""
    if dense:
        return np.diag(values)
    from scipy import sparse

    positions = np.arange(len(values))
    return sparse.csr_matrix((values, (positions, positions)), shape=(len(values), len(values)))


def zeros(height: int, width: int, dense: bool) -> Matrix:
    """Return a matrix of zeros."""
    if dense:
        return np.zeros((height, width))
    from scipy import sparse

    return sparse.csr_matrix((height, width))


def dense_if_small(matrix: Matrix) -> Matrix:
    """Return the matrix as a NumPy array if it is small, and otherwise as it is."""
    height, width = matrix.shape
    if isinstance(matrix, np.ndarray) or height * width > _SMALL:
        return matrix
    return matrix.toarray()


def matches(row_keys: Array, column_keys: Array, dense: bool) -> Matrix:
    """Return a matrix with a one wherever the row's key equals the column's. `row_keys` must be ascending."""
    if dense:
        return np.equal.outer(row_keys, column_keys).astype(float)
    from scipy import sparse

    columns = np.flatnonzero(np.isin(column_keys, row_keys))
    rows = np.searchsorted(row_keys, column_keys[columns])
    return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(len(row_keys), len(column_keys)))


def joined(blocks: Sequence[Sequence[Matrix]], dense: bool) -> Matrix:
    """Return the matrix that consists of these rows of blocks."""
    if dense:
        return np.vstack([np.hstack(row) for row in blocks])
    from scipy import sparse

    return sparse.bmat([[sparse.coo_matrix(block) for block in row] for row in blocks], format="csr")


def damped_least_squares(matrix: Matrix, target: Array, centre: Array) -> Array:
    """Return the z that minimizes  |matrix @ z - target|² + |z - centre|².

    It solves the augmented system, because the normal equations would square the condition number.
    """
    dense = isinstance(matrix, np.ndarray)
    height, width = matrix.shape
    blocks = [[diagonal(np.ones(height), dense), matrix], [matrix.T, diagonal(-np.ones(width), dense)]]
    system = joined(blocks, dense)
    right = np.append(target, -centre)
    if dense:
        return np.linalg.solve(system, right)[height:]
    if system.nnz > _FULL * len(right) ** 2:
        return np.linalg.solve(system.toarray(), right)[height:]
    from scipy.sparse.linalg import splu

    try:
        return np.asarray(splu(system.tocsc()).solve(right)[height:])
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
