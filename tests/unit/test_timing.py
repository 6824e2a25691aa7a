"""What a step reads under each timing, and where every message goes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cli
from timing_support import (
    LINKS,
    NAMES,
    READINGS,
    Descent,
    FreeObserver,
    Observer,
    copies,
    dense_descent,
    fixed,
    mean_age,
)

import saddlenet
from saddlenet.engines import sim
from saddlenet.scenarios.inlining import profile_names
from saddlenet.scenarios.scenario import parts_of

STEPS = 40
RECORDED = np.random.default_rng(0).integers(0, 7, (4, 4, STEPS + 1))
LOST = np.random.default_rng(1).random((4, 4, STEPS + 1)) < 0.3


def recorded(sender, receiver, stamp):
    return int(RECORDED[sender, receiver, stamp])


def recorded_with_loss(sender, receiver, stamp):
    return None if LOST[sender, receiver, stamp] else recorded(sender, receiver, stamp)


def as_traces(delay):
    def link(i, j):
        trace = [delay(i, j, stamp) for stamp in range(STEPS + 1)]
        return {"from": NAMES[i], "to": NAMES[j], "delay": {"trace": trace, "aligned": True}}

    return {"reorder": True, "links": [link(i, j) for i, j in LINKS]}


def as_function(delay):
    def by_name(sender, receiver, step):
        return delay(NAMES.index(sender), NAMES.index(receiver), step % (STEPS + 1))

    return {"reorder": True, "delay": by_name, "max_delay": 6}


DELAYS = {
    "constant": ({"delay": {"constant": 3}}, lambda *_: 3),
    "ms": ({"delay": {"constant": 0.3, "unit": "ms"}, "step_ms": 0.1}, lambda *_: 3),
    "aligned": ({"delay": {"trace": [0, 4, 1], "aligned": True}, "reorder": True}, lambda j, i, s: [0, 4, 1][s % 3]),
    "recorded": (as_traces(recorded), recorded),
    "loss": (as_traces(recorded_with_loss), recorded_with_loss),
    "function": (as_function(recorded_with_loss), recorded_with_loss),
    "all lost": ({"loss": 1}, lambda *_: None),
}


@pytest.mark.parametrize("lag", [0, 2])
@pytest.mark.parametrize("late", ["stale", "skip"])
@pytest.mark.parametrize("name", DELAYS)
def test_a_users_class_equals_the_dense_recursion(name, late, lag):
    network, delay = DELAYS[name]
    result = fixed(Descent, network, STEPS, {"late": late}, parameters={"lag": lag})
    np.testing.assert_allclose(copies(result), dense_descent(STEPS, late, delay, lag), rtol=0, atol=1e-12)
    assert np.abs(copies(result) - dense_descent(STEPS, "wait", delay, lag)).max() > 1e-4
    assert result.network["retransmitted"] == result.network["waits"] == 0
    assert result.network["shielded"] is None


@pytest.mark.parametrize("late", ["stale", "skip"])
def test_random_loss_gives_the_dense_recursion_with_those_losses(late):
    result = fixed(Descent, {"loss": 0.3}, 11, {"late": late})
    log = result.network["first_messages"]["messages"]
    lost = {(NAMES.index(j), NAMES.index(i), stamp) for j, i, stamp, fate, *_ in log if fate == "dropped"}
    assert 15 < len(lost) == result.network["dropped"] < 40
    expected = dense_descent(11, late, lambda *message: None if message in lost else 0)
    np.testing.assert_allclose(copies(result), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("pace", ["adaptive", "periodic", "poisson"])
@pytest.mark.parametrize("name", ["constant", "loss", "function"])
def test_waiting_has_the_iterates_of_a_perfect_network(name, pace):
    result = fixed(Descent, DELAYS[name][0], STEPS, {"pace": pace}, parameters={"lag": 2})
    np.testing.assert_allclose(copies(result), dense_descent(STEPS, "wait", lambda *_: 0, 2), rtol=0, atol=1e-12)
    assert "timing.late=stale" in result.network["shielded"]


def test_a_constant_delay_gives_the_stamp_from_that_many_steps_ago():
    seen = fixed(Observer, {"delay": {"constant": 3}, "step_ms": 2}, 10, {"late": "stale"}).state["a"]
    assert seen["stamp"] == [max(t - 3, 0) for t in range(10)]
    assert seen["age"] == [min(t, 3) for t in range(10)]
    assert seen["age_ms"] == pytest.approx([2 * min(t, 3) for t in range(10)])
    assert seen["now_ms"] == pytest.approx([2 * t for t in range(10)])
    skipping = fixed(Observer, {"delay": {"constant": 3}}, 10, {"late": "skip"}).state["a"]
    assert skipping["stamp"] == seen["stamp"]
    assert skipping["new"] == [1, 0, 0, 0, 1, 1, 1, 1, 1, 1]


def test_the_history_has_overtaken_messages_in_the_order_of_arrival():
    class Keeping(FreeObserver):
        history = 3

    network = {"delay": {"trace": [0, 3, 0, 0, 0, 0], "aligned": True}, "reorder": True, "duplicate": 1}
    seen = fixed(Keeping, network, 6, {"pace": "periodic"}).state["a"]
    assert seen["stamp"] == [0, 0, 2, 3, 4, 5]
    assert seen["history"] == [0, 0, 2, 2_03, 3_01_04, 1_04_05]  # two digits for each stamp


@pytest.mark.parametrize(
    ("algorithm", "network", "lag", "graph"),
    [
        (Observer, "ideal", 2, None),
        (Observer, "ideal", 1, {"sequence": [{"edges": [["a", "b"], ["c", "d"]]}, {"edges": [["b", "c"]]}]}),
        (Observer, "bounded-10", 3, None),
        (FreeObserver, "ideal", 0, None),
        (FreeObserver, {"delay": {"uniform": [0, 6]}, "reorder": True}, 0, None),
    ],
)
def test_rounds_and_the_event_queue_give_the_same_inbox(algorithm, network, lag, graph, monkeypatch):
    options = {"parameters": {"lag": lag}, "scenario": READINGS | ({"graph": graph} if graph else {})}
    in_rounds = fixed(algorithm, network, 60, **options)
    monkeypatch.setattr(sim, "runs_in_rounds", lambda job: False)
    queued = fixed(algorithm, network, 60, **options)
    assert len(queued.state["a"]["stamp"]) > 50
    assert in_rounds.state == queued.state
    for key in ("delivered", "in_flight", "ages"):
        assert in_rounds.network[key] == queued.network[key], key


@pytest.mark.parametrize("effect", [{"compression": {"top_k": 1}}, {"activation": 0.7}])
def test_held_messages_pass_through_effects(effect):
    class Keeping(FreeObserver):
        history = 2

        def step(self, t, inbox):
            for j in inbox:
                assert inbox.latest(j).message == inbox[j] == inbox.history(j)[-1].message
                self.seen["t"].append(len(inbox.history(j)))
            return float(t)

    assert max(fixed(Keeping, effect, 20, {"pace": "periodic"}).state["a"]["t"]) == 2


def test_a_stale_message_keeps_its_noise():
    class Listening(Descent):
        def step(self, t, inbox):
            self.heard = [*getattr(self, "heard", []), inbox[self.agent.neighbours[0]]]
            return 0.0

        def estimate(self):
            return saddlenet.Estimate(0.0, extras={"heard": np.array(getattr(self, "heard", []))})

    heard = fixed(Listening, {"noise": 0.1, "delay": {"constant": 3}}, 8, {"late": "stale"}).state["a"]["heard"]
    assert len(set(heard[:4])) == 1 and heard[0] != 1
    assert len(set(heard[3:])) == 5


@pytest.mark.parametrize(("delay", "period"), [(1, 1), (20, 1), (200, 1), (25, 10)])
def test_a_periodic_age_is_the_delay_over_the_period(delay, period):
    network = {"delay": {"constant": delay, "unit": "ms"}, "step_ms": period}
    result = fixed(FreeObserver, network, 300, {"pace": "periodic"})
    assert abs(mean_age(result) - delay / period) <= (1 if delay < 200 else 2)  # the first message is of age 0
    assert abs(np.median(result.state["a"]["age"][-50:]) - delay / period) < 1
    assert result.seconds["simulated"] == pytest.approx(0.3 * period, rel=0.01)
    assert (result.network["messages"], result.network["withheld"]) == (301 * len(LINKS), 0)


def test_the_default_pace_says_what_it_withheld():
    result = fixed(FreeObserver, {"delay": {"constant": 20, "unit": "ms"}}, 100)
    assert result.network["withheld"] > 100
    assert f"withheld {result.network['withheld']:,} messages" in result.network["shielded"]
    assert "timing.pace=periodic" in result.network["shielded"]


def test_poisson_steps_have_the_period_as_their_mean():
    result = fixed(FreeObserver, {"step_ms": 2, "slow": {"a": 4}}, 2000, {"pace": "poisson"})
    gaps = np.diff(result.state["a"]["now_ms"])
    assert gaps.mean() == pytest.approx(8, rel=0.15)
    assert gaps.std() == pytest.approx(8, rel=0.2)
    assert result.state["a"]["t"] == [time // 2 for time in result.state["a"]["now_ms"]]


def test_a_slow_agent_reads_fresh_messages_and_sends_old_ones():
    result = fixed(Observer, {"slow": {"a": 3}}, 400, {"late": "stale"})
    assert [agent["steps"] for agent in result.agents.values()] == [134, 400, 400, 400]
    assert result.state["a"]["t"] == list(range(134))
    assert result.state["a"]["now_ms"] == list(range(0, 400, 3))
    assert set(result.state["a"]["age"]) == {0}
    assert set(result.state["b"]["age"]) == {0, 1, 2}


def test_slow_agents_use_every_graph_of_a_sequence():
    sequence = {"sequence": [{"edges": [["a", "b"], ["c", "d"]]}, {"edges": [["b", "c"]]}]}
    network = {"slow": dict.fromkeys(NAMES, 2)}
    result = fixed("consensus", network, 200, {"late": "stale"}, READINGS | {"graph": sequence})
    assert result.residuals["disagreement"] < 1e-9


def test_a_restarted_agent_has_a_stale_message_from_every_sender():
    class Indexing(Descent):
        def step(self, t, inbox):
            return sum(inbox[j] for j in self.agent.neighbours) / 4

    network = {"loss": 0.5, "events": [{"at": 10, "until": 20, "crash": "c"}]}
    assert fixed(Indexing, network, 60, {"late": "stale"}).agents["c"]["restarts"] == 1


TIMINGS = [
    {key: value for key, value in (("late", late), ("pace", pace)) if value}
    for late in (None, "wait", "stale", "skip")
    for pace in (None, "adaptive", "periodic", "poisson")
    if (late, pace) not in (("stale", "adaptive"), ("skip", "adaptive"))
]


def assert_accounted_for(algorithm, network, timing, seed):
    """The class counts what it has returned and what it has been shown, apart from the runtime's counters."""

    class Counting(algorithm):
        history = 400

    result = fixed(Counting, network, 25, timing, seed=seed)
    counts = result.network
    sent, arrived = (sum(state[key][0] for state in result.state.values()) for key in ("sent", "arrived"))
    assert counts["messages"] - counts["retransmitted"] + counts["withheld"] == sent
    assert counts["delivered"] + counts["dropped"] + counts["in_flight"] == counts["messages"] + counts["duplicated"]
    assert counts["in_flight"] >= 0
    if counts["in_flight"]:  # otherwise a receiver may have been sampled after its sender
        duplicates = parts_of(saddlenet.Scenario(READINGS, network=network)).network.default.duplicate
        assert counts["delivered"] >= arrived if duplicates else counts["delivered"] == arrived
    if counts["timing"]["pace"] != "adaptive":
        assert counts["withheld"] == 0
    if counts["timing"]["late"] == "wait":
        assert (counts["in_flight"] <= len(LINKS) + counts["duplicated"], arrived) == (True, 25 * len(LINKS))
    else:
        assert counts["retransmitted"] == 0


