"""The constant-step baselines, untuned, on generated fits: python benchmarks/baselines.py [COUNT] [--first SEED]"""

import argparse

import numpy as np
from dispatch_family import edges

import saddlenet

FOUR_BITS = {"compression": {"quantize": 4}}
SETTINGS = [
    ("extra", False, None),
    ("nids", False, None),
    ("push-pull", True, None),
    ("lead", False, FOUR_BITS),
    ("lead", False, {"compression": {"quantize": 1}}),
    ("lead", False, {"compression": {"top_k": 3}}),
    ("lead", False, {"compression": {"random_k": 3}}),
]


def fit(seed, directed=False, size=None):
    """Least squares for even seeds, and ridge logistic regression for odd ones, over 4 to 15 unlike agents."""
    random = np.random.default_rng([17, seed])
    count, size = int(random.integers(4, 16)), size or int(random.integers(1, 12))
    scale = 10 ** random.uniform(-3, 3)
    agents = {}
    for k in range(count):
        rows, targets = random.normal(size=(size + 5, size)) * random.uniform(0.5, 2), 3 * random.normal(size=size + 5)
        logistic = {
            "data": {"A": rows, "y": targets},
            "cost": f"{scale}*(sum(logistic(A @ x - y)) + 0.3*sum_squares(x))",
        }
        squares = {"cost": {"least_squares": {"matrix": rows, "target": targets, "weight": scale}}}
        agents[f"a{k}"] = logistic if seed % 2 else squares
    links = [[f"a{i}", f"a{j}"] for i, j in edges(seed, count, directed)]
    return {"shared": {"size": size}, "agents": agents, "graph": {"edges": links, "directed": directed}}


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
