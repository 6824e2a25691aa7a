import campaign_trials as campaign
import pytest
from random_problems import random_problem
from support import error_against

import saddlenet

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def assert_solves(scenario, best, **options):
    result = saddlenet.run(scenario, **({"engine": "sim"} | options))
    assert result.converged, result.message
    assert error_against(result.x, best) <= 100 * result.tolerance
    assert result.reference["error"] <= 100 * result.tolerance
    assert error_against(result.reference["x"], best) <= 1e-4


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("algorithm", ["dual-admm", "cdpg"])
def test_default_settings_agree_with_cvxpy(algorithm, seed):
    assert_solves(*random_problem(seed), algorithm=algorithm)


@pytest.mark.parametrize("seed", range(20, 24))
@pytest.mark.slow
def test_asyn_ddpg_agrees_with_cvxpy_over_real_sockets(seed):
    network = {"delay": {"uniform": [0, 2]}}
    assert_solves(*random_problem(seed), algorithm="asyn-ddpg", network=network, engine="processes")


@pytest.mark.parametrize("seed", range(30, 33))
@pytest.mark.parametrize("shared", [False, True])
def test_exponentials_norms_and_balls(shared, seed):
    assert_solves(*random_problem(seed, shared=shared, clusters=False, curved_sets=True))


@pytest.mark.parametrize("seed", range(40, 46))
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
@pytest.mark.slow
def test_a_loose_tolerance_still_bounds_the_error(tolerance, seed):
    assert_solves(*random_problem(seed), algorithm="cdpg", tolerance=tolerance)


@pytest.mark.parametrize("seed", [*range(20), 452])  # the last has a scalar minimum that rounding blurs
@pytest.mark.slow
def test_a_slice_of_the_fault_campaign(seed):
    assert campaign.trial(seed).problem is None


@pytest.mark.parametrize("algorithm", ["dual-admm", "ddpg"])
def test_nearly_linear_costs_do_not_fool_the_verdict(algorithm):
    """A price that is right to six digits leaves x far out when the cost is this flat."""
    agents = {
        k: {"cost": f"{a}*x^2 + 1000*x", "bounds": [0, 100], "coupling": {"r": 1}} for k, a in enumerate([1e-3, 3e-3])
    }
    assert_solves({"coupling": {"r": {"equals": 80}}, "agents": agents}, [60, 20], algorithm=algorithm)


def test_a_row_is_carried_through_agents_that_are_not_in_it():
    agents = {name: {"cost": f"(x - {k})^2", "coupling": {"all": 1}} for k, name in enumerate("abcd")}
    agents["a"]["coupling"]["ends"], agents["d"]["coupling"]["ends"] = 1, -1
    agents["b"]["coupling"]["alone"] = 1
    rows = {"all": {"at_most": 100}, "ends": {"equals": 0}, "alone": {"at_least": 4}}
    result = saddlenet.run({"coupling": rows, "agents": agents, "graph": "path"}, network="lossy")
    assert error_against(result.x, [1.5, 4, 2, 1.5]) <= 1e-5
    assert result.multipliers == pytest.approx({"all": 0, "ends": -3, "alone": -6}, abs=1e-4)


@pytest.mark.parametrize("engine", ["sim", "processes"])
@pytest.mark.parametrize("algorithm", ["dual-admm", "ddpg"])
def test_a_single_agent(algorithm, engine):
    scenario = {"coupling": {"r": {"equals": 3}}, "agents": {"only": {"cost": "x^2", "coupling": {"r": 1}}}}
    assert_solves(scenario, [3], algorithm=algorithm, engine=engine)


def test_an_optimum_that_is_not_unique_is_judged_by_objective():
    agents = {
        name: {"cost": "5*x", "bounds": [0, upper], "coupling": {"r": 1}} for name, upper in (("a", 10), ("b", 90))
    }
    result = saddlenet.run({"coupling": {"r": {"equals": 30}}, "agents": agents}, engine="sim")
    assert result.converged
    assert result.reference["unique"] is False
    assert result.objective == pytest.approx(150, rel=1e-5)
    assert result.reference["error"] <= 1e-5
