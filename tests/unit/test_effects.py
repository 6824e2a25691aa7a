"""Compression, noise, sitting out, random graphs and minibatches."""

import itertools
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
from dense_recursions import metropolis
from generated_fits import fit
from hypothesis import given, settings
from hypothesis import strategies as st
from support import OPTIMA, cli, error_against

import saddlenet
from saddlenet.agents.convex.minibatch import Minibatch, count_rows
from saddlenet.api import make_job
from saddlenet.broker.links.effects import Compression
from saddlenet.broker.protocol.compression import CompressedLayout
from saddlenet.broker.protocol.wire import WireError
from saddlenet.planning.job import fitting
from saddlenet.scenarios.scenario import parts_of

POINTS = np.random.default_rng(0).normal(size=(5, 40))
AVERAGING = {
    "shared": {"size": 40},
    "agents": {k: {"data": {"c": point}, "cost": "sum_squares(x - c)"} for k, point in enumerate(POINTS)},
    "graph": "complete",
}
EFFECTS = {
    "quantize": {"compression": {"quantize": 4}},
    "top_k": {"compression": {"top_k": 5}},
    "random_k": {"compression": {"random_k": 5}},
    "noise": {"noise": 0.01},
    "activation": {"activation": 0.5},
    "availability": {"availability": 0.3},
}


def fixed(scenario, algorithm, network, steps=40, **options):
    options = {"engine": "sim", "tolerance": 0, "reference": False} | options
    return saddlenet.run(scenario, algorithm=algorithm, network=network, max_steps=steps, **options)


