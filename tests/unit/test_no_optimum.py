"""With no reference, an infeasible or unbounded problem is never `converged`, and one that is only just solvable is."""

import numpy as np
import pytest
import unsolvable_problems
import verdict_trials as verdicts
from federation_support import in_rounds, three_plants
from support import ROOT

import saddlenet
from saddlenet.verification.convex.feasibility import Feasibility

CASES = ROOT / "tests" / "cases" / "solver"


def alone(scenario, **options):
    return saddlenet.run(scenario, engine="sim", reference=False, **options)


def ring(supplies, upper=None, cost="0*x"):
    """Three arcs in a ring, with a row for each node. It is feasible if the supplies add up to zero."""
    rows = {f"n{k}": {"equals": supply} for k, supply in enumerate(supplies)}
    arcs = {k: {"cost": cost, "bounds": [0, upper], "coupling": {f"n{k}": 1, f"n{(k + 1) % 3}": -1}} for k in range(3)}
    return {"coupling": rows, "agents": arcs}


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-8])
def test_flow_that_runs_off_around_a_ring_hides_no_imbalance(tolerance):
    result = alone(CASES / "infeasible-ring.yaml", tolerance=tolerance)
    assert result.status in ("inaccurate", "diverged")
    assert "may be infeasible" in result.message


@pytest.mark.parametrize("algorithm", ["interior-point", "dual-admm"])
def test_an_imbalance_that_is_near_the_rounding_of_x_is_found_in_the_data(algorithm):
    """Both methods settle near the middle of the bounds, where the imbalance is 2e-14 of x."""
    options = {"algorithm": algorithm, "tolerance": 1e-2, "max_steps": 150}
    assert not alone(ring([1, -1, 1e-5], upper=1e9), **options).converged
    assert alone(ring([1, -1, 0], upper=1e9), **options).converged


@pytest.mark.parametrize("algorithm", ["interior-point", "dual-admm"])
@pytest.mark.parametrize("supplies", [[0.1, 0.2, -0.3], [0.6666666667, -0.3333333333, -0.3333333333]])
def test_supplies_that_balance_only_to_their_last_digit_count_as_balanced(algorithm, supplies):
    result = alone(ring(supplies, cost="x"), algorithm=algorithm, tolerance=1e-4)
    assert result.converged
    flows = np.cumsum(supplies)
    assert result.objective == pytest.approx((flows - flows.min()).sum(), abs=1e-3)


@pytest.mark.parametrize(
    ("seed", "algorithm", "tolerance"),
    [(30033, "gradient-tracking", 1e-5), (31023, "dual-admm", 1e-8), (40078, "interior-point", 1e-5)],
)
@pytest.mark.slow
def test_huge_bounds_and_mixed_units_hide_no_imbalance(seed, algorithm, tolerance):
    scenario, cause = verdicts.unsolvable_problem_of(seed)
    assert cause == "infeasible"
    assert not alone(scenario, algorithm=algorithm, tolerance=tolerance, max_steps=300).converged


def test_a_lower_bound_above_the_cost_is_refused_even_if_the_rows_seem_met(monkeypatch):
    monkeypatch.setattr(Feasibility, "is_shown", lambda *_, **__: True)
    result = alone(CASES / "infeasible-ring.yaml", max_steps=36)
    assert not result.converged
    assert "above the cost" in result.message


@pytest.mark.parametrize("algorithm", ["dual-admm", "interior-point"])
def test_an_unbounded_problem_says_that_it_may_be(algorithm):
    result = alone(CASES / "unbounded-entry.yaml", algorithm=algorithm)
    assert not result.converged
    assert "unbounded" in result.message
    assert "accuracy" not in result.message


@pytest.mark.parametrize("algorithm", ["dual-admm", "nids"])
def test_a_cost_that_keeps_falling_is_named(algorithm):
    scenario = {"shared": {"size": 2}, "agents": {"a": {"cost": "(x[0] - x[1])^2"}, "b": {"cost": "-0.01*x[0]"}}}
    result = alone(scenario, algorithm=algorithm, max_steps=300)
    assert not result.converged
    assert "unbounded" in result.message


def test_a_run_that_is_only_short_of_steps_is_not_blamed_on_its_problem():
    result = alone("electricity-market", algorithm="ddpg", max_steps=250)
    assert result.status == "max_steps"
    assert "may be" not in result.message


