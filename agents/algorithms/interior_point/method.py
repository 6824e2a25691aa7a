"""The agent of interior-point. Its iterates are those of the central method, whatever the areas and the network.

An iteration takes several sweeps over the tree, and a step carries messages over one link. So the work is a generator
that each step resumes. A checkpoint has the iteration's start and the messages since, from which it is run again.
"""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from saddlenet.agents.algorithms.base import Algorithm, Estimate, Messages, Outbox, Plan, Setup
from saddlenet.agents.algorithms.interior_point.chunked_channel import ChunkedChannel, Task
from saddlenet.agents.algorithms.interior_point.iteration import Iteration, IterationState
from saddlenet.agents.algorithms.interior_point.smooth_program import SmoothProgram, smooth_form
from saddlenet.agents.algorithms.interior_point.standard_form import Point, StandardForm
from saddlenet.agents.algorithms.interior_point.tree import Place, Tree
from saddlenet.agents.algorithms.interior_point.tuning import AgentParameters, plan_interior_point
from saddlenet.agents.algorithms.iterate import Iterate
from saddlenet.agents.algorithms.state import State


class InteriorPoint(Algorithm):
    """Newton steps along a spanning tree: smooth or polyhedral problems, and AC grids, in a few dozen iterations."""

    form = "any"
    graphs = "fixed"
    clusters = True
    varying_messages = True
    needs_every_message = True
    grid_models = ("dc-opf", "ac-opf")

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        return plan_interior_point(setup)

    def start(self) -> Outbox:
        self._given = self.parameters_as(AgentParameters)
        self._place = self.parameters_as(Place)
        self._form = self._standard_form()
        return self._begin(None)

    def _standard_form(self) -> StandardForm:
        agent, given = self.agent, self._given
        if agent.area is not None:
            return StandardForm(agent.area, agent.share, agent.area.tie_unit, given.worth)
        assert given.start is not None and given.unit is not None and given.tie_unit is not None
        # The copies agree, so the common set needs to bind only one of them.
        binding = agent.feasible if self._place.parent is None else agent.region
        cost, region = smooth_form(agent.cost, binding, agent.name)
        coupling = np.vstack([agent.coupling, *(sign * np.eye(agent.size) for sign in given.agreements)])
        slacks = {line: float(given.tie_unit[line]) for line in given.slacks}
        program = SmoothProgram(cost, region, agent.inside_domain(given.start, binding), given.unit, coupling, slacks)
        share = np.append(agent.share, np.zeros(len(coupling) - len(agent.share)))
        return StandardForm(program, share, given.tie_unit, given.worth)

    def _begin(self, stand: IterationState | None) -> Outbox:
        self._stand = stand
        self._heard: list[Messages] = []
        self._channel = ChunkedChannel()
        self._work = self._iterate()
        return self._resume()

    def _iterate(self) -> Task[None]:
        given = self._given
        iteration = Iteration(
            self._form, Tree(self._place, self._channel), given.kind, given.goal, given.least_turnover
        )
        if self._stand is None:
            self._stand = yield from iteration.first()
        while not self._stand.final:
            self._heard = []
            if self.agent.count == 1:  # with nobody to wait for, it would all be one step
                yield
            self._stand = yield from iteration.after(self._stand)
            self.agent.count_solve()

    def _resume(self) -> Outbox:
        with np.errstate(all="ignore"):
            next(self._work, None)
        return self._channel.outbox()

    def step(self, t: int, inbox: Messages) -> Outbox:
        if self._stand is not None and self._stand.final:
            return {}
        self._heard.append(dict(inbox))
        self._channel.take(inbox)
        return self._resume()

    def estimate(self) -> Estimate:
        agent, stand = self.agent, self._stand
        form = self._form.with_worth_times(stand.worth if stand else 1.0)
        point = form.start_inside(form.guess()) if stand is None else stand.point
        if stand is not None and not form.is_plausible(point):
            point = stand.best
        multipliers, forces = np.split(form.multipliers(point), [len(agent.rows)])
        return Iterate(
            form.x_within_bounds(point.v)[: agent.size],
            multipliers,
            -np.dot(self._given.agreements, forces.reshape(-1, agent.size)) if len(forces) else None,
            duals=form.duals(point),
            iterations=stand.count if stand else 0,
            final=bool(stand and stand.final),
        )

    def save_state(self) -> State:
        return {"stand": self._stand and asdict(self._stand), "heard": list(self._heard)}

    def restore_state(self, state: Mapping[str, Any]) -> None:
        saved = state["stand"]
        self._begin(saved and IterationState(**saved | {name: Point(**saved[name]) for name in ("point", "best")}))
        for inbox in state["heard"]:
            self.step(0, inbox)
