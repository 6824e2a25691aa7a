"""Everything that CVXPY can state is either solved as CVXPY solves it, or refused by name."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator, scalarize, suppfunc
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy import sparse

import saddlenet
from saddlenet.agents.convex import operators
from saddlenet.scenarios.scenario import parts_of

pytestmark = pytest.mark.filterwarnings("ignore")  # CVXPY's own, about its deprecated and approximated atoms

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(3, 4))
F = A + 1j * RANDOM.normal(size=(3, 4))
S = np.array([[2.0, 0.5], [0.5, 1.0]])
TARGET = np.array([1.5, -0.7, 0.4, 2.0])
INF = np.inf


def square(x):
    return cp.reshape(x, (2, 2), order="C")


def symmetric(x):
    return (square(x) + square(x).T) / 2


def parameter(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def support(x, constraints):
    y = cp.Variable(4)
    return suppfunc(y, constraints(y))(x)


def nearest(x, constraints, **attributes):
    y = cp.Variable(4, **attributes)
    return partial_optimize(cp.Problem(cp.Minimize(cp.norm1(x - y)), constraints(y)), opt_vars=[y])


def perspective(x, function=cp.sum_squares):
    scale = cp.Variable(nonneg=True)
    return [cp.perspective(function(x), scale), scale <= 2]


def of_symmetric(x, function):
    matrix = cp.Variable((2, 2), symmetric=True)
    return [function(matrix), matrix == symmetric(x)]


def through(x, **attributes):
    """Ties x to an auxiliary matrix with these attributes."""
    return [square(x) == cp.Variable((2, 2), **attributes)]


# Each gives a cost, a constraint, or a list of both.
LINEAR = {
    "sum along an axis": lambda x: cp.sum(square(x), axis=0),
    "index": lambda x: x[::-2],
    "special index": lambda x: x[[3, 0, 0]],
    "transpose": lambda x: square(x).T - S[0, 1] * A[:2, :2],
    "reshape": lambda x: cp.reshape(x, (2, 2), order="F") - A[:2, :2],
    "products": lambda x: A[:2, :2] @ square(x) @ S / 3,
    "sparse": lambda x: sparse.csr_matrix(A) @ x,
    "promote": lambda x: x[0] + TARGET,
    "stacks": lambda x: cp.vstack([cp.hstack([x[:2], x[1:3]]), x]),
    "cumsum": lambda x: cp.cumsum(square(x), axis=1),
    "diff": lambda x: cp.diff(x),
    "convolve": lambda x: cp.convolve(np.array([1.0, -2.0]), x),
    "conv": lambda x: cp.conv(np.array([1.0, -2.0]), x),
    "diag": lambda x: cp.diag(cp.diag(square(x))),
    "off the diagonal": lambda x: cp.diag(x, 1),
    "kron": lambda x: cp.kron(A[:2, :1], square(x)) + cp.kron(square(x), A[:2, 1:2]),
    "trace": lambda x: cp.trace(square(x)),
    "upper_tri": lambda x: cp.upper_tri(square(x)),
    "real and imag": lambda x: cp.real(cp.conj(F @ x)) + 2 * cp.imag(F @ x),
    "broadcast_to": lambda x: cp.broadcast_to(x, (2, 4)) - A[:2],
    "concatenate": lambda x: cp.concatenate([square(x), S], axis=1),
    "three axes": lambda x: cp.sum(cp.reshape(x, (2, 1, 2), order="C"), axis=2),
}
UNDERSTOOD = {
    **{f"|{name}|": lambda x, linear=linear: cp.sum(cp.abs(linear(x) - 0.3)) for name, linear in LINEAR.items()},
    "entr, exp and logs": lambda x: cp.sum(cp.exp(x) - cp.entr(x) - cp.log(x) - cp.log1p(x) + cp.logistic(x)),
    "huber": lambda x: cp.sum(cp.huber(A @ x, parameter(0.3, nonneg=True))),
    "kl_div": lambda x: cp.sum(cp.kl_div(x, 0.5) + cp.rel_entr(x, x[::-1])),
    "maximum and minimum": lambda x: cp.sum(cp.maximum(x, 0.5, -x[0]) - cp.minimum(x, 1) + cp.neg(x)),
    "powers": lambda x: cp.sum(cp.power(x, 1.5) + cp.inv_pos(x) - cp.sqrt(x)),
    "xexp": lambda x: cp.xexp(cp.pos(x[0])),
    "cummax": lambda x: cp.sum(cp.cummax(x)),
    "dotsort": lambda x: cp.dotsort(x, np.array([2.0, 1.0])) + cp.sum_largest(x, 2),
    "means": lambda x: -cp.geo_mean(x) - cp.harmonic_mean(x),
    "log_sum_exp": lambda x: cp.sum(cp.log_sum_exp(square(x), axis=0)),
    "max and min": lambda x: cp.max(x) - cp.min(x),
    "norms": lambda x: cp.norm1(x) / 4 + cp.norm_inf(x) + cp.pnorm(x, 3) + cp.sum(cp.norm(square(x), axis=1)) / 4,
    "quadratics": lambda x: cp.quad_form(x, cp.psd_wrap(A.T @ A)) + cp.quad_form(x, F.conj().T @ F),
    "quad_over_lin": lambda x: cp.quad_over_lin(x[1:], x[0]) <= 1,
    "lambda_max": lambda x: cp.lambda_max(symmetric(x)) + cp.lambda_sum_largest(symmetric(x), 1) / 2,
    "log_det": lambda x: -cp.log_det(symmetric(x)),
    "matrix_frac": lambda x: cp.matrix_frac(x[:2], symmetric(x)),
    "matrix norms": lambda x: cp.normNuc(square(x)) + cp.sigma_max(square(x)),
    "tr_inv": lambda x: cp.tr_inv(symmetric(x)),
    "von_neumann_entr": lambda x: of_symmetric(x, lambda matrix: -cp.von_neumann_entr(matrix)),
    "quantum_rel_entr": lambda x: of_symmetric(x, lambda matrix: cp.quantum_rel_entr(matrix, S, (2, 2))),
    "perspective": perspective,
    "a weight for each entry": lambda x: np.arange(4.0) @ cp.exp(x) + cp.sum(cp.multiply(S, cp.abs(square(x)))),
    "a logarithm with no weight": lambda x: -np.array([1.0, 0, 1, 1]) @ cp.log(x),
    "a sparse weight": lambda x: cp.sum(cp.multiply(sparse.csr_matrix(S), cp.abs(square(x)))),
    "an atom of constants": lambda x: cp.ceil(parameter(1.2)) * cp.sum(x),
    "Maximize": lambda x: cp.Maximize(cp.sum(cp.log(x))),
    # constraints
    "Zero": lambda x: cp.Zero(A @ x - 1),
    "NonNeg": lambda x: cp.NonNeg(x - 1),
    "NonPos": lambda x: cp.NonPos(x - 1),
    "SOC": lambda x: cp.SOC(np.array([1.0, 0.5]), square(x), axis=1),
    "ExpCone": lambda x: cp.ExpCone(x[0], x[2], x[3]),
    "PSD": lambda x: square(x) << S / 2,
    "PowCone3DApprox": lambda x: cp.PowCone3DApprox(x[1], x[2], x[3], 0.25),
    "RelEntrConeQuad": lambda x: cp.RelEntrConeQuad(x[:1], x[2:3], x[1:2], 2, 2),
    # attributes
    **{name: lambda x, name=name: through(x, **{name: True}) for name in ("nonneg", "nonpos", "pos", "neg")},
    **{name: lambda x, name=name: through(x, **{name: True}) for name in ("symmetric", "diag", "PSD", "NSD")},
    "bounds": lambda x: through(x, bounds=[np.array([[-INF, 0], [0, 0]]), 1]),
    # transforms
    "indicator": lambda x: cp.sum(cp.exp(x)) + indicator([x >= 0, cp.norm(x) <= 0.5]),
    "indicator alone": lambda x: 2 * indicator([cp.sum(x) == 1]),
    "indicator in a constraint": lambda x: indicator([x <= 1]) + x[2] <= 0,
    "suppfunc": lambda x: support(x, lambda y: [cp.norm1(y) <= 1]),
    "scalarize": lambda x: scalarize.max([cp.Minimize(cp.norm1(x)), cp.Minimize(cp.sum_squares(x))], [1, 2]),
    # complex data
    "modulus": lambda x: cp.sum(cp.abs(F @ x - 1j)),
    "complex norms": lambda x: cp.norm1(F @ x) / 4 + cp.norm2(F @ x - 1) + cp.sum_squares(F @ x - 2j),
    "complex equation": lambda x: F[0] @ x == 1 + 2j,
    "complex limit": lambda x: cp.abs(x[0] + 1j * x[3]) <= parameter(1.0),
    "complex parameter": lambda x: cp.abs(parameter(F[0], complex=True) @ x - 1),
    # infinity that limits nothing
    "no upper limit": lambda x: [x <= np.array([1, INF, INF, 1]), x >= -INF],
    "no limit on a function": lambda x: [cp.norm(x) <= INF, cp.exp(x[0]) <= INF, x[3] <= 1],
    "no limit within a maximum": lambda x: cp.sum(cp.maximum(x, -INF)),
}
NEWER = {"|broadcast_to|": "broadcast_to", "|concatenate|": "concatenate", "|three axes|": "broadcast_to"}
NEWER |= {name: name for name in ("PowCone3DApprox", "quantum_rel_entr")}
"""Models that need something which the lowest supported CVXPY lacks."""


def agent_of(model, x):
    items = model(x)
    items = items if isinstance(items, list) else [items]
    constraints = [item for item in items if isinstance(item, cp.Constraint)]
    costs = [item for item in items if not isinstance(item, cp.Constraint)]
    return {"variable": x, "cost": costs, "constraints": constraints}


def assert_solved_as_by_cvxpy(agent):
    """Compares the least of  cost + |x - TARGET|²  as an agent finds it, and as CVXPY does."""
    x = agent["variable"]
    member = parts_of(saddlenet.Scenario(shared={}, agents={"a": agent, "b": {}})).problem.members[0]
    found = operators.minimizer(member.cost, member.region, 2.0)(-2 * TARGET)
    objectives = [cost if isinstance(cost, cp.Minimize | cp.Maximize) else cp.Minimize(cost) for cost in agent["cost"]]
    cost = sum(o.expr if isinstance(o, cp.Minimize) else -o.expr for o in objectives)
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(x - TARGET.reshape(x.shape))), agent["constraints"])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, ignore_dpp=True)
    best = np.ravel(x.value.toarray() if sparse.issparse(x.value) else x.value)
    assert np.abs(best - TARGET).max() > 0.01  # or the model would not matter
    assert found == pytest.approx(best, abs=1e-4)
    value = member.cost.evaluate(found)[0] + np.square(found - TARGET).sum()
    assert value == pytest.approx(problem.solution.opt_val, abs=1e-5)


@pytest.mark.parametrize("name", UNDERSTOOD)
def test_a_model_is_solved_as_by_cvxpy(name):
    if not hasattr(cp, NEWER.get(name, "Variable")):
        pytest.skip("this CVXPY cannot state it")
    assert_solved_as_by_cvxpy(agent_of(UNDERSTOOD[name], cp.Variable(4)))


DECISIONS = {
    **{name: lambda name=name: {name: True} for name in ("nonneg", "nonpos", "symmetric", "diag", "PSD", "NSD")},
    "bounds": lambda: {"bounds": [np.array([[-INF, 0], [0.5, 0]]), 1]},
    "sparsity": lambda: {"sparsity": ([0, 1], [1, 1])},
    "bounds by a parameter": lambda: {"bounds": [parameter(0.5), 1]},
}


@pytest.mark.parametrize("name", DECISIONS)
def test_the_attributes_of_the_decision_hold(name):
    if name in ("sparsity", "bounds by a parameter") and not hasattr(cp, "PowCone3DApprox"):
        pytest.skip("this CVXPY cannot state it")
    x = cp.Variable((2, 2), **DECISIONS[name]())
    assert_solved_as_by_cvxpy({"variable": x, "cost": [cp.sum(cp.huber(x - A[:2, :2])) / 4], "constraints": []})


class Clipped(cp.abs):
    """A user's own atom, which may mean anything."""


