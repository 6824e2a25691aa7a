"""Wraps an agent's cost for its algorithm: counts the gradients and local solves, and draws minibatches."""

from dataclasses import fields

from saddlenet.agents.agent import Agent
from saddlenet.agents.chance import Purpose, stream
from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Array, Operator, Value, as_array, as_value, on_values
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.minibatch import Minibatch, count_rows
from saddlenet.broker.links.traffic import Traffic


class WorkingAgent(Agent):
    """The `Agent` that an algorithm is given. Its operators count their gradients and local solves."""

    __slots__ = ("_traffic",)
    _traffic: Traffic

    def __init__(self, agent: Agent, traffic: Traffic) -> None:
        super().__init__(*(getattr(agent, item.name) for item in fields(Agent)))
        object.__setattr__(self, "_traffic", traffic)

    def _gradient_of(self, cost: Function, batch: int | None) -> Operator:
        traffic = self._traffic
        gradient = operators.gradient(cost)
        rows = count_rows(cost)
        if batch and batch < rows:
            sampler = Minibatch(cost, batch)
            rows = batch

            def estimated(x: Array) -> Array:
                traffic.batches += 1
                return sampler.gradient(x, stream(self.seed, Purpose.BATCH, self.index, traffic.batches))

            gradient = on_values(estimated, cost.size)

        def counted(x: Value) -> Value:
            traffic.gradients += 1
            if rows:
                traffic.samples += rows
            return gradient(x)

        if not (cost.is_quadratic and cost.size == 1):
            return counted
        bend, linear = cost.quadratic.item(), cost.linear.item()

        def of_a_parabola(x: Value) -> Value:
            """Count and compute in one call, since a second would take as long as a whole step's arithmetic."""
            traffic.gradients += 1
            return bend * x + linear

        return counted if rows else of_a_parabola

    def count_solve(self) -> None:
        self._traffic.solves += 1

    def _counting(self, solve: Operator) -> Operator:
        traffic = self._traffic

        def counted(v: Value) -> Value:
            traffic.solves += 1
            return solve(v)

        return counted

    def minimizer(self, curvature: Array | float = 0.0, *, constrained: bool = True) -> Operator:
        return self._counting(super().minimizer(curvature, constrained=constrained))

    def proximal(self, step: float) -> Operator:
        return super().proximal(step) if self.cost.smooth else self._counting(super().proximal(step))


class ArrayAgent(WorkingAgent):
    """A `WorkingAgent` for an algorithm with `plain_arrays`, where a vector of size one is an array and not a float."""

    __slots__ = ()

    def start_point(self) -> Array:
        return as_array(super().start_point())

    def _gradient_of(self, cost: Function, batch: int | None) -> Operator:
        return _for_arrays(super()._gradient_of(cost, batch))

    def projection(self) -> Operator:
        return _for_arrays(super().projection())

    def proximal(self, step: float) -> Operator:
        return _for_arrays(super().proximal(step))

    def minimizer(self, curvature: Array | float = 0.0, *, constrained: bool = True) -> Operator:
        return _for_arrays(super().minimizer(curvature, constrained=constrained))


def _for_arrays(operator: Operator) -> Operator:
    return lambda v: as_array(operator(as_value(as_array(v))))
