"""`saddlenet broker` and `saddlenet agent`, on loopback."""

import json
import resource
import shutil
import signal
import socket
from contextlib import closing

import pytest
from loopback import Hosts, ended, read_until
from support import cli, wait_until

from saddlenet import load_run, run
from saddlenet.api import make_job
from saddlenet.deploy.folder import Choices, write_deployment

PAIR = {
    "coupling": {"stock": {"equals": 3}},
    "agents": {
        "left": {"cost": "x^2", "coupling": {"stock": 1}},
        "right": {"cost": "2*x^2", "coupling": {"stock": 1}},
    },
}
SIDES = ("left", "right")
OWN_ALGORITHM = """
from saddlenet.agents.algorithms.dual_admm import DualADMM

class Mine(DualADMM):
    def warnings(self):
        return ["my own class ran"]
"""


class Deployment(Hosts):
    def write(self, name="out", scenario=PAIR, **overrides):
        write_deployment(make_job(scenario, overrides), self.folder / name, Choices(image="given", keep_keys=True))


@pytest.fixture
def deployment(tmp_path):
    with closing(Deployment(tmp_path)) as made:
        yield made


def test_a_users_algorithm_travels_and_the_reference_is_reported(deployment):
    source = deployment.folder / "mine.py"
    source.write_text(OWN_ALGORITHM)
    deployment.write(algorithm=f"{source}:Mine")
    source.unlink()
    broker = deployment.broker("--scenario", "out/bundles/scenario.json", "--out", "saved")
    for agent in [deployment.agent("left"), deployment.agent("right", "--relay")]:
        ended(agent, 0)
    result = ended(broker, 0)
    assert [*result["x"]["left"], *result["x"]["right"]] == pytest.approx([2, 1], abs=1e-5)
    assert result["reference"]["error"] < 1e-5 and "my own class ran" in result["warnings"]
    assert load_run(deployment.folder / "saved").steps == result["steps"]


def test_exit_statuses_without_convergence(deployment):
    deployment.write(algorithm="ddpg", max_steps=2)
    broker, left, right = deployment.broker(), deployment.agent("left"), deployment.agent("right", "--exit-zero")
    assert ended(broker, 1)["status"] == "max_steps"
    assert "max_steps" in ended(left, 1) and "max_steps" in ended(right, 0)


def test_an_agent_that_never_arrives_is_named(deployment):
    deployment.write()
    result = ended(deployment.broker("--join-timeout", 0.2), 1)
    assert result["status"] == "failed" and "never arrived within 0.2 s: 'left', 'right'" in result["message"]


def test_agents_that_lose_the_broker_say_so(deployment):
    deployment.write(tolerance=0, max_steps=10**9, network="lan")
    broker = deployment.broker()
    agents = [deployment.agent(name, "--patience", 5) for name in ("left", "right")]
    while read_until(broker, "step ").startswith("step 0 "):
        pass
    broker.kill()
    for agent in agents:
        assert f"lost the broker at {deployment.address}" in ended(agent, 1)


def test_terminating_the_broker_ends_everyone_in_order(deployment):
    deployment.write(tolerance=0, max_steps=10**9, network="lan")
    broker, left, right = deployment.broker(), deployment.agent("left"), deployment.agent("right")
    read_until(broker, "step ")
    left.send_signal(signal.SIGTERM)
    ended(left, 130)
    broker.send_signal(signal.SIGTERM)
    assert ended(broker, 130)["status"] == "interrupted"
    assert "interrupted" in ended(right, 1)


@pytest.mark.parametrize("algorithm", ["dual-admm", "push-sum"])
def test_an_agent_prints_and_saves_its_own_answer(deployment, algorithm):
    deployment.write(algorithm=algorithm)
    broker, left = deployment.broker(), deployment.agent("left", "--json", "--out", "mine")
    right = deployment.agent("right")
    result, own = ended(broker, 0), ended(left, 0)
    assert own["x"] == result["x"]["left"] and own["multipliers"] == pytest.approx(result["multipliers"])
    assert own["objective"] == pytest.approx(own["x"][0] ** 2)
    assert json.loads((deployment.folder / "mine" / "result.json").read_text()) == own
    assert f"{result['x']['right'][0]:.8g}" in ended(right, 0)


