"""An algorithm of your own: EXTRA on the dual, for coupled problems with strongly convex costs.

Run it with:  saddlenet run electricity-market --algorithm examples/dual_extra.py:DualExtra
"""

from typing import ClassVar

import numpy as np

import saddlenet


class DualExtra(saddlenet.Algorithm):
    form = "coupled"  # each agent has a decision of its own, and rows tie them together
    graphs = "fixed"
    defaults: ClassVar = {"step": 0.005}  # change it with --set step=...

    def start(self):
        """Set the state, and return the first message to the neighbours."""
        self.respond = self.agent.minimizer()  # g -> the feasible x that minimizes cost(x) + g'x
        self.x = self.agent.start_point()
        self.prices = np.zeros(len(self.agent.rows))
        self.correction = np.zeros(len(self.agent.rows))
        return self.prices

    def step(self, t, inbox):
        """`inbox` has each neighbour's message of step t, however late or often it had to be sent."""
        agent = self.agent
        mixed = self.mix(t, self.prices, inbox)
        self.x = self.respond(np.squeeze(self.prices @ agent.coupling))  # a vector of size one is a scalar
        excess = agent.coupling @ np.atleast_1d(self.x) - agent.share
        moved = mixed + self.parameters["step"] * excess - self.correction
        self.correction = self.correction + (self.prices - mixed) / 2
        self.prices = np.where(agent.inequality, np.maximum(moved, 0), moved)
        return self.prices

    def estimate(self):
        """The current answer. saddlenet checks it, and stops the run when it is optimal."""
        return saddlenet.Estimate(self.x, self.prices)
