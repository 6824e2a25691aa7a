"""Each baseline against a dense recursion of its published form, and against the optimum."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support import OPTIMA, error_against, stacked

import saddlenet

EDGES = [(0, 1), (0, 2), (1, 2), (2, 3), (3, 4)]
STEPS = 40

# The electricity market: cost = BEND x² / 2 + SLOPE x on [0, UPPER], and SIGN · x = 0.
BEND = 2 * np.array([0.0031, 0.0074, 0.0935, 0.0417, 0.1007])
SLOPE = np.array([8.71, 3.53, -17.17, -12.28, -18.42])
UPPER = np.array([150, 150, 91.79, 147.29, 91.41])
SIGN = np.array([1.0, 1, -1, -1, -1])

# A shared decision in the plane: agent i pays Σ_k WEIGHTS[i, k] (x_k − CENTRES[i, k])².
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, (5, 2)).round(2)
CENTRES = np.random.default_rng(2).uniform(0, 10, (5, 2)).round(2)


def metropolis():
    degrees, weights = np.bincount(np.ravel(EDGES)), np.zeros((5, 5))
    for i, j in EDGES:
        weights[i, j] = weights[j, i] = 1 / (1 + max(degrees[i], degrees[j]))
    return weights + np.diag(1 - weights.sum(axis=1))


W = metropolis()


def shared(weights=WEIGHTS, size=2, own=None, **common):
    agents = {
        f"a{i}": {"cost": {"quadratic": w[:size], "linear": -2 * (w * c)[:size]}} | (own or {}).get(i, {})
        for i, (w, c) in enumerate(zip(weights, CENTRES, strict=True))
    }
    edges = [[f"a{i}", f"a{j}"] for i, j in EDGES]
    return saddlenet.Scenario(shared={"size": size, **common}, agents=agents, graph={"edges": edges})


def market(row):
    return saddlenet.load("electricity-market").changed({"coupling.balance": row})


def run(scenario, algorithm, engine="sim", **options):
    return saddlenet.run(scenario, algorithm=algorithm, engine=engine, **options)


def iterate(scenario, algorithm, engine="sim", network=None, **parameters):
    options = {"tolerance": 0, "max_steps": STEPS, "reference": False, "network": network}
    return run(scenario, algorithm, engine, parameters=parameters, **options)


def assert_same_copies(result, copies):
    """The result holds the mean of the agents' copies, and their greatest distance from it as a residual."""
    mean = copies.mean(axis=0)
    np.testing.assert_allclose(result.x["shared"], mean, rtol=1e-11)
    spread = np.abs(copies - mean).max() / max(1, np.abs(mean).max())
    assert result.residuals["disagreement"] == pytest.approx(spread, rel=1e-8)


@pytest.mark.parametrize("size", [1, 2])
def test_consensus_is_a_power_of_the_weights(size):
    result = iterate(shared(np.ones((5, 2)), size), "consensus")
    assert_same_copies(result, np.linalg.matrix_power(W, STEPS) @ CENTRES[:, :size])


@pytest.mark.parametrize(("size", "decay"), [(1, 0), (2, 0), (2, 0.7)])
def test_projected_gradient_follows_its_recursion(size, decay):
    upper = np.array([[9.0], [3], [9], [9], [9]])
    x = np.ones((5, size))
    for t in range(STEPS):
        v = W @ x
        x = np.clip(v - 0.1 / (t + 1) ** decay * 2 * WEIGHTS[:, :size] * (v - CENTRES[:, :size]), 1, upper)
    scenario = shared(size=size, own={1: {"bounds": [None, 3]}}, bounds=[1, 9])
    assert_same_copies(iterate(scenario, "projected-gradient", step=0.1, decay=decay), x)


@pytest.mark.parametrize(("size", "engine", "network"), [(1, "sim", None), (2, "sim", None), (2, "processes", "lossy")])
def test_gradient_tracking_follows_its_recursion(size, engine, network):
    def gradients(x):
        return 2 * WEIGHTS[:, :size] * (x - CENTRES[:, :size])

    x = np.zeros((5, size))
    y = gradients(x)
    for _ in range(STEPS):
        moved = W @ x - 0.03 * y
        x, y = moved, W @ y + gradients(moved) - gradients(x)
    assert_same_copies(iterate(shared(size=size), "gradient-tracking", engine, network, step=0.03), x)


@pytest.mark.parametrize("average", [True, False])
@pytest.mark.parametrize(("row", "floor"), [({"equals": 20}, -np.inf), ({"at_most": -300}, 0)])
def test_dual_subgradient_follows_its_recursion(row, floor, average):
    prices, iterates, lengths = np.zeros(5), [], 0.3 / np.arange(1, STEPS + 1)
    for length in lengths:
        mixed = W @ prices
        iterates.append(np.clip(-(SLOPE + SIGN * mixed) / BEND, 0, UPPER))
        prices = np.maximum(mixed + length * (SIGN * iterates[-1] - sum(row.values()) / 5), floor)
    result = iterate(market(row), "dual-subgradient", step=0.3, decay=1, average=average)
    expected = np.average(iterates, axis=0, weights=lengths) if average else iterates[-1]
    np.testing.assert_allclose(stacked(result.x), expected, rtol=1e-10, atol=1e-10)
    assert result.multipliers["balance"] == pytest.approx(prices.mean(), rel=1e-10)


