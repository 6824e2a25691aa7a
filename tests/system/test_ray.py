"""A Ray cluster whose two nodes are network namespaces."""

import json
import secrets
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from deployment_support import documented, unavailable
from namespace_support import hosts_on_a_bridge
from support import OPTIMA, cli, error_against

# Ray finds its own address by connecting a socket to a public one. Here it is told, and its children do not look.
RAY_COMMAND = """
import os, sys
from ray._private import services
from ray.scripts.scripts import main
services.node_ip_address_from_perspective = lambda *_: sys.argv[sys.argv.index("--node-ip-address") + 1]
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
main()
"""
OWN_SESSION = """
import json, ray, saddlenet
ray.init(logging_level="ERROR")
crash = {"events": [{"at": 5, "until": 6, "unit": "steps", "crash": "uc2"}]}
result = saddlenet.run("electricity-market", algorithm="dual-admm", network=crash, launcher="ray", reference=False)
with open("own.json", "w") as file:
    json.dump(result.to_dict() | {"answer": ray.get(ray.remote(lambda: 42).remote())}, file)
"""


@pytest.fixture(scope="module")
def cluster():
    if subprocess.run([sys.executable, "-c", "import ray"], capture_output=True).returncode:
        unavailable("Ray is not installed")
    # Ray's socket paths must be short, so not under pytest's folder.
    with tempfile.TemporaryDirectory() as folder, hosts_on_a_bridge(["head", "worker"], Path(folder)) as hosts:
        # With this file Ray does not ask cloud metadata services where it runs.
        (hosts.folder / "ray_bootstrap_config.yaml").write_text("max_workers: 1\n")
        head = f"{hosts.addresses['head']}:6379"
        quiet = {"HOME": folder, "RAY_TMPDIR": folder, "RAY_USAGE_STATS_ENABLED": "0"}
        quiet |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        size = f"--num-cpus 1 --num-gpus 0 --object-store-memory 80000000 --plasma-directory {folder}"
        (hosts.folder / "ray_command.py").write_text(RAY_COMMAND)
        for name, role in (("head", "--head --port 6379 --include-dashboard false"), ("worker", f"--address {head}")):
            options = f"{role} --node-ip-address {hosts.addresses[name]} {size} --disable-usage-stats"
            starting = hosts.start(name, f"python ray_command.py start {options} > {name}.log 2>&1", **quiet)
            assert starting.wait(300) == 0, (hosts.folder / f"{name}.log").read_text()
        yield hosts, quiet | {"RAY_ADDRESS": head, "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


def test_agents_run_on_both_nodes(cluster):
    hosts, variables = cluster
    (command,) = documented("Ray")
    result = json.loads(hosts.run("head", f"{command} --json", **variables)[0])
    assert result["status"] == "converged"
    assert error_against(result["x"], OPTIMA["electricity-market"]) < 1e-5
    assert {agent["host"] for agent in result["agents"].values()} == {"head", "worker"}
    assert len({agent["pid"] for agent in result["agents"].values()}) == 5


def test_a_crashed_agent_is_replaced_and_the_users_session_stays_open(cluster):
    hosts, variables = cluster
    (hosts.folder / "own.py").write_text(OWN_SESSION)
    hosts.run("head", "python own.py", **variables)
    result = json.loads((hosts.folder / "own.json").read_text())
    assert (result["status"], result["agents"]["uc2"]["restarts"], result["answer"]) == ("converged", 1, 42)
    assert error_against(result["x"], OPTIMA["electricity-market"]) < 1e-5


@pytest.mark.parametrize(("form", "words"), [("{}", "no Ray cluster answers"), ("ray://{}", "on a node of")])
def test_a_missing_cluster_is_explained(monkeypatch, form, words):
    pytest.importorskip("ray")
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        monkeypatch.setenv("RAY_ADDRESS", form.format(f"127.0.0.1:{unanswered.getsockname()[1]}"))
        done = cli("run", "electricity-market", "--launcher", "ray")
    assert done.returncode == 2 and words in done.stderr and "Traceback" not in done.stderr


def test_a_missing_ray_is_explained():
    script = "import sys; sys.modules['ray'] = None; from saddlenet.cli import main; main()"
    command = [sys.executable, "-P", "-c", script, "run", "electricity-market", "--launcher", "ray"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and "saddlenet[ray]" in done.stderr
