"""Distributed primal decomposition with relaxation (Notarnicola and Notarstefano). Agents trade allocations y:

    (x_i, ρ_i) = argmin over its own set of  f_i(x) + M ρ    with  A_i x − b_i ≤ y_i + ρ  and  ρ ≥ 0
    y_i ← y_i + α_t Σ_j (μ_i − μ_j)                           α_t = step / (t + 1)^decay

μ_i is the multiplier of that constraint, and the message. An equality row is two inequalities. M is `penalty`, and
must be above the sum of the optimal multipliers' sizes. The reported prices are recent means, as μ_i may jump for ever.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from saddlenet.agents.algorithms.base import Algorithm, Estimate, Inbox, Outbox, Plan, Setup, Unfit
from saddlenet.agents.algorithms.common.checks import decay_or, positive, require_rows, shares_of
from saddlenet.agents.algorithms.common.diminishing_steps import RecentMean, Schedule
from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Value, as_array, as_value, zeros
from saddlenet.agents.convex.function import Function, widened
from saddlenet.agents.convex.solvers.general import GeneralSolver


class PrimalDecomposition(Algorithm):
    """Baseline: agents trade shares of the coupling rows by their prices. Coupled problems, low accuracy."""

    form = "coupled"
    graphs = "undirected"
    tolerance = 1e-2
    defaults: ClassVar = {"step": None, "decay": None, "penalty": None, "shares": None}
    state_attributes = ("_x", "_allocation", "_prices", "_mean")

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        require_rows(setup)
        problem, summary = setup.problem, setup.summary
        if any(not custom.smooth for member in problem.members for custom in member.cost.customs):
            raise Unfit("needs the multipliers of its local problem, which a cost with only a prox does not give")
        weakest = np.full(len(problem.rows), np.inf)
        for decision in problem.decisions:
            for row, coefficients in decision.coupling.items():
                weakest[row] = min(weakest[row], np.abs(coefficients).max())
        parameters = {
            "step": positive(setup, "step") or float(summary.response.min()) / summary.mixing[0] / 4,
            "decay": decay_or(setup, 0.9),
            "penalty": positive(setup, "penalty") or 2 * scales_of(problem).steepest * float((1 / weakest).sum()),
        }
        return Plan(parameters, True, shares=shares_of(setup))

    def start(self) -> Outbox:
        agent = self.agent
        self._schedule = self.parameters_as(Schedule)
        self._allocation = zeros(len(agent.rows))
        self._solve = self._solve_any
        if agent.coupling.shape == (1, 1) and agent.cost.smooth and agent.feasible.is_box and agent.coupling.any():
            self._prepare_scalar()
        self._x, self._prices = self._solve(self._allocation)
        self._mean = RecentMean(self._prices)
        return self._prices

    def step(self, t: int, inbox: Inbox) -> Outbox:
        gap = sum(self._prices - inbox.get(sender, self._prices) for sender in self.agent.phase(t).senders)
        self._allocation = self._allocation + self._schedule.length(t) * gap
        self.agent.count_solve()
        self._x, self._prices = self._solve(self._allocation)
        self._mean.add(self._prices)
        return self._prices

    def _solve_any(self, allocation: Value) -> tuple[Value, Value]:
        agent, size = self.agent, self.agent.size + 1
        slack = widened(np.ones(1), agent.size, size)
        equal = ~np.array(agent.inequality)
        rows = widened(np.vstack([agent.coupling, -agent.coupling[equal]]), 0, size) - slack
        limits = agent.share + as_array(allocation)
        region = agent.feasible.embedded(0, size)
        region = replace(region, lower=np.where(slack, 0.0, region.lower))
        region = region.with_rows(rows, np.full(len(rows), -np.inf), np.append(limits, -limits[equal]))
        solver = GeneralSolver(
            agent.cost.embedded(0, size) + Function.affine(self.parameters["penalty"] * slack), region
        )
        x = solver.solve(np.zeros(size))[:-1]
        above, below = np.split(solver.row_multipliers[len(agent.feasible.matrix) :][: len(rows)].copy(), [len(limits)])
        above[equal] -= below
        return as_value(x), as_value(above)

    def _prepare_scalar(self) -> None:
        """With one number and one row, x is what the allocation allows, unless a price at its limit prefers another."""
        agent = self.agent
        gain, share = agent.coupling.item(), agent.share.item()
        lower, upper = agent.feasible.lower.item(), agent.feasible.upper.item()
        highest = self.parameters["penalty"]
        lowest = 0.0 if agent.inequality[0] else -highest
        gradient = operators.gradient(agent.cost)

        def solve(allocation: Value) -> tuple[Value, Value]:
            wanted = (share + allocation) / gain
            if not lower <= wanted <= upper:
                price = highest if (wanted < lower) == (gain > 0) else lowest
            elif lowest <= (price := -gradient(wanted) / gain) <= highest:
                return wanted, price
            price = min(max(price, lowest), highest)
            return respond(gain * price), price

        respond = operators.minimizer(agent.cost, agent.feasible)
        self._solve = solve

    def estimate(self) -> Estimate:
        return Estimate(self._x, self._mean.value, extras={"allocation": self._allocation})
