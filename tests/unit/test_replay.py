import json
import os
import signal

import numpy as np
import pytest
from support import cli, cli_json

import saddlenet
from saddlenet.agents.algorithms.dual_admm import DualADMM
from saddlenet.agents.algorithms.inbox import EPOCH_STAMPS
from saddlenet.results.replay_log import replay_log

SPIKE = {"at": 10, "delay": {"constant": 20}}
STORMY = {
    "profile": "lossy",
    "events": [{"at": 15, "until": 60, "crash": "user1"}, {"at": 90, "until": 150, "partition": [["uc1"]]}],
}


@pytest.mark.parametrize("network", [STORMY, "cellular"], ids=["steps", "ms"])
def test_one_seed_gives_one_simulated_run(network):
    first, again, other = (
        saddlenet.run("electricity-market", algorithm="dual-admm", network=network, engine="sim", seed=seed)
        for seed in (4, 4, 5)
    )
    for column, values in first.trace.items():
        np.testing.assert_array_equal(values, again.trace[column])
    assert first.network == again.network != other.network


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("electricity-market", {"algorithm": "dual-admm", "network": STORMY}),
        ("commodity-market", {"algorithm": "dual-admm", "network": "lan"}),
        ("electricity-market", {"algorithm": "dual-admm", "network": {"events": [SPIKE]}, "max_steps": 300}),
        ("directed-dispatch", {"network": "lossy", "max_steps": 400}),
        ("electricity-market-delayed", {}),
    ],
)
def test_a_replay_matches_its_real_run(tmp_path, name, options):
    assert_replays(tmp_path, saddlenet.run(name, record=True, out=tmp_path, **options))


def assert_replays(folder, real, *options):
    real, replayed = real.to_dict(), cli_json("replay", folder, *options)
    assert (replayed["x"], replayed["steps"], replayed["residuals"]) == (real["x"], real["steps"], real["residuals"])


class KilledOnce(DualADMM):
    """user1 is killed between two samples, so its neighbours have read updates that it never reported."""

    def step(self, t, inbox):
        self.calls = getattr(self, "calls", 0) + 1
        if self.agent.name == "user1" and self.calls == 30 and not os.path.exists(os.environ["KILLED"]):
            os.mkdir(os.environ["KILLED"])
            os.kill(os.getpid(), signal.SIGKILL)
        return super().step(t, inbox)


@pytest.mark.slow
def test_a_run_with_an_agent_killed_from_outside_replays(tmp_path, monkeypatch):
    monkeypatch.setenv("KILLED", str(tmp_path / "killed"))
    options = {"network": "lan", "changes": {"stop.check_every": 20}, "record": True, "out": tmp_path / "run"}
    real = saddlenet.run("electricity-market", algorithm=KilledOnce, **options)
    assert real.agents["user1"]["restarts"] == 1
    assert_replays(tmp_path / "run", real, "--algorithm", "dual-admm")


def test_updates_that_were_never_reported_are_replayed_from_the_messages_read(tmp_path, monkeypatch):
    def without_the_last_words(job, logs, outcome):
        first_life = sum(update.stamp < EPOCH_STAMPS for update in logs[2])
        del logs[2][first_life - 6 : first_life]
        return replay_log(job, logs, outcome)

    monkeypatch.setattr("saddlenet.results.replay_log.replay_log", without_the_last_words)
    options = {"algorithm": "dual-admm", "network": STORMY, "engine": "sim", "record": True, "out": tmp_path}
    real = saddlenet.run("electricity-market", **options)
    logs = json.loads((tmp_path / "record.json").read_text())["agents"]
    assert {source[0] for log in logs for update in log for source in update[7] if len(source) == 6} == {2}
    assert_replays(tmp_path, real)


def test_a_replay_notices_a_different_order(tmp_path):
    saddlenet.run("electricity-market", algorithm="dual-admm", network="lossy", record=True, out=tmp_path, engine="sim")
    record = json.loads((tmp_path / "record.json").read_text())
    next(update for update in record["agents"][2][5:] if update[2])[2].clear()
    (tmp_path / "record.json").write_text(json.dumps(record))
    done = cli("replay", tmp_path)
    assert done.returncode == 1
    assert "DIFFERS" in done.stderr


def test_a_run_without_a_record_says_how_to_get_one(tmp_path):
    saddlenet.run("electricity-market", algorithm="dual-admm", out=tmp_path, engine="sim")
    done = cli("replay", tmp_path)
    assert done.returncode == 2
    assert "--record" in done.stderr
