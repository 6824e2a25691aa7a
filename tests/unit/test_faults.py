"""Partitions, crashes and kills."""

import itertools
import os
import signal
import threading

import psutil
import pytest
from support import OPTIMA, error_against

import saddlenet
from saddlenet.agents.algorithms.dual_proximal import DDPG
from saddlenet.agents.runtime.stamp_buffer import Slot, StampBuffer

ENGINES = pytest.mark.parametrize("engine", ["sim", "processes"])
SIDES = [["uc1", "uc2"], ["user1", "user2", "user3"]]
BEST = OPTIMA["electricity-market"]


def market(*events, algorithm="dual-admm", **options):
    network = {"delay": {"uniform": [0, 2]}, "events": list(events)}
    return saddlenet.run("electricity-market", algorithm=algorithm, network=network, **options)


@ENGINES
@pytest.mark.parametrize(("unit", "column", "scale"), [("steps", "clock", 1), ("ms", "seconds", 1000)])
def test_a_partition_that_heals(engine, unit, column, scale):
    result = market({"at": 5, "until": 900, "unit": unit, "partition": SIDES}, engine=engine)
    assert result.converged
    assert error_against(result.x, BEST) <= 1e-5
    assert result.trace[column][-1] * scale >= 900
    assert result.network["dropped"] > 0


@ENGINES
def test_no_verdict_while_cut_off_even_at_the_optimum(engine):
    """The two agents start at the optimum, so only the partition stands in the way."""
    scenario = {"shared": {}, "agents": {"a": {"cost": "x^2"}, "b": {"cost": "x^2"}}}
    result = saddlenet.run(scenario, network={"events": [{"at": 0, "partition": [["a"], ["b"]]}]}, engine=engine)
    assert max(result.residuals.values()) == 0
    assert result.status == "failed"


@ENGINES
@pytest.mark.parametrize("algorithm", ["dual-admm", "asyn-ddpg"])
def test_a_split_that_never_heals_names_the_sides(engine, algorithm):
    result = market({"at": 5, "partition": SIDES}, algorithm=algorithm, engine=engine)
    assert result.status == "failed"
    assert "[uc1, uc2] | [user1, user2, user3]" in result.message


def test_links_that_lose_everything_are_found_to_split_the_network():
    network = {"links": [{"between": ["user2", "user3"], "loss": 1}]}
    result = saddlenet.run("electricity-market", algorithm="dual-admm", network=network, engine="sim")
    assert result.status == "failed"
    assert "[uc1, uc2, user1, user2] | [user3]" in result.message


@ENGINES
def test_lock_step_iterates_are_unchanged_by_a_partition(engine):
    options = {"algorithm": "ddpg", "tolerance": 0, "max_steps": 100, "engine": engine}
    events = [{"at": 20, "until": 500, "partition": SIDES}, {"at": 0, "until": 50, "unit": "ms", "partition": SIDES}]
    cut, whole = market(*events, **options), market(**options)
    assert (cut.trace["x"] == whole.trace["x"]).all()
    assert cut.network["retransmitted"] > 0


@ENGINES
def test_a_crash_event_ends_the_process_and_a_new_one_rejoins(engine):
    pids = set()

    def watch(news):
        if news["kind"] == "placement":
            pids.add(news["agents"]["user1"]["pid"])

    result = market({"at": 10, "until": 200, "crash": "user1"}, engine=engine, observer=watch)
    assert result.converged
    assert error_against(result.x, BEST) <= 1e-5
    assert [(event["kind"], event["agent"]) for event in result.events] == [("death", "user1"), ("restart", "user1")]
    assert len(pids) == (2 if engine == "processes" else 1)


def test_a_broker_that_lags_still_learns_that_a_crash_was_scheduled():
    """It is stopped across the crash, so the launcher's news of the death could reach it first."""
    timers = []

    def stall(news):
        if news["kind"] == "progress" and not timers:
            (broker,) = [child for child in psutil.Process().children(True) if child.name() == "sn:broker"]
            broker.suspend()
            timers.append(threading.Timer(1.5, broker.resume))
            timers[0].start()

    network = {"profile": "wan", "events": [{"at": 600, "until": 900, "unit": "ms", "crash": "user1"}]}
    result = saddlenet.run("electricity-market", algorithm="dual-admm", network=network, observer=stall)
    timers[0].join()
    assert result.converged
    assert [event["message"] for event in result.events] == [
        "agent 'user1' crashed as scheduled",
        "agent 'user1' rejoined",
    ]


