"""The broker and each agent on a host of its own, started with the documented commands."""

import json
import signal
import time
from pathlib import Path

import pytest
from deployment_support import documented
from namespace_support import ended, hosts_on_a_bridge
from support import OPTIMA, error_against, wait_until
from tcp_tables import open_at_both_ends

AGENTS = ["uc1", "uc2", "user1", "user2", "user3"]
OUTAGE_MS = 3000  # the silence after which a link counts as out
DEPLOY, BROKER, DIRECT, ADVERTISED, RELAYED = documented("Separate hosts")


@pytest.fixture
def hosts(tmp_path):
    with hosts_on_a_bridge(["broker", *AGENTS], tmp_path) as made:
        yield made


def start(hosts, commands):
    return [hosts.start(name, command.replace("uc1", name)) for name, command in zip(AGENTS, commands, strict=True)]


def solved(hosts, processes):
    for process in processes:
        assert "converged" in "".join(ended(process))
    result = json.loads((hosts.folder / "results" / "result.json").read_text())
    assert error_against(result["x"], OPTIMA["electricity-market"]) < 1e-5
    assert result["reference"] is None
    return result


def read_until(process, words):
    line = next((line for line in process.stderr if words in line), None)
    assert line is not None, f"it ended without saying '{words}'"
    return line


def connected(one, other):
    """Whether the hosts of these two processes share a connection."""
    return open_at_both_ends(*(Path(f"/proc/{process.pid}/net/tcp").read_text() for process in (one, other)))


def all_links_are_up(hosts, url):
    status = json.loads(hosts.run("broker", f"saddlenet control '{url}' status --json")[0])
    return all(link["state"] == "up" for link in status["links"])


@pytest.mark.parametrize(
    "commands",
    [[DIRECT] * 5, [ADVERTISED, DIRECT, RELAYED, ADVERTISED, DIRECT]],
    ids=["direct", "mixed"],
)
def test_agents_started_before_the_broker(hosts, commands):
    hosts.run("broker", DEPLOY)
    agents = start(hosts, commands)
    for agent in agents:
        read_until(agent, "calling the broker")
    result = solved(hosts, [hosts.start("broker", BROKER), *agents])
    assert [agent["host"] for agent in result["agents"].values()] == AGENTS
    assert result["network"]["rejected"] == 0


def test_relay_between_hosts_that_cannot_reach_each_other(hosts):
    hosts.isolate(AGENTS)
    hosts.run("broker", DEPLOY)
    result = solved(hosts, [hosts.start("broker", BROKER), *start(hosts, [RELAYED] * 5)])
    assert [agent["host"] for agent in result["agents"].values()] == AGENTS


def test_without_relay_those_hosts_do_not_converge(hosts):
    hosts.isolate(AGENTS)
    hosts.run("broker", DEPLOY + " --set stop.patience=1")
    start(hosts, [DIRECT] * 5)
    printed = hosts.run("broker", BROKER, status=1)[0]
    assert "failed" in printed and "at tcp://10.77.0." in printed and "--relay" in printed


def test_the_generated_commands_with_an_agent_on_the_brokers_loopback(hosts):
    hosts.run("broker", "saddlenet deploy electricity-market --out .")
    commands = [line for line in (hosts.folder / "commands.txt").read_text().splitlines() if line.startswith("sadd")]
    places = [("broker", ""), ("broker", "localhost"), *((name, "broker.example") for name in AGENTS[1:])]
    processes = [hosts.start(name, line, BROKER_HOST=at) for (name, at), line in zip(places, commands, strict=True)]
    assert solved(hosts, processes)["agents"]["uc1"]["host"] == "broker"


def test_an_agent_whose_address_changes(hosts):
    """user3 crashes early and is kept down, so that the run cannot end before the move."""
    crash = "--set 'network.events=[{at: 5, until: 6, unit: steps, crash: user3}]' --set stop.patience=200"
    hosts.run("broker", f"{DEPLOY} --algorithm dual-admm --network lan --max-steps 100000000 {crash}")
    broker, agents = hosts.start("broker", BROKER), start(hosts, [DIRECT] * 5)
    ended(agents.pop(), -signal.SIGKILL)
    hosts.ip("user2", "address flush dev eth0")
    hosts.ip("user2", "address add 10.77.0.99/24 dev eth0")
    result = solved(hosts, [broker, *agents, hosts.start("user3", DIRECT.replace("uc1", "user3"))])
    assert [agent["restarts"] for agent in result["agents"].values()] == [0, 0, 0, 0, 1]


def test_real_delay_and_an_outage_are_measured(hosts):
    """Only bounds that hold however busy the machine is. benchmarks/real_network.py has the figures, with loss."""
    hosts.impair("user3", 40)
    hosts.run("broker", f"{DEPLOY} --algorithm dual-admm")
    broker, agents = hosts.start("broker", BROKER + " --live"), start(hosts, [DIRECT] * 5)
    user2, user3 = agents[-2:]
    url = read_until(broker, "live: ").split("live: ")[1].split()[0]
    read_until(broker, "settled")
    assert connected(user2, user3)
    hosts.lose("user3", 1.0)
    read_until(broker, "nothing arrives on user3 -> user2")
    announced_at = time.monotonic()
    wait_until(lambda: not connected(user2, user3))
    least_silence_ms = OUTAGE_MS + 1000 * (time.monotonic() - announced_at)
    hosts.lose("user3", 0.0)
    read_until(broker, "messages arrive again")
    wait_until(lambda: all_links_are_up(hosts, url))
    broker.send_signal(signal.SIGTERM)
    links = {(link["from"], link["to"]): link for link in solved(hosts, [broker, *agents])["network"]["links"]}
    far = links["user3", "user2"]
    assert far["rtt_ms"]["median"] > 78 > links["uc1", "uc2"]["rtt_ms"]["median"]
    assert far["longest_silence_ms"] > least_silence_ms and far["reconnections"] >= 1 and len(far["outages_ms"]) >= 1
    assert links["uc1", "uc2"]["reconnections"] == 0
    hosts.run("broker", "saddlenet profile results --out measured.yaml")
    assert '"cut": ["user2", "user3"]' in (hosts.folder / "measured.yaml").read_text()