@pytest.mark.parametrize(
    ("seed", "tolerance", "steps"),
    [(89, 1e-2, 60), (20057, 1e-4, 300), (20120, 1e-4, 300)],
    ids=["at the pole of a logarithm", "under huge prices", "under huge prices, rescaled"],
)
def test_short_newton_steps_along_a_ray_are_not_taken_for_an_optimum(seed, tolerance, steps):
    scenario, cause = verdicts.unsolvable_problem_of(seed)
    assert cause == "unbounded"
    assert not alone(scenario, algorithm="interior-point", tolerance=tolerance, max_steps=steps).converged


@pytest.mark.parametrize("algorithm", ["interior-point", "dual-admm"])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6, 1e-8])
def test_a_ray_along_which_the_cost_is_level_is_no_obstacle(algorithm, tolerance):
    scenario = ring([1, -1, 0])
    scenario["agents"][0]["cost"] = "0.3*x"
    scenario["agents"][1]["cost"] = "-0.1*x"
    scenario["agents"][2]["cost"] = "-0.2*x"
    result = alone(scenario, algorithm=algorithm, tolerance=tolerance, max_steps=2000)
    assert result.converged
    first, second, _ = np.concatenate(list(result.x.values()))
    assert first - second == pytest.approx(1, abs=4 * tolerance * max(1, first))


@pytest.mark.parametrize(("demand", "status"), [(370.01, "max_steps"), (370, "converged"), (369.99, "converged")])
def test_a_federation_accepts_a_demand_only_up_to_its_capacity(tmp_path, demand, status):
    keys = {"coupling": {"demand": {"equals": demand}}, "stop": {"tolerance": 1e-2, "max_steps": 150}}
    assert in_rounds(tmp_path, three_plants(**keys))[0].status == status


@pytest.mark.parametrize(("last", "status"), [(1e-4, "max_steps"), (0.0, "converged")])
def test_a_federation_accepts_a_ring_only_if_it_balances(tmp_path, last, status):
    scenario = ring([1, -1, last], cost="x") | {"stop": {"tolerance": 1e-2, "max_steps": 100}}
    assert in_rounds(tmp_path, saddlenet.Scenario(scenario).to_dict())[0].status == status


# On each of the first five, a check without a proof of feasibility or a second search accepts some run.
@pytest.mark.parametrize(
    ("seed", "tolerance"),
    [(9, 1e-2), (46, 1e-7), (11, 1e-2), (57, 1e-4), (89, 1e-2), (13, 1e-3), (32, 1e-5), (6, 1e-8)],
)
@pytest.mark.slow
def test_no_algorithm_solves_a_problem_that_has_no_optimum(seed, tolerance, monkeypatch):
    """A sample of benchmarks/verdicts.py --unsolvable."""
    monkeypatch.setattr(verdicts, "UNSOLVABLE_STEPS", 80)
    _, runs = verdicts.unsolvable_trial(seed, tolerance)
    assert [run.false for run in runs if run.false] == []
    assert {run.algorithm for run in runs} >= {"dual-admm", "interior-point"}


@pytest.mark.parametrize("seed", range(len(unsolvable_problems.FAMILIES)))
@pytest.mark.slow
def test_the_reference_proves_what_each_family_is_built_to_be(seed):
    scenario, cause = verdicts.unsolvable_problem_of(seed)
    with pytest.raises(saddlenet.InputError, match=cause):
        saddlenet.run(scenario, engine="sim", max_steps=1)


# The check of seed 104 ends earlier, without a proof of feasibility, so it cannot name the ray.
@pytest.mark.parametrize(("seed", "names_the_ray"), [(104, False), (20068, True)])
def test_a_federation_refuses_a_ray_among_entries_far_smaller_than_the_rest(seed, names_the_ray):
    keys, cause = verdicts.unsolvable_problem_of(seed)
    run = verdicts.unsolvable_federation_run(keys, cause, 1e-8)
    assert (cause, run.status) == ("unbounded", "max_steps")
    assert run.names_the_cause == names_the_ray


def test_a_federation_holds_a_small_row_to_its_own_right_hand_side():
    keys, cause = verdicts.unsolvable_problem_of(60166)
    run = verdicts.unsolvable_federation_run(keys, cause, 1e-3)
    assert cause == "infeasible" and run.status in ("max_steps", "diverged")
