"""Gradients from a few rows of an agent's data."""

from dataclasses import replace

import numpy as np

from saddlenet.agents.convex import atoms
from saddlenet.agents.convex.arrays import Array, add_matrices
from saddlenet.agents.convex.function import Function, Term


def data_rows(term: Term) -> Array:
    """Which rows of a term are data. One that is a multiple of a single entry of x, as in a regularizer, is not."""
    if term.kind not in atoms.ELEMENTWISE or term.inner:
        return np.zeros(len(term.weight), dtype=bool)
    lone = (np.count_nonzero(term.matrix, axis=1) <= 1) & (term.offset == 0)
    return np.asarray(~lone | (lone.sum() > 2 * term.matrix.shape[1]))  # a regularizer has a row or two an entry


def count_rows(cost: Function) -> int:
    return sum(int(data_rows(term).sum()) for term in (*cost.terms, *cost.squares))


def _rows(term: Term, which: Array) -> Term:
    return replace(term, weight=term.weight[which], matrix=term.matrix[which], offset=term.offset[which])


class Minibatch:
    """The gradient with `batch` rows of the data, drawn without replacement and weighted up, so that it is unbiased."""

    def __init__(self, cost: Function, batch: int) -> None:
        self._data: list[Term] = []
        kept = []
        for term in cost.terms:
            if not (rows := data_rows(term)).all():
                kept.append(_rows(term, ~rows) if rows.any() else term)
            self._data += [_rows(term, rows)] if rows.any() else []
        self._rest = replace(cost, terms=tuple(kept), squares=())
        for squares in (_rows(term, data_rows(term)) for term in cost.squares):
            self._data.append(squares)
            weighted = 2 * squares.matrix.T * squares.weight
            self._rest = replace(
                self._rest,
                quadratic=add_matrices(self._rest.quadratic, -weighted @ squares.matrix),
                linear=self._rest.linear - weighted @ squares.offset,
            )
        self._starts = np.cumsum([0, *(len(term.weight) for term in self._data)]).tolist()
        self.batch = min(batch, self._starts[-1])

    def gradient(self, x: Array, random: np.random.Generator) -> Array:
        slope = self._rest.evaluate(x)[1]
        drawn = random.choice(self._starts[-1], self.batch, replace=False)
        for start, term in zip(self._starts, self._data, strict=False):
            if len(rows := drawn[(start <= drawn) & (drawn < start + len(term.weight))] - start):
                slope = slope + _rows(term, rows).evaluate(x)[1] * (self._starts[-1] / self.batch)
        return slope
