"""EXTRA, NIDS, push-pull, LEAD, primal decomposition and gossip, against their recursions as published."""

import cvxpy as cp
import numpy as np
import pytest
from dense_recursions import incidence, metropolis
from generated_fits import FOUR_BITS, fit

import saddlenet
from saddlenet.api import make_job

COUNT, SIZE, STEP, STEPS = 5, 3, 0.02, 30
EDGES = [(0, 1), (1, 2), (2, 3), (3, 4), (0, 4), (1, 3)]
W = metropolis(EDGES, COUNT)
LAZY = (np.eye(COUNT) + W) / 2
RANDOM = np.random.default_rng(3)
ROWS, TARGETS = RANDOM.normal(size=(COUNT, 4, SIZE)), RANDOM.normal(size=(COUNT, 4))
ZERO = np.zeros((COUNT, SIZE))


def gradients(x):
    return 2 * np.einsum("kij,ki->kj", ROWS, np.einsum("kij,kj->ki", ROWS, x) - TARGETS)


def graph(directed=False):
    return {"edges": [[str(i), str(j)] for i, j in [*EDGES[:4], (4, 0), (1, 3)]], "directed": directed}


def least_squares(kink=0.0, bounds=None, directed=False):
    cost = f"sum_squares(A @ x - y) + {kink}*sum(abs(x))"
    agents = {k: {"data": {"A": ROWS[k], "y": TARGETS[k]}, "cost": cost, "bounds": bounds} for k in range(COUNT)}
    return {"shared": {"size": SIZE}, "agents": agents, "graph": graph(directed)}


def iterate(scenario, algorithm, parameters=None, **options):
    parameters = {"step": STEP} if parameters is None else parameters
    options = {"engine": "sim", "tolerance": 0, "max_steps": STEPS} | options
    return saddlenet.run(scenario, algorithm=algorithm, parameters=parameters, **options)


def assert_copies(result, x):
    """The mean, and through the error the copy that is furthest from the optimum."""
    best = result.reference["x"]["shared"]
    np.testing.assert_allclose(result.x["shared"], x.mean(axis=0), atol=1e-10)
    assert result.reference["error"] == pytest.approx(np.abs(x - best).max() / max(1, np.abs(best).max()), abs=1e-10)


def prox(z, kink, limit):
    return np.clip(np.sign(z) * np.maximum(np.abs(z) - STEP * kink, 0), -limit, limit)


@pytest.mark.parametrize(("algorithm", "kink", "limit"), [("extra", 0, np.inf), ("pg-extra", 0.3, 0.15)])
def test_extra(algorithm, kink, limit):
    before = ZERO
    z = W @ before - STEP * gradients(before)
    x = prox(z, kink, limit)
    for _ in range(STEPS - 1):
        z = z + W @ x - LAZY @ before - STEP * (gradients(x) - gradients(before))
        before, x = x, prox(z, kink, limit)
    assert_copies(iterate(least_squares(kink, [-limit, limit] if kink else None), algorithm), x)


@pytest.mark.parametrize(("kink", "limit"), [(0, 1e9), (0.3, 0.15)])
def test_nids(kink, limit):
    before = ZERO
    z = before - STEP * gradients(before)
    x = prox(z, kink, limit)
    for _ in range(STEPS):
        z = z - x + LAZY @ (2 * x - before - STEP * gradients(x) + STEP * gradients(before))
        before, x = x, prox(z, kink, limit)
    assert_copies(iterate(least_squares(kink, [-limit, limit]), "nids"), x)


def test_push_pull_as_processes_on_a_lossy_digraph():
    links = np.eye(COUNT)
    for sender, receiver in graph(True)["edges"]:
        links[int(receiver), int(sender)] = 1
    pull, push = links / links.sum(axis=1, keepdims=True), links / links.sum(axis=0)
    x, y = ZERO, gradients(ZERO)
    for _ in range(STEPS):
        before, x = x, pull @ (x - STEP * y)
        y = push @ y + gradients(x) - gradients(before)
    assert_copies(iterate(least_squares(directed=True), "push-pull", engine="processes", network="lossy"), x)


def test_lead_with_a_compressor_that_draws_nothing():
    memory, agreement = 0.8, 0.3
    x, dual, h, mixed_h = ZERO - STEP * gradients(ZERO), ZERO, ZERO, ZERO
    for _ in range(STEPS):
        difference = x - STEP * gradients(x) - STEP * dual - h
        q = difference * (np.abs(difference) > np.abs(difference).min(axis=1, keepdims=True))  # the top two of three
        y, mixed_y = h + q, mixed_h + W @ q
        h, mixed_h = (1 - memory) * h + memory * y, (1 - memory) * mixed_h + memory * mixed_y
        dual = dual + agreement / (2 * STEP) * (y - mixed_y)
        x = x - STEP * gradients(x) - STEP * dual
    parameters = {"step": STEP, "memory": memory, "agreement": agreement}
    assert_copies(iterate(least_squares(), "lead", parameters, network={"compression": {"top_k": 2}}), x)