REFUSED = {
    "FiniteSet": (lambda x: cp.FiniteSet(x, [0, 1, 3]), r"constraints.*`FiniteSet`"),
    "FiniteSet in an indicator": (lambda x: indicator([cp.FiniteSet(x, [0, 1])]), r"cost.*`FiniteSet`"),
    "FiniteSet in a partial problem": (lambda x: nearest(x, lambda y: [cp.FiniteSet(y, [0, 1])]), "`FiniteSet`"),
    "PowCone3D": (lambda x: cp.PowCone3D(x[0], x[1], x[2], 0.3), "`PowCone3D`.*power cones"),
    "PowConeND": (lambda x: cp.PowConeND(x[:3], x[3], np.ones(3) / 3), "`PowConeND`.*power cones"),
    **{
        name: (lambda x, name=name: through(x, **{name: True}), f"declared `{name}`")
        for name in ("integer", "boolean", "complex", "imag", "hermitian")
    },
    "one integer entry": (lambda x: x == cp.Variable(4, integer=[(0,)]), "declared `integer`"),
    "integer in a partial problem": (lambda x: nearest(x, lambda y: [], integer=True), "declared `integer`"),
    "FiniteSet in a support function": (lambda x: support(x, lambda y: [cp.FiniteSet(y, [0, 1])]), "`FiniteSet`"),
    "not convex in an indicator": (lambda x: indicator([cp.norm(x) >= 1]), "not convex"),
    "an indicator that is subtracted": (lambda x: -indicator([x >= 1]), "not convex"),
    "quasiconvex": (lambda x: cp.ceil(x[0]), "`ceil` is not convex"),
    "log-log convex": (lambda x: cp.prod(x), "`Prod` is not convex"),
    "an atom of one's own": (lambda x: cp.sum(Clipped(x)), "`Clipped`"),
    "a whole problem": (lambda x: cp.Problem(cp.Minimize(cp.norm(x))), "whole Problem"),
    "a complex cost": (lambda x: F[0] @ x, "cost.*is complex"),
    "at most -inf": (lambda x: [x >= 0, x <= -INF], r"constraints.1.*infeasible"),
    "one entry at least inf": (lambda x: x >= np.array([0, INF, 0, 0]), "infeasible"),
    "a norm at most -inf": (lambda x: cp.norm(x) <= -INF, "infeasible"),
    "-inf in an indicator": (lambda x: indicator([x <= -INF]), "infeasible"),
    "-inf that is computed": (lambda x: x <= cp.log(parameter(0.0)), "infeasible"),
    "equal to inf": (lambda x: x[0] == INF, "not finite"),
    "inf within a norm": (lambda x: cp.norm(x - INF) <= 1, "not finite"),
    "inf within a matrix": (lambda x: square(x) >> np.diag([INF, 0]), "not finite"),
    "an infinite coefficient": (lambda x: INF * x[0] <= 1, "not finite"),
    "an infinite cost": (lambda x: cp.sum(x) + INF, "not finite"),
    "an infinite weight": (lambda x: INF * cp.sum(cp.exp(x)), "not finite"),
    "inf within a loss": (lambda x: cp.sum(cp.logistic(x + INF)), "not finite"),
    "a division by zero": (lambda x: cp.sum(cp.abs(x)) / 0, "not finite"),
    "one entry divided by zero": (lambda x: x / np.arange(4) <= 1, "divides by zero"),
    "NaN as a limit": (lambda x: x <= np.array([1, np.nan, 1, 1]), "NaN"),
    "NaN within a loss": (lambda x: cp.sum(cp.abs(x - np.nan)), "NaN"),
    "NaN in a sparse matrix": (lambda x: sparse.csr_matrix([[np.nan, 0, 0, 1]]) @ x <= 1, "NaN"),
    "NaN that is computed": (lambda x: x <= cp.log(parameter(-1.0)), "not finite"),
    "an unset limit": (lambda x: x <= cp.Parameter(name="cap"), "cap has no value"),
    "an unset threshold": (lambda x: cp.huber(x[0], cp.Parameter(nonneg=True, name="M")), "M has no value"),
    "an unset parameter in an indicator": (lambda x: indicator([x <= cp.Parameter(name="cap")]), "cap has no value"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_model_is_refused_by_name(name):
    model, message = REFUSED[name]
    agent = agent_of(model, cp.Variable(4))
    with pytest.raises(saddlenet.InputError, match=rf"agents\.a.*{message}"):
        saddlenet.Scenario(shared={}, agents={"a": agent, "b": {}})


def test_a_row_may_not_use_an_auxiliary_variable_that_is_tied_elsewhere():
    x = cp.Variable()
    emitted = cp.Variable(name="emitted")
    agent = {"variable": x, "cost": -x, "constraints": [emitted == 2 * x], "coupling": {"cap": cp.square(emitted)}}
    with pytest.raises(saddlenet.InputError, match=r"a\.coupling\.cap.*auxiliary variable emitted"):
        saddlenet.Scenario(coupling={"cap": {"at_most": 4}}, agents={"a": agent, "b": {"coupling": {"cap": 1}}})


def test_an_agent_may_not_use_the_decision_of_another():
    x = cp.Variable()
    y = cp.Variable(name="y")
    agents = {
        "a": {"variable": x, "cost": cp.square(x - y), "coupling": {"cap": x}},
        "b": {"cost": cp.square(y - 1), "coupling": {"cap": y}},
    }
    with pytest.raises(saddlenet.InputError, match=r"agents\.a: the variable y is auxiliary.*'b' uses it"):
        saddlenet.Scenario(coupling={"cap": {"at_most": 4}}, agents=agents)


def test_agents_may_repeat_an_auxiliary_variable_but_not_that_of_the_shared_set():
    x = cp.Variable()
    t = cp.Variable(name="t")
    agents = {k: {"variable": x, "cost": t, "constraints": [cp.square(x - k) <= t]} for k in (1, 3)}
    assert saddlenet.run({"shared": {}, "agents": agents}, engine="sim").x["shared"] == pytest.approx([2], abs=1e-4)
    with pytest.raises(saddlenet.InputError, match="the variable t is auxiliary"):
        saddlenet.Scenario(shared={"variable": x, "constraints": [x <= t, t <= 1]}, agents=agents)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (lambda x: {"coupling": {"cap": cp.Maximize(x)}}, "leave out Minimize or Maximize"),
        (lambda x: {"coupling": {"cap": 1j * x}}, r"coupling\.cap.*complex"),
        (lambda x: {"coupling": {"cap": x - INF}}, r"coupling\.cap.*not finite"),
        (lambda x: {"cost": x, "constraints": {"range": [x >= 0, x <= 1]}}, r"range.*a list within"),
        (lambda x: {"cost": "c*x", "data": {"c": parameter(1.0)}}, "elsewhere give numbers"),
    ],
)
def test_an_object_in_the_wrong_place_is_refused(keys, message):
    agents = {"a": keys(cp.Variable()), "b": {"coupling": {"cap": 1}}}
    with pytest.raises(saddlenet.InputError, match=message):
        saddlenet.Scenario(coupling={"cap": {"at_most": 4}}, agents=agents)


