"""The distributed dual subgradient method (Falsone, Margellos, Garatti and Prandini):

    ℓ_i = Σ w_ij λ_j                        x_i = argmin over its own set of  f_i(x) + ℓ_i' A_i x
    λ_i ← ℓ_i + α_t (A_i x_i − b_i)         (the positive part, on an inequality row)
    x̂_i ← x̂_i + (x_i − x̂_i) α_t / Σ α      α_t = step / (t + 1)^decay

With `average: true` the answer is x̂, as published. That is the default unless every cost is strongly convex,
when x itself converges, and far sooner.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from saddlenet.agents.algorithms.base import Algorithm, Estimate, Inbox, Outbox, Plan, Setup, Unfit
from saddlenet.agents.algorithms.common.checks import decay_or, positive, require_rows, shares_of
from saddlenet.agents.algorithms.common.diminishing_steps import Schedule
from saddlenet.agents.algorithms.common.summary import row_responses
from saddlenet.agents.convex.arrays import clipper, matrix_product, zeros
from saddlenet.agents.convex.curvature import strong_convexity
from saddlenet.broker.errors import InputError


@dataclass(frozen=True, kw_only=True)
class AveragedSchedule(Schedule):
    average: bool


class DualSubgradient(Algorithm):
    """Baseline: average the prices, respond to them, and raise them by the excess. Coupled problems, low accuracy."""

    form = "coupled"
    tolerance = 1e-2
    defaults: ClassVar = {"step": None, "decay": None, "average": None, "shares": None}
    state_attributes = ("_x", "_multipliers", "_travelled")

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        problem = setup.problem
        given = positive(setup, "step")
        average = setup.parameters["average"]
        if average is not None and not isinstance(average, bool):
            raise InputError(f"algorithm.average: must be true or false, not {average!r}")
        flat = [member for member in problem.members if strong_convexity(member.cost, member.region) <= 0]
        for member in flat:
            if not (np.isfinite(member.region.lower).all() and np.isfinite(member.region.upper).all()):
                raise Unfit(f"needs a best response to every price, so '{member.name}' needs bounds or more curvature")
        require_rows(setup)
        response = float(row_responses(problem, 1.0).max()) / len(problem.members)
        # Where a cost is flat, the average must forget its start, which takes steps that shrink slowly.
        parameters = {
            "step": given or (1 if flat else 2) / response,
            "decay": decay_or(setup, 0.6 if flat else 1.0),
            "average": bool(flat) if average is None else average,
        }
        return Plan(parameters, True, backs_off=given is None, shares=shares_of(setup))

    def start(self) -> Outbox:
        agent = self.agent
        self._given = self.parameters_as(AveragedSchedule)
        self._travelled = 0.0
        self._respond, self._share = agent.minimizer(), agent.share_value()
        self._usage, self._price = matrix_product(agent.coupling), matrix_product(agent.coupling.T)
        self._clip = clipper(np.where(agent.inequality, 0.0, -np.inf), np.full(len(agent.rows), np.inf))
        self._x, self._multipliers = agent.start_point(), zeros(len(agent.rows))
        return self._multipliers

    def step(self, t: int, inbox: Inbox) -> Outbox:
        mixed, length = self.mix(t, self._multipliers, inbox), self._given.length(t)
        x = self._respond(self._price(mixed))
        self._multipliers = self._clip(mixed + length * (self._usage(x) - self._share))
        self._travelled += length
        self._x = self._x + (x - self._x) * (length / self._travelled) if self._given.average else x
        return self._multipliers

    def estimate(self) -> Estimate:
        return Estimate(self._x, self._multipliers)
