"""Problems whose bounds and right-hand sides give the wrong idea of their units. The optima are in closed form."""

import math

import numpy as np
import pytest
from support import cli_json, error_against

import saddlenet


def dispatch(costs, target, bounds, coefficients=None, kind="equals"):
    each = bounds if isinstance(bounds, list) else [bounds] * len(costs)
    parts = zip(costs, each, coefficients or [1] * len(costs), strict=True)
    agents = {k: {"cost": cost, "bounds": box, "coupling": {"r": a}} for k, (cost, box, a) in enumerate(parts)}
    return {"coupling": {"r": {kind: target}}, "agents": agents}


def shared(costs, **keys):
    return {"shared": keys, "agents": {k: {"cost": cost} for k, cost in enumerate(costs)}}


CUBES = np.array([1, 2, 3]) ** -0.5
MARKET_PRICE = (0.01 + 3.53 / 0.0148 + 17.17 / 0.187) / (1 / 0.0148 + 1 / 0.187)
SHEDDING = dispatch(["20*x", "25*x", "22*x", "10000*x"], 300.5, [(0, 100)] * 3 + [(0, 1000)]), [100, 100, 100, 0.5]
CASES = {
    "exponentials in a loose box": (
        dispatch(["exp(x)", "2*exp(x)"], 2, (0, 100)),
        1 + math.log(2) / 2 * np.array([1, -1]),
    ),
    "a shared exponential": (shared(["exp(x)", f"(x - 2 - {math.e**2 / 2})^2"], bounds=[0, 60]), [2]),
    "cubes in a loose box": (dispatch(["x^3", "2*x^3", "3*x^3"], 10, (0, 1000)), 10 * CUBES / CUBES.sum()),
    "shared quartics": (shared(["(x - 1)^4", "(x - 5)^4"], bounds=[-1000, 1000]), [3]),
    "logarithms": (
        dispatch([f"-{k}*log(1 + x)" for k in (1, 2, 3)], 10, (0, 1000), kind="at_most"),
        13 * np.array([1, 2, 3]) / 6 - 1,
    ),
    "large logarithms": (
        dispatch([f"-{k}*log(x)" for k in (1, 2, 3)], 6e4, (0, None), kind="at_most"),
        [1e4, 2e4, 3e4],
    ),
    "a near tie beside penalty costs": (
        dispatch(["20*x", "20.01*x", "1e6*x", "1e6*x", "1e6*x"], 150, (0, 100)),
        [100, 50, 0, 0, 0],
    ),
    "load shedding": SHEDDING,
    "a small right-hand side": (
        dispatch(["0.0074*x^2 + 3.53*x", "0.0935*x^2 - 17.17*x"], 0.01, (0, None), [1, -1]),
        [(MARKET_PRICE - 3.53) / 0.0148, (17.17 - MARKET_PRICE) / 0.187],
    ),
    "uneven coefficients": (
        dispatch(["x^2", "(x - 1)^2", "(x - 2)^2"], 1003, [(-10, 10), (-10, 10), (0, 1)], [1, 1, 1000]),
        [1, 2, 1],
    ),
    "far from zero": (dispatch(["(x - 1e5)^2", "2*(x - 1e5)^2", "(x + 2e5)^2"], 5, None), [1e5 + 2, 1e5 + 1, 2 - 2e5]),
    "very far from zero": (dispatch(["(x - 1e9)^2", "(x - 2e9)^2"], 1, None, kind="at_least"), [1e9, 2e9]),
    "costs far apart": (
        shared(["1e4*(x[0] - 1)^2", "1e-3*(x[1] - 50)^2", "1e-3*(x[0] + x[1])^2"], size=2),
        [1 - 2.55e-6, 24.5],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_agents_and_the_reference_both_find_the_optimum(case):
    scenario, best = CASES[case]
    result = saddlenet.run(scenario, engine="sim", max_steps=30_000)
    assert result.converged
    assert error_against(result.x, best) <= 1e-4
    assert error_against(result.reference["x"], best) <= 1e-4
    assert result.reference["unique"]


@pytest.mark.slow
def test_rebalancing_reaches_real_processes_and_their_replay(tmp_path):
    scenario, best = SHEDDING
    result = saddlenet.run(scenario, network="lossy", record=True, out=tmp_path)
    assert result.converged
    assert result.parameters["penalty_scale"] < 1
    assert error_against(result.x, best) <= 1e-4
    assert cli_json("replay", tmp_path)["x"] == result.to_dict()["x"]


def test_a_given_penalty_is_left_alone():
    result = saddlenet.run(SHEDDING[0], parameters={"penalty": 5}, engine="sim", max_steps=2000)
    assert result.status == "max_steps"
    assert "penalty_scale" not in result.parameters


def test_a_small_problem_is_not_solved_by_doing_nothing():
    scenario = dispatch(["1000*x^2 + x", "2000*x^2 + 2*x", "500*x^2 + 1.5*x"], 2e-3, (0, 1e-3))
    result = saddlenet.run(scenario, algorithm="push-sum", engine="sim")
    assert result.converged
    assert error_against(result.x, [5e-3 / 6, 1e-3 / 6, 1e-3]) <= 5e-5
