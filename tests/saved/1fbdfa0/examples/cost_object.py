"""Costs that no formula describes: objects with `value`, and `gradient` or `prox`."""

import numpy as np

import saddlenet


class Huber:
    """Quadratic near a reading and linear far from it, so that an outlier pulls only so hard."""

    def __init__(self, reading):
        self.reading = reading

    def value(self, x):
        distance = np.abs(x - self.reading)
        return np.where(distance <= 1, distance**2 / 2, distance - 0.5).sum()

    def gradient(self, x):
        return np.clip(x - self.reading, -1, 1)


class Shrinkage:
    """weight · |x|, which has no gradient at zero."""

    def __init__(self, weight):
        self.weight = weight

    def value(self, x):
        return self.weight * np.abs(x).sum()

    def prox(self, x, step):
        return np.sign(x) * np.maximum(np.abs(x) - step * self.weight, 0)


agents = {f"sensor{k}": {"cost": Huber(reading)} for k, reading in enumerate([2.9, 3.0, 3.1, 40.0])}
agents["prior"] = {"cost": Shrinkage(0.4)}

result = saddlenet.run(saddlenet.Scenario(shared={"size": 1}, agents=agents))
print(result.status, "at x =", result.x["shared"].round(4))
