"""dual-admm with its defaults on real data, curved sets, many links and other units. See docs/algorithms.md.

python benchmarks/default_method.py [fits] [networks] [units]
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import saddlenet

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "helpers"))
import fits
import hard_problems
from verdict_trials import error_of

SEEDS = range(100, 105)
UNIT_SEEDS = range(5000, 5120)


def run(scenario, **options):
    return saddlenet.run(scenario, engine="sim", reference=False, **options)


def show(name, scenario, best, target_seconds):
    result = run(scenario)
    seconds = result.seconds["solve"]
    figures = f"{result.steps:,} | {error_of(result.x, best):.0e} | {seconds:.1f} | {seconds / target_seconds:.2f}"
    print(f"| {name} | {result.status} | {figures} |", flush=True)


def real_data():
    print("| problem | status | steps | error | seconds | of the target |")
    for model, data in fits.FITS:
        for standardized, form in enumerate(("raw", "standardized")):
            show(
                f"{model}, {data}, {form}", *fits.fit(model, data, standardized), 30 if model in ("lasso", "svm") else 5
            )


def networks():
    for make in (fits.discs, fits.corners, fits.rates):
        for seed in SEEDS:
            show(f"{make.__name__} {seed}", *make(seed), 5)


def units():
    """Each problem as it is, and with its variables, rows and costs rescaled by 1e-6 to 1e6 and its origin moved."""
    problems = {seed: hard_problems.hard_problem(seed) for seed in UNIT_SEEDS}
    plain = {seed: run(hard_problems.written(problem)[0], max_steps=5000) for seed, problem in problems.items()}
    solved = [seed for seed in UNIT_SEEDS if plain[seed].converged]
    print(f"{len(solved)} of {len(plain)} converge as they are, within 5,000 steps")
    for shift in (0, 1e3, 1e6):
        ratios, errors = [], []
        for seed in solved:
            scenario, best = hard_problems.written(problems[seed], seed, shift=shift)
            result = run(scenario, max_steps=5000)
            ratios.append(max(result.steps, 1) / max(plain[seed].steps, 1) if result.converged else np.inf)
            errors.append(error_of(result.x, best) if result.converged else 0.0)
        within = sum(1 / 3 <= ratio <= 3 for ratio in ratios)
        print(
            f"shift {shift:g}: {within} within 3x the steps, {np.isinf(ratios).sum()} not converged, "
            f"median ratio {np.median(ratios):.2f}, largest error {max(errors):.0e}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # CVXPY's, about the last of the twelve digits asked of it
    sections = {"fits": real_data, "networks": networks, "units": units}
    for name in sys.argv[1:] or sections:
        sections[name]()
