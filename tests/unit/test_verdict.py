"""What `converged` promises. The files in tests/cases/solver each stand for a kind of problem."""

import hard_problems
import numpy as np
import pytest
import verdict_trials as verdicts
from support import ROOT, cli_json, error_against

import saddlenet
from saddlenet.broker.status import Status
from saddlenet.planning.job import fitting
from saddlenet.verification.convex.verifier import ConvexVerifier
from saddlenet.verification.verifier import Verdict

CASES = ROOT / "tests" / "cases" / "solver"
KELLY = np.array([1, 2, 3]) / 6
RIGHT = {
    "trend-days.yaml": [0.5, -22500],
    "fourth-power.json": [1e4, 1e4],
    "log-utility-bits.yaml": 6e6 * KELLY,
    "log-utility-digraph.yaml": KELLY,
    "log-utility-seeds.yaml": KELLY,
    "hinge-sum.yaml": [0.25, 0.25],
}


def trend(first, spacing=1.0):
    """Six exact points on  y = 0.5 (t - first),  two for each agent."""
    times = first + spacing * np.arange(6).reshape(2, 3).T
    fits = [{"matrix": np.c_[own, [1, 1]], "target": 0.5 * (own - first)} for own in times]
    return {"shared": {"size": 2}, "agents": {k: {"cost": {"least_squares": fit}} for k, fit in enumerate(fits)}}


@pytest.mark.parametrize("name", RIGHT)
def test_the_agents_and_the_reference_find_the_right_value(name):
    result = saddlenet.run(CASES / name, engine="sim")
    assert result.converged
    assert error_against(result.x, RIGHT[name]) <= 2 * result.tolerance
    assert error_against(result.reference["x"], RIGHT[name]) <= 1e-7
    assert result.reference["unique"]


def test_a_narrow_valley_is_followed_by_real_processes_without_the_reference():
    result = cli_json("run", CASES / "trend-days.yaml", "--no-reference", "--network", "lossy")
    assert result["x"]["shared"] == pytest.approx([0.5, -22500], rel=1e-5)
    assert result["check"]["distance"] <= 1e-6


def test_a_nearly_exact_coupled_fit():
    result = saddlenet.run(CASES / "coupled-qp-5.json", engine="sim", max_steps=2000)
    assert result.converged
    assert result.objective == pytest.approx(1.07974e-5, rel=1e-4)
    assert result.lower_bound == pytest.approx(1.07974e-5, rel=1e-4)


@pytest.mark.parametrize("algorithm", ["dlpds", "push-sum", "dppds", "projected-gradient"])
def test_small_residuals_in_a_valley_are_not_taken_for_an_optimum(algorithm):
    result = saddlenet.run(trend(2015), algorithm=algorithm, engine="sim", max_steps=900)
    assert result.reference["unique"]
    assert result.reference["error"] > 0.9
    assert result.status == "max_steps"
    assert "the check" in result.message


@pytest.mark.parametrize("algorithm", ["push-sum", "dlpds", "dppds", "projected-gradient"])
def test_every_method_starts_inside_the_domain(algorithm):
    result = saddlenet.run(CASES / "log-utility-seeds.yaml", algorithm=algorithm, engine="sim", max_steps=5000)
    assert result.converged
    assert error_against(result.x, KELLY) <= 0.02


def test_the_reference_overrules_a_wrong_verdict(monkeypatch):
    check = ConvexVerifier.check

    def credulous(*arguments):
        yield from check(*arguments)
        return Verdict(Status.CONVERGED, "")

    monkeypatch.setattr(ConvexVerifier, "check", credulous)
    options = {"algorithm": "projected-gradient", "engine": "sim", "max_steps": 400}
    assert saddlenet.run(trend(2015), reference=False, **options).converged
    result = saddlenet.run(trend(2015), **options)
    assert result.status == "inaccurate"
    assert not result.converged


def test_a_point_held_by_its_bounds_at_a_wrong_price_is_not_an_optimum():
    changes = {"coupling.balance.at_most": -325}
    options = {"algorithm": "tracking-admm", "engine": "sim", "reference": False}
    result = saddlenet.run("electricity-market", changes=changes, **options)
    assert result.x["user2"] == pytest.approx(12.28 / (2 * 0.0417), rel=1e-5)


