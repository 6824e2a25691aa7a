"""Untuned push-sum and dppds on generated dispatch problems: python benchmarks/default_steps.py [COUNT] [--first SEED]

A run counts if its error is within 2% when it ends, by `converged` or at the step limit.
The defaults were chosen on seeds 0 to 159.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import saddlenet

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "helpers"))
from dispatch_family import dispatch
from grid_cases import CASE14

SETTINGS = {
    "push-sum": ("push-sum", "ideal", 20_000),
    "dppds": ("dppds", "ideal", 20_000),
    "bounded-10": ("push-sum", "bounded-10", 50_000),
    "lossy": ("push-sum", "lossy", 50_000),
}


def trial(setting, seed):
    algorithm, network, steps = SETTINGS[setting]
    scenario = CASE14 if seed is None else dispatch(seed, directed=algorithm == "push-sum")
    result = saddlenet.run(
        scenario, algorithm=algorithm, network=network, max_steps=steps, tolerance=0.02, engine="sim"
    )
    return result.reference["error"], result.steps, result.converged


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("count", nargs="?", type=int, default=50)
    parser.add_argument("--first", type=int, default=2000)
    parser.add_argument("--only", nargs="*", choices=SETTINGS, default=SETTINGS)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    seeds = [None, *range(arguments.first, arguments.first + arguments.count)]
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for setting in arguments.only:
            case14, *runs = pool.map(trial, [setting] * len(seeds), seeds)
            errors, steps, converged = np.array(runs).T
            algorithm, network, _ = SETTINGS[setting]
            print(
                f"{algorithm}, {network}: {(errors <= 0.02).sum()} of {len(runs)} within 2%, "
                f"{converged.sum():.0f} converged; median {np.median(steps):,.0f} steps, "
                f"worst error {errors.max():.3f}; "
                f"case14: error {case14[0]:.4f} after {case14[1]:,} steps",
                flush=True,
            )
