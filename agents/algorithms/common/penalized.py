"""The local problem of the ADMM methods: an agent's cost, with a quadratic penalty on its coupling rows."""

from dataclasses import replace

import numpy as np

from saddlenet.agents.agent import Agent
from saddlenet.agents.algorithms.common.matrices import diagonal_of, inverse_root
from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Array, Value, as_value, clipper, dense, matrix_product
from saddlenet.agents.convex.solvers.scalar import ScalarSolver


class PenalizedMinimizer:
    """(c, g) -> the x that minimizes  f(x) + x'Hx / 2 + g'x + v'ρ⁻¹v / 2  with v = A x + c,  and λ = ρ⁻¹v.

    On an inequality row, v also has the best slack that is not negative. ρ and H are matrices or diagonals.
    """

    __slots__ = (
        "_clip",
        "_free",
        "_hinges",
        "_padding",
        "_price",
        "_scalar",
        "_solve",
        "_unpenalized",
        "_usage",
        "_weighted",
        "excess",
    )

    def __init__(self, agent: Agent, penalty: Array, curvature: Array) -> None:
        matrix, inequality = agent.coupling, np.array(agent.inequality, dtype=bool)
        root = inverse_root(penalty)
        weights = 1 / diagonal_of(penalty)
        self._weighted = as_value(weights).__mul__ if penalty.ndim == 1 else lambda v: root.dot(v).dot(root)
        self._clip = (
            clipper(np.where(inequality, 0.0, -np.inf), np.full(len(weights), np.inf)) if inequality.any() else None
        )
        cost, region = operators.with_curvature(agent.cost, curvature), agent.feasible
        used = inequality & (matrix.any(axis=1) | (np.count_nonzero(dense(penalty), axis=1) > 1))
        self._padding = self._free = self._scalar = None
        self._unpenalized = not len(matrix)
        self._usage = matrix_product(matrix)
        if matrix.shape == (1, 1) and used[0] and cost.quadratic[0] > 0:
            self._free = operators.minimizer(cost, region)
        elif used.any() and agent.size == 1 and penalty.ndim == 1 and cost.smooth and region.is_box:
            self._hinges = [(int(row), weights.item(row), matrix.item(row)) for row in np.flatnonzero(used)]
            self._price = matrix_product(matrix.T * weights * ~used) if matrix[~used].any() else lambda _: 0.0
            bend = float((weights * ~used) @ matrix[:, 0] ** 2)
            self._scalar = ScalarSolver(operators.with_curvature(cost, bend), region)
            return
        elif used.any():
            self._padding = np.zeros(used.sum())
            size = agent.size + len(self._padding)
            matrix = np.hstack([matrix, np.eye(len(weights))[:, used]])
            cost, region = cost.embedded(0, size), region.embedded(0, size)
            region = replace(region, lower=np.append(region.lower[: agent.size], self._padding))
            self._usage = matrix_product(matrix)
        if penalty.ndim == 1:
            self._price = matrix_product(matrix.T * weights)
            self._solve = operators.minimizer(cost, region, (matrix.T * weights) @ matrix)
        else:  # through a root, which loses half the digits that the inverse would
            whitened = root @ matrix
            back = matrix_product(whitened.T)
            self._price = lambda v: back(root.dot(v))
            self._solve = operators.minimizer(cost, region, whitened.T @ whitened)

    def __call__(self, offset: Value, pull: Value) -> tuple[Value, Value]:
        if self._unpenalized:
            return self._solve(pull), offset
        if self._scalar is not None:
            levels = [offset] if type(offset) is float else offset.tolist()
            hinges = [(weight, gain, levels[row]) for row, weight, gain in self._hinges]
            x = y = self._scalar.solve(self._price(offset) + pull, hinges)
        elif self._padding is not None:
            y = self._solve(self._price(offset) + np.append(pull, self._padding))
            x = as_value(y[: -len(self._padding)])
        elif self._free is None or self._usage(x := (y := self._free(pull))) + offset > 0:
            x = y = self._solve(self._price(offset) + pull)
        self.excess = excess = self._usage(y) + offset
        multipliers = self._weighted(excess)
        return x, multipliers if self._clip is None else self._clip(multipliers)