@pytest.mark.parametrize("cost", ["-log(x - 1)", "-sqrt(x - 2)"])
def test_a_point_outside_a_costs_domain_is_not_an_optimum(cost):
    scenario = {"shared": {"bounds": [0, 1]}, "agents": {"a": {"cost": cost}, "b": {"cost": cost}}}
    result = saddlenet.run(scenario, engine="sim", reference=False, max_steps=500)
    assert not result.converged
    assert "domain" in result.message


def test_a_nearly_flat_cost_that_ties_with_a_flat_one():
    """Only the slight curvature, seen through the row, says that the first must make nothing."""
    costs = ["1e-7*x^2 + 15*x", "15*x", "16*x"]
    agents = {k: {"cost": cost, "bounds": [0, 200], "coupling": {"r": 1}} for k, cost in enumerate(costs)}
    result = saddlenet.run({"coupling": {"r": {"equals": 100}}, "agents": agents}, engine="sim", max_steps=30_000)
    assert error_against(result.reference["x"], [0, 100, 0]) <= 1e-7
    assert result.converged
    assert error_against(result.x, [0, 100, 0]) <= 1e-5


def test_a_large_tolerance_still_means_an_error_of_a_tenth_at_most():
    result = saddlenet.run("electricity-market", algorithm="push-sum", engine="sim", tolerance=0.9)
    assert result.converged
    assert result.reference["error"] <= 0.1


def test_an_oscillation_is_not_stopped_as_it_passes_the_optimum():
    result = saddlenet.run("network-utility", engine="sim", tolerance=0.01, max_steps=700, parameters={"min_steps": 0})
    assert result.trace["error"].min() < 0.01
    assert result.status == "max_steps"


def test_the_lower_bound_is_the_dual_value_and_never_above_the_optimum():
    agents = {k: {"cost": f"{k}*x^2", "coupling": {"total": 1}} for k in (1, 2, 4)}
    scenario = {"coupling": {"total": {"equals": 7}}, "agents": agents}
    early = saddlenet.run(scenario, engine="sim", max_steps=3)
    price = early.multipliers["total"]
    assert early.lower_bound == pytest.approx(-(price**2) * 1.75 / 4 - 7 * price)
    assert early.lower_bound < 28 - 1e-3
    result = saddlenet.run(scenario, engine="sim")
    bounds = result.trace["lower_bound"]
    assert bounds[-1] == result.lower_bound == pytest.approx(28)
    assert np.isfinite(bounds).sum() > 1 and np.nanmax(bounds) <= 28 + 1e-12


def test_there_is_no_lower_bound_where_the_dual_value_is_infinite():
    agents = {"flat": {"cost": "3*x", "coupling": {"r": 1}}, "curved": {"cost": "x^2", "coupling": {"r": 1}}}
    result = saddlenet.run({"coupling": {"r": {"equals": 7}}, "agents": agents}, engine="sim", max_steps=2)
    assert result.lower_bound is None


# One problem of each family, mild enough that some gradient methods solve it; and how many of them must.
@pytest.mark.parametrize(
    ("seed", "verdicts_reached"),
    [(8056, 6), (8001, 4), (8018, 3), (8019, 2), (8004, 6), (8021, 4), (8014, 4), (8015, 5)],
)
@pytest.mark.slow
def test_no_algorithm_makes_a_false_claim_on_an_ill_conditioned_problem(seed, verdicts_reached):
    """A sample of benchmarks/verdicts.py. The slow methods get a loose tolerance, so that they reach a verdict."""
    keys, best = hard_problems.written(hard_problems.hard_problem(seed))
    scenario = saddlenet.Scenario(keys)
    others = [name for name, why in fitting(scenario).items() if why is None and name not in verdicts.SHOULD_SOLVE]
    options = {"engine": "sim", "reference": False, "tolerance": 1e-2, "max_steps": 300}
    results = [saddlenet.run(scenario, algorithm=name, **options) for name in others]
    errors = [error_against(result.x, best) for result in results if result.converged]
    assert len(errors) >= verdicts_reached
    assert max(errors) <= 2e-2


@pytest.mark.parametrize("seed", range(len(hard_problems.FAMILIES)))
@pytest.mark.slow
def test_the_default_methods_solve_an_ill_conditioned_problem(seed):
    scenario, best = verdicts.problem_of(8000 + 9 * seed)
    runs = [verdicts.algorithm_run(scenario, best, name, None) for name in ("dual-admm", "interior-point")]
    runs.append(verdicts.reference_run(scenario, best))
    assert [(run.status, run.false) for run in runs] == [("converged", "")] * 3
