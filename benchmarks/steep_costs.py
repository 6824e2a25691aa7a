"""Costs whose slopes span many decades, with known optima. The figures are in docs/algorithms.md.

python benchmarks/steep_costs.py [PROBLEMS] [--first SEED]
"""

import argparse
import statistics
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "helpers"))
from steep_problems import FAMILIES, trial


def main(seeds):
    false = 0
    for algorithm in ("interior-point", "dual-admm"):
        for family in FAMILIES:
            trials = {seed: trial(family, seed, algorithm) for seed in seeds}
            good = [(result.iterations or result.steps, error) for result, error in trials.values() if result.converged]
            counts, errors = zip(*good, strict=True)
            false += sum(error > 1e-4 for error in errors)
            others = {seed: result.status for seed, (result, _) in trials.items() if not result.converged}
            print(f"{algorithm}, {family.__name__}: {len(good)} of {len(trials)} converged, ", end="")
            print(f"median {statistics.median(counts):.0f} iterations, error {max(errors):.0e}; {others}", flush=True)
    return bool(false)  # sys.exit takes a NumPy boolean for an error message


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="?", type=int, default=100)
    parser.add_argument("--first", type=int, default=1000, metavar="SEED")  # no constant was tuned on these
    arguments = parser.parse_args()
    sys.exit(main(range(arguments.first, arguments.first + arguments.problems)))