def test_a_bundle_left_from_an_earlier_deploy_is_refused_by_name(deployment):
    deployment.write()
    shutil.copytree(deployment.folder / "out", deployment.folder / "earlier")
    deployment.write(changes={"agents.right.cost": "5*x^2"})
    broker = deployment.broker()
    assert "from another `saddlenet deploy`" in ended(deployment.agent("right", folder="earlier"), 1)
    assert "agent 'right' was refused" in read_until(broker, "refused")
    deployment.agent("left"), deployment.agent("right")
    assert ended(broker, 0)["x"]["right"] == pytest.approx([0.5], abs=1e-5)


def test_two_agents_that_restart_on_each_others_address(deployment):
    third = {"agents.middle": {"cost": "2*x^2", "coupling": PAIR["agents"]["left"]["coupling"]}}
    deployment.write(algorithm="ddpg", network={"delay": {"constant": 100, "unit": "ms"}}, changes=third)
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        addresses = [f"127.0.0.1:{probe.getsockname()[1]}" for probe in (one, other)]
    broker = deployment.broker()
    deployment.agent("middle")
    first = [
        deployment.agent(name, "--bind", at, "--state", "state") for name, at in zip(SIDES, addresses, strict=True)
    ]
    read_until(broker, "step ")
    for agent in first:
        agent.kill()
        agent.wait()
    for name, at in zip(SIDES, addresses[::-1], strict=True):
        deployment.agent(name, "--bind", at, "--state", "state")
    assert ended(broker, 0)["x"]["left"] == pytest.approx([1.5], abs=1e-5)


@pytest.mark.parametrize(("number", "state"), [(signal.SIGKILL, []), (signal.SIGTERM, ["--state", "state"])])
def test_the_broker_is_started_again(deployment, number, state):
    deployment.write(algorithm="asyn-ddpg", network="satellite")
    first = deployment.broker("--out", "saved", *state)
    agents = [deployment.agent(name) for name in SIDES]
    read_until(first, "step ")
    first.send_signal(number)
    ended(first, 130 if state else -number)
    result = ended(deployment.broker("--bind", deployment.address, "--out", "saved", *state), 0)
    assert result["x"]["left"] == pytest.approx([2], abs=1e-5) and result["folder"] == "saved"
    assert result["steps"] >= run(PAIR, algorithm="asyn-ddpg", network="satellite", engine="sim").steps
    assert (load_run(deployment.folder / "saved").trace["steps"][0] == 0) == bool(state)
    for agent in agents:
        ended(agent, 0)


def test_a_hub_raises_its_limit_of_open_files_or_says_that_it_cannot(deployment):
    leaves = {f"a{k}": {"cost": "x^2", "coupling": {"r": 1}} for k in range(101)}
    deployment.write(scenario={"coupling": {"r": {"equals": 1}}, "agents": leaves, "graph": {"kind": "star"}})

    def limited(soft, hard, *arguments):
        return deployment.start(*arguments, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard)))

    broker = ("broker", "out/bundles/broker.json", "--bind", "localhost:0")
    assert "ulimit -n" in ended(limited(64, 64, *broker), 2)
    address = f"localhost:{read_until(roomy := limited(64, 4096, *broker), 'on port').split()[-1]}"
    hub = ("agent", "out/bundles/agent-a0.json", "--broker", address)
    assert "ulimit -n" in ended(limited(256, 256, *hub), 2)
    for process in (roomy, limited(256, 4096, *hub)):
        wait_until(lambda process=process: resource.prlimit(process.pid, resource.RLIMIT_NOFILE)[0] == 4096)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("agent nothing.json --broker localhost", "nothing.json: No such file"),
        ("agent out/bundles/agent-left.json --broker tcp://*:7600", "cannot be dialled"),
        ("agent out/bundles/agent-left.json --broker localhost --relay --bind localhost", "listens nowhere"),
        ("agent out/bundles/agent-left.json --broker localhost --patience nan", "positive"),
        ("broker out/bundles/agent-left.json", "is for `saddlenet agent`"),
        ("broker out/bundles/broker.json --bind localhost:0 --scenario electricity-market", "not the problem"),
    ],
)
def test_bad_input_is_explained(deployment, arguments, words):
    deployment.write()
    done = cli(*arguments.split(), cwd=deployment.folder)
    assert done.returncode == 2 and words in done.stderr
