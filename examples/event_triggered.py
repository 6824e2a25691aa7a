"""An event-triggered method: an agent sends its prices only when they have moved enough since it last did.

Run it with:  saddlenet run electricity-market --algorithm examples/event_triggered.py:EventTriggered --engine sim

It is a primal-dual method on the prices, with every pull between two agents made from the prices that they last sent.
The threshold shrinks with time, so the method is still exact. `--set threshold=0` sends at every step.
"""

from typing import ClassVar

import numpy as np

import saddlenet


class EventTriggered(saddlenet.Algorithm):
    form = "coupled"
    graphs = "fixed"
    waits = False
    varying_messages = True  # so that a step may return None, which sends nothing
    plain_arrays = True
    tolerance = 1e-4
    defaults: ClassVar = {"step": 0.005, "threshold": 0.1, "decay": 0.99}

    def start(self):
        self.respond = self.agent.minimizer()
        self.x = self.agent.start_point()
        self.prices = np.zeros(len(self.agent.rows))
        self.correction = np.zeros(len(self.agent.rows))
        self.sent = self.prices
        return self.sent

    def step(self, t, inbox):
        agent = self.agent
        # `latest` has a neighbour's last message, however long ago that came.
        held = {j: latest.message for j in agent.neighbours if (latest := inbox.latest(j))}
        pull = (self.sent - self.mix(t, self.sent, held)) / 2
        self.x = self.respond(self.prices @ agent.coupling)
        excess = agent.coupling @ self.x - agent.share
        moved = self.prices + self.parameters["step"] * excess - pull - self.correction
        self.correction = self.correction + pull / 4
        self.prices = np.where(agent.inequality, np.maximum(moved, 0), moved)
        if np.abs(self.prices - self.sent).max() < self.parameters["threshold"] * self.parameters["decay"] ** t:
            return None
        self.sent = self.prices
        return self.sent

    def estimate(self):
        return saddlenet.Estimate(self.x, self.prices)
