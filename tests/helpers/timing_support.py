"""Users' classes that show what the runtime gives them, and a dense recursion with delays that uses no saddlenet."""

from typing import ClassVar

import numpy as np
from dense_recursions import metropolis

import saddlenet

NAMES = "abcd"
CENTRES = np.array([1.0, -2.0, 4.0, 7.0])
EDGES = [(0, 1), (1, 2), (2, 3), (0, 2)]
LINKS = [*EDGES, *((j, i) for i, j in EDGES)]
READINGS = {
    "shared": {},
    "agents": {name: {"cost": f"(x - {centre})^2"} for name, centre in zip(NAMES, CENTRES, strict=True)},
    "graph": {"edges": [[NAMES[i], NAMES[j]] for i, j in EDGES]},
}
STEP = 0.05


class Descent(saddlenet.Algorithm):
    """Decentralized gradient descent, written for a network on which every message is waited for."""

    defaults: ClassVar = {"lag": 0}
    state_attributes = ("x",)

    def start(self):
        self.gradient = self.agent.gradient()
        self.x = float(self.agent.index)
        return self.x

    def step(self, t, inbox):
        self.x = self.mix(t, self.x, inbox) - STEP * self.gradient(self.x)
        return self.x

    def estimate(self):
        return saddlenet.Estimate(self.x, extras={"x": self.x})


def dense_descent(steps, late, delay, lag=0, sent=lambda agent, stamp, past: past[stamp][agent]):
    """`delay(sender, receiver, stamp)` is None for a lost message. `sent` gives what a message says."""
    weights = metropolis(EDGES, 4)
    past = [np.arange(4.0)]
    last_read = dict.fromkeys(LINKS, -1)
    for t in range(steps):
        seen = np.tile(past[t][:, None], 4)
        wanted = max(t - lag, 0)
        for j, i in LINKS:
            arrived = [s for s in range(1, wanted + 1) if delay(j, i, s) is not None and s + delay(j, i, s) <= t]
            stamp = wanted if late == "wait" else max(arrived, default=0)
            if late != "skip" or stamp > last_read[j, i] or stamp == wanted:
                seen[i, j] = sent(j, stamp, past)
            last_read[j, i] = stamp
        past.append((weights * seen).sum(axis=1) - STEP * 2 * (past[t] - CENTRES))
    return past[-1]


class Observer(saddlenet.Algorithm):
    """Sends its own stamp, and keeps what its inbox says of its first neighbour."""

    graphs = "any"
    defaults: ClassVar = {"lag": 0}
    state_attributes = ("seen", "sent", "arrived")

    def start(self):
        self.seen = {name: [] for name in ("t", "now_ms", "new", "stamp", "age", "age_ms", "history")}
        self.sent = len(self.agent.phase(0).receivers)
        self.steps = 0
        self.arrived = {j: [] for j in self.agent.neighbours}
        return 0.0

    def step(self, t, inbox):
        for j, stamps in self.arrived.items():
            for received in inbox.history(j):
                assert received.message == received.stamp
                assert inbox.at(j, received.stamp) == received
                if received.stamp not in stamps:
                    stamps.append(received.stamp)
        sender = self.agent.neighbours[0]
        if (latest := inbox.latest(sender)) is not None:
            assert inbox.get(sender, latest.message) == latest.message == latest.stamp
            assert inbox.at(sender, t + 1000) is None
            history = sum(100**k * received.stamp for k, received in enumerate(inbox.history(sender)[:-4:-1]))
            for name, value in zip(self.seen, (t, self.now_ms, sender in inbox, *latest[1:], history), strict=True):
                self.seen[name].append(value)
        self.steps += 1
        self.sent += len(self.agent.phase(self.steps).receivers)
        return float(self.steps)

    def estimate(self):
        counts = {"sent": self.sent, "arrived": sum(map(len, self.arrived.values()))}
        return saddlenet.Estimate(0.0, extras={name: np.array(v, float) for name, v in self.seen.items()} | counts)


class FreeObserver(Observer):
    waits = False


def fixed(algorithm, network, steps, timing=None, scenario=READINGS, **options):
    """Exactly this many steps, in the simulator unless the options say otherwise."""
    options = {"engine": "sim", "tolerance": 0, "reference": False, "max_steps": steps} | options
    result = saddlenet.run(scenario | {"timing": timing}, algorithm=algorithm, network=network, **options)
    assert result.status == "max_steps", result.message
    return result


def copies(result):
    return np.array([state["x"][0] for state in result.state.values()])


def mean_age(result):
    ages, counts = np.array(result.network["ages"]).T
    return ages @ counts / counts.sum()
