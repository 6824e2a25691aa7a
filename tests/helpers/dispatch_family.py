"""Generated dispatch problems, on which the default steps of push-sum and dppds are tuned and checked."""

import numpy as np


def generators(seed):
    """Each one's quadratic and linear cost and its bounds, and the demand."""
    random = np.random.default_rng([15, seed])
    count = int(random.integers(4, 21))
    money, power = 10 ** random.uniform(-3, 3), 10 ** random.uniform(0, 3)
    upper = random.uniform(0.4, 2.0, count)
    lower = random.uniform(0, 0.2, count) * (random.random() < 0.5)
    # From costs that are mostly parabola to ones where it adds only a tenth to the price.
    quadratic = 10 ** random.uniform(-1.3, 0.3) * random.uniform(1.5, 10) ** random.uniform(-0.5, 0.5, count)
    linear = random.uniform(1.2, 5) ** random.uniform(-0.5, 0.5, count)
    demand = lower.sum() + random.uniform(0.25, 0.85) * (upper - lower).sum()
    return money * quadratic / power**2, money * linear / power, power * lower, power * upper, power * demand


def edges(seed, count, directed):
    """A ring or a tree in random order, and from no further edges to two for each agent."""
    random = np.random.default_rng([16, seed])
    order = random.permutation(count).tolist()
    if directed or random.random() < 0.5:
        found = {(order[k - 1], order[k]) for k in range(count)}
    else:
        found = {(order[random.integers(k)], order[k]) for k in range(1, count)}
    chance = random.uniform(0, 2) / count
    found |= {(i, j) for i in range(count) for j in range(count) if i != j and random.random() < chance}
    return sorted(found if directed else {(min(edge), max(edge)) for edge in found})


def dispatch(seed, directed):
    *columns, demand = generators(seed)
    agents = {
        f"g{k}": {"cost": {"quadratic": a, "linear": b}, "bounds": [low, high], "coupling": {"demand": 1}}
        for k, (a, b, low, high) in enumerate(zip(*columns, strict=True))
    }
    links = [[f"g{i}", f"g{j}"] for i, j in edges(seed, len(agents), directed)]
    return {
        "coupling": {"demand": {"equals": demand}},
        "agents": agents,
        "graph": {"edges": links, "directed": directed},
    }
