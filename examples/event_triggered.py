"""An event-triggered method: an agent sends a neighbour a message only when it has changed enough since the last.

Run it with:  saddlenet run electricity-market --algorithm examples/event_triggered.py:EventTriggered --engine sim

It is relaxed ADMM on the prices of equality rows. The threshold shrinks with time, so the method is still exact.
`--set threshold=0` sends at every step.
"""

from typing import ClassVar

import numpy as np

import saddlenet


class EventTriggered(saddlenet.Algorithm):
    form = "coupled"
    graphs = "fixed"
    waits = False
    varying_messages = True  # so that a step may leave neighbours out
    plain_arrays = True
    tolerance = 1e-4
    defaults: ClassVar = {"penalty": 20.0, "threshold": 20.0, "decay": 0.97, "longest_silence": 50}

    def start(self):
        agent = self.agent
        if any(agent.inequality):
            raise ValueError("this example takes only equality rows")
        self.weight = 1 / (self.parameters["penalty"] * len(agent.neighbours))
        self.respond = agent.minimizer(self.weight * agent.coupling.T @ agent.coupling)
        self.edges = dict.fromkeys(agent.neighbours, np.zeros(len(agent.rows)))
        self.sent = self.solve()
        self.sent_at = dict.fromkeys(agent.neighbours, 0)
        return dict(self.sent)

    def solve(self):
        """Update x and the prices, and return what each neighbour would be told."""
        agent = self.agent
        offset = sum(self.edges.values()) - agent.share
        self.x = self.respond(self.weight * offset @ agent.coupling)
        self.prices = self.weight * (agent.coupling @ self.x + offset)
        return {j: 2 * self.parameters["penalty"] * self.prices - edge for j, edge in self.edges.items()}

    def step(self, t, inbox):
        for j in self.agent.neighbours:
            latest = inbox.latest(j)  # a neighbour's last message stands until its next
            if latest is not None:
                self.edges[j] = (self.edges[j] + latest.message) / 2
        threshold = self.parameters["threshold"] * self.parameters["decay"] ** t
        outbox = {}
        for j, message in self.solve().items():
            overdue = t - self.sent_at[j] >= self.parameters["longest_silence"]  # the last may have been lost
            if overdue or np.abs(message - self.sent[j]).max() >= threshold:
                outbox[j] = self.sent[j] = message
                self.sent_at[j] = t
        return outbox

    def estimate(self):
        return saddlenet.Estimate(self.x, self.prices)
