"""A user's class that never waits, and whose messages vary."""

import numpy as np

import saddlenet


class TakeTurns(saddlenet.Algorithm):
    """Averages with what it hears, and tells one neighbour at a time its last few values."""

    waits = False
    varying_messages = True

    def start(self):
        self.values = [float(self.agent.region.lower[0])]
        return None

    def step(self, t, inbox):
        heard = [float(np.mean(inbox[sender])) for sender in sorted(inbox)]
        self.values.append(0.9 * self.values[-1] + 0.1 * float(np.mean(heard or self.values[-1:])))
        if t % 4 == 3:
            return None
        neighbours = list(self.agent.neighbours)
        return {neighbours[t % len(neighbours)]: np.array(self.values[-2 - t % 3 :])}

    def estimate(self):
        return saddlenet.Estimate(self.values[-1], gradient=0.0)
