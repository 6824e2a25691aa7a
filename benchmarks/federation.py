"""A federation's verdict and tuning on generated problems: python benchmarks/federation.py [PROBLEMS] [--first SEED]

Two kinds, each with a known optimum: dispatch at any scale of cost, and the coupled ill-conditioned families of
hard_problems.py. The agents run in rounds in one process, and are set beside central tuning in the simulator.
"""

import argparse
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
from hard_problems import hard_problem, written

import saddlenet

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "helpers"))
from federation_support import in_rounds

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


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="?", type=int, default=60)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    false = 0
    for family in (dispatch, hard):
        trials = {seed: trial(*family(seed)) for seed in range(arguments.first, arguments.first + arguments.problems)}
        errors, ratios = zip(
            *[(error, ratio) for status, error, ratio in trials.values() if status == "converged"], strict=True
        )
        false += sum(error > 1e-4 for error in errors)
        print(f"{family.__name__}: {len(errors)} of {len(trials)} converged, with errors up to {max(errors):.1e}")
        print(f"  steps over central tuning's: median {statistics.median(ratios):.2f}, most {max(ratios):.2f}")
        print(
            "  the others:",
            {seed: f"{status} {error:.0e}" for seed, (status, error, _) in trials.items() if status != "converged"},
            flush=True,
        )
    sys.exit(bool(false))
