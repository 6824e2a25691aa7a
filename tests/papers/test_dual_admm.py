import numpy as np
import pytest
from support import OPTIMA, error_against

import saddlenet

ROUGH = {"delay": {"uniform": [0, 10], "unit": "steps"}, "loss": 0.2}


@pytest.mark.parametrize(
    ("name", "most_steps", "seed"),
    [*(("electricity-market", 600, seed) for seed in range(3)), ("commodity-market-36", 1500, 0)],
)
@pytest.mark.slow
def test_needs_no_tuning_under_delay_and_loss(name, most_steps, seed):
    options = {"algorithm": "dual-admm", "engine": "sim", "network": ROUGH, "seed": seed}
    result = saddlenet.run(name, **options)
    assert result.converged
    assert result.steps <= most_steps
    assert saddlenet.run(name, tolerance=0, max_steps=most_steps, **options).reference["error"] <= 1e-6


@pytest.mark.parametrize("name", ["electricity-market", "commodity-market-36"])
@pytest.mark.slow
def test_converges_under_delay_and_loss_as_processes(name):
    result = saddlenet.run(name, algorithm="dual-admm", network=ROUGH)
    assert result.converged
    assert error_against(result.x, OPTIMA[name]) <= 1e-5


@pytest.mark.parametrize(
    "name", ["emission-dispatch", "commodity-market-36-scarce", "network-utility", "penalty-equality"]
)
def test_solves_clustered_and_shared_problems(name):
    result = saddlenet.run(name, algorithm="dual-admm", engine="sim", network="ideal", tolerance=1e-6)
    assert result.converged
    assert error_against(result.x, OPTIMA[name]) <= 1e-5


def test_equals_the_published_recursion():
    a, b = np.array([0.0031, 0.0074, 0.0935, 0.0417, 0.1007]), np.array([8.71, 3.53, -17.17, -12.28, -18.42])
    upper, sign = np.array([150, 150, 91.79, 147.29, 91.41]), np.array([1, 1, -1, -1, -1])
    linked = np.zeros((5, 5))
    for i, j in [(0, 1), (0, 2), (1, 2), (2, 3), (3, 4)]:
        linked[i, j] = linked[j, i] = 1
    rho, relaxation, z = 7.0, 0.8, np.zeros((5, 5))
    weight = 1 / (rho * linked.sum(axis=1))
    for _ in range(31):
        x = np.clip(-(b + weight * sign * z.sum(axis=1)) / (2 * a + weight), 0, upper)
        prices = weight * (sign * x + z.sum(axis=1))
        z = linked * ((1 - relaxation) * z + relaxation * (2 * rho * prices[:, None] - z).T)
    parameters = {"penalty": rho, "relaxation": relaxation}
    result = saddlenet.run(
        "electricity-market", algorithm="dual-admm", parameters=parameters, engine="sim", tolerance=0, max_steps=30
    )
    assert error_against(result.x, x) <= 1e-12
    assert result.multipliers["balance"] == pytest.approx(prices.mean(), abs=1e-12)


@pytest.mark.parametrize("delay", [{"constant": 15}, {"constant": 25, "unit": "ms"}], ids=["steps", "ms"])
@pytest.mark.slow
def test_a_steady_delay_that_set_up_did_not_know_of_is_damped(delay):
    """With the planned relaxation held fixed, the same run rings; unless the delay is in ms, since that is measured
    and fewer messages are then kept in flight."""
    options = {"algorithm": "dual-admm", "network": {"events": [{"at": 0, "delay": delay}]}, "engine": "sim"}
    damped = saddlenet.run("electricity-market", **options)
    assert damped.converged
    assert error_against(damped.x, OPTIMA["electricity-market"]) <= 1e-5
    fixed = {"relaxation": damped.parameters["relaxation"]}
    ringing = saddlenet.run("electricity-market", parameters=fixed, max_steps=2 * damped.steps, **options)
    assert (ringing.reference["error"] > 1e-4) == ("unit" not in delay)
