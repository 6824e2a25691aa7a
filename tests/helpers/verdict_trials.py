"""Runs on ill-conditioned, infeasible and unbounded problems, each marked if it makes a false claim.

benchmarks/verdicts.py says which claims are false.
"""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import unsolvable_problems
from federation_support import in_rounds
from hard_problems import FAMILIES, hard_problem, written

import saddlenet
from saddlenet.planning.job import fitting

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
SHOULD_SOLVE = ("reference", "dual-admm", "interior-point")
DEFAULT_LIMITS = {"max_steps": 5000, "timeout": 60}
OTHER_LIMITS = {"max_steps": 600, "timeout": 1.5}  # most would need millions of steps; what counts is what they claim
UNSOLVABLE_STEPS = 300  # a run on such a problem mostly goes on to this limit, and its last state is checked


class Run(NamedTuple):
    algorithm: str
    status: str
    steps: int
    error: float
    """In tolerances; for the reference, as it is."""
    false: str = ""
    names_the_cause: bool = False
    """On a problem with no optimum: whether its message has the right one of "infeasible" and "unbounded"."""


def error_of(x, best):
    return float(np.abs(np.concatenate(list(x.values())) - best).max() / max(1, np.abs(best).max())) if x else np.nan


def problem_of(seed):
    """Of every ten rounds of the families one is large, and every other one is rescaled and shifted."""
    round_number = seed // len(FAMILIES)
    problem = hard_problem(seed, large=round_number % 10 == 9)
    odd = (round_number + round_number // 10) % 2
    scenario, best = written(problem, seed, shift=10.0) if odd else written(problem)
    return saddlenet.Scenario(scenario), best


def reference_run(scenario, best):
    try:
        reference = saddlenet.run(scenario, engine="sim", max_steps=1).reference
    except saddlenet.InputError as error:
        return Run("reference", "refused", 0, np.nan, str(error))
    if reference is None:
        return Run("reference", "none", 0, np.nan)
    error = error_of(reference["x"], best)
    false = "not unique" if not reference["unique"] else f"{error:.1e} off" if error > 1e-4 else ""
    return Run("reference", "converged", 0, error, false)


def algorithm_run(scenario, best, name, tolerance):
    limits = DEFAULT_LIMITS if name in SHOULD_SOLVE else OTHER_LIMITS
    result = saddlenet.run(scenario, algorithm=name, engine="sim", reference=False, tolerance=tolerance, **limits)
    error = error_of(result.x, best)
    wrong = result.converged and not error <= min(100 * result.tolerance, 0.1)
    return Run(name, result.status, result.steps, error / result.tolerance, wrong * f"converged, {error:.1e} off")


def tolerance_of(seed, tolerance):
    """Seven is prime to the number of families, so with `all` each family meets each tolerance."""
    return TOLERANCES[seed % len(TOLERANCES)] if tolerance == "all" else tolerance


def is_wanted(name, only):
    return only is None or name in only


def trial(seed, tolerance=None, only=None):
    scenario, best = problem_of(seed)
    tolerance = tolerance_of(seed, tolerance)
    names = [name for name, why in fitting(scenario).items() if why is None and is_wanted(name, only)]
    return seed, [reference_run(scenario, best), *(algorithm_run(scenario, best, name, tolerance) for name in names)]


def unsolvable_problem_of(seed):
    """The scenario, and why it has no optimum. Every other round of the families is rescaled and shifted."""
    families = unsolvable_problems.FAMILIES
    problem = unsolvable_problems.unsolvable_problem(seed)
    scenario, _ = written(problem, seed, shift=10.0) if seed // len(families) % 2 else written(problem)
    return scenario, "infeasible" if families[seed % len(families)] in unsolvable_problems.INFEASIBLE else "unbounded"


def unsolvable_run(name, cause, status, steps, message):
    wrong_refusal = status == "refused" and cause not in message
    false = f"{status}, but {cause}: {message}" if status == "converged" or wrong_refusal else ""
    return Run(name, status, steps, np.nan, false, cause in message)


def unsolvable_reference_run(scenario, cause):
    try:
        reference = saddlenet.run(scenario, engine="sim", max_steps=1, tolerance=0).reference
    except saddlenet.InputError as error:
        return unsolvable_run("reference", cause, "refused", 0, str(error))
    return Run("reference", "none" if reference is None else "within its accuracy", 0, np.nan)


def unsolvable_federation_run(scenario, cause, tolerance):
    stop = {"tolerance": tolerance, "max_steps": UNSOLVABLE_STEPS}
    with tempfile.TemporaryDirectory() as folder:
        outcome, steps, _ = in_rounds(Path(folder), saddlenet.Scenario(scenario | {"stop": stop}).to_dict())
    return unsolvable_run("federation", cause, outcome.status, steps, outcome.message)


def unsolvable_trial(seed, tolerance=None, only=None):
    keys, cause = unsolvable_problem_of(seed)
    scenario = saddlenet.Scenario(keys)
    tolerance = tolerance_of(seed, tolerance or "all")
    runs = []
    if is_wanted("reference", only):
        runs.append(unsolvable_reference_run(scenario, cause))
    for name, why_unfit in fitting(scenario).items():
        if why_unfit is None and is_wanted(name, only):
            options = {"algorithm": name, "engine": "sim", "reference": False, "tolerance": tolerance}
            result = saddlenet.run(scenario, **options, max_steps=UNSOLVABLE_STEPS)
            runs.append(unsolvable_run(name, cause, result.status, result.steps, result.message))
    if "coupling" in keys and is_wanted("federation", only):
        runs.append(unsolvable_federation_run(keys, cause, tolerance))
    return seed, runs
