"""A federation's verdict and tuning on generated problems: python benchmarks/federation.py [PROBLEMS] [--first SEED]

Two kinds, each with a known optimum: dispatch at any scale of cost, and the coupled ill-conditioned families of
hard_problems.py. The agents run in rounds in one process, and are set beside central tuning in the simulator.
"""

import argparse
import statistics
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "helpers"))
from federation_trials import dispatch, hard, trial

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="?", type=int, default=60)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    false = 0
    for family in (dispatch, hard):
        trials = {seed: trial(*family(seed)) for seed in range(arguments.first, arguments.first + arguments.problems)}
        converged = [(error, ratio) for status, error, ratio in trials.values() if status == "converged"]
        if not converged:
            print(f"{family.__name__}: none of {len(trials)} converged")
            continue
        errors, ratios = zip(*converged, strict=True)
        false += sum(error > 1e-4 for error in errors)
        print(f"{family.__name__}: {len(errors)} of {len(trials)} converged, with errors up to {max(errors):.1e}")
        print(f"  steps over central tuning's: median {statistics.median(ratios):.2f}, most {max(ratios):.2f}")
        print(
            "  the others:",
            {seed: f"{status} {error:.0e}" for seed, (status, error, _) in trials.items() if status != "converged"},
            flush=True,
        )
    sys.exit(bool(false))
