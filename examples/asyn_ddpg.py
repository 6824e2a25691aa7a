"""Asyn-DDPG without clusters, on the public interface alone. It has the iterates of the built-in `asyn-ddpg`.

Run it with:  saddlenet run electricity-market-delayed --algorithm examples/asyn_ddpg.py:AsynDDPG

Every step reads the neighbours' prices from `lag` = 2q + 1 steps ago, so a delay of up to q steps changes nothing.
The costs must be strongly convex quadratics, and the sets bounds.
"""

from collections import deque
from typing import ClassVar

import numpy as np

import saddlenet


class AsynDDPG(saddlenet.Algorithm):
    form = "coupled"
    graphs = "fixed"
    plain_arrays = True
    defaults: ClassVar = {"step": 0.002, "penalty": 10.0, "lag": 7}  # the parameter `lag` sets what the inbox has
    state_attributes = ("x", "mu", "prices", "own_past", "edge_past")

    def start(self):
        agent = self.agent
        self.respond = agent.minimizer(constrained=False)  # g -> the x that minimizes cost(x) + g'x, without bounds
        self.project = agent.projection()
        self.mu = np.zeros(agent.size)  # the multiplier of the agent's own bounds
        self.prices = np.zeros(len(agent.rows))
        self.x = self.respond(self.mu)
        # The agent's own history buffers. The first entry of each is `lag` steps old.
        length = self.parameters["lag"] + 1
        self.own_past = deque([self.prices] * length, length)
        self.edge_past = {j: deque([self.prices] * length, length) for j in agent.neighbours}
        return self.prices

    def step(self, t, inbox):
        agent = self.agent
        step = self.parameters["step"]
        slope = agent.share - agent.coupling @ self.x
        for j, past in self.edge_past.items():
            # Both ends of an edge work out its multiplier from the same two prices, so it need not be sent.
            gap = self.parameters["penalty"] * (self.own_past[0] - inbox.get(j, self.own_past[0]))
            past.append(past[0] + gap)
            slope = slope + past[-1] + gap
        moved = self.mu + step * self.x
        self.mu = moved - step * self.project(moved / step)
        moved = self.prices - step * slope
        self.prices = np.where(agent.inequality, np.maximum(moved, 0), moved)
        self.own_past.append(self.prices)
        self.x = self.respond(self.mu + self.prices @ agent.coupling)
        return self.prices

    def estimate(self):
        return saddlenet.Estimate(self.x, self.prices)