@pytest.mark.parametrize("profile", profile_names())
@pytest.mark.parametrize("algorithm", [Observer, FreeObserver])
def test_every_message_is_accounted_for_under_every_timing(algorithm, profile):
    for timing in TIMINGS:
        assert_accounted_for(algorithm, profile, timing, 0)


@settings(max_examples=40)
@given(
    st.sampled_from([Observer, FreeObserver]),
    st.fixed_dictionaries(
        {
            "delay": st.fixed_dictionaries(
                {"uniform": st.tuples(st.just(0), st.integers(0, 9)), "unit": st.sampled_from(["steps", "ms"])}
            ),
            "loss": st.sampled_from([0, 0.1, 0.6]),
            "duplicate": st.sampled_from([0, 0.3]),
            "reorder": st.booleans(),
            "slow": st.sampled_from([{}, {"b": 2.5}]),
            "events": st.sampled_from([[], [{"at": 5, "until": 12, "partition": [["a"]]}]]),
        }
    ),
    st.sampled_from(TIMINGS),
    st.integers(0, 100),
)
def test_every_message_is_accounted_for_on_any_network(algorithm, network, timing, seed):
    assert_accounted_for(algorithm, network, timing, seed)


@pytest.mark.parametrize("network", ["ideal", {"delay": {"constant": 2}}])
def test_an_event_triggered_method_loses_nothing(network):
    class EveryTenth(FreeObserver):
        varying_messages = True

        def step(self, t, inbox):
            self.steps += 1
            self.seen["stamp"] += [inbox[1]] if 1 in inbox else []
            return None if self.steps % 10 else self.steps / 10

    result = fixed(EveryTenth, network, 300)
    assert result.state["a"]["stamp"] == list(range(30))
    assert result.network["withheld"] == result.network["dropped"] == 0
    assert result.seconds["simulated"] == pytest.approx(0.3, rel=0.01)


