"""asy-sonata, untuned, on generated smooth problems on digraphs: python benchmarks/asy_sonata.py [COUNT] [--first SEED]

Its defaults were tuned on another family, of small quadratic problems.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import saddlenet

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "helpers"))
from generated_fits import fit

TOLERANCE = 1e-6
MAX_STEPS = 50_000

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("count", nargs="?", type=int, default=50)
    parser.add_argument("--first", type=int, default=5000)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    for network in ("lossy", "bounded-10"):
        options = {"algorithm": "asy-sonata", "network": network, "engine": "sim", "max_steps": MAX_STEPS}
        runs = [saddlenet.run(fit(seed, directed=True), seed=seed, **options) for seed in seeds]
        reached = [run for run in runs if run.converged and run.reference["error"] <= TOLERANCE]
        steps = [run.steps for run in runs]
        print(
            f"{network}: {len(reached)} of {len(runs)} converged to {TOLERANCE:g}, "
            f"{sum('backoff' in run.parameters for run in runs)} after a back-off; "
            f"steps: median {np.median(steps):.0f}, most {max(steps)}; "
            f"worst error {max(run.reference['error'] for run in runs):.1e}",
            flush=True,
        )
