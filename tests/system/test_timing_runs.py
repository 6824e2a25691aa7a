"""Timings as real processes, deployed, and for every built-in algorithm."""

import json
from contextlib import closing

import numpy as np
import pytest
from federation_support import three_plants, three_plants_optimum, write_federation
from loopback import Hosts, ended
from support import OPTIMA, cli, error_against
from timing_support import CENTRES, READINGS, Descent, FreeObserver, copies, dense_descent, fixed, mean_age

import saddlenet
from saddlenet.agents.algorithms.registry import BUILT_IN
from saddlenet.planning.job import fitting

TIMED = """
import saddlenet

class Timed(saddlenet.Algorithm):
    '''Uses all that an inbox has, so that a replay must restore all of it.'''

    history = 3
    state_attributes = ("x",)

    def start(self):
        self.x = float(self.agent.index)
        return self.x

    def step(self, t, inbox):
        self.x = 0.5 * self.mix(t, self.x, inbox) + 1e-3 * self.now_ms
        for j in self.agent.neighbours:
            for k, old in enumerate(inbox.history(j)):
                self.x += 0.01 * (k * old.message + old.stamp + old.age + old.age_ms)
        return self.x

    def estimate(self):
        return saddlenet.Estimate(self.x)
"""
FAULTS = [{"at": 0, "until": 30, "bad_data": "a", "add": 1}, {"at": 40, "until": 60, "crash": "c"}]


@pytest.mark.parametrize(
    ("timing", "network"),
    [
        ({"late": "stale"}, {"profile": "lossy", "events": FAULTS, "step_ms": 5}),
        ({"late": "skip"}, {"delay": {"uniform": [0, 30], "unit": "ms"}, "reorder": True, "loss": 0.2, "step_ms": 3}),
        ({"late": "stale", "pace": "poisson"}, {"delay": lambda a, b, step: step % 4, "max_delay": 3, "noise": 0.1}),
    ],
)
def test_real_processes_replay_exactly(tmp_path, timing, network):
    (tmp_path / "timed.py").write_text(TIMED)
    name = f"{tmp_path}/timed.py:Timed"
    result = fixed(name, network, 250, timing, engine="processes", record=True, out=tmp_path / "run")
    assert mean_age(result) > 0.5
    done = cli("replay", tmp_path / "run", "--algorithm", name)
    assert done.returncode == 0, done.stderr
    assert "largest difference 0.0e+00" in done.stderr
    assert cli("report", tmp_path / "run").returncode == 0
    assert {"ages.png", "first-messages.png"} <= {path.name for path in (tmp_path / "run" / "figures").iterdir()}


def test_over_sockets_the_age_is_the_delay_over_the_period():
    network = {"delay": {"constant": 400, "unit": "ms"}, "step_ms": 20}
    result = fixed(FreeObserver, network, 150, {"pace": "periodic"}, engine="processes")
    assert mean_age(result) == pytest.approx(20, rel=0.2)
    assert np.median(result.state["a"]["age_ms"]) == pytest.approx(420, rel=0.2)
    assert result.network["withheld"] == 0


def test_waiting_at_a_period_takes_that_long_and_changes_no_iterate():
    result = fixed(Descent, {"step_ms": 20}, 30, {"pace": "periodic"}, engine="processes", parameters={"lag": 2})
    assert result.seconds["solve"] > 0.5
    np.testing.assert_allclose(copies(result), dense_descent(30, "wait", lambda *_: 0, 2), rtol=0, atol=1e-12)


def test_a_period_that_cannot_be_kept_is_warned_of():
    result = fixed(Descent, {"step_ms": 0.001}, 3000, {"late": "stale"}, engine="processes")
    assert any("could not keep a period of 0.001 ms" in warning for warning in result.warnings)


