"""Push-sum, DLPDS and DPPDS."""

import dense_recursions as dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import OPTIMA, cli_json, error_against

import saddlenet
from saddlenet.api import make_job

RING = [(k, (k + 1) % 5) for k in range(5)]
BROKEN_RING = [[(0, 1), (2, 3)], [(1, 2), (3, 4)], [(4, 0)]]
PAPERS = {"network-utility": dense.dlpds, "penalty-equality": dense.dppds}


def on_sequence(name, phases):
    scenario = saddlenet.load(name)
    names = list(scenario.to_dict()["agents"])
    return scenario.changed({"graph": {"sequence": [{"edges": [[names[i], names[j]] for i, j in p]} for p in phases]}})


def test_push_sum_equals_the_dense_recursion():
    result = saddlenet.run("directed-dispatch", tolerance=0, max_steps=300)
    copies = dense.push_sum(300)
    np.testing.assert_allclose(result.x["shared"], copies.mean(axis=0), rtol=0, atol=1e-9)
    best = result.reference["x"]["shared"]
    assert result.reference["error"] == pytest.approx(np.abs(copies - best).max() / best.max(), abs=1e-9)


@pytest.mark.parametrize(("phases", "network"), [([RING], "ideal"), (BROKEN_RING, "lossy")], ids=["ring", "sequence"])
@pytest.mark.parametrize("name", PAPERS)
def test_primal_dual_methods_equal_the_dense_recursion(name, phases, network):
    result = saddlenet.run(on_sequence(name, phases), network=network, tolerance=0, max_steps=200)
    x, duals, values = PAPERS[name]([dense.metropolis(edges, 5) for edges in phases], 200)
    np.testing.assert_allclose(result.x["shared"], x.mean(axis=0), rtol=0, atol=1e-9)
    states = [[state["mu"][0], state["optimal_value"][0]] for state in result.state.values()]
    np.testing.assert_allclose(states, np.c_[duals, values], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "accuracy", "value"),
    [("directed-dispatch", 0.01, None), ("network-utility", 0.05, -5), ("penalty-equality", 0.003, 82.5)],
)
@pytest.mark.slow
def test_the_examples_reach_the_stated_accuracy(name, accuracy, value):
    """Simulated: real processes equal the dense recursion, above."""
    result = cli_json("run", name, "--engine", "sim")
    assert result["reference"]["error"] <= accuracy
    assert error_against(result["reference"]["x"], OPTIMA[name]) <= 1e-6
    assert result["optimal_value"] == (None if value is None else pytest.approx(value, rel=0.005))


@pytest.mark.parametrize(
    ("name", "accuracy", "value"), [("network-utility", 0.05, -5), ("penalty-equality", 0.003, 82.5)]
)
@pytest.mark.slow
def test_the_papers_ten_thousand_steps(name, accuracy, value):
    result = saddlenet.run(name, engine="sim", tolerance=0, max_steps=10_000)
    assert result.reference["error"] <= accuracy
    assert [state["optimal_value"][0] for state in result.state.values()] == pytest.approx([value] * 5, rel=0.002)


@pytest.mark.slow
def test_push_sum_reaches_the_stated_accuracy_in_twenty_thousand_steps():
    result = saddlenet.run("directed-dispatch", engine="sim", tolerance=0, max_steps=20_000)
    assert result.reference["error"] <= 0.006


def test_the_agents_agree_on_a_finite_dual_bound_above_the_multiplier():
    result = saddlenet.run("network-utility", engine="sim", tolerance=0, max_steps=10)
    (bound,) = {state["dual_bound"][0] for state in result.state.values()}
    assert 0.5 < bound < 100


@pytest.mark.parametrize(("name", "accuracy"), [("network-utility", 0.05), ("penalty-equality", 0.01)])
def test_convergence_when_no_single_graph_is_connected(name, accuracy):
    options = {"engine": "sim", "tolerance": accuracy / 2, "parameters": {"min_steps": 0}}
    result = saddlenet.run(on_sequence(name, BROKEN_RING), **options)
    assert result.converged
    assert result.reference["error"] <= accuracy


