"""The constant-step baselines, untuned, on generated fits: python benchmarks/baselines.py [COUNT] [--first SEED]"""

import argparse
import sys
from pathlib import Path

import numpy as np

import saddlenet

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "helpers"))
from generated_fits import FOUR_BITS, fit

SETTINGS = [
    ("extra", False, None),
    ("nids", False, None),
    ("push-pull", True, None),
    ("lead", False, FOUR_BITS),
    ("lead", False, {"compression": {"quantize": 1}}),
    ("lead", False, {"compression": {"top_k": 3}}),
    ("lead", False, {"compression": {"random_k": 3}}),
]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("count", nargs="?", type=int, default=20)
    parser.add_argument("--first", type=int, default=1000)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    for algorithm, directed, network in SETTINGS:
        options = {"algorithm": algorithm, "network": network, "engine": "sim", "max_steps": 10_000}
        runs = [saddlenet.run(fit(seed, directed), **options) for seed in seeds]
        steps = [run.steps for run in runs]
        print(
            f"{algorithm} {network or ''}: {sum(run.converged for run in runs)} of {len(runs)} converged; "
            f"steps: median {np.median(steps):.0f}, most {max(steps)}; "
            f"worst error {max(run.reference['error'] for run in runs):.1e}",
            flush=True,
        )
    for algorithm, network in (("nids", None), ("lead", FOUR_BITS)):
        run = saddlenet.run(fit(seeds[0], size=200), algorithm=algorithm, network=network, engine="sim")
        print(f"200 entries, {algorithm}: {run.status} in {run.steps} steps and {run.network['bytes']:,} bytes")
