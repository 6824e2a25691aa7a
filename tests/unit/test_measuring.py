"""Links are measured, followed, and exported as a profile."""

import json
import os
import signal
from contextlib import closing

import pytest
from live_support import live
from loopback import Hosts, ended
from support import cli, wait_until

import saddlenet
from saddlenet.api import make_job
from saddlenet.deploy.public_part import public_part
from saddlenet.results.labels import Labels
from saddlenet.scenarios.inlining import profile_names
from saddlenet.scenarios.public import stand_in
from saddlenet.scenarios.scenario import bundled_names, parts_of

UNEVEN = {
    "delay": {"constant": 10, "unit": "ms"},
    "links": [{"from": "user2", "to": "user3", "delay": {"constant": 50, "unit": "ms"}}],
}


def links_of(result):
    return {(link["from"], link["to"]): link for link in result.network["links"]}


@pytest.mark.parametrize("options", [{"engine": "sim"}, {}, {"workers": 2}], ids=str)
@pytest.mark.parametrize("algorithm", ["dual-admm", "asyn-ddpg"])
def test_round_trips_include_what_is_injected(algorithm, options):
    """Real timers only ever run late, by as much as the machine is busy."""
    result = saddlenet.run(
        "electricity-market", algorithm=algorithm, network=UNEVEN, max_steps=300, reference=False, **options
    )
    links = links_of(result)
    assert len(links) == 10 and result.network["rejected"] == 0
    for pair, link in links.items():
        injected, trip = 60 if set(pair) == {"user2", "user3"} else 20, link["rtt_ms"]
        assert 0.99 * injected <= trip["median"] <= trip["p99"] <= trip["max"]
        assert "engine" not in options or trip["max"] == injected


def test_one_way_links_are_measured_too():
    result = saddlenet.run("directed-dispatch", tolerance=0, max_steps=200, reference=False)
    assert set(links_of(result)) == {("g1", "g2"), ("g2", "g3"), ("g3", "g4"), ("g4", "g1"), ("g1", "g3")}
    assert all(link["rtt_ms"]["median"] > 0 for link in result.network["links"])


def test_staleness_beyond_the_delay_bound_is_a_warning():
    options = {
        "algorithm": "asyn-ddpg",
        "network": {"delay": {"constant": 50, "unit": "ms"}},
        "engine": "sim",
        "max_steps": 1200,
    }
    short, long = (saddlenet.run("electricity-market", parameters={"delay_bound": q}, **options) for q in (2, 60))
    assert {link["staleness_steps"]["median"] for link in short.network["links"]} == {5}  # its lag
    assert "beyond the delay_bound of 2" in short.warnings[0] and not long.warnings


@pytest.mark.slow
def test_an_agent_that_stops_is_an_outage_while_it_lasts():
    def kinds():
        return [event["kind"] for event in network.status()["events"]]

    with live("electricity-market") as network:
        pid = network.settled()["agents"]["user3"]["pid"]
        os.kill(pid, signal.SIGSTOP)
        try:
            wait_until(lambda: "outage" in kinds())
            wait_until(lambda: {"from": "user3", "state": "silent"}.items() <= network.status()["links"][-1].items())
        finally:
            os.kill(pid, signal.SIGCONT)
        wait_until(lambda: "recovery" in kinds())
        result = network.result()
    assert "user3 -> user2" in next(event["message"] for event in result["events"] if event["kind"] == "outage")
    assert result["network"]["links"][-1]["longest_silence_ms"] > 3000


def test_a_profile_reproduces_the_run(tmp_path):
    cut = {"at": 500, "until": 6000, "unit": "ms", "cut": ["user1", "user2"]}
    options = {"algorithm": "dual-admm", "engine": "sim"}
    first = saddlenet.run("electricity-market", network={"profile": "wan", "events": [cut]}, out=tmp_path, **options)
    assert [event["kind"] for event in first.events] == ["outage", "recovery"]
    assert cli("profile", tmp_path, "--out", tmp_path / "net.yaml").returncode == 0
    again = saddlenet.run("electricity-market", network=tmp_path / "net.yaml", **options)
    assert [event["seconds"] for event in again.events] == pytest.approx([0.5, 6], abs=0.6)
    assert again.seconds["simulated"] == pytest.approx(first.seconds["simulated"], rel=0.2)
    assert all(link["rtt_ms"]["median"] == pytest.approx(50, rel=0.3) for link in again.network["links"])
    assert "choose another --out" in cli("profile", tmp_path, "--out", tmp_path / "net.yaml").stderr


