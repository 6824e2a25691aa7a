"""A live network, through its HTTP API, `saddlenet control` and Python."""

import http.client
import json
import os
import signal
import socket
from contextlib import closing
from urllib.parse import urlsplit

import psutil
import pytest
from live_support import distance, live, market_optimum
from loopback import Hosts, ended
from support import cli, cli_json, wait_until

import saddlenet

NEW = "name: '<b>7</b>'\ncost: 0.05*x^2 - 15*x\nbounds: [0, 80]\ncoupling: {balance: -1}\n"


@pytest.fixture(scope="module")
def market():
    with live("electricity-market", "--algorithm", "dual-admm") as network:
        network.settled()
        yield network


def request(network, method="GET", path="/api/status", body=None, **headers):
    address = urlsplit(network.url)
    with closing(http.client.HTTPConnection(address.hostname, address.port, timeout=60)) as connection:
        given = {"Authorization": f"Bearer {address.query.removeprefix('token=')}"} | headers
        connection.request(method, path, body, {name: value for name, value in given.items() if value})
        response = connection.getresponse()
        return response.status, response.read().decode(), response.headers


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Authorization": None}, 401),
        ({"Authorization": "Bearer wrong"}, 401),
        ({"Authorization": "Bearer \xe9"}, 401),
        ({"Host": "other.example"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_a_request_needs_the_token_the_host_and_the_origin(market, headers, status):
    for method, path in [("GET", "/"), ("GET", "/api/status"), ("POST", "/api/changes"), ("POST", "/api/stop")]:
        assert request(market, method, path, '{"heal": true}', **headers)[0] == status
    assert market.status()["changes"] == 0


def test_it_listens_on_loopback_and_loads_nothing_from_outside(market):
    listening = [c for c in psutil.Process(market.process.pid).net_connections() if c.status == "LISTEN"]
    assert [connection.laddr.ip for connection in listening] == ["127.0.0.1"]
    status, page, headers = request(market, path="/")
    assert status == 200 and "default-src 'none'" in headers["Content-Security-Policy"]
    assert "innerHTML" not in page and page.count("://") == page.count("http://www.w3.org/2000/svg")


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("{", "not valid JSON"),
        ("[]", "must be a mapping"),
        ("{}", "changes nothing"),
        ("[" * 100_000, "not valid JSON"),
        ('{"at": 5, "heal": true}', "remove `at`"),
        ('{"set": {"coupling.balance.equals": 1000}}', "infeasible"),
        ('{"set": {"coupling.balance.equals": NaN}}', "finite"),
        ('{"set": {"agents.uc1.cost": "-x^2"}}', "convex"),
        ('{"set": {"agents.uc1.bounds": [5, 1]}}', "bounds"),
        ('{"set": {"agents": 3}}', "mapping"),
        ('{"set": {"network.loss": 7}}', "between 0 and 1"),
        ('{"set": {"demand": 7}}', "no parameter 'demand'"),
        ('{"set": "coupling.balance.equals"}', "KEY=VALUE"),
        ('{"set": {"network": "pyproject.toml"}}', "not a bundled profile"),
        ('{"set": {"network.delay": {"trace": "README.md"}}}', "none is read here"),
        ('{"set": {"data.a": {"file": "README.md"}}}', "none is read here"),
        ('{"set": {"algorithm": "examples/dual_extra.py:DualExtra"}}', "cannot change"),
        ('{"remove": "user1"}', "disconnected"),
        ('{"add": {"name": "new", "neighbours": []}}', "disconnected"),
        ('{"crash": "uc"}', "did you mean"),
    ],
    ids=lambda value: value[:40],
)
def test_a_bad_change_is_refused_with_its_cause(market, body, words):
    status, answer, _ = request(market, "POST", "/api/changes", body)
    assert status == 400 and words in json.loads(answer)["error"]
    assert market.status()["settled"] and market.status()["changes"] == 0


def test_control_says_what_is_wrong(market):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        closed = f"http://127.0.0.1:{spare.getsockname()[1]}/?token=x"
    for arguments, words in [
        ([market.url, "sett", "a=1"], "did you mean 'set'"),
        ([market.url, "cut", "uc1"], "cut A B"),
        ([market.url, "set", "coupling.balance.equals=1e4"], "infeasible"),
        ([market.url, "add", "nothing.yaml"], "nothing.yaml"),
        ([market.url.split("?")[0], "status"], "token"),
        (["status", market.url], "unknown action"),
        (["localhost", "status"], "not the address"),
        ([closed, "status"], "no live network answers"),
    ]:
        done = cli("control", *arguments)
        assert done.returncode == 2 and words in done.stderr and "Traceback" not in done.stderr, done.stderr


def test_a_port_in_use_is_an_error(market):
    done = cli("run", "electricity-market", "--live", "--port", urlsplit(market.url).port)
    assert done.returncode == 2 and "choose another --port" in done.stderr


