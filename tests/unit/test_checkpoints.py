"""Crashes leave the iterates as they were. Runs can be resumed, and the broker can be restarted."""

import os
import signal
import subprocess
from contextlib import suppress

import numpy as np
import psutil
import pytest
from support import COMMAND, OPTIMA, cli, cli_json, error_against, stacked, wait_until

import saddlenet
from saddlenet.agents.algorithms.dual_proximal import DDPG
from saddlenet.agents.algorithms.push_sum import PushSum
from saddlenet.agents.runtime.checkpoint import Checkpointer
from saddlenet.agents.runtime.store import Store
from saddlenet.broker.protocol.messages import Resumption

WAITING = {
    "asyn-ddpg": "electricity-market-delayed",
    "ddpg": "electricity-market",
    "cdpg": "commodity-market",
    "dlpds": "network-utility",
    "dppds": "penalty-equality",
    "dual-subgradient": "electricity-market",
    "tracking-admm": "electricity-market",
    "gradient-tracking": "electricity-market",
    "projected-gradient": "time-varying",
}
PAPERS = list(WAITING)[:5]


def exactly(algorithm, steps, events=(), **options):
    scenario = saddlenet.load(WAITING[algorithm])
    names = list(scenario.to_dict()["agents"])
    crashes = [{"at": at, "until": at + 20, "crash": names[who]} for at, who in events]
    changes = {"network.events": crashes}
    return saddlenet.run(
        scenario, algorithm=algorithm, tolerance=0, max_steps=steps, changes=changes, reference=False, **options
    )