def test_late_messages_are_counted_under_a_delay_in_ms():
    options = {"engine": "sim", "algorithm": "asyn-ddpg", "tolerance": 0, "max_steps": 50}
    network = {"delay": {"trace": [1, 30], "unit": "ms", "aligned": True}, "reorder": True}
    counts = saddlenet.run("electricity-market", network=network, parameters={"delay_bound": 5}, **options).network
    assert counts["late"] == 250 and counts["waits"] > 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"changes": {"timing": {"late": "stale", "pace": "adaptive"}}}, "none is ever late"),
        ({"changes": {"timing.late": "never"}}, "timing.late: must be 'wait', 'stale' or 'skip'"),
        ({"algorithm": "interior-point", "changes": {"timing.late": "skip"}}, "every message once and in order"),
        (
            {"algorithm": "dual-admm", "changes": {"timing.late": "wait"}, "network": {"activation": 0.5}},
            "sits out steps on its own",
        ),
        ({"changes": {"late": "stale"}}, "did you mean timing.late"),
        ({"algorithm": Descent, "parameters": {"lag": 1.5}}, "the lag of Descent must be a whole number"),
        ({"changes": {"changes": [{"at": 5, "set": {"timing.late": "skip"}}]}}, "cannot change during a run"),
    ],
)
def test_a_timing_with_no_meaning_is_refused(options, words):
    with pytest.raises(saddlenet.InputError, match=words):
        saddlenet.run("electricity-market", engine="sim", **options)


