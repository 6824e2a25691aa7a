"""Delay functions and bad data, and how a run ends that grows or is cut short."""

import math
import time
from typing import ClassVar

import numpy as np
import pytest
from timing_support import READINGS, Descent, copies, dense_descent, fixed

import saddlenet

BAD_DATA = {
    "add": ({"add": 0.5}, lambda value, before: value + 0.5),
    "scale": ({"scale": -1}, lambda value, before: -value),
    "stuck": ({"stuck": True}, lambda value, before: before),
}


@pytest.mark.parametrize("late", ["wait", "stale", "skip"])
@pytest.mark.parametrize("kind", BAD_DATA)
def test_bad_data_changes_one_agents_messages_for_a_time(kind, late):
    keys, falsified = BAD_DATA[kind]

    def sent(agent, stamp, past):
        return falsified(past[stamp][1], past[9][1]) if agent == 1 and 10 <= stamp < 20 else past[stamp][agent]

    network = {"delay": {"constant": 2}, "events": [{"at": 10, "until": 20, "bad_data": "b"} | keys]}
    result = fixed(Descent, network, 25, {"late": late})
    np.testing.assert_allclose(copies(result), dense_descent(25, late, lambda *_: 2, sent=sent), rtol=0, atol=1e-12)
    assert np.abs(copies(result) - dense_descent(25, late, lambda *_: 2)).max() > 1e-3


def test_a_restarted_agent_keeps_its_history_and_stays_stuck():
    class Smoothing(Descent):
        history = 4

        def step(self, t, inbox):
            return super().step(t, {j: np.mean([old.message for old in inbox.history(j)]) for j in inbox})

    stuck = {"at": 400, "until": 600, "bad_data": "b", "stuck": True}
    crashed = fixed(Smoothing, {"events": [stuck, {"at": 520, "until": 530, "crash": "b"}]}, 525)
    assert crashed.agents["b"]["restarts"] == 1
    assert copies(crashed).tolist() == copies(fixed(Smoothing, {"events": [stuck]}, 525)).tolist()


def test_a_saved_run_has_the_functions_delays(tmp_path):
    def delay(sender, receiver, step):
        return None if sender == "a" and step % 3 == 0 else (step * len(sender + receiver)) % 5

    network = {"delay": delay, "max_delay": 4, "links": [{"between": ["c", "d"], "delay": {"constant": 1}}]}
    result = fixed(Descent, network, 30, {"late": "stale"}, out=tmp_path)
    again = saddlenet.run(tmp_path / "scenario.json", algorithm=Descent, engine="sim")
    assert copies(again).tolist() == copies(result).tolist()
    assert again.network["dropped"] == result.network["dropped"] == 20


@pytest.mark.parametrize(
    ("value", "words"),
    [(9, "above network.max_delay"), (0.5, "whole number"), ("1", "no delay"), (math.nan, "no delay")],
)
def test_a_function_that_returns_no_valid_delay_ends_the_run(value, words):
    for engine_network in ({}, {"loss": 0.1}):
        network = {"delay": lambda sender, receiver, step: value, "max_delay": 4} | engine_network
        result = saddlenet.run(READINGS, algorithm=Descent, network=network, engine="sim")
        assert result.status == "failed"
        assert words in result.message and "Traceback" not in result.message


@pytest.mark.parametrize(
    ("network", "words"),
    [
        ({"delay": lambda *_: 1}, "add `max_delay`"),
        ({"delay": {"function": "delays.py:f"}, "max_delay": 1}, "a file never runs code"),
        ({"links": [{"from": "a", "delay": lambda *_: 1, "max_delay": 1}]}, "give it once"),
        ({"delay": {"constant": 1, "aligned": True}}, "is for a `trace`"),
        ({"delay": {"trace": [None]}}, "every message of it is lost"),
        ({"events": [{"at": 1, "bad_data": "a"}]}, "say what is wrong with the data"),
        ({"events": [{"at": 1, "bad_data": "z", "add": 1}]}, "there is no agent 'z'"),
        ({"events": [{"at": 1, "crash": "a", "add": 1}]}, "belong to `bad_data`"),
    ],
)
def test_refusals(network, words):
    with pytest.raises(saddlenet.InputError, match=words):
        saddlenet.Scenario(READINGS, network=network)


class Growing(Descent):
    defaults: ClassVar = {"factor": 1.0, "drift": 0.0}

    def step(self, t, inbox):
        self.x = self.parameters["factor"] * self.x + self.parameters["drift"]
        return self.x


@pytest.mark.parametrize(
    ("parameters", "status", "words"),
    [
        ({"factor": 1.01}, "diverged", "Try other values of `factor`, `drift`"),
        ({"factor": -1.01}, "diverged", "growing without bound after 1,000 updates"),
        ({"factor": 1.5}, "diverged", "Try other values of `factor`, `drift`"),
        ({"drift": 1000}, "diverged", "growing without bound"),
        ({"factor": 0.99, "drift": 1000}, "max_steps", "no progress in the second half"),
        ({"factor": -1}, "max_steps", "no progress in the second half"),
    ],
)
def test_growth_is_told_from_a_standstill(parameters, status, words):
    result = saddlenet.run(READINGS, algorithm=Growing, parameters=parameters, engine="sim", max_steps=1000)
    assert result.status == status
    assert words in result.message
    assert "`step`" not in result.message


def test_a_step_that_is_too_long_for_the_delay_diverges():
    costs = ["0.5*x^2 + x", "0.8*x^2 + 2*x", "x^2 + 0.5*x", "1.2*x^2 + 3*x"]
    agents = {k: {"cost": cost, "bounds": [0, 4], "coupling": {"d": 1}} for k, cost in enumerate(costs)}
    scenario = {"coupling": {"d": {"equals": 10}}, "graph": "ring", "agents": agents}
    options = {"algorithm": "asyn-ddpg", "network": {"delay": {"constant": 16}}, "engine": "sim", "max_steps": 2500}
    result = saddlenet.run(scenario, parameters={"step": 0.045, "penalty": 0.3}, **options)
    assert result.status == "diverged"
    assert "Use a smaller `step` or `penalty`" in result.message


class Counting(Descent):
    def step(self, t, inbox):
        time.sleep(0.01)
        self.x = float(t + 1)
        return self.x


@pytest.mark.parametrize("engine", ["sim", "processes"])
def test_a_run_that_is_cut_short_returns_the_present_x(engine):
    options = {"engine": engine, "timeout": 1, "changes": {"stop.check_every": 10_000}}
    result = saddlenet.run(READINGS, algorithm=Counting, **options)
    assert result.status == "timeout"
    assert result.steps > 0
    assert copies(result).tolist() == [agent["steps"] for agent in result.agents.values()]
    assert result.x["shared"] == pytest.approx([copies(result).mean()])


def test_a_run_that_ends_before_its_first_sample_still_has_an_x():
    result = saddlenet.run(READINGS, algorithm=Descent, timeout=1e-4)
    assert result.status == "timeout"
    assert np.isfinite(result.x["shared"]).all()


@pytest.mark.parametrize(("network", "modified"), [("ideal", False), ("bounded-10", True)])
def test_push_sum_says_when_slowdown_changes_a_given_step(network, modified):
    options = {"network": network, "engine": "sim", "max_steps": 10}
    shown = saddlenet.run("directed-dispatch", **options).parameters
    assert ("`slowdown` makes the given steps 6 times shorter" in shown.get("modified", "")) == modified
    assert "modified" not in saddlenet.run("directed-dispatch", parameters={"slowdown": 1}, **options).parameters
