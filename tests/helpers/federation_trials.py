"""Generated problems with a known optimum, and a run of one as a federation beside one with central tuning."""

import tempfile
from pathlib import Path

import numpy as np
from federation_support import in_rounds
from hard_problems import hard_problem, written

import saddlenet

MOST_STEPS = 4000


def dispatch(seed):
    """A fifth of the costs are linear, but for the methods that cannot take those."""
    random = np.random.default_rng(seed)
    count, scale, size = int(random.integers(3, 13)), 10 ** random.uniform(-3, 3), 10 ** random.uniform(-1, 3)
    algorithm = ("dual-admm", "ddpg")[seed % 2]
    price = random.uniform(5, 8)
    agents, best = {}, []
    for k in range(count):
        bend, slope, upper = random.uniform(0.5, 4), random.uniform(2, 9), random.uniform(0.5, 2)
        if k == 0:
            slope, upper = price - bend, 2.0  # so that someone sets the price
        elif algorithm == "dual-admm" and random.random() < 0.2:
            bend = 0.0
        best.append(size * (np.clip((price - slope) / (2 * bend), 0, upper) if bend else upper * (price > slope)))
        cost = f"{scale * bend / size}*x^2 + {scale * slope}*x"
        agents[f"g{k}"] = {"cost": cost, "bounds": [0, size * upper], "coupling": {"demand": 1}}
    return {"coupling": {"demand": {"equals": float(sum(best))}}, "agents": agents, "algorithm": algorithm}, np.array(
        best
    )


def hard(seed):
    return written(hard_problem(8 * (seed // 4) + 4 + seed % 4))


def trial(scenario, best):
    """The status, the error, and the steps over those of central tuning."""
    scenario = saddlenet.Scenario(scenario | {"stop": {"max_steps": MOST_STEPS}}).to_dict()
    with tempfile.TemporaryDirectory() as folder:
        outcome, steps, answers = in_rounds(Path(folder), scenario)
    x = np.concatenate([answer.x for answer in answers.values()])
    central = saddlenet.run(scenario, engine="sim", reference=False)
    return outcome.status, np.abs(x - best).max() / max(1, np.abs(best).max()), steps / max(central.steps, 1)
