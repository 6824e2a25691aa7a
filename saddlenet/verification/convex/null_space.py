"""The directions in which the tangent model has no curvature."""

from collections.abc import Callable, Sequence

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.verification.convex.tangent_block import Block


class NullSpace:
    """The directions of x without curvature: single flat entries, and the flat directions of each block.

    `entries` are the indices of the single entries, and `rows` has the coupling rows' coefficients for them.
    """

    def __init__(self, entries: Array, rows: Array, blocks: Sequence[Block]) -> None:
        self._entries = entries
        self._blocks = [block for block in blocks if block.flats.size]
        pieces = [rows]
        for block in self._blocks:
            pieces.append(np.zeros((len(rows), block.flats.shape[1])))
            pieces[-1][block.rows] = block.coupling @ block.flats
        self._rows = np.hstack(pieces)

    def projection(self, binding: Array, norms: Array) -> Callable[[Array], Array]:
        """Return a function that projects a vector onto the flat directions that change no binding row."""
        _, gains, right = np.linalg.svd(self._rows[binding] / norms[binding, None], full_matrices=False)
        resisted = right[gains > 1e-13]

        def project(v: Array) -> Array:
            parts = np.concatenate([v[self._entries], *(v[block.own] @ block.flats for block in self._blocks)])
            parts = (parts - (resisted @ parts) @ resisted) * (len(resisted) < len(parts))
            result = np.zeros(len(v))
            result[self._entries] = parts[: (end := len(self._entries))]
            for block in self._blocks:
                result[block.own] = block.flats @ parts[end : (end := end + block.flats.shape[1])]
            return result

        return project
