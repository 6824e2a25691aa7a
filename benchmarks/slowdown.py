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
SLOWDOWNS = (1, 3, 6, 12, 24)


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
    """The worst in the last sixth of 80 simulated seconds. Users' steps vary: this one is 1 to 16 times the default."""
    options = {"algorithm": "push-sum", "engine": "sim", "network": STALLING, "tolerance": 0}
    chosen = saddlenet.run(dispatch(seed), max_steps=1, reference=False, **options).parameters
    parameters = {name: chosen[name] for name in ("dual_scale", "damping")} | {"step": chosen["step"] * 2 ** (seed % 5)}
    trace = saddlenet.run(
        dispatch(seed), parameters=parameters | {"slowdown": slowdown}, max_steps=2000, **options
    ).trace
    return trace["error"][trace["steps"] > 1667].max() if trace["steps"][-1] == 2000 else np.inf


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--first-seed", type=int, default=0)
    first = parser.parse_args().first_seed
    for slowdown in SLOWDOWNS:
        errors = [error(seed, slowdown) for seed in range(first, first + 10)]
        print(f"slowdown {slowdown}: median error {np.median(errors):.3f}, worst {max(errors):.3f}", flush=True)