def test_tracking_admm_follows_its_recursion():
    lazy, c = (np.eye(5) + W) / 2, 0.02
    x, prices, d = np.zeros(5), np.zeros(5), np.full(5, -20 / 5)
    for _ in range(STEPS):
        delta, mixed = lazy @ d, lazy @ prices
        moved = np.clip((c * x - SLOPE - SIGN * (mixed + c * delta)) / (BEND + c), 0, UPPER)
        x, d = moved, delta + SIGN * (moved - x)
        prices = mixed + c * d
    result = iterate(market({"equals": 20}), "tracking-admm", penalty=c)
    np.testing.assert_allclose(stacked(result.x), x, rtol=1e-10, atol=1e-10)
    assert result.multipliers["balance"] == pytest.approx(prices.mean(), rel=1e-10)


@pytest.mark.parametrize("limit", [75, -325])
def test_tracking_admm_solves_an_inequality_slack_or_binding(limit):
    best = minimize(
        lambda x: (BEND * x / 2 + SLOPE) @ x,
        np.zeros(5),
        jac=lambda x: BEND * x + SLOPE,
        bounds=[(0, upper) for upper in UPPER],
        constraints={"type": "ineq", "fun": lambda x: limit - SIGN @ x},
        options={"ftol": 1e-14},
    ).x
    result = run(market({"at_most": limit}), "tracking-admm")
    assert result.converged
    assert error_against(result.x, best) < 1e-5


@pytest.mark.parametrize(
    ("name", "algorithm", "accuracy"),
    [
        ("electricity-market", "tracking-admm", 1e-5),
        ("electricity-market", "gradient-tracking", 1e-5),
        ("electricity-market", "dual-subgradient", 2e-2),
        ("electricity-market", "projected-gradient", 2e-2),
        ("commodity-market", "gradient-tracking", 1e-5),
        ("commodity-market", "projected-gradient", 2e-2),
        ("penalty-equality", "consensus", 1e-5),
    ],
)
def test_untuned_baselines_reach_the_optimum(name, algorithm, accuracy):
    result = run(name, algorithm)
    assert result.converged
    assert error_against(result.x, OPTIMA[name]) < accuracy
    if name == "electricity-market":
        assert result.multipliers["balance"] == pytest.approx(-8.093897, rel=10 * accuracy)


@pytest.mark.parametrize(("algorithm", "accuracy"), [("gradient-tracking", 1e-5), ("projected-gradient", 2e-2)])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_default_steps_follow_the_scale_of_the_costs(algorithm, accuracy, unit):
    result = run(shared(unit * WEIGHTS), algorithm)
    assert result.converged
    assert error_against(result.x, np.average(CENTRES, axis=0, weights=WEIGHTS)) < accuracy


def test_consensus_reaches_the_mean():
    result = run(shared(np.ones((5, 2)), bounds=[0, 10]), "consensus")
    assert result.converged
    assert error_against(result.x, CENTRES.mean(axis=0)) < 1e-5


def test_a_constant_step_stops_short_and_is_not_called_converged():
    result = run(shared(), "projected-gradient", parameters={"decay": 0}, tolerance=1e-4, max_steps=2000)
    assert result.status == "max_steps"
    assert result.reference["error"] > 1e-2


@pytest.mark.parametrize("algorithm", ["consensus", "projected-gradient", "gradient-tracking"])
def test_scalar_messages_are_plain_floats(algorithm):
    from saddlenet.api import make_job

    job = make_job(shared(np.ones((5, 2)), size=1, bounds=[0, 10]), {"algorithm": algorithm})
    method = job.cls(job.bundles[0].agent, job.bundles[0].parameters)
    first = method.start()
    message = method.step(0, {1: first, 2: first})
    assert {type(part) for part in (message if isinstance(message, tuple) else [message])} == {float}


UNBOUNDED = {
    "coupling": {"total": {"equals": 1}},
    "agents": {"flat": {"cost": "x", "coupling": {"total": 1}}, "bent": {"cost": "x^2", "coupling": {"total": 1}}},
}


@pytest.mark.parametrize(
    ("scenario", "algorithm", "reason"),
    [
        (lambda: "electricity-market", "consensus", "needs one decision shared by all"),
        (shared, "consensus", "their mean is not the optimum"),
        (lambda: shared(np.ones((5, 2)), bounds=[0, 1]), "consensus", "their mean breaks a bound"),
        (lambda: "lasso", "consensus", "'lab1' is not a strictly convex quadratic"),
        (lambda: "lasso", "gradient-tracking", "'lab1' is not smooth"),
        (lambda: "network-utility", "gradient-tracking", "needs one common set"),
        (lambda: "directed-dispatch", "projected-gradient", "needs a balanced graph"),
        (lambda: "commodity-market", "tracking-admm", "does not handle clusters"),
        (lambda: "lasso", "dual-subgradient", "solves coupled problems"),
        (lambda: UNBOUNDED, "dual-subgradient", "'flat' needs bounds or more curvature"),
    ],
)
def test_a_baseline_says_why_it_does_not_fit(scenario, algorithm, reason):
    with pytest.raises(saddlenet.InputError, match=reason):
        run(scenario(), algorithm)


@pytest.mark.parametrize(
    ("algorithm", "name", "value"),
    [("projected-gradient", "decay", -1), ("dual-subgradient", "average", 2), ("tracking-admm", "penalty", 0)],
)
def test_a_bad_parameter_is_named(algorithm, name, value):
    with pytest.raises(saddlenet.InputError, match=f"algorithm.{name}: must be"):
        run("electricity-market", algorithm, parameters={name: value})
