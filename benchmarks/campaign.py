"""Random problems against random fault schedules, with the default algorithm.

python benchmarks/campaign.py [COUNT] [--first SEED]

A run passes if it ends by itself, is never `converged` with an error above 100 times the tolerance, and converges
whenever its faults end. One that does not pass is printed at once, with its seed.
"""

import argparse
import sys
import time
from collections import Counter
from multiprocessing import Pool
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "helpers"))
from campaign_trials import trial


def main(seeds):
    trials, began = [], time.monotonic()
    with Pool() as pool:
        for done in pool.imap_unordered(trial, seeds):
            trials.append(done)
            if done.problem:
                print(done.problem, flush=True)
            if len(trials) % 50 == 0:
                print(f"{len(trials)} of {len(seeds)} in {time.monotonic() - began:.0f} s", file=sys.stderr)
    for faults_end, label in ((True, "whose faults end"), (False, "with a split or a crash for good")):
        statuses = Counter(done.status for done in trials if done.faults_end == faults_end)
        print(f"{statuses.total()} runs {label}:", ", ".join(f"{n} {status}" for status, n in statuses.most_common()))
    if converged := [done for done in trials if done.status == "converged"]:
        median, most_runs, most = np.percentile([done.steps for done in converged], [50, 99, 100])
        print(f"steps to converge: median {median:,.0f}, 99th percentile {most_runs:,.0f}, most {most:,.0f}")
        print(f"largest error when converged: {max(done.error for done in converged):.1e}")
    problems = sum(done.problem is not None for done in trials)
    print(f"hangs, false verdicts, or failures after the faults ended: {problems}")
    return problems > 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    arguments = parser.parse_args()
    sys.exit(main(range(arguments.first, arguments.first + arguments.count)))
