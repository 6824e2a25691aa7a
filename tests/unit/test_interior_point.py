"""interior-point on problems that are no grids, against CVXPY and known optima."""

import numpy as np
import pytest
from random_problems import random_faults, random_problem
from steep_problems import FAMILIES, powers, trial
from support import OPTIMA, cli_json, error_against, stacked

import saddlenet
from saddlenet.agents.convex.sparse import Sparse


def solve(scenario, **options):
    return saddlenet.run(scenario, **{"algorithm": "interior-point", "engine": "sim", "reference": False} | options)


def logistic(seed=0):
    """Also its optimum, by bisection."""
    rng = np.random.default_rng(seed)
    slopes, centres = rng.uniform(0.5, 3, 5) * [1, -1, 1, -1, 1], rng.uniform(-20, 20, 5)
    agents = {
        f"a{k}": {"cost": f"log(1 + exp({a}*(x - {c})))"} for k, (a, c) in enumerate(zip(slopes, centres, strict=True))
    }
    low, high = -100.0, 100.0
    for _ in range(100):
        middle = (low + high) / 2
        low, high = (middle, high) if (slopes / (1 + np.exp(-slopes * (middle - centres)))).sum() < 0 else (low, middle)
    return {"shared": {"size": 1}, "agents": agents}, low


@pytest.mark.parametrize("name", ["electricity-market", "commodity-market-36-scarce", "emission-dispatch"])
def test_the_papers_examples_take_a_few_dozen_iterations(name):
    result = solve(name)
    assert result.converged and result.iterations <= 40
    assert error_against(result.x, OPTIMA[name]) < 1e-5


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shared", [False, True])
def test_random_problems_reach_cvxpys_optimum(shared, seed):
    scenario, best = random_problem(seed, shared=shared)
    result = solve(scenario)
    assert result.converged, result.message
    assert error_against(result.x, best) < 1e-4


def test_a_cost_that_flattens_out_does_not_throw_the_steps_away():
    scenario, best = logistic()
    result = solve(scenario)
    assert result.converged and stacked(result.x) == pytest.approx(best, abs=1e-4)


def test_faults_change_the_time_and_not_the_answer():
    compared = 0
    for seed in range(6):
        scenario, _ = random_problem(seed)
        network, ends = random_faults(seed, list(scenario["agents"]))
        calm, rough = solve(scenario), solve(scenario | {"network": network})
        assert rough.converged or not ends, rough.message
        if rough.converged:
            assert stacked(rough.x) == pytest.approx(stacked(calm.x), abs=1e-6)
            compared += 1
    assert compared >= 4


def test_messages_keep_to_a_spanning_tree_of_the_graph():
    result = solve("electricity-market", network="lan", changes={"graph": {"kind": "complete"}})
    used = {frozenset((link["from"], link["to"])) for link in result.network["links"]}
    assert result.converged and len(used) == len(result.agents) - 1


def test_processes_outlive_a_crash_on_a_lossy_network():
    network = {
        "delay": {"uniform": [0, 2], "unit": "ms"},
        "loss": 0.1,
        "events": [{"at": 20, "until": 25, "crash": "uc2"}],
    }
    result = solve("electricity-market", engine="processes", network=network)
    assert result.converged and result.network["dropped"] > 0
    assert any("uc2" in str(event) for event in result.events)
    assert error_against(result.x, OPTIMA["electricity-market"]) < 1e-5


@pytest.mark.slow
def test_a_run_that_ran_out_of_time_is_resumed_to_the_same_answer(tmp_path, monkeypatch):
    # On a busy machine a step can outlast the second that it is given, and then no checkpoint is saved.
    monkeypatch.setattr("saddlenet.engines.sim.simulation._LAST_STEP_SECONDS", 100.0)
    whole = solve("commodity-market-36", network="bounded-10").to_dict()
    assert solve("commodity-market-36", network="bounded-10", timeout=0.01, out=tmp_path).status == "timeout"
    resumed = cli_json("resume", tmp_path, "--timeout", 200)
    assert (resumed["x"], resumed["iterations"]) == (whole["x"], whole["iterations"])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"network": {"noise": 0.01}}, "every digit"),
        ({"agents.uc1": {"cost": "norm2(x - 1)", "size": 2, "coupling": {"balance": [1, 1]}}}, "uc1"),
    ],
)
def test_what_it_cannot_take_is_refused_with_the_cause(changes, cause):
    with pytest.raises(saddlenet.InputError, match=f"interior-point.*{cause}"):
        solve("electricity-market", changes=changes)


def test_an_infeasible_problem_is_not_called_converged():
    agent = {"cost": "x^2", "bounds": [0, 1], "constraints": ["x <= 0.5"], "coupling": {"sum": 1}}
    result = solve({"agents": {"a": agent, "b": agent}, "coupling": {"sum": {"equals": 1.01}}})
    assert result.status == "diverged" and "infeasible" in result.message


def test_another_method_that_stalls_suggests_it():
    result = solve("electricity-market", algorithm="ddpg", max_steps=500, parameters={"step": 1e-6})
    assert result.status == "max_steps" and "--algorithm interior-point" in result.message


@pytest.mark.parametrize("seed", [1, 7, 11, 18])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_slopes_may_span_many_decades(family, seed):
    result, error = trial(family, seed, "interior-point")
    assert result.converged and error < 1e-5, result.message


def test_a_sixth_power_does_not_make_the_default_method_diverge():
    result, error = trial(powers, 1, "dual-admm")
    assert result.converged and error < 1e-5, result.message


def test_the_default_method_suggests_it_after_diverging_on_a_problem_with_a_solution():
    agents = {name: {"cost": f"exp({rate}*x)", "coupling": {"sum": 1}} for name, rate in (("a", 1), ("b", 2))}
    scenario = {"agents": agents, "coupling": {"sum": {"equals": 45}}}
    result = saddlenet.run(scenario, engine="sim")
    assert result.status == "diverged" and "found a solution" in result.message
    assert "--algorithm interior-point" in result.message
    assert solve(scenario).x["b"] == pytest.approx([(45 - np.log(2)) / 3], abs=1e-4)


@pytest.mark.parametrize("count", [0, 30, 3000])
def test_the_product_of_a_sparse_matrix_with_itself(count):
    rng = np.random.default_rng(count)
    matrix = Sparse(rng.integers(0, 20, count), rng.integers(0, 9, count), rng.normal(size=count), 21, 9)
    assert matrix.gram().dense() == pytest.approx(matrix.dense().T @ matrix.dense())