@pytest.mark.slow
def test_a_whole_session_from_the_command_line(tmp_path):
    (tmp_path / "new.yaml").write_text(NEW)
    (tmp_path / "slow.yaml").write_text("delay: {constant: 2, unit: ms}")
    joined = {"<b>7</b>": (0.05, -15, 80, -1)}
    with live("electricity-market", "--algorithm", "dual-admm", "--out", tmp_path / "run") as network:

        def control(*arguments):
            return cli_json("control", network.url, *arguments, cwd=tmp_path)

        assert distance(control("status", "--wait")["x"], market_optimum()) < 1e-5
        status = control("set", "network=slow.yaml", "coupling.balance.equals=20", "--wait")
        assert distance(status["x"], market_optimum(20)) < 1e-5
        wait_until(lambda: all((link["rtt_ms"] or 0) >= 4 for link in network.status()["links"]))

        control("partition", "uc1,uc2", "user1,user2,user3")
        control("set", "coupling.balance.equals=-20")
        status = wait_until(lambda: (now := network.status())["message"] and now)
        assert not status["settled"] and "split into [uc1, uc2]" in status["message"]
        assert sum(link["state"] == "cut" for link in status["links"]) == 4
        assert distance(control("heal", "--wait")["x"], market_optimum(-20)) < 1e-5

        status = control("crash", "user2", "--wait")
        assert distance(status["x"], market_optimum(-20)) < 1e-5
        assert distance(control("add", "new.yaml", "--wait")["x"], market_optimum(-20, **joined)) < 1e-5
        best = market_optimum(-20, user3=None, **joined)
        assert distance(control("remove", "user3", "--wait")["x"], best) < 1e-5
        wait_until(lambda: not psutil.pid_exists(status["agents"]["user3"]["pid"]))
        assert "settled at step" in cli("control", network.url, "status").stdout
        family = psutil.Process(network.process.pid).children(recursive=True)
        result = network.result()
    assert not [process for process in family if process.is_running()]
    assert result["status"] == "converged" and result["network"]["rejected"] == 0
    assert [solution["settled"] for solution in result["solutions"]] == [True, True, False, False, *[True] * 4]

    again = saddlenet.run(tmp_path / "run" / "scenario.json", engine="sim")
    assert again.converged and distance(again.x, best) < 1e-5
    assert [s["change"] for s in again.solutions] == [s["change"] for s in result["solutions"]]


@pytest.mark.parametrize("algorithm", ["dual-admm", "asyn-ddpg"])
@pytest.mark.slow
def test_an_agent_that_is_killed_at_rest_comes_back_with_the_latest_data(algorithm):
    with live("electricity-market", "--algorithm", algorithm) as network:
        network.set({"agents.uc2.bounds": [0, 100]})
        pid = network.settled()["agents"]["uc2"]["pid"]
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: network.status()["agents"]["uc2"]["pid"] != pid)
        assert distance(network.settled()["x"], market_optimum(uc2=(0.0074, 3.53, 100, 1))) < 1e-5
        assert network.result()["agents"]["uc2"]["restarts"] == 1


@pytest.mark.parametrize("engine", ["sim", "processes"])
@pytest.mark.slow
def test_a_stage_that_gives_up_leaves_the_network_up(engine):
    with live("electricity-market", "--engine", engine, "--set", "step=50") as network:
        status = network.wait(120)
        assert status["state"] == "unsettled" and "diverged" in status["message"]
        network.set({"step": None})
        assert distance(network.settled()["x"], market_optimum()) < 1e-5
        network.cut("uc1", "uc2")
        network.set({"coupling.balance.equals": 5})
        wait_until(lambda: network.status()["changes"] == 3)
        assert network.result(130)["status"] == "interrupted"


@pytest.mark.slow
@pytest.mark.parametrize("whole", [False, True], ids=["public", "whole"])
def test_on_separate_hosts_own_data_changes_only_with_leave(tmp_path, whole):
    assert cli("deploy", "electricity-market", "--algorithm", "dual-admm", "--out", tmp_path / "out").returncode == 0
    options = ["--bind", "localhost:0", "--out", "run", *["--scenario", "out/bundles/scenario.json"] * whole]
    with (
        live("out/bundles/broker.json", *options, command="broker", cwd=tmp_path) as network,
        closing(Hosts(tmp_path)) as hosts,
    ):
        wait_until(lambda: "on port" in network.printed())
        hosts.address = f"tcp://localhost:{network.printed().split('on port')[1].split()[0]}"
        agents = {name: hosts.agent(name, *["--allow-changes"] * (name == "uc2")) for name in market_optimum()}
        network.settled()
        network.set({"coupling.balance.equals": 20, "network": "lan"})
        assert distance(network.settled()["x"], market_optimum(20)) < 1e-5
        with pytest.raises(
            saddlenet.InputError, match=r"'uc1' takes no changes.*--allow-changes" if whole else "--scenario"
        ):
            network.set({"agents.uc1.bounds": [0, 10]})
        best = market_optimum(20)
        if whole:
            network.set({"agents.uc2.bounds": [0, 100]})
            network.remove("uc1")
            assert "removed" in ended(agents.pop("uc1"), 0)
            best = market_optimum(20, uc1=None, uc2=(0.0074, 3.53, 100, 1))
            assert distance(network.settled()["x"], best) < 1e-5
            with pytest.raises(saddlenet.InputError, match="has no key"):
                network.add({"name": "new", "cost": "x^2", "coupling": {"balance": 1}})
            network.add({"name": "uc1"} | saddlenet.load("electricity-market").to_dict()["agents"]["uc1"])
            wait_until(lambda: "uc1" in network.status()["agents"])
            agents["uc1"] = hosts.agent("uc1")
            best = market_optimum(20, uc2=(0.0074, 3.53, 100, 1))
            network.settled()
        network.crash("uc2")
        ended(agents["uc2"], -signal.SIGKILL)
        agents["uc2"] = hosts.agent("uc2", "--allow-changes")
        assert distance(network.settled()["x"], best) < 1e-5
        assert network.result()["network"]["rejected"] == 0
        for agent in agents.values():
            ended(agent, 0)
    saved = (tmp_path / "run" / "scenario.json").read_text()
    assert ("0.0074" in saved) == whole and json.loads(saved)["changes"][0]["set"]["network"] == "lan"
