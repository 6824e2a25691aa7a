"""Seeded problems with known optima, whose costs have slopes that span many decades."""

import numpy as np
from scipy.optimize import brentq

import saddlenet


def _sharing(costs, best, bounds=None):
    agents = {f"a{k}": {"cost": cost, "coupling": {"total": 1}} for k, cost in enumerate(costs)}
    for agent, limits in zip(agents.values(), bounds or (), strict=False):
        agent["bounds"] = limits
    return {"coupling": {"total": {"equals": float(best.sum())}}, "agents": agents}, best


def shedding(seed):
    """A dispatch that may shed load at a price of 1e3 to 1e12. Half are linear, and half have to shed."""
    rng = np.random.default_rng(seed)
    count, price = int(rng.integers(2, 9)), 10 ** rng.uniform(3, 12)
    bend, slope = rng.uniform(0.002, 0.05, count) * (seed % 2), rng.uniform(10, 40, count)
    upper = rng.uniform(50, 300, count)
    demand = upper.sum() * (rng.uniform(1.02, 1.3) if seed % 4 >= 2 else rng.uniform(0.3, 0.9))

    def offered(at):
        return np.clip((at - slope) / (2 * bend), 0, upper)

    if bend.any() and demand < upper.sum():
        outputs = offered(brentq(lambda at: offered(at).sum() - demand, 0, 1e3, xtol=1e-14))
    else:
        outputs = np.clip(demand - (slope[:, None] > slope) @ upper, 0, upper)
    costs = [*(f"{a}*x^2 + {b}*x" for a, b in zip(bend, slope, strict=True)), f"{price}*x"]
    bounds = [[0, limit] for limit in (*upper.tolist(), float(demand) if seed % 8 < 4 else None)]
    return _sharing(costs, np.append(outputs, max(demand - upper.sum(), 0)), bounds)


def shedding_beside_a_curve(seed):
    """The same with one cost that is no parabola, so that interior-point uses its line search."""
    scenario, best = shedding(seed)
    scenario["agents"]["curve"] = {"cost": "exp(x) - x", "bounds": [-3, 5]}
    return scenario, np.append(best, 0.0)


def exponentials(seed):
    """The optimal price is between e^-30 and e^60."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0.5, 3, int(rng.integers(2, 6)))
    return _sharing([f"exp({rate}*x)" for rate in rates], (rng.uniform(-30, 60) - np.log(rates)) / rates)


def powers(seed):
    """Of degree 4, 6 or 8. In a third the optimum is at their flat minima."""
    rng = np.random.default_rng(seed)
    count, power = int(rng.integers(2, 6)), int(rng.choice([4, 6, 8]))
    weights, centres = 10 ** rng.uniform(-2, 2, count), rng.uniform(-50, 50, count)
    price = 10 ** rng.uniform(-4, 10) if seed % 3 else 0.0
    costs = [f"{weight}*(x - ({centre}))^{power}" for weight, centre in zip(weights, centres, strict=True)]
    return _sharing(costs, centres + (price / power / weights) ** (1 / (power - 1)))


FAMILIES = (shedding, shedding_beside_a_curve, exponentials, powers)


def trial(family, seed, algorithm):
    """The result, and its error."""
    scenario, best = family(seed)
    result = saddlenet.run(scenario, algorithm=algorithm, engine="sim", reference=False, max_steps=20_000)
    return result, np.abs(np.concatenate(list(result.x.values())) - best).max() / max(1, np.abs(best).max())