@ENGINES
def test_a_crash_for_good_ends_the_run(engine):
    result = market({"at": 10, "crash": "user3"}, engine=engine)
    assert (result.status, result.message) == ("failed", "agent 'user3' has crashed for good")


@pytest.mark.parametrize(("kills", "status"), [(2, "converged"), (6, "failed")])
def test_an_agent_killed_from_outside_is_restarted_a_bounded_number_of_times(kills, status):
    pids, killed = [], []

    def kill(news):
        if news["kind"] == "placement":
            pids.append(news["agents"]["user1"]["pid"])
        elif news["kind"] == "progress" and pids[-1] not in killed and len(killed) < kills:
            killed.append(pids[-1])
            os.kill(pids[-1], signal.SIGKILL)

    result = saddlenet.run("electricity-market", algorithm="dual-admm", network="wan", observer=kill)
    assert result.status == status
    assert result.agents["user1"]["restarts"] == min(kills, 5)
    assert error_against(result.x, BEST) <= 1e-5 if result.converged else "restarted too often" in result.message


def test_an_event_that_never_came_is_pointed_out():
    result = market({"at": 100_000, "until": 100_100, "crash": "uc1"}, engine="sim")
    assert "ended before the crash at 100000 steps" in result.warnings[0]


@ENGINES
@pytest.mark.slow
def test_it_neither_spins_nor_floods_through_a_long_partition(engine):
    """Unchecked, three seconds would see thousands of updates, each with its messages."""
    result = market({"at": 0, "until": 3000, "unit": "ms", "partition": SIDES}, engine=engine)
    assert result.converged
    assert result.steps < 1500
    assert result.network["dropped"] < 400


def test_a_slow_link_is_not_flooded():
    network = {"links": [{"between": ["user2", "user3"], "delay": {"constant": 200, "unit": "ms"}}]}
    result = saddlenet.run("electricity-market", algorithm="dual-admm", network=network, engine="sim")
    assert result.converged
    on_slow_link = sum(count for delay, count in result.network["delays"]["ms"] if delay >= 200)
    assert on_slow_link / 2 / (result.seconds["simulated"] / 0.4) < 8  # messages each way for each round trip


class LeakyDDPG(DDPG):
    """Loses frames below the link model, as a breaking connection does."""

    def start(self):
        from saddlenet.agents.runtime import peers

        frames, send = itertools.count(1), peers.send

        def leak(sock, data):
            has_messages = isinstance(peers.msgspec.msgpack.decode(data)[-1], list)
            return (has_messages and next(frames) == 40) or send(sock, data)

        peers.send = leak
        return super().start()


@pytest.mark.slow
def test_frames_lost_with_a_connection_are_asked_for_again():
    options = {"tolerance": 0, "max_steps": 60, "reference": False}
    leaky = saddlenet.run("electricity-market", algorithm=LeakyDDPG, **options)
    assert leaky.network["retransmitted"] >= 5
    assert (leaky.trace["x"] == saddlenet.run("electricity-market", engine="sim", **options).trace["x"]).all()


def test_an_agent_in_no_row_does_not_spin():
    agents = {name: {"cost": "(x - 1)^2", "coupling": {"r": 1}} for name in "ab"} | {"bystander": {"cost": "(x - 5)^2"}}
    result = saddlenet.run({"coupling": {"r": {"equals": 1}}, "agents": agents}, network="wan", max_steps=2000)
    assert result.converged
    assert error_against(result.x, [0.5, 0.5, 5]) <= 1e-5


def test_the_history_buffer_is_bounded_and_hands_stamps_out_in_order():
    history = StampBuffer(3, [(7, 8)])
    for stamp in (1, 0, 0, 3, 2):
        history.add(7, stamp + 5, (stamp, "from 7"))
    assert (history.take(), history.missing()) == (None, [8])
    assert [history.add(8, 0, (stamp, "from 8")) for stamp in (3, 2, 1, 0)] == [False, False, False, True]
    assert [history.take() for _ in range(3)] == [
        Slot({7: (k, "from 7"), 8: (k, "from 8")}, k + 5, 0) for k in range(3)
    ]
    assert history.missing() == [7, 8]  # stamp 3 came while it was beyond the window
