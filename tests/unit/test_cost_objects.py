"""Cost objects that compute in single precision or are not convex, and the settings that go with them."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import minimize, root
from scipy.special import expit

import saddlenet
from saddlenet.scenarios.scenario import parts_of

RANDOM = np.random.default_rng(0)
DATA = [(RANDOM.normal(size=(20, 3)), RANDOM.choice([-1.0, 1.0], 20)) for _ in range(3)]


class Cost:
    def __init__(self, value, gradient):
        self.value = value
        self.gradient = gradient


class Prox:
    def __init__(self, value, prox):
        self.value = value
        self.prox = prox


def logistic(features, labels, dtype=np.float64, finish=lambda answer: answer):
    signed = (labels[:, None] * features).astype(dtype)

    def value(x):
        x = x.astype(dtype)
        return finish(np.logaddexp(0, -signed @ x).sum() + dtype(0.1) * x @ x)

    def gradient(x):
        x = x.astype(dtype)
        return finish(dtype(0.2) * x - expit(-signed @ x) @ signed)

    return Cost(value, gradient)


def total_gradient(x):
    return sum(logistic(*data).gradient(x) for data in DATA)


def fit(costs, **shared):
    return {"shared": {"size": 3} | shared, "agents": {str(k): {"cost": cost} for k, cost in enumerate(costs)}}


def warnings_of(cost, **shared):
    return parts_of(saddlenet.Scenario(fit([cost, "sum_squares(x)"], **shared))).warnings


FINISHES = {
    "float32 arrays": lambda answer: answer,
    "Python floats": lambda answer: answer.tolist(),
    "rescaled in float64": lambda answer: answer.astype(float) / 3,
}


@pytest.mark.parametrize("finish", FINISHES)
@pytest.mark.parametrize("algorithm", ["dual-admm", "gradient-tracking", "interior-point"])
def test_a_cost_in_single_precision_converges_and_is_named(algorithm, finish):
    costs = [logistic(*data, np.float32, FINISHES[finish]) for data in DATA]
    result = saddlenet.run(fit(costs), algorithm=algorithm, engine="sim", tolerance=1e-3, max_steps=300)
    assert result.converged, result.message
    assert result.x["shared"] == pytest.approx(root(total_gradient, np.zeros(3)).x, abs=1e-3)
    assert sum("single precision" in warning for warning in result.warnings) == len(DATA)


def test_single_precision_takes_few_more_calls_than_double():
    def calls(dtype):
        answers = []
        costs = [logistic(*data, dtype, lambda answer: answers.append(answer) or answer) for data in DATA]
        assert saddlenet.run(fit(costs), engine="sim", tolerance=1e-3).converged
        return len(answers)

    assert calls(np.float32) < 3 * calls(np.float64)


def test_single_precision_on_a_curved_set_that_all_share():
    scenario = fit([logistic(*data, np.float32) for data in DATA], constraints=["norm2(x) <= 0.1"])
    result = saddlenet.run(scenario, engine="sim", tolerance=1e-4, max_steps=100)
    ball = {"type": "ineq", "fun": lambda x: 0.01 - x @ x}
    best = minimize(lambda x: sum(logistic(*d).value(x) for d in DATA), np.zeros(3), constraints=ball, tol=1e-12).x
    assert result.converged, result.message
    assert np.linalg.norm(best) == pytest.approx(0.1)
    assert result.x["shared"] == pytest.approx(best, abs=1e-4)


def shrink(x, step):
    x = x.astype(np.float32)
    return np.sign(x) * np.maximum(np.abs(x) - np.float32(step), 0)


def test_a_prox_in_single_precision():
    scenario = fit([Prox(lambda x: np.abs(x).sum(), shrink), "sum_squares(x - [2, 0.2, -1])"])
    result = saddlenet.run(scenario, engine="sim", tolerance=1e-3, max_steps=300)
    assert result.converged, result.message
    assert result.x["shared"] == pytest.approx([1.5, 0, -0.5], abs=2e-3)


def test_a_tolerance_finer_than_the_precision_is_refused():
    with pytest.raises(saddlenet.InputError, match=r"1e-09 cannot be checked.*'0' computes in single precision"):
        saddlenet.run(fit([logistic(*DATA[0], np.float32), "sum_squares(x)"]), engine="sim", tolerance=1e-9)


def test_half_precision_is_named():
    (warning,) = warnings_of(logistic(*DATA[0], np.float32, lambda answer: answer.astype(np.float16)))
    assert "precision of only about 1e-03" in warning


def test_a_noisy_gradient_is_named_with_its_precision():
    noise = np.random.default_rng(0)
    (warning,) = warnings_of(Cost(lambda x: x @ x, lambda x: 2 * x * (1 + 1e-4 * noise.normal(size=3))))
    assert "precision of only about" in warning


ROWS = RANDOM.normal(size=(2, 3))
CONVEX = {
    "logistic": (logistic(*DATA[0]), {}),
    "absolute value": (Cost(lambda x: np.abs(x).sum(), np.sign), {}),
    "linear, from float32 data": (Cost(lambda x: ROWS[0] @ x, lambda x: ROWS[0].astype(np.float32)), {}),
    "flat in one direction": (Cost(lambda x: np.square(ROWS @ x).sum(), lambda x: 2 * ROWS @ x @ ROWS), {}),
    "overflowing": (Cost(lambda x: np.exp(20 * x).sum(), lambda x: 20 * np.exp(20 * x)), {}),
    "undefined below zero": (Cost(lambda x: -np.log(x).sum(), lambda x: -1 / x), {}),
    "convex within its bounds": (Cost(lambda x: (x**3).sum(), lambda x: 3 * x**2), {"bounds": [0, None]}),
    "convex within its rows": (Cost(lambda x: (1 / x).sum(), lambda x: -(x**-2)), {"constraints": ["2*x >= 0"]}),
    "convex on a plane": (
        Cost(lambda x: x[0] * x[1], lambda x: np.array([x[1], x[0], 0])),
        {"constraints": ["x[0] == x[1]"]},
    ),
    "convex with its formula": ([Cost(lambda x: np.cos(x).sum(), lambda x: -np.sin(x)), "sum_squares(x)"], {}),
    "a prox": (Prox(lambda x: np.abs(x).sum(), lambda x, step: x - np.clip(x, -step, step)), {}),
}


@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_cost_in_double_precision_gets_no_warning(name):
    cost, shared = CONVEX[name]
    assert warnings_of(cost, **shared) == ()


def test_rounding_is_not_taken_for_concavity():
    rows = ROWS.astype(np.float32)
    flat = Cost(lambda x: np.square(rows @ x).sum(), lambda x: 2 * (rows @ x.astype(np.float32)) @ rows)
    (warning,) = warnings_of(flat)
    assert "single precision" in warning


def distance_to(anchor, distance):
    def excess(x):
        return np.square(x - anchor).sum() - distance**2

    return Cost(lambda x: excess(x) ** 2 / 4, lambda x: excess(x) * (x - anchor))


SADDLE = np.append(np.ones(39), -0.05)
NOT_CONVEX = {
    "a range": (distance_to(np.ones(3), 2.0), {}),
    "a wave in float32": (Cost(lambda x: np.cos(x).sum(), lambda x: -np.sin(x.astype(np.float32))), {}),
    "one direction of forty": (Cost(lambda x: SADDLE @ x**2, lambda x: 2 * SADDLE * x), {"size": 40}),
    "far within wide bounds": (
        Cost(lambda x: (x**2 - x**3 / 9000).sum(), lambda x: 2 * x - x**2 / 3000),
        {"bounds": [0, 5000]},
    ),
    "the prox of a count": (Prox(np.count_nonzero, lambda x, step: x * (x**2 > 2 * step)), {}),
}


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_set_up_finds_a_cost_that_is_not_convex(name):
    cost, shared = NOT_CONVEX[name]
    assert "agents.0.cost: the cost is not convex" in warnings_of(cost, **shared)[0]


ANCHORS = np.array([[-1, 0.3], [1, 0.5], [2, 0.2], [0, 0.6]])
RANGES = [distance_to(anchor, np.linalg.norm(anchor - [0.5, 2.5])) for anchor in ANCHORS]


@pytest.mark.parametrize("tolerance", [1e-3, 0])
def test_a_gradient_method_runs_on_unchecked(tolerance):
    scenario = fit(RANGES, size=2, bounds=[-5, 5])
    options = {"algorithm": "gradient-tracking", "parameters": {"step": 0.005}, "engine": "sim"}
    result = saddlenet.run(scenario, max_steps=1000, tolerance=tolerance, **options)
    assert (result.status, result.steps, result.lower_bound) == ("max_steps", 1000, None)
    assert "not convex" in result.message
    # It is at a local minimum, and not at the source, which costs nothing.
    assert sum(cost.gradient(result.x["shared"]) for cost in RANGES) == pytest.approx([0, 0], abs=1e-2)
    assert result.objective > 0.1


@pytest.mark.parametrize("engine", ["sim", pytest.param("processes", marks=pytest.mark.slow)])
def test_a_local_minimum_is_not_called_converged(engine):
    """All is convex around the start, and the lower well is at 6."""
    wells = Cost(lambda x: min(x[0] ** 2, (x[0] - 6) ** 2 - 6), lambda x: 2 * x if x[0] < 2.5 else 2 * (x - 6))
    result = saddlenet.run(fit([wells, "0.01*(x - 1)^2"], size=1), engine=engine, max_steps=100)
    assert result.x["shared"] == pytest.approx([0.01 / 1.01], abs=1e-4)
    assert not result.converged
    assert "not convex" in result.message


def test_a_cost_that_turns_concave_only_where_the_run_goes():
    bent = Cost(lambda x: x[0] ** 2 - 1.5 * max(x[0] - 500, 0) ** 2, lambda x: 2 * x - 3 * np.maximum(x - 500, 0))
    assert warnings_of(bent, size=1) == ()
    scenario = fit([bent, "4*(x - 1000)^2"], size=1)
    result = saddlenet.run(scenario, algorithm="gradient-tracking", engine="sim", max_steps=400)
    assert result.x["shared"] == pytest.approx([6500 / 7], rel=1e-4)
    assert not result.converged
    assert any("the cost of '0' is not convex" in warning for warning in result.warnings)


def test_a_method_that_must_minimize_the_cost_names_the_cause():
    scenario = fit([Cost(lambda x: -(x**4).sum(), lambda x: -4 * x**3), "(x - 5)^2"], size=1)
    result = saddlenet.run(scenario, algorithm="dual-admm", engine="sim", max_steps=300)
    assert result.status == "failed"
    assert "its cost is not convex" in result.message


@pytest.mark.parametrize("algorithm", ["ddpg", "cdpg", "asyn-ddpg"])
@pytest.mark.parametrize(
    ("agent", "cause"),
    [
        ({"cost": "(x - 2)^2", "coupling": {"demand": 1, "cap": "abs(x)"}}, "'b' in the row 'cap' is not linear"),
        ({"cost": "(x - 2)^2", "coupling": {"cap": 1, "demand": "x^2"}}, "'b' in the row 'demand' is not linear"),
        ({"cost": Cost(lambda x: x @ x, lambda x: 2 * x), "coupling": {"cap": 1}}, "state its `strong_convexity`"),
    ],
)
def test_the_dual_proximal_methods_name_what_they_cannot_take(algorithm, agent, cause):
    agents = {"a": {"cost": "(x - 1)^2", "coupling": {"demand": 1, "cap": 1}}, "b": agent}
    scenario = {"coupling": {"demand": {"at_most": 3}, "cap": {"at_most": 1}}, "agents": agents}
    with pytest.raises(saddlenet.InputError, match=cause):
        saddlenet.run(scenario, algorithm=algorithm, engine="sim")


# Stand-ins with the settings of the real libraries, and an array type that follows them.
JAX = """
import os, numpy