def test_a_class_that_cannot_skip_is_told_how():
    class Indexing(Descent):
        def step(self, t, inbox):
            return sum(inbox[j] for j in self.agent.neighbours) / 4

    result = saddlenet.run(READINGS | {"timing": {"late": "skip"}}, algorithm=Indexing, network="lossy", engine="sim")
    assert result.status == "failed"
    assert "use inbox.get, inbox.latest or self.mix" in result.message


def test_a_class_may_have_its_own_history_and_time_and_return_its_inbox():
    class Earlier(saddlenet.Algorithm):
        history = ()

        def start(self):
            self.now_ms = "mine"
            self.history = []
            return dict.fromkeys(self.agent.neighbours, float(self.agent.index))

        def step(self, t, inbox):
            assert self.now_ms == "mine"
            self.history.append(inbox)
            return inbox

        def estimate(self):
            return saddlenet.Estimate(0.0, extras={"from b": np.array([inbox.get(1, 0) for inbox in self.history])})

    for network in ("ideal", "lossy"):
        assert fixed(Earlier, network, 4).state["a"]["from b"] == [1, 0, 1, 0]


def test_the_terminal_names_the_shield_and_the_option():
    arguments = "run", "electricity-market", "--algorithm", "ddpg", "--network", "lossy", "--engine", "sim"
    lines = cli(*arguments, "--max-steps", 20).stdout.splitlines()
    (shielded,) = [line for line in lines if line.startswith("shielded")]
    assert "sent lost messages again" in shielded and "--set timing.late=stale" in shielded
    assert "shielded" not in cli(*arguments, "--max-steps", 20, "--set", "timing.late=stale").stdout