@pytest.mark.parametrize(("size", "kinds"), [(1, ["equals"]), (1, ["at_most"]), (2, ["equals", "at_most"])])
def test_primal_decomposition_against_cvxpy(size, kinds):
    gains, centres, penalty, steps = ROWS[:, : len(kinds), :size], 2 * TARGETS[:, :size], 4.0, 4
    rows = {f"r{k}": kind for k, kind in enumerate(kinds)}
    agents = {
        k: {
            "size": size,
            "data": {"c": centres[k]},
            "cost": "sum_squares(x - c)",
            "bounds": [-1, 1.5],
            "coupling": dict(zip(rows, gains[k], strict=True)),
        }
        for k in range(COUNT)
    }
    scenario = {"coupling": {name: {kind: -0.5} for name, kind in rows.items()}, "agents": agents, "graph": graph()}
    equal = np.array(kinds) == "equals"

    def solve(k, allocation):
        x, slack = cp.Variable(size), cp.Variable(nonneg=True)
        excess = gains[k] @ x + 0.5 / COUNT - allocation
        above, below = excess <= slack, -excess - 1e3 * ~equal <= slack
        cp.Problem(
            cp.Minimize(cp.sum_squares(x - centres[k]) + penalty * slack), [above, below, x >= -1, x <= 1.5]
        ).solve("CLARABEL")
        return above.dual_value - below.dual_value

    y, q = np.zeros((COUNT, len(kinds))), incidence(EDGES, [*range(COUNT)])
    for t in range(steps):
        y = y + 0.05 / (t + 1) ** 0.6 * q.T @ q @ np.array([solve(k, y[k]) for k in range(COUNT)])
    result = iterate(
        scenario, "primal-decomposition", {"step": 0.05, "decay": 0.6, "penalty": penalty}, max_steps=steps
    )
    np.testing.assert_allclose([own["allocation"] for own in result.state.values()], y, atol=1e-4)


def test_gossip_averages_random_pairs():
    readings = np.array([1.0, 4, 9, 16, 25])
    scenario = {"shared": {}, "agents": {k: {"cost": f"(x - {r})^2"} for k, r in enumerate(readings)}, "graph": graph()}
    agents = [bundle.agent for bundle in make_job(scenario, {"algorithm": "gossip"}).bundles]
    pairs = [{(a.index, j) for a in agents for j in a.phase(t).senders if j > a.index} for t in range(STEPS + 1)]
    x = readings.copy()
    for matching in pairs[:STEPS]:
        assert len({end for pair in matching for end in pair}) == 2 * len(matching) > 0
        for pair in map(list, matching):
            x[pair] = x[pair].mean()
    assert set().union(*pairs) == set(EDGES)
    result = iterate(scenario, "gossip", {}, engine="processes")
    assert_copies(result, x[:, None])
    assert result.network["messages"] - result.network["retransmitted"] == 2 * sum(map(len, pairs))
    assert saddlenet.run(scenario, algorithm="gossip", engine="sim").x["shared"] == pytest.approx(11, abs=2e-5)


@pytest.mark.parametrize("seed", [2000, 2001])
@pytest.mark.parametrize("algorithm", ["extra", "nids", "push-pull", "lead"])
@pytest.mark.slow
def test_untuned_on_a_smooth_problem(algorithm, seed):
    network = FOUR_BITS if algorithm == "lead" else None
    result = saddlenet.run(fit(seed, algorithm == "push-pull"), algorithm=algorithm, network=network, engine="sim")
    assert result.converged
    assert result.reference["error"] <= 1e-6


@pytest.mark.slow
def test_lead_needs_fewer_bytes_than_nids_for_200_entries():
    scenario = saddlenet.Scenario(fit(2000, size=200))
    nids, lead = (
        saddlenet.run(scenario, algorithm=a, network=n, engine="sim") for a, n in (("nids", None), ("lead", FOUR_BITS))
    )
    assert nids.converged
    assert lead.converged
    assert lead.network["bytes"] < nids.network["bytes"] / 5


@pytest.mark.parametrize(
    ("name", "algorithm"), [("lasso", "pg-extra"), ("lasso", "nids"), ("electricity-market", "primal-decomposition")]
)
def test_untuned_with_kinks_and_constraints(name, algorithm):
    result = saddlenet.run(name, algorithm=algorithm, engine="sim")
    assert result.converged
    assert result.reference["error"] <= 2 * result.tolerance


def test_a_method_for_smooth_free_problems_names_one_that_fits():
    with pytest.raises(saddlenet.InputError, match=r"extra takes no bounds.*pg-extra"):
        saddlenet.run(least_squares(bounds=[0, 1]), algorithm="extra")
