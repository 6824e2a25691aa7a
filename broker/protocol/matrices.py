"""Packs matrices for control messages. Only the non-zero entries of a sparse matrix are sent."""

import numpy as np
from numpy.typing import NDArray

from saddlenet.broker.protocol.questions import Matrix


def packed(matrix: NDArray[np.float64]) -> Matrix:
    """Pack a matrix, in sparse form if fewer than half of its entries are non-zero."""
    positions = np.flatnonzero(matrix)
    if 2 * len(positions) >= matrix.size:
        return Matrix(len(matrix), matrix.astype("<f8").tobytes())
    return Matrix(len(matrix), matrix.ravel()[positions].astype("<f8").tobytes(), positions.astype("<i8").tobytes())


def unpacked(matrix: Matrix, columns: int) -> NDArray[np.float64]:
    """Return the dense array. Raises ValueError or IndexError if the data do not fit this number of columns."""
    values = np.frombuffer(matrix.values, "<f8")
    if matrix.positions is not None:
        if matrix.rows > 100 * columns + 100_000:
            raise ValueError("a matrix of the wrong shape")
        values, given = np.zeros(matrix.rows * columns), values
        values[np.frombuffer(matrix.positions, "<i8")] = given
    return values.reshape(matrix.rows, columns)
