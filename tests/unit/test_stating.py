"""Named data, nonlinear rows and CVXPY expressions. Each answer is checked against a model written for CVXPY."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from support import ROOT, cli, cli_json, error_against

import saddlenet

RANDOM = np.random.default_rng(0)
A, Y = RANDOM.normal(size=(7, 3)), RANDOM.choice([-1.0, 1.0], 7)


def optimum(cost, constraints, *variables):
    cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return np.concatenate([np.ravel(variable.value) for variable in variables])


def agrees(scenario, best, **options):
    result = saddlenet.run(scenario, **{"engine": "sim", "max_steps": 3000} | options)
    assert result.converged, result.message
    assert error_against(result.x, best) <= 1e-4
    assert error_against(result.reference["x"], best) <= 1e-4
    return result


FORMULAS = {
    "sum(logistic(-y * (A @ x)))": lambda x: cp.sum(cp.logistic(-cp.multiply(Y, A @ x))),
    "sum(pos(1 - y * (A @ x)))": lambda x: cp.sum(cp.pos(1 - cp.multiply(Y, A @ x))),
    "sum(huber(A @ x - 3*y, 0.5))": lambda x: cp.sum(cp.huber(A @ x - 3 * Y, 0.5)),
    "sum(huber(x - 4))": lambda x: cp.sum(cp.huber(x - 4)),
    "-sum(entropy(x))": lambda x: -cp.sum(cp.entr(x)),
    "y @ A @ x + norm2(A.T @ (A @ x - y))": lambda x: Y @ A @ x + cp.norm2(A.T @ (A @ x - Y)),
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_formulas_mean_what_they_mean_in_cvxpy(formula):
    x = cp.Variable(3)
    agents = {"a": {"data": {"y": Y}, "cost": formula}, "b": {"cost": "sum_squares(x - 1)"}}
    best = optimum(FORMULAS[formula](x) + cp.sum_squares(x - 1), [], x)
    agrees({"data": {"A": A}, "shared": {"size": 3}, "agents": agents}, best)


FIT = """\
data: {A: {file: features.csv}, y: [1, 2, 4]}
shared: {size: 2}
agents:
  a: {cost: "sum_squares(A @ x - y)"}
  b: {data: {y: [0, 1, 1]}, cost: "sum_squares(A @ x - y)"}
