"""The local problem of the ADMM methods: an agent's cost, with a quadratic penalty on its coupling rows."""

from dataclasses import replace

import numpy as np

from saddlenet.agents.agent import Agent
from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Array, Value, as_value, clipper, dense, matrix_product


class PenalizedMinimizer:
    """(c, g) -> the x that minimizes  f(x) + x'Hx / 2 + g'x + Σ w (A x + c)² / 2,  and λ = w (A x + c).

    Inequality rows count by their positive part.
    """

    __slots__ = ("_clip", "_free", "_price", "_slack", "_solve", "_usage", "_weights")

    def __init__(self, agent: Agent, weights: Array, curvature: Array) -> None:
        matrix, inequality = agent.coupling, np.array(agent.inequality, dtype=bool)
        self._weights, self._usage = as_value(weights), matrix_product(matrix)
        self._clip = (
            clipper(np.where(inequality, 0.0, -np.inf), np.full(len(weights), np.inf)) if inequality.any() else None
        )
        cost, region = operators.with_curvature(agent.cost, curvature), agent.feasible
        used = inequality & matrix.any(axis=1)
        self._slack, self._free = 0, None
        if matrix.shape == (1, 1) and used[0] and cost.quadratic[0] > 0:
            self._free = operators.minimizer(cost, region)
        elif used.any():  # ‖(v)₊‖² is the least ‖v + s‖² over s >= 0
            self._slack = int(used.sum())
            size = agent.size + self._slack
            matrix = np.hstack([matrix, np.eye(len(weights))[:, used]])
            cost, region = cost.embedded(0, size), region.embedded(0, size)
            region = replace(region, lower=np.append(region.lower[: agent.size], np.zeros(self._slack)))
        self._price = matrix_product(matrix.T * weights)
        self._solve = operators.minimizer(cost, region, dense((matrix.T * weights) @ matrix))

    def __call__(self, offset: Value, pull: Value) -> tuple[Value, Value]:
        if self._slack:
            x = as_value(self._solve(self._price(offset) + np.append(pull, np.zeros(self._slack)))[: -self._slack])
        elif self._free is None or self._usage(x := self._free(pull)) + offset > 0:
            x = self._solve(self._price(offset) + pull)
        multipliers = self._weights * (self._usage(x) + offset)
        return x, multipliers if self._clip is None else self._clip(multipliers)