class config:
    jax_enable_x64 = os.environ.get("JAX_ENABLE_X64") == "1"

    @classmethod
    def update(cls, name, value):
        setattr(cls, name, value)

def array(values):
    return numpy.array(values, "float64" if config.jax_enable_x64 else "float32")
"""
TORCH = """
import numpy

float32, float64 = "torch.float32", "torch.float64"
_default = [float32]
set_default_dtype = _default.append

def get_default_dtype():
    return _default[-1]

def array(values):
    return numpy.array(values, get_default_dtype().removeprefix("torch."))
"""
SCRIPT = """
import json, jax, torch, saddlenet

jax.config.update("jax_enable_x64", True)
torch.set_default_dtype(torch.float64)

class Square:
    def __init__(self, array, centre):
        self.array, self.centre = array, centre

    def value(self, x):
        return ((self.array(x) - self.centre) ** 2).sum()

    def gradient(self, x):
        assert self.array(x).dtype == "float64"
        return 2 * (self.array(x) - self.centre)

agents = {"a": {"cost": Square(jax.array, 0.1)}, "b": {"cost": Square(torch.array, 0.3)}}
print(json.dumps(saddlenet.run({"shared": {}, "agents": agents}, tolerance=1e-10).to_dict()))
"""


def test_the_settings_for_double_precision_reach_agent_processes(tmp_path):
    for name, text in {"jax": JAX, "torch": TORCH, "script": SCRIPT}.items():
        (tmp_path / f"{name}.py").write_text(text)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout.splitlines()[-1])
    assert (result["engine"], result["status"]) == ("processes", "converged"), result["message"]
    assert result["x"]["shared"] == pytest.approx([0.2], abs=1e-9)
