"""One run of the default algorithm on a random problem under random faults, and whether it passes."""

import warnings
from typing import NamedTuple

import numpy as np
from random_problems import random_faults, random_problem

import saddlenet

TOLERANCE = 1e-6


class Trial(NamedTuple):
    status: str
    steps: int
    error: float
    faults_end: bool
    problem: str | None


def problem_of(seed):
    """Of every ten, two have one shared decision, one has linear costs and one is large."""
    size = {} if seed % 10 == 2 else {"most_decisions": 3, "largest": 2}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY's, about the last of the twelve digits asked of it
        return random_problem(seed, shared=seed % 5 == 0, flat=seed % 10 == 1, **size)


def trial(seed):
    scenario, best = problem_of(seed)
    network, faults_end = random_faults(seed, list(scenario["agents"]))
    result = saddlenet.run(scenario, engine="sim", network=network, seed=seed, timeout=300, reference=False)
    error = np.abs(np.concatenate(list(result.x.values())) - best).max() / max(1, np.abs(best).max())
    problem = None
    if result.status == "timeout":
        problem = "hang"
    elif result.converged and not error <= 100 * TOLERANCE:
        problem = "false converged"
    elif faults_end and not result.converged:
        problem = "no convergence"
    details = f"{problem}: seed {seed}, error {error:.1e}, {result.message}"
    return Trial(result.status, result.steps, error, faults_end, problem and details)
