"""ASY-SONATA against its recursion, and the examples that are written on the public inbox."""

import numpy as np
import pytest
from generated_fits import fit
from support import OPTIMA, ROOT, error_against, stacked

import saddlenet

CURVATURES = np.array([1.0, 3.0, 0.5, 2.0])
CENTRES = np.array([4.0, -1.0, 2.0, 7.0])
LINKS = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
PARABOLAS = {
    "shared": {},
    "agents": {k: {"cost": f"{h / 2}*(x - {c})^2"} for k, (h, c) in enumerate(zip(CURVATURES, CENTRES, strict=True))},
    "graph": {"edges": LINKS, "directed": True},
}
EXAMPLES = ROOT / "examples"


def test_the_iterates_are_those_of_the_dense_recursion_under_delay_and_loss():
    trace = [0, 2, None, 1, 4, None, 0]
    step, mixing = 0.05, 0.7
    heard = np.zeros((4, 4))
    for sender, receiver in LINKS:
        heard[receiver, sender] = 1
    weights = mixing * heard / (1 + heard.sum(axis=1))[:, None]
    parts = mixing * heard / (1 + heard.sum(axis=0))
    x = np.zeros(4)
    tracker = CURVATURES * (x - CENTRES)
    moved, sums, taken = [], [np.zeros((4, 4))], np.zeros((4, 4))
    for t in range(50):
        sums.append(sums[-1] + parts * tracker)
        tracker = (1 - parts.sum(axis=0)) * tracker
        moved.append(x - step * tracker)
        stamp = max(s for s in range(t + 1) if trace[s % 7] is not None and s + trace[s % 7] <= t)
        new = (1 - weights.sum(axis=1)) * moved[t] + weights @ moved[stamp]
        tracker = tracker + (sums[stamp + 1] - taken).sum(axis=1) + CURVATURES * (new - x)
        taken = sums[stamp + 1]
        x = new
    network = {"delay": {"trace": trace, "aligned": True}, "reorder": True}
    options = {"parameters": {"step": step, "mixing": mixing}, "network": network, "tolerance": 0, "max_steps": 50}
    result = saddlenet.run(
        PARABOLAS | {"timing": {"pace": "periodic"}}, algorithm="asy-sonata", engine="sim", **options
    )
    assert result.x["shared"] == pytest.approx([x.mean()], abs=1e-12)


@pytest.mark.parametrize(("network", "seed"), [("lossy", 0), ("lossy", 1), ("bounded-10", 2), ("bounded-10", 3)])
def test_it_is_exact_untuned(network, seed):
    result = saddlenet.run(fit(seed, directed=True), algorithm="asy-sonata", network=network, engine="sim")
    assert result.converged
    assert result.reference["error"] <= 1e-6


def test_agents_own_bounds_are_met():
    result = saddlenet.run("directed-dispatch", algorithm="asy-sonata", network="lossy", engine="sim", tolerance=1e-6)
    assert result.converged
    assert error_against(result.x, OPTIMA["directed-dispatch"]) <= 2e-6
    assert "own set" in result.parameters["modified"]


@pytest.mark.slow
def test_real_processes_lose_no_gradient_in_a_crash():
    network = {"profile": "lossy", "events": [{"at": 20, "until": 60, "crash": "1"}]}
    result = saddlenet.run(PARABOLAS, algorithm="asy-sonata", network=network)
    assert result.agents["1"]["restarts"] == 1
    assert result.x["shared"] == pytest.approx([CURVATURES @ CENTRES / CURVATURES.sum()], rel=2e-6)


@pytest.mark.parametrize("late", ["wait", "stale", "skip"])
def test_the_example_has_the_iterates_of_the_built_in_asyn_ddpg(late):
    options = {"network": "bounded-10", "changes": {"timing.late": late}, "engine": "sim", "tolerance": 0}
    options |= {"max_steps": 300}
    sizes = {"step": 0.002, "penalty": 1}
    ours = saddlenet.run("electricity-market", algorithm="asyn-ddpg", parameters=sizes | {"delay_bound": 3}, **options)
    example = f"{EXAMPLES}/asyn_ddpg.py:AsynDDPG"
    theirs = saddlenet.run("electricity-market", algorithm=example, parameters=sizes | {"lag": 7}, **options)
    np.testing.assert_allclose(theirs.trace["x"], ours.trace["x"], rtol=1e-11, atol=1e-11)


def test_asyn_ddpg_feels_only_the_delays_beyond_its_lag():
    def run(late, delay):
        options = {"changes": {"timing.late": late, "network.delay.uniform": [0, delay]}, "max_steps": 4000}
        return saddlenet.run("electricity-market-delayed", parameters={"delay_bound": 3}, engine="sim", **options)

    waiting, within, beyond = run("wait", 20), run("stale", 7), run("stale", 20)
    assert waiting.converged and within.converged
    np.testing.assert_allclose(stacked(within.x), stacked(waiting.x), atol=1e-3)
    assert not beyond.converged
    assert beyond.reference["error"] > 1e-3


@pytest.mark.parametrize("network", ["ideal", "lan", "bounded-10"])
def test_the_event_triggered_example_needs_under_half_the_messages(network):
    options = {"algorithm": f"{EXAMPLES}/event_triggered.py:EventTriggered", "engine": "sim", "network": network}
    options |= {"max_steps": 5000}
    triggered = saddlenet.run("electricity-market", **options)
    always = saddlenet.run("electricity-market", parameters={"threshold": 0}, **options)
    assert triggered.converged and always.converged
    assert error_against(triggered.x, OPTIMA["electricity-market"]) <= 1e-4
    assert triggered.network["messages"] < always.network["messages"] / 2
