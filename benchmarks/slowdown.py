"""Where push-sum's `slowdown` under a measured delay comes from: python benchmarks/slowdown.py [--first-seed N]

Small generated dispatch problems on digraphs, over links that stall as TCP's do at 7% loss. Agents there are about one
step stale.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import saddlenet

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "helpers"))
from dispatch_family import dispatch, generators

STALLING = {
    "delay": {"trace": [600, 400, 330, 300, 270, 240, 200, 160, 120, 80, 60, *[42] * 39], "unit": "ms", "every": 21}
}
SLOWDOWNS = (1, 3, 6)


def error(seed, slowdown):
    """The worst in the last sixth of two simulated minutes."""
    options = {"algorithm": "push-sum", "parameters": {"slowdown": slowdown}, "tolerance": 0, "max_steps": 3000}
    trace = saddlenet.run(dispatch(seed, directed=True), engine="sim", network=STALLING, **options).trace
    return trace["error"][trace["steps"] > 2500].max()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--first-seed", type=int, default=0)
    first = parser.parse_args().first_seed
    seeds = [seed for seed in range(first, first + 100) if len(generators(seed)[0]) <= 7][:8]
    for slowdown in SLOWDOWNS:
        errors = [error(seed, slowdown) for seed in seeds]
        print(f"slowdown {slowdown}: median error {np.median(errors):.3f}, worst {max(errors):.3f}", flush=True)