@pytest.mark.parametrize("algorithm", ["dlpds", "dual-admm", "push-sum"])
def test_a_kink_does_not_stop_convergence_on_the_bundled_sequence(algorithm):
    result = saddlenet.run("time-varying", algorithm=algorithm, engine="sim")
    assert result.converged
    assert error_against(result.x, [5 / 12, 19 / 12]) <= 2 * result.tolerance + 1e-6


@pytest.mark.parametrize(("network", "engine"), [("bounded-10", "processes"), ("lossy", "sim")])
@pytest.mark.slow
def test_push_sum_runs_without_lock_step_on_a_bad_network(network, engine):
    untuned = {"algorithm": "push-sum"}
    result = saddlenet.run("directed-dispatch", network=network, engine=engine, changes=untuned)
    assert result.converged
    assert result.parameters["synchronous"] is False
    assert result.network["waits"] == 0
    assert result.reference["error"] <= 0.02


@settings(max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 30), st.booleans()), min_size=20, max_size=150))
def test_push_sum_conserves_mass_under_any_delays_and_losses(schedule):
    """With no cost the numerator is conserved too. An agent reads a message of any age, or none."""
    edges = [[0, 1], [1, 2], [2, 3], [3, 0], [0, 2]]
    scenario = {"shared": {"size": 2}, "agents": {k: {} for k in range(4)}, "graph": {"edges": edges, "directed": True}}
    job = make_job(scenario, {"network": "lossy"})
    agents = [job.cls(b.agent, b.parameters | {"start": [k, 10 - k]}) for k, b in enumerate(job.bundles)]
    outboxes, read = [[agent.start()] for agent in agents], {}
    for clock, (k, age, lost) in enumerate(schedule):
        inbox = {}
        for sender in agents[k].agent.phase(0).senders:
            stamp = len(outboxes[sender]) - 1 - age % 4
            if not lost and stamp > read.get((sender, k), -1):
                read[sender, k], inbox[sender] = stamp, outboxes[sender][stamp][k]
        outboxes[k].append(agents[k].step(clock, inbox))
        in_flight = sum(outboxes[i][-1][j] - (outboxes[i][read[i, j]][j] if (i, j) in read else 0) for i, j in edges)
        np.testing.assert_allclose(sum(agent.mass for agent in agents) + in_flight, [6, 34, 4], rtol=1e-12)


def test_a_coupled_scenario_is_lifted_for_push_sum():
    result = cli_json("run", "electricity-market", "--algorithm", "push-sum", "--engine", "sim")
    assert list(result["x"]) == ["uc1", "uc2", "user1", "user2", "user3"]
    assert error_against(result["x"], OPTIMA["electricity-market"]) <= result["reference"]["error"] <= 0.02
    assert result["multipliers"]["balance"] == pytest.approx(-8.093897, rel=0.05)


@pytest.mark.parametrize("algorithm", ["dlpds", "dppds"])
def test_a_clustered_scenario_is_lifted_for_the_primal_dual_methods(algorithm):
    result = saddlenet.run("commodity-market", algorithm=algorithm, engine="sim")
    assert result.converged
    assert error_against(result.x, OPTIMA["commodity-market"]) <= 0.03


def test_a_balanced_digraph_is_accepted():
    result = saddlenet.run("network-utility", changes={"graph.directed": True, "min_steps": 0}, engine="sim")
    assert result.converged
    assert result.reference["error"] <= 0.05


def test_check_says_which_algorithms_fit_and_why_not():
    verdicts = cli_json("check", "directed-dispatch")["algorithms"]
    assert verdicts["push-sum"] == {"fits": True, "why": None}
    assert "undirected" in verdicts["dual-admm"]["why"]
    assert "unbalanced" in verdicts["dppds"]["why"]