def test_a_partial_problem():
    x = cp.Variable(4)
    agents = {
        "a": {"variable": x, "cost": nearest(x, lambda y: [y <= 1])},
        "b": {"cost": cp.sum_squares(x - 3 * TARGET)},
    }
    result = saddlenet.run({"shared": {}, "agents": agents}, engine="sim")
    # The cost is sum(pos(x - 1)), which takes up to a half off each entry above 1.
    assert result.x["shared"] == pytest.approx([4, -2.1, 1, 5.5], abs=1e-4)


def test_the_relative_entropy_of_operators_is_right_or_refused_by_name():
    x = cp.Variable((2, 2), symmetric=True)
    first, second = (cp.Variable((2, 2), symmetric=True) for _ in range(2))
    constraints = [cp.OpRelEntrConeQuad(first, second, x, 2, 2), first == S, second == S / 2]
    agent = {"variable": x, "cost": [], "constraints": constraints}
    try:
        cp.Problem(cp.Minimize(0), constraints).get_problem_data(cp.CLARABEL)
    except cp.SolverError:  # some releases cannot solve their own cone
        with pytest.raises(saddlenet.InputError, match="OpRelEntrConeQuad"):
            saddlenet.Scenario(shared={}, agents={"a": agent, "b": {}})
    else:
        assert_solved_as_by_cvxpy(agent)


@pytest.mark.parametrize(
    "constraints",
    [lambda x: [square(x) + np.array([[0, 1j], [-1j, 0]]) >> 0], lambda x: [cp.norm(x) <= INF, cp.exp(x[0]) <= INF]],
)
def test_a_run_whose_cones_do_not_bind(constraints):
    x = cp.Variable(4)
    agents = {"a": {"constraints": constraints(x)}, "b": {"cost": cp.sum_squares(x - TARGET)}}
    result = saddlenet.run({"shared": {}, "agents": agents}, engine="sim", max_steps=300)
    assert result.converged, result.message
    assert result.x["shared"] == pytest.approx(TARGET, abs=1e-4)
    assert result.reference["x"]["shared"] == pytest.approx(TARGET, abs=1e-4)


def test_a_run_with_an_indicator_and_a_complex_limit():
    power = cp.Variable(2)
    line = indicator([cp.abs(power[0] + 1j * power[1]) <= 5])
    agents = {"a": {"cost": line}, "b": {"cost": cp.sum_squares(power - np.array([6, 8]))}}
    result = saddlenet.run({"shared": {}, "agents": agents}, engine="sim")
    assert result.converged, result.message
    assert result.x["shared"] == pytest.approx([3, 4], abs=1e-4)