def test_a_run_with_nothing_measured_has_no_profile(tmp_path):
    saddlenet.run("electricity-market", engine="sim", max_steps=5, out=tmp_path)
    done = cli("profile", tmp_path, "--out", tmp_path / "net.yaml")
    assert done.returncode == 2 and "measured no link" in done.stderr and not (tmp_path / "net.yaml").exists()


@pytest.mark.parametrize("engine", ["sim", "processes"])
def test_a_described_network_tunes_and_injects_nothing(engine):
    network = {"profile": "bounded-10", "loss": 0.5, "inject": False}
    result = saddlenet.run("electricity-market", algorithm="asyn-ddpg", network=network, engine=engine, max_steps=50)
    assert result.parameters["delay_bound"] == 10
    assert (result.network["max_delay"], result.network["dropped"]) == (0, 0)
    assert any("inject: false" in warning for warning in result.warnings) == (engine == "sim")


@pytest.mark.slow
def test_push_sum_follows_a_delay_that_set_up_did_not_know():
    spike = {"events": [{"at": 0, "unit": "ms", "delay": {"uniform": [40, 200], "unit": "ms"}}]}
    options = {"engine": "sim", "network": spike, "tolerance": 0, "max_steps": 3000}
    follows, fixed = (saddlenet.run("directed-dispatch", parameters={"slowdown": s}, **options) for s in (None, 1))
    assert follows.parameters["slowdown"] > 3
    assert follows.trace["error"][-20:].max() < min(0.05, fixed.trace["error"][-20:].max())


STORM = {
    "profile": "cellular",
    "links": [
        {"between": ["uc1", "uc2"], "delay": {"trace": [1, 9], "unit": "ms", "every": 2}, "max_delay": 5, "loss": 0}
    ],
    "slow": {"uc2": 3},
    "step_ms": 2,
    "inject": False,
    "events": [
        {"at": 1, "partition": [["uc1"]]},
        {"at": 2, "until": 3, "cut": ["uc1", "uc2"]},
        {"at": 2, "until": 9, "unit": "ms", "crash": "uc1"},
        {"at": 4, "delay": {"exponential": 3}, "max_delay": 9, "agents": ["user1"]},
    ],
}


@pytest.mark.parametrize(
    ("name", "network"),
    [*((name, None) for name in bundled_names()), *(("electricity-market", n) for n in (*profile_names(), STORM))],
)
def test_the_public_part_has_the_same_graph_network_and_rows(name, network):
    job = make_job(name, {"network": network})
    public = json.loads(json.dumps(public_part(job.spec, Labels.of(job))))
    ours = parts_of(stand_in(public))
    assert (ours.graph, ours.network, ours.problem.rows) == (job.parts.graph, job.parts.network, job.parts.problem.rows)
    assert [d.members for d in ours.problem.decisions] == [d.members for d in job.parts.problem.decisions]


@pytest.mark.slow
def test_a_deployed_run_saves_and_reports_its_public_part(tmp_path):
    options = ["--network", "lan", "--set", "changes=[{at: 100, set: {coupling.balance.equals: 20}}]", "--no-reference"]
    assert cli("deploy", "electricity-market", *options, "--out", tmp_path / "out").returncode == 0
    with closing(Hosts(tmp_path)) as hosts:
        broker = hosts.broker("--out", "run")
        agents = [hosts.agent(name) for name in ("uc1", "uc2", "user1", "user2", "user3")]
        x = ended(broker, 0)["x"]
        for agent in agents:
            ended(agent, 0)
    assert x["uc1"][0] + x["uc2"][0] - sum(x[f"user{k}"][0] for k in (1, 2, 3)) == pytest.approx(20, abs=1e-3)
    assert "0.0031" not in (tmp_path / "run" / "scenario.json").read_text()
    assert cli("report", tmp_path / "run").returncode == 0
    page = (tmp_path / "run" / "report.html").read_text()
    assert "balance equals 0" in page and "uniform" in page and "The graph: 5 agents" in page
    assert "only the public part" in cli("run", tmp_path / "run" / "scenario.json").stderr
