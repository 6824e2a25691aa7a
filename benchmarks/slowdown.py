"""Where push-sum's `slowdown` under a measured delay comes from: python benchmarks/slowdown.py [--first-seed N]

Generated dispatch problems on digraphs, over links that stall as TCP's do at 7% loss. Agents there are about one
step stale.
"""

import argparse

import numpy as np

import saddlenet

STALLING = {
    "delay": {"trace": [600, 400, 330, 300, 270, 240, 200, 160, 120, 80, 60, *[42] * 39], "unit": "ms", "every": 21}
}
SLOWDOWNS = (1, 3, 6)


def dispatch(seed):
    random = np.random.default_rng(seed)
    count, scale = int(random.integers(4, 9)), 10 ** random.uniform(-2, 2)
    names = [f"g{k}" for k in range(count)]
    agents = {
        name: {
            "cost": f"{scale * random.uniform(0.02, 0.06)}*x^2 + {scale * random.uniform(2, 5)}*x",
            "bounds": [10, float(random.uniform(50, 100))],
            "coupling": {"demand": 1},
        }
        for name in names
    }
    chords = [[a, b] for a in names for b in names if a != b and random.random() < 1 / count]
    edges = [[name, names[(k + 1) % count]] for k, name in enumerate(names)] + chords
    return {
        "coupling": {"demand": {"equals": 45 * count}},
        "agents": agents,
        "graph": {"edges": edges, "directed": True},
    }


def error(seed, slowdown):
    """The worst in the last sixth of two simulated minutes."""
    options = {"algorithm": "push-sum", "parameters": {"slowdown": slowdown}, "tolerance": 0, "max_steps": 3000}
    trace = saddlenet.run(dispatch(seed), engine="sim", network=STALLING, **options).trace
    return trace["error"][trace["steps"] > 2500].max()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--first-seed", type=int, default=0)
    first = parser.parse_args().first_seed
    for slowdown in SLOWDOWNS:
        errors = [error(seed, slowdown) for seed in range(first, first + 8)]
        print(f"slowdown {slowdown}: median error {np.median(errors):.3f}, worst {max(errors):.3f}", flush=True)