def assert_same_iterates(ours, theirs):
    common = np.intersect1d(ours.trace["steps"], theirs.trace["steps"])
    assert ours.steps == theirs.steps == common[-1] and len(common) > 0.8 * len(theirs.trace["steps"])
    one, other = (run.trace["x"][np.searchsorted(run.trace["steps"], common)] for run in (ours, theirs))
    np.testing.assert_allclose(one, other, rtol=0, atol=1e-9)
    for name, state in theirs.state.items():  # these are sums over all steps, so they show any step that differed
        for key, value in state.items():
            np.testing.assert_allclose(ours.state[name][key], value, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        *(
            pytest.param(name, {"engine": "sim"}, marks=[pytest.mark.slow] * (name not in PAPERS[:3]))
            for name in WAITING
        ),
        ("asyn-ddpg", {}),
        *(pytest.param(name, {}, marks=pytest.mark.slow) for name in PAPERS[1:]),
        pytest.param("cdpg", {"workers": 3}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_crashes_leave_the_iterates_unchanged(algorithm, options):
    """The first comes before any checkpoint but the start's, and the last two are neighbours' at the same time."""
    crashed = exactly(algorithm, 1300, [(3, 1), (700, 0), (1200, 1), (1200, 2)], **options)
    assert sum(agent["restarts"] for agent in crashed.agents.values()) >= 3
    assert "started_again" not in [event["kind"] for event in crashed.events]
    assert_same_iterates(crashed, exactly(algorithm, 1300, engine="sim"))


class Weighed(PushSum):
    """Weight is conserved as long as no running sum ever goes back."""

    least = np.inf

    def step(self, t, inbox):
        self.least = min(
            [self.least, *(total[-1] - self.received[j][-1] for j, total in inbox.items() if j in self.received)]
        )
        return super().step(t, inbox)

    def estimate(self):
        estimate = super().estimate()
        estimate.extras |= {"least": min(self.least, 1.0), "weight": self.mass[-1]}
        return estimate


@pytest.mark.parametrize("engine", ["sim", "processes"])
@pytest.mark.slow
def test_push_sum_loses_no_mass(engine):
    """An agent that went back to an older state would take mass back from its neighbours, who have passed it on."""
    events = [{"at": at, "until": at + 30, "crash": name} for at, name in ((200, "g1"), (700, "g3"), (900, "g1"))]
    parameters = {"step": 15, "decay": 0.6, "slowdown": 2}  # or it would follow how busy the machine is
    options = {"algorithm": Weighed, "parameters": parameters, "tolerance": 0, "max_steps": 4000}
    result = saddlenet.run("directed-dispatch", network={"events": events}, engine=engine, **options)
    assert [event["kind"] for event in result.events].count("restart") == 3
    assert "started_again" not in [event["kind"] for event in result.events]
    assert all(state["least"][0] >= 0 and 0 < state["weight"][0] < 4 for state in result.state.values())
    assert error_against(result.x, OPTIMA["directed-dispatch"]) < 0.05


class Forgetful(DDPG):
    state_attributes = None


@pytest.mark.parametrize("engine", ["sim", "processes"])
@pytest.mark.parametrize(("at", "starts_again"), [(100, False), (1500, True)])
@pytest.mark.slow
def test_a_class_that_saves_nothing_is_fed_its_past_or_starts_again(engine, at, starts_again):
    options = {"network": {"events": [{"at": at, "until": at + 9, "crash": "uc2"}]}, "tolerance": 0, "max_steps": 2500}
    result = saddlenet.run("electricity-market", algorithm=Forgetful, engine=engine, **options)
    assert ("started_again" in [event["kind"] for event in result.events]) == starts_again
    assert result.status == "max_steps" and error_against(result.x, OPTIMA["electricity-market"]) < 1e-5


def test_a_store_falls_back_on_the_version_before(tmp_path):
    store = Store(tmp_path / "a", durable=True)
    for contents in (b"a longer first", b"second", b"third"):
        store.write(contents)
    newest = tmp_path / "a.0.checkpoint"
    whole = newest.read_bytes()
    assert Store(tmp_path / "a", False).read() == b"third"
    flipped = [whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :] for k in range(len(whole))]
    for damaged in [*(whole[:k] for k in range(len(whole))), *flipped]:
        newest.write_bytes(damaged)
        reader = Store(tmp_path / "a", False)
        assert reader.read() == b"second" and str(newest) in reader.complaints[0]
    reader.write(b"fourth")
    assert b"second" in (tmp_path / "a.1.checkpoint").read_bytes()


def child(title):
    def find():
        with suppress(psutil.Error):
            family = psutil.Process().children(True)
            return next((p for p in family if p.name() == f"sn:{title}" and p.status() != psutil.STATUS_ZOMBIE), None)

    return wait_until(find)


@pytest.mark.parametrize("damaged", [1, 2])
@pytest.mark.slow
def test_a_damaged_checkpoint_is_named_and_not_used(tmp_path, damaged):
    def spoil(news):
        if news["kind"] == "progress" and news["steps"] > 1300 and not spoilt:
            (victim := child("uc2")).suspend()
            wait_until(lambda: victim.status() == psutil.STATUS_STOPPED)
            paths = sorted(tmp_path.glob("unfinished-*/process-1.*"), key=lambda path: -path.stat().st_mtime_ns)
            for path in paths[:damaged]:
                path.write_bytes(path.read_bytes()[:-9] + bytes(9 * [64]))
                spoilt.append(path)
            victim.kill()

    spoilt = []
    result = exactly("ddpg", 4000, network="lan", out=tmp_path, observer=spoil)
    (named,) = [event["message"] for event in result.events if event["kind"] == "checkpoint"]
    assert len(spoilt) == damaged and all(f"{path} is damaged" in named for path in spoilt)
    assert ("started_again" in [event["kind"] for event in result.events]) == (damaged == 2)
    assert error_against(result.x, OPTIMA["electricity-market"]) < 1e-5
    if damaged == 1:
        assert_same_iterates(result, exactly("ddpg", 4000, engine="sim"))


@pytest.mark.parametrize("algorithm", ["dual-admm", "asyn-ddpg"])
@pytest.mark.parametrize("victims", [["broker"], ["broker", "user1"]], ids=" and ".join)
@pytest.mark.slow
def test_the_broker_is_restarted(algorithm, victims):
    def kill(news):
        if news["kind"] == "progress" and news["steps"] > 20 and not killed:
            killed.extend(child(title) for title in victims)
            for process in killed:
                process.kill()

    killed = []
    network = {"delay": {"constant": 10 if algorithm == "dual-admm" else 3, "unit": "ms"}}
    result = saddlenet.run("electricity-market", algorithm=algorithm, network=network, observer=kill)
    assert result.converged and error_against(result.x, OPTIMA["electricity-market"]) < 1e-5
    assert "the broker was restarted" in result.events[0]["message"] and result.network["rejected"] == 0
    assert [agent["restarts"] for agent in result.agents.values()] == [0, 0, len(victims) - 1, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "number"),
    [
        (["electricity-market-delayed"], signal.SIGINT),
        (["electricity-market-delayed", "--workers", "2"], signal.SIGKILL),
        (["electricity-market-delayed", "--engine", "sim"], signal.SIGHUP),
        (
            ["electricity-market", "--engine", "sim", "--algorithm", "asyn-ddpg", "--set", "delay_bound=2"],
            signal.SIGTERM,
        ),
    ],
    ids=str,
)
def test_an_interrupted_run_is_resumed_to_the_same_iterates(tmp_path, options, number):
    options = [*options, "--tolerance", "0", "--no-reference", "--set", "step=1e-5"]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, "run", *options, "--max-steps", "100000000", "--out", tmp_path], **pipes) as first:
        try:
            reached = next(steps for line in first.stderr if (steps := int(line.split()[1].replace(",", ""))) > 1500)
            family = psutil.Process(first.pid).children(True)
            os.kill(first.pid, number)
            errors = first.communicate(timeout=60)[1]
        finally:
            first.kill()
    psutil.wait_procs(family, 30)
    if number != signal.SIGKILL:
        assert first.returncode == 130 and f"saddlenet resume {tmp_path}" in errors
        reached = saddlenet.load_run(tmp_path).steps
    (scenario,) = tmp_path.glob("unfinished-*/scenario.json")
    steps = int(1.2 * reached) + 5000
    scenario.write_text(scenario.read_text().replace("100000000", str(steps)))
    resumed = cli_json("resume", tmp_path, status=1)
    assert resumed["steps"] == steps and saddlenet.load_run(resumed["folder"]).trace["steps"][0] > 500
    whole = cli_json(
        "run", *(o for o in options if o not in ("--workers", "2")), "--engine", "sim", "--max-steps", steps, status=1
    )
    np.testing.assert_allclose(stacked(resumed["x"]), stacked(whole["x"]), rtol=0, atol=1e-9)
    assert resumed["state"]["uc2"]["ergodic_x"] == pytest.approx(whole["state"]["uc2"]["ergodic_x"], abs=1e-9)
    assert not list(tmp_path.glob("unfinished-*")) and "holds no unfinished run" in cli("resume", tmp_path).stderr


def test_a_checkpoint_of_other_data_is_named_and_not_used(tmp_path):
    Checkpointer(tmp_path / "agent", False, "old data").save(Resumption(1, 0, 0, False, 0.0, {}), dict)
    same = Checkpointer(tmp_path / "agent", False, "old data")
    assert same.found is not None and same.complaints == []
    other = Checkpointer(tmp_path / "agent", False, "new data")
    assert other.found is None and "saved with other files or data" in other.complaints[0]
