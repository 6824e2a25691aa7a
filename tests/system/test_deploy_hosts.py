"""`saddlenet broker` and `saddlenet agent`, on loopback."""

import signal
from contextlib import closing

import pytest
from loopback import Hosts, ended, read_until
from support import cli

from saddlenet import load_run
from saddlenet.api import make_job
from saddlenet.deploy.folder import Choices, write_deployment

PAIR = {
    "coupling": {"stock": {"equals": 3}},
    "agents": {
        "left": {"cost": "x^2", "coupling": {"stock": 1}},
        "right": {"cost": "2*x^2", "coupling": {"stock": 1}},
    },
}
OWN_ALGORITHM = """
from saddlenet.agents.algorithms.dual_admm import DualADMM

class Mine(DualADMM):
    def warnings(self):
        return ["my own class ran"]
"""


class Deployment(Hosts):
    def write(self, name="out", **overrides):
        write_deployment(make_job(PAIR, overrides), self.folder / name, Choices(image="given"))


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