@settings(max_examples=60)
@given(st.lists(st.floats(-1e200, 1e200), min_size=1, max_size=20), st.integers(1, 32))
def test_a_quantized_number_is_within_one_level(numbers, bits):
    message = np.array(numbers), numbers[0]
    layout = CompressedLayout(message, Compression("quantize", bits))
    body = layout.compress(message, np.random.default_rng(0))
    assert len(body) == 4 + -(-len(numbers) * bits // 8) + -(-bits // 8)
    for sent, arrived in zip(message, layout.expand(layout.decode(body)), strict=True):
        assert type(arrived) is type(sent)
        assert np.abs(arrived - sent).max() <= 2.1 * np.abs(sent).max() / max(2**bits - 2, 1) + 1e-300


def test_quantizing_is_unbiased_and_sparsifying_keeps_k():
    message, random = np.array([0.3, -1.0, 0.01, 0.0]), np.random.default_rng(0)

    def arrivals(kind, amount):
        layout = CompressedLayout(message, Compression(kind, amount))
        return np.array([layout.expand(layout.compress(message, random)) for _ in range(2000)])

    np.testing.assert_allclose(arrivals("quantize", 2).mean(axis=0), message, atol=0.03)
    assert (arrivals("top_k", 2) == [0.3, -1, 0, 0]).all()
    np.testing.assert_allclose(arrivals("random_k", 1).mean(axis=0), message / 4, atol=0.03)


@settings(max_examples=60)
@given(st.sampled_from(["quantize", "top_k"]), st.binary(min_size=5, max_size=5) | st.binary(min_size=27, max_size=27))
def test_any_body_is_finite_numbers_or_refused(kind, body):
    layout = CompressedLayout(np.zeros(8), Compression(kind, 3))
    with suppress(WireError):
        assert np.isfinite(layout.expand(layout.decode(body))).all()


@pytest.mark.slow
@pytest.mark.parametrize("effect", EFFECTS)
def test_both_engines_make_the_same_iterates_under_loss_and_a_crash(effect):
    crash = {"profile": "lossy", "events": [{"at": 15, "until": 18, "crash": "2"}]}
    plain = fixed(AVERAGING, "gradient-tracking", EFFECTS[effect])
    real = fixed(AVERAGING, "gradient-tracking", crash | EFFECTS[effect], engine="processes")
    other = fixed(AVERAGING, "gradient-tracking", EFFECTS[effect], seed=1)
    assert real.agents["2"]["restarts"] == 1
    np.testing.assert_allclose(real.x["shared"], plain.x["shared"], rtol=1e-12, atol=1e-12)
    assert not np.array_equal(other.x["shared"], plain.x["shared"]) or effect == "top_k"


@pytest.mark.parametrize(("effect", "body"), [("quantize", 2 + 20), ("top_k", 5 * 9), ("noise", 320)])
def test_the_bytes_are_those_on_the_wire(effect, body):
    simulated, real = (fixed(AVERAGING, "consensus", EFFECTS[effect], engine=e).network for e in ("sim", "processes"))
    assert body + 25 < simulated["bytes"] / simulated["messages"] < body + 35
    assert real["bytes"] / real["messages"] == pytest.approx(simulated["bytes"] / simulated["messages"], rel=0.1)


def test_noise_has_its_deviation():
    """One step on the complete graph: the mean of five agents, who each average four noisy messages and themselves."""
    wide = AVERAGING | {"shared": {"size": 500}, "agents": {k: {"cost": "sum_squares(x)"} for k in range(5)}}
    assert fixed(wide, "consensus", {"noise": 2}, 1).x["shared"].std() == pytest.approx(2 * 20**0.5 / 25, rel=0.1)


def test_a_random_graph_has_its_chances_and_its_own_metropolis_weights():
    job = make_job(AVERAGING, {"algorithm": "consensus", "network": {"availability": 0.5, "activation": 0.8}})
    agents, edges = [bundle.agent for bundle in job.bundles], 0
    for t in range(400):
        weights = np.zeros((5, 5))
        for agent in agents:
            phase = agent.phase(t)
            weights[agent.index, [agent.index, *phase.senders]] = [phase.own_weight, *phase.weights]
            assert agent.next_turn(t) == t or not phase.senders
        drawn = np.argwhere(np.triu(weights, 1))
        edges += len(drawn)
        np.testing.assert_allclose(weights, metropolis(drawn, 5), atol=1e-15)
    assert edges / 400 / 10 == pytest.approx(0.5 * 0.8**2, rel=0.08)


@pytest.mark.parametrize("effect", ["activation", "availability"])
@pytest.mark.parametrize(
    ("algorithm", "scenario"),
    [
        ("dual-admm", "electricity-market"),
        ("gradient-tracking", AVERAGING),
        ("push-pull", fit(4, directed=True)),
        ("push-sum", "directed-dispatch"),
    ],
)
def test_methods_that_survive_missing_links(algorithm, scenario, effect):
    scenario = saddlenet.load(scenario).changed({"algorithm": algorithm}) if isinstance(scenario, str) else scenario
    result = saddlenet.run(scenario, algorithm=algorithm, network={effect: 0.7}, engine="sim")
    assert result.converged
    assert result.reference["error"] <= 2 * result.tolerance


@pytest.mark.slow
def test_a_method_that_never_waits_sits_out_as_processes_and_replays(tmp_path):
    network = {"activation": 0.5, "compression": {"quantize": 30}}
    result = saddlenet.run(
        "electricity-market", algorithm="dual-admm", network=network, out=tmp_path / "run", record=True
    )
    assert result.converged
    assert result.work["solves"] < 0.75 * sum(agent["steps"] for agent in result.agents.values())
    assert cli("replay", tmp_path / "run").returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "verdicts_reached"),
    [
        ({"compression": {"quantize": 8}}, 10),
        (EFFECTS["top_k"], 4),
        (EFFECTS["random_k"], 4),
        (EFFECTS["noise"], 12),
        (EFFECTS["activation"], 5),
        (EFFECTS["availability"], 5),
    ],
    ids=list(EFFECTS),
)
def test_an_effect_is_survived_or_refused_or_ends_without_a_verdict(network, verdicts_reached):
    """The tolerance is loose enough that many runs reach a verdict, and tight enough that others cannot."""
    endings = Counter()
    options = {"engine": "sim", "reference": False, "tolerance": 0.02, "max_steps": 200}
    market = saddlenet.load("electricity-market"), OPTIMA["electricity-market"]
    for scenario, best in (market, (saddlenet.Scenario(AVERAGING), POINTS.mean(axis=0))):
        scenario = scenario.changed({"network": network})
        for algorithm in (name for name, reason in fitting(scenario).items() if reason is None):
            result = saddlenet.run(scenario, algorithm=algorithm, **options)
            assert result.status in ("converged", "max_steps", "diverged"), (algorithm, result.message)
            assert not result.converged or error_against(result.x, best) <= 2 * result.tolerance, algorithm
            endings[result.status] += 1
    assert endings["converged"] >= verdicts_reached
    assert endings["max_steps"] > 0


