"""Generated regression problems with one shared decision, for the methods that take gradient steps."""

import numpy as np
from dispatch_family import edges

FOUR_BITS = {"compression": {"quantize": 4}}


def fit(seed, directed=False, size=None):
    """Least squares for even seeds, and ridge logistic regression for odd ones, over 4 to 15 unlike agents."""
    random = np.random.default_rng([17, seed])
    count, size = int(random.integers(4, 16)), size or int(random.integers(1, 12))
    scale = 10 ** random.uniform(-3, 3)
    agents = {}
    for k in range(count):
        rows, targets = random.normal(size=(size + 5, size)) * random.uniform(0.5, 2), 3 * random.normal(size=size + 5)
        logistic = {
            "data": {"A": rows, "y": targets},
            "cost": f"{scale}*(sum(logistic(A @ x - y)) + 0.3*sum_squares(x))",
        }
        squares = {"cost": {"least_squares": {"matrix": rows, "target": targets, "weight": scale}}}
        agents[f"a{k}"] = logistic if seed % 2 else squares
    links = [[f"a{i}", f"a{j}"] for i, j in edges(seed, count, directed)]
    return {"shared": {"size": size}, "agents": agents, "graph": {"edges": links, "directed": directed}}
