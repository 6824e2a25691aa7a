"""Every algorithm on ill-conditioned, infeasible and unbounded problems, looking for a wrong claim.

python benchmarks/verdicts.py [PROBLEMS] [--first SEED] [--tolerance T|all] [--unsolvable] [--only NAME ...]

The figures are in docs/results.md. `all` gives the problems the tolerances from 1e-2 to 1e-8 in turn.

By default each problem is feasible and has one optimum, known by construction. So these claims are false:
`converged` with an error above 100 times the tolerance or above 0.1, "infeasible", "unbounded", "not unique", and a
reference that is more than 1e-4 off. The agents run without the reference, so that it cannot cover for their verdict.

With --unsolvable each problem is infeasible or unbounded by construction, and the tolerances are `all` unless one is
given. Then any `converged` is false, also that of a federation, and so is a refusal that names the wrong cause.
"""

import argparse
import sys
import time
from collections import Counter, defaultdict
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "helpers"))
from verdict_trials import SHOULD_SOLVE, trial, unsolvable_trial


def summary(runs, unsolvable):
    statuses = ", ".join(f"{n} {status}" for status, n in Counter(run.status for run in runs).most_common())
    if unsolvable:
        return f"{statuses}; {sum(run.names_the_cause for run in runs)} of {len(runs)} name the cause"
    good = [run for run in runs if run.status == "converged"]
    steps = np.median([run.steps for run in good] or [np.nan])
    worst = max((run.error for run in good), default=np.nan)
    return f"{statuses}; median steps {steps:.0f}; largest error {worst:.2g}"


def main(count, first, tolerance, unsolvable, only):
    one_trial = partial(unsolvable_trial if unsolvable else trial, tolerance=tolerance, only=only)
    by_name, began = defaultdict(list), time.monotonic()
    with Pool() as pool:
        for seed, runs in pool.imap(one_trial, range(first, first + count)):
            for run in runs:
                by_name[run.algorithm].append(run)
                if run.false:
                    print(f"FALSE: seed {seed}, {run.algorithm}: {run.false}", flush=True)
                elif unsolvable:
                    continue
                elif run.status == "failed" or (run.status != "converged" and run.algorithm in SHOULD_SOLVE):
                    print(f"seed {seed}, {run.algorithm}: {run.status}", flush=True)
    total = sum(len(runs) for name, runs in by_name.items() if name != "reference")
    print(f"{total:,} runs on {count:,} problems in {time.monotonic() - began:.0f} s")
    for name, runs in by_name.items():
        print(f"{name}: {summary(runs, unsolvable)}")
    false = sum(bool(run.false) for runs in by_name.values() for run in runs)
    print(f"false claims: {false}")
    return false > 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="?", type=int, default=304)
    parser.add_argument("--first", type=int, default=20_000, metavar="SEED")  # no constant was tuned on these
    parser.add_argument("--tolerance", type=lambda text: text if text == "all" else float(text))
    parser.add_argument("--unsolvable", action="store_true")
    parser.add_argument("--only", nargs="+", metavar="ALGORITHM")
    arguments = parser.parse_args()
    sys.exit(main(arguments.problems, arguments.first, arguments.tolerance, arguments.unsolvable, arguments.only))
