"""The link model, as observed in runs."""

import tracemalloc
from itertools import pairwise

import numpy as np
import psutil
import pytest
from scipy import stats

import saddlenet
from saddlenet.broker.links.link import Link
from saddlenet.broker.links.traffic import Traffic
from saddlenet.broker.protocol import wire
from saddlenet.scenarios.scenario import parts_of

ENGINES = pytest.mark.parametrize("engine", ["sim", "processes"])
PAIR = {"shared": {}, "agents": {"a": {"cost": "x^2"}, "b": {"cost": "(x - 2)^2"}}}


def link_of(network, sender=0, receiver=1, seed=0):
    traffic = Traffic()
    return Link(parts_of(saddlenet.Scenario(PAIR, network=network)).network, sender, receiver, seed, traffic), traffic


def observed(result, unit):
    delays, counts = np.array(result.network["delays"][unit]).T
    return np.repeat(delays, counts.astype(int))


class Stopwatch(saddlenet.Algorithm):
    """Sends its clock, and notes the age of what arrives: a measurement that owes nothing to the link model's books."""

    waits = False

    def start(self):
        self.ages = []
        return 0.0

    def step(self, t, inbox):
        self.ages += [t - sent for sent in inbox.values()]
        return float(t + 1)

    def estimate(self):
        return saddlenet.Estimate(0.0, extras={"ages": np.array(self.ages, dtype=float)})


def test_step_delays_really_happen_and_stay_within_the_bound():
    network = {"delay": {"uniform": [2, 7]}, "reorder": True}
    result = saddlenet.run(PAIR, algorithm=Stopwatch, network=network, engine="sim", tolerance=0, max_steps=600)
    assert set(result.state["a"]["ages"]) == {2, 3, 4, 5, 6, 7}


def test_no_message_is_used_before_its_delay_is_over_as_processes():
    result = saddlenet.run(PAIR, algorithm=Stopwatch, network={"delay": {"constant": 6}}, tolerance=0, max_steps=300)
    assert min(result.state["a"]["ages"]) == np.median(result.state["a"]["ages"]) == 6


def test_ms_delays_are_real_waiting():
    network = {"delay": {"constant": 20, "unit": "ms"}}
    result = saddlenet.run("electricity-market", network=network, tolerance=0, max_steps=25)
    assert result.seconds["solve"] >= 25 * 0.020
    assert observed(result, "ms").min() >= 20


@ENGINES
@pytest.mark.parametrize(
    ("profile", "unit", "least", "median", "most", "loss"),
    [
        ("ideal", "steps", 0, (0, 0), 0, 0),
        ("bounded-10", "steps", 0, (6, 8), 10, 0),  # keeping order lengthens the delays
        ("lossy", "steps", 0, (1, 1), 2, 0.2),
        ("lan", "ms", 1, (1.3, 1.8), 2, 0),
        ("wan", "ms", 5, (23, 28), 60, 0.001),
        ("cellular", "ms", 5, (45, 56), 401, 0.02),
        ("satellite", "ms", 280, (295, 312), 340, 0.01),
    ],
)
def test_runs_see_what_the_profile_says(engine, profile, unit, least, median, most, loss):
    scenario = {"shared": {}, "agents": {k: {"cost": f"(x - {k})^2"} for k in range(8)}, "graph": "complete"}
    steps = 60 if unit == "ms" and engine == "processes" else 200
    result = saddlenet.run(scenario, network=profile, engine=engine, tolerance=0, max_steps=steps, reference=False)
    delays, sent = observed(result, unit), result.network["messages"]
    assert delays.min() >= least
    assert np.median(delays) >= median[0]
    if engine == "sim" or unit == "steps":  # a busy machine may release a message late, but never early
        assert np.median(delays) <= median[1]
        assert delays.max() == result.network["max_delay"] <= most
    else:
        assert np.quantile(delays, 0.1) <= median[1] + 25
    burstiness = 5 if profile == "cellular" else 1
    assert abs(result.network["dropped"] - loss * sent) <= 5 * np.sqrt(burstiness * loss * sent) + (loss > 0)


@pytest.mark.parametrize(
    ("delay", "law"),
    [
        ({"uniform": [5, 30]}, stats.uniform(5, 25)),
        ({"normal": [50, 8]}, stats.norm(50, 8)),
        ({"lognormal": [20, 0.5]}, stats.lognorm(0.5, scale=20)),
        ({"exponential": 12}, stats.expon(scale=12)),
    ],
)
def test_each_distribution(delay, law):
    link, _ = link_of({"delay": delay | {"unit": "ms"}, "max_delay": 500, "reorder": True})
    assert stats.kstest([link.send(0, 0.0, 50)[0][1] for _ in range(3000)], law.cdf).pvalue > 0.001


def test_a_long_tail_is_cut_at_the_bound():
    link, _ = link_of({"delay": {"exponential": 5}, "max_delay": 8})
    assert max(link.send(k, 0.0, 50)[0][0] for k in range(500)) == 8


def test_a_trace_from_a_file_is_played_in_a_loop(tmp_path):
    (tmp_path / "ping.csv").write_text("time;delay\n0;1,5\n1;7,25\n2;3,5\n")
    link, _ = link_of({"delay": {"trace": tmp_path / "ping.csv", "unit": "ms"}, "reorder": True})
    assert set(pairwise(link.send(0, 0.0, 50)[0][1] for _ in range(9))) == {(1.5, 7.25), (7.25, 3.5), (3.5, 1.5)}