@pytest.mark.parametrize(
    ("algorithm", "network", "words"),
    [
        ("ddpg", {"activation": 0.5}, "needs every link at every step, which network.activation takes away"),
        ("push-sum", {"noise": 0.1}, "cannot survive network.compression or network.noise"),
        ("ddpg", {"compression": {"quantize": 0}}, "compression.quantize: must be greater than or equal to 1"),
        ("ddpg", {"compression": {"top_k": 1, "quantize": 2}}, "give exactly one of quantize, top_k, random_k"),
        ("ddpg", {"activation": 0}, "network.activation: must be greater"),
    ],
)
def test_refusals(algorithm, network, words):
    with pytest.raises(saddlenet.InputError, match=words):
        saddlenet.run("electricity-market", algorithm=algorithm, network=network)


@pytest.mark.parametrize(
    "cost",
    [
        "sum(logistic(A @ x - y)) + sum(abs(x)) + sum_squares(x)",
        "0.5*sum_squares(A @ x - y) + sum_squares(x)",
        {"least_squares": {"matrix": "A", "target": "y", "weight": 3}, "quadratic": 1},
    ],
)
def test_the_mean_over_all_minibatches_is_the_gradient(cost):
    data = {"A": POINTS[:, :3], "y": POINTS[:, 3]}
    function = (
        parts_of(saddlenet.Scenario(shared={"size": 3}, data=data, agents={"a": {"cost": cost}}))
        .problem.members[0]
        .cost
    )

    class Chosen:
        def __init__(self, rows):
            self.choice = lambda *_, **__: np.array(rows)

    x = POINTS[0, 5:8]
    estimates = [Minibatch(function, 2).gradient(x, Chosen(rows)) for rows in itertools.combinations(range(5), 2)]
    assert count_rows(function) == 5
    assert np.std(estimates, axis=0).min() > 0.01
    np.testing.assert_allclose(np.mean(estimates, axis=0), function.evaluate(x)[1], atol=1e-12)


def test_minibatches_are_counted_and_the_same_after_a_crash():
    scenario, crash = fit(5), {"events": [{"at": 15, "until": 18, "crash": "a1"}]}
    count, rows = len(scenario["agents"]), len(scenario["agents"]["a0"]["data"]["y"])
    full = fixed(scenario, "extra", None)
    batched, crashed = (fixed(scenario, "extra", network, parameters={"batch": 2}) for network in (None, crash))
    assert full.work == {"gradients": 40 * count, "solves": 0, "samples": 40 * count * rows}
    assert batched.work == {"gradients": 40 * count, "solves": 0, "samples": 40 * count * 2}
    assert np.array_equal(batched.x["shared"], crashed.x["shared"])
    assert not np.allclose(batched.x["shared"], full.x["shared"])
    with pytest.raises(saddlenet.InputError, match="no cost is a sum over rows of data"):
        saddlenet.run("electricity-market", algorithm="nids", parameters={"batch": 2})


def test_splitting_a_table():
    table = {"A": np.arange(60).reshape(30, 2), "y": np.arange(30) % 3}
    even, by_label = saddlenet.split_data(table, 4), saddlenet.split_data(table, ["a", "b", "c"], by="y")
    assert [len(part["y"]) for part in even.values()] == [8, 8, 7, 7]
    assert sorted(row[0] for part in even.values() for row in part["A"]) == [*range(0, 60, 2)]
    assert all((part["A"][:, 0] // 2 % 3 == part["y"]).all() for part in even.values())
    assert {name: set(part["y"]) for name, part in by_label.items()} == {"a": {0}, "b": {1}, "c": {2}}
    for arguments, words in [((table, 31), "too few"), (({"A": [1], "y": [1, 2]}, 1), "same number of rows")]:
        with pytest.raises(saddlenet.InputError, match=words):
            saddlenet.split_data(*arguments)