"""


def test_data_comes_from_a_file_an_agents_own_wins_and_a_saved_run_needs_no_file(tmp_path):
    (tmp_path / "features.csv").write_text("time,one\n0,1\n1,1\n2,1\n")
    (tmp_path / "fit.yaml").write_text(FIT)
    result = cli_json("run", "fit.yaml", "--engine", "sim", "--out", "run", cwd=tmp_path)
    assert result["x"]["shared"] == pytest.approx(np.polyfit([0, 1, 2], [0.5, 1.5, 2.5], 1), abs=1e-5)
    (tmp_path / "features.csv").unlink()
    assert cli_json("run", tmp_path / "run" / "scenario.json", "--engine", "sim")["x"] == result["x"]


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        ("sum_squares(B @ x)", "B"),
        ("sum_squares(A.T @ x)", "7"),
        ("sum(entropy(x))", "not convex"),
        ("sum(y * logistic(A @ x))", "not convex"),
        ("sum(huber(x, -1))", "huber"),
    ],
)
def test_a_bad_formula_is_refused_with_its_place(cost, message):
    with pytest.raises(saddlenet.InputError, match=rf"agents\.a\.cost.*{message}"):
        saddlenet.Scenario(data={"A": A, "y": Y}, shared={"size": 3}, agents={"a": {"cost": cost}, "b": {}})


def test_a_sum_of_one_maximum_gets_a_warning_with_the_spelling_that_was_meant():
    path = ROOT / "tests" / "cases" / "solver" / "hinge-sum.yaml"
    assert "hinge-sum.yaml:4" in cli("check", path).stderr
    (warning,) = saddlenet.run(path, engine="sim").warnings
    meant = saddlenet.run(path, engine="sim", changes={"agents.a.cost": warning.split("write ")[-1]})
    assert error_against(meant.x, [0.5, 0.5]) <= 1e-5
    assert meant.warnings == []


def emissions(kind="at_most", part="0.02*x^2 + x"):
    return {
        "coupling": {"demand": {"equals": 100}, "cap": {kind: 130}},
        "agents": {
            "coal": {"cost": "0.01*x^2 + 10*x", "bounds": [0, 100], "coupling": {"demand": 1, "cap": part}},
            "gas": {"cost": "0.02*x^2 + 20*x", "bounds": [0, 100], "coupling": {"demand": 1, "cap": "exp(0.05*x)"}},
            "wind": {"cost": "30*x", "bounds": [0, 20], "coupling": {"demand": 1}},
        },
    }


@pytest.mark.parametrize("engine", ["sim", "processes"])
def test_a_nonlinear_row(engine):
    x = cp.Variable(3)
    cap = 0.02 * x[0] ** 2 + x[0] + cp.exp(0.05 * x[1]) <= 130
    cost = cp.square(x) @ [0.01, 0.02, 0] + x @ [10, 20, 30]
    best = optimum(cost, [cap, cp.sum(x) == 100, x >= 0, x <= [100, 100, 20]], x)
    result = agrees(emissions(), best, engine=engine, max_steps=50_000)
    assert result.multipliers["cap"] == pytest.approx(cap.dual_value, rel=1e-3)
    assert result.trace["x"].shape[1] == 3


@pytest.mark.parametrize("scenario", [emissions("equals"), emissions("at_least"), emissions(part="sqrt(x)")])
def test_a_row_that_is_not_convex_is_refused(scenario):
    with pytest.raises(saddlenet.InputError, match=r"coal\.coupling\.cap.*not convex"):
        saddlenet.Scenario(scenario)


M = np.array([[1.0, 2, 0], [2, -1, 1], [0, 1, 0.5]])
MODELS = {
    "quadratic": lambda x: (cp.sum_squares(A @ x - Y), [x >= -0.1, cp.sum(x) == 1]),
    "second-order": lambda x: (cp.norm2(A @ x - Y), [cp.SOC(x[0] + 0.5, x[1:] - 1)]),
    "exponential": lambda x: (cp.log_sum_exp(A @ x) - cp.log(x[0] + 1), []),
    "kinks": lambda x: (cp.norm1(A @ x - Y) + cp.sum(cp.huber(x)), [cp.norm_inf(x) <= 0.6]),
    "losses": lambda x: (
        cp.sum(cp.logistic(-cp.multiply(Y, A @ x))) / 7 + np.arange(7) @ cp.pos(1 - A @ x) - 2 * cp.entr(x[0] + 1),
        [],
    ),
    "losses within others": lambda x: (cp.sum(cp.exp(cp.abs(x))) + cp.sum(A**2 @ cp.exp(x)) + cp.huber(x[0], 0.2), []),
    "semidefinite": lambda x: (cp.sum(x), [cp.diag(x) + M >> 0]),
    "eigenvalue": lambda x: (cp.lambda_max(M - cp.diag(x)), []),
    "geometric mean": lambda x: (-cp.geo_mean(x), []),
}


@pytest.mark.parametrize("model", MODELS)
def test_cvxpy_expressions(model):
    x = cp.Variable(3)
    cost, constraints = MODELS[model](x)
    pull = cp.sum_squares(x - [1, 0.5, 2])
    agents = {"a": {"cost": cost, "constraints": constraints}, "b": {"cost": pull}}
    agrees({"shared": {"size": 3}, "agents": agents}, optimum(cost + pull, constraints, x))


def test_cvxpy_expressions_in_coupled_processes_and_a_saved_run(tmp_path):
    x, y = cp.Variable(3), cp.Variable(nonneg=True)
    own, cone, other = cp.sum_squares(x), cp.diag(x) + M >> 0, -cp.log(y + 1)
    agents = {
        "a": {"cost": own, "constraints": [cone], "coupling": {"budget": cp.sum(x)}},
        "b": {"cost": other, "coupling": {"budget": cp.square(y)}},
    }
    best = optimum(own + other, [cone, cp.sum(x) + cp.square(y) <= 6], x, y)
    scenario = {"coupling": {"budget": {"at_most": 6}}, "agents": agents}
    agrees(scenario, best, engine="processes", out=tmp_path, max_steps=50_000)
    script = f"""
import sys, saddlenet
assert saddlenet.run({str(tmp_path / "scenario.json")!r}, engine="sim", reference=False).converged
assert "cvxpy" not in sys.modules
"""
    subprocess.run([sys.executable, "-P", "-c", script], check=True)


def test_a_loss_over_many_samples_becomes_a_formula():
    x = cp.Variable((3, 2))
    loss = cp.sum(cp.logistic(A @ x - 1)) + cp.sum_squares(x - np.arange(6).reshape(3, 2))
    scenario = saddlenet.Scenario(shared={}, agents={"a": {"cost": loss}, "b": {}})
    assert "conic" not in str(scenario.to_dict())
    assert x.value is None
    agrees(scenario, optimum(loss, [], x))


def test_a_matrix_variable():
    matrix = cp.Variable((3, 3), PSD=True)
    agents = {k: {"cost": cp.sum_squares(matrix - target)} for k, target in enumerate([M, M + np.eye(3)])}
    values, vectors = np.linalg.eigh(M + np.eye(3) / 2)
    agrees({"shared": {}, "agents": agents}, (vectors * np.maximum(values, 0) @ vectors.T).ravel())


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        ({"cost": cp.sqrt(cp.Variable())}, "not convex"),
        ({"cost": cp.Variable(integer=True)}, "integer"),
        ({"cost": cp.Variable() + cp.Variable()}, "name the decision with `variable`"),
        ({"cost": cp.Parameter() * cp.Variable()}, "no value"),
    ],
)
def test_an_expression_that_will_not_do_is_refused(agent, message):
    with pytest.raises(saddlenet.InputError, match=rf"agents\.a.*{message}"):
        saddlenet.Scenario(shared={}, agents={"a": agent, "b": {"cost": "x^2"}})