def test_bursty_loss_has_its_rate_and_burst_length():
    link, _ = link_of({"loss": {"rate": 0.2, "burst": 5}})
    lost = np.array([not link.send(k, 0.0, 50) for k in range(60_000)])
    assert lost.mean() == pytest.approx(0.2, abs=0.02)
    assert lost.sum() / (lost[1:] & ~lost[:-1]).sum() == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize("reorder", [False, True])
def test_order_and_duplicates(reorder):
    link, traffic = link_of({"delay": {"uniform": [0, 10]}, "duplicate": 0.1, "reorder": reorder})
    dues = [k + delay for k in range(2000) for delay, _ in link.send(k, 0.0, 50)]
    assert (dues != sorted(dues)) == reorder
    assert len(dues) - 2000 == traffic.duplicated == pytest.approx(200, abs=50)


def test_bandwidth_queues_messages_and_drops_a_long_backlog():
    link, traffic = link_of({"bandwidth": 1000})
    releases = [release for _ in range(30) for _, release in link.send(0, 0.0, 100)]
    assert releases == pytest.approx(100 * np.arange(1, 22))
    assert traffic.dropped == 9


def test_one_way_overrides_and_spikes():
    network = {
        "delay": {"constant": 1},
        "reorder": True,
        "links": [{"from": "a", "to": "b", "delay": {"constant": 8}}],
        "events": [{"at": 10, "until": 20, "delay": {"constant": 30}}],
    }
    delays = [
        [link_of(network, *ends)[0].send(clock, 0.0, 50)[0][0] for clock in (9, 10, 20)] for ends in ((0, 1), (1, 0))
    ]
    assert delays == [[8, 38, 8], [1, 31, 1]]


def test_each_link_and_seed_has_its_own_draws():
    def draws(*arguments):
        link, _ = link_of("lossy", *arguments)
        return [link.send(k, 0.0, 50) for k in range(50)]

    assert draws(0, 1, 7) == draws(0, 1, 7)
    assert draws(1, 0, 7) != draws(0, 1, 7) != draws(0, 1, 8)


@ENGINES
def test_a_slow_agent_makes_fewer_updates(engine):
    result = saddlenet.run("electricity-market", algorithm="dual-admm", network={"slow": {"uc1": 50}}, engine=engine)
    assert result.converged
    assert result.agents["uc1"]["steps"] <= 1000 * result.seconds.get("simulated", result.seconds["solve"]) / 50 + 2


@pytest.mark.parametrize("algorithm", ["ddpg", "dual-admm"])
def test_a_perfect_network_is_simulated_alike_with_and_without_the_queue(algorithm):
    idle = {"events": [{"at": 10**6, "crash": "uc1"}]}
    options = {"algorithm": algorithm, "engine": "sim", "tolerance": 0, "max_steps": 200}
    rounds, queued = (saddlenet.run("electricity-market", network=network, **options) for network in ("ideal", idle))
    for column in ("x", "messages", "bytes"):
        np.testing.assert_array_equal(rounds.trace[column], queued.trace[column])


def test_simulated_sizes_are_those_of_real_frames():
    result = saddlenet.run("electricity-market", engine="sim", tolerance=0, max_steps=300)
    frames = (wire.pack((1, 2**62, 0, 0, 1, 0.5, 0, [(t, t, 0, bytes(8))])) for t in range(301))
    assert result.network["bytes"] == 10 * sum(map(len, frames))


LONG_RUNS = pytest.mark.parametrize(
    ("algorithm", "events"),
    [("asyn-ddpg", []), ("dual-admm", []), ("dual-admm", [{"at": 50, "until": 10**8, "partition": [["a"]]}])],
    ids=["lock-step", "free", "partition"],
)
TRIO = {"coupling": {"r": {"equals": 1}}, "agents": {name: {"cost": "x^2", "coupling": {"r": 1}} for name in "abc"}}


def memory_over_a_run(measure, algorithm, events, steps, **options):
    """At a quarter of the run and at its end."""
    readings, pids = {}, []

    def watch(news):
        if news["kind"] == "placement":
            pids[:] = [agent["pid"] for agent in news["agents"].values()]
        elif news["kind"] == "progress" and news["steps"] < steps:
            readings[news["steps"] > steps / 4] = measure(pids)

    network, changes = {"profile": "lossy", "events": events}, {"stop.check_every": steps // 10}
    options |= {"tolerance": 0, "max_steps": steps, "reference": False}
    saddlenet.run(TRIO, algorithm=algorithm, network=network, changes=changes, observer=watch, **options)
    return readings[False], readings[True]


@LONG_RUNS
@pytest.mark.slow
def test_memory_stays_flat_in_the_simulator(algorithm, events):
    tracemalloc.start()
    try:
        early, late = memory_over_a_run(
            lambda _: tracemalloc.get_traced_memory()[0], algorithm, events, 4000, engine="sim"
        )
    finally:
        tracemalloc.stop()
    assert late - early < 150_000  # keeping one message a step would take over a megabyte


@LONG_RUNS
@pytest.mark.slow
def test_memory_stays_flat_in_agent_processes(algorithm, events):
    def resident(pids):
        try:
            return max(psutil.Process(pid).memory_info().rss for pid in pids)
        except psutil.NoSuchProcess:
            return 0

    early, late = memory_over_a_run(resident, algorithm, events, 4000 if events else 12_000)
    assert 0 < late < early + 500_000