def test_a_deployment_keeps_its_timing(tmp_path):
    scenario = three_plants(network={"delay": {"constant": 3}, "step_ms": 5}, timing={"late": "stale"})
    (tmp_path / "plants.json").write_text(json.dumps(scenario))
    assert cli("deploy", "plants.json", "--out", "out", cwd=tmp_path).returncode == 0
    with closing(Hosts(tmp_path)) as hosts:
        broker = hosts.broker("--out", "run")
        for agent in [hosts.agent(name) for name in scenario["agents"]]:
            ended(agent, 0)
        result = ended(broker, 0)
    assert error_against(result["x"], list(three_plants_optimum()[0].values())) < 1e-5
    assert result["network"]["timing"] == {"late": "stale", "pace": "periodic"}
    assert max(age for age, _ in result["network"]["ages"]) >= 3
    assert json.loads((tmp_path / "run" / "scenario.json").read_text())["timing"]["late"] == "stale"


def test_a_federation_keeps_its_timing(tmp_path):
    scenario = three_plants(network={"delay": {"constant": 3}, "step_ms": 5}, timing={"pace": "periodic"})
    write_federation(tmp_path, scenario)
    with closing(Hosts(tmp_path)) as hosts:
        broker = hosts.broker("--federation", "broker/federation.yaml", "--key", "broker/key", bundle=None)
        for name in scenario["agents"]:
            files = "--federation", f"{name}/federation.yaml", "--key", f"{name}/key"
            hosts.start("agent", f"{name}/own.yaml", *files, "--broker", hosts.address)
        result = ended(broker, 0)
    assert result["multipliers"]["demand"] == pytest.approx(-three_plants_optimum()[1], rel=1e-4)
    assert result["network"]["timing"] == {"late": "skip", "pace": "periodic"}


@pytest.mark.parametrize("engine", ["sim", "processes"])
def test_periodic_agents_go_on_through_changes(engine):
    changes = [
        {"at": 30, "set": {"network.step_ms": 4}},
        {"at": 60, "crash": "east"},
        {"at": 90, "set": {"coupling.demand.equals": 210}},
    ]
    scenario = three_plants(network={"delay": {"constant": 2}, "step_ms": 2}, timing={"late": "stale"}, changes=changes)
    result = saddlenet.run(scenario | {"coupling": {"demand": {"equals": 150}}}, engine=engine, timeout=120)
    assert result.converged, result.message
    assert error_against(result.x, list(three_plants_optimum()[0].values())) < 1e-5


TIMINGS = [
    {"late": "wait"},
    {"late": "wait", "pace": "poisson"},
    {"late": "stale"},
    {"late": "skip"},
    {"late": "stale", "pace": "poisson"},
    {"late": "skip", "pace": "poisson"},
]
BAD_DATA = [{"add": 0.5}, {"scale": -1}, {"stuck": True}]
MARKET = "electricity-market", OPTIMA["electricity-market"], "uc1"
SHARED = READINGS, [CENTRES.mean()], "a"
COUPLED = {"dual-admm", "ddpg", "cdpg", "asyn-ddpg", "dual-subgradient", "tracking-admm", "primal-decomposition"}


@pytest.mark.parametrize("algorithm", BUILT_IN)
def test_no_timing_and_no_bad_data_gives_a_hang_or_a_false_verdict(algorithm):
    source, best, liar = MARKET if algorithm in COUPLED else SHARED
    scenario = saddlenet.load(source) if isinstance(source, str) else saddlenet.Scenario(source)
    lossy = {"delay": {"uniform": [0, 2]}, "loss": 0.1}
    settings = [{"timing": timing, "network": lossy} for timing in TIMINGS]
    settings += [{"network": {"events": [{"at": 5, "until": 15, "bad_data": liar} | how]}} for how in BAD_DATA]
    statuses = []
    for changes in settings:
        changed = scenario.changed(changes)
        if reason := fitting(changed)[algorithm]:
            assert algorithm == "interior-point" and "has no meaning" in reason
            continue
        result = saddlenet.run(
            changed, algorithm=algorithm, engine="sim", tolerance=0.03, max_steps=1000, reference=False
        )
        assert result.status in ("converged", "max_steps", "diverged"), (changes, result.message)
        assert not result.converged or error_against(result.x, best) <= 0.06, changes
        statuses.append(result.status)
    assert statuses[:2] == ["converged"] * 2, statuses  # so that the check above is not one that cannot fail
