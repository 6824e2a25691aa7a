"""The real Dockerfile and compose files, on a real engine."""

import json
import os
import secrets
import shutil
import subprocess
import time

import pytest
from deployment_support import documented
from docker_support import Project, compose_command, import_base_image, output
from support import OPTIMA, ROOT, error_against, wait_until
from wheelhouse import download_wheels

MARKET = [f"agent-{name}" for name in ("uc1", "uc2", "user1", "user2", "user3")]
SOURCE = ("Dockerfile", ".dockerignore", "docker-compose.yml", "pyproject.toml", "README.md")


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    compose, scratch = compose_command(), tmp_path_factory.mktemp("docker")
    base = f"saddlenet-test-base-{secrets.token_hex(4)}"
    try:
        if ready := os.environ.get("SADDLENET_TEST_WHEELS"):
            shutil.copytree(ready, scratch / "wheels")
        else:
            download_wheels(scratch / "wheels")
        import_base_image(base, f"{base}=1", scratch)
        yield compose, base, scratch / "wheels"
    finally:
        shutil.rmtree(scratch)
        while images := output("docker", "images", "--quiet", "--filter", f"label={base}").split():
            output("docker", "rmi", "--force", images[0])


@pytest.fixture
def project(engine, tmp_path):
    made = Project(*engine[:2], tmp_path)
    yield made
    made.remove()
    shutil.rmtree(tmp_path)


@pytest.fixture
def add_wheels(engine):
    return lambda context: shutil.copytree(engine[2], context / "wheels", copy_function=os.link)


@pytest.fixture
def clone(project, add_wheels):
    for name in SOURCE:
        shutil.copyfile(ROOT / name, project.folder / name)  # not its mode, which would defeat the build cache
    for name in ("agents", "broker", "saddlenet", "scenarios"):
        shutil.copytree(ROOT / name, project.folder / name, symlinks=True)
    add_wheels(project.folder)
    return project


def saved(folder):
    return json.loads((folder / "result.json").read_text())


def assert_solved(result, scenario, within=1e-5):
    assert result["status"] == "converged", result["message"]
    assert error_against(result["x"], OPTIMA[scenario]) < within
    assert len({agent["host"] for agent in result["agents"].values()}) == len(result["agents"])


def test_the_top_level_file_comes_up_again_and_again(clone):
    first, later = documented("Docker Compose")
    again, down = later.splitlines()
    assert "converged: every optimality residual" in clone.shell(first)
    result = saved(clone.folder / "results")
    assert_solved(result, "electricity-market-delayed")
    assert (result["algorithm"], result["network"]["max_delay"]) == ("asyn-ddpg", 3)
    assert result["reference"]["error"] < 1e-5
    for service in ("setup", "broker", *MARKET):
        assert clone.inspect(service, "{{.Config.User}} {{.State.Status}} {{.State.ExitCode}}") == "1000:1000 exited 0"
    volume = f"--volume={clone.name}_agent-uc1:/seen"
    assert output("docker", "run", "--rm", "--network=none", volume, "--entrypoint=ls", clone.name, "/seen") == (
        "bundle.json"
    )

    crash = "--set network.events=" + json.dumps([{"at": 5, "until": 6, "unit": "steps", "crash": "uc2"}]).replace(
        " ", ""
    )
    clone.shell(again, SADDLENET_OPTIONS=f"{crash} --max-steps 100000000")
    result = saved(clone.folder / "results" / "run-2")
    assert_solved(result, "electricity-market-delayed")
    assert result["algorithm"] == "dual-admm" and result["network"]["dropped"] > 0
    assert result["agents"]["uc2"]["restarts"] == 1

    assert clone.down(down) == []


def test_a_generated_file_comes_up(project, add_wheels):
    deploy, up = documented("Any scenario")[0].splitlines()
    project.shell(deploy)
    add_wheels(project.folder / "market" / "image")
    project.shell(up)
    result = saved(project.folder / "market" / "results")
    assert_solved(result, "commodity-market")
    assert result["reference"]["error"] < 1e-5
    assert not project.inspect("agent-m11", "{{.Config.User}}").startswith("0:")


def test_a_directed_graph_with_the_agents_started_first(project, add_wheels):
    project.shell("saddlenet deploy directed-dispatch --tolerance 0.01 --no-reference --out .")
    add_wheels(project.folder / "image")
    project.shell("docker compose up --no-start")
    agents = [project.container(f"agent-g{k}") for k in range(1, 5)]
    output("docker", "start", *agents)
    for agent in agents:
        wait_until(lambda agent=agent: "calling" in logs(agent), 120)
    output("docker", "start", project.container("broker"))
    assert output("docker", "wait", project.container("broker"), *agents).split() == ["0"] * 5
    result = saved(project.folder / "results")
    assert_solved(result, "directed-dispatch", within=1e-2)
    assert result["reference"] is None


def logs(container):
    return subprocess.run(["docker", "logs", container], capture_output=True, text=True).stderr


def test_killing_one_container_and_disconnecting_another(project, add_wheels):
    """user3 crashes early and is kept down, so that the run cannot end before the faults are over."""
    project.shell(
        "saddlenet deploy electricity-market --algorithm dual-admm --network lan --out . --set stop.patience=600 "
        "--max-steps 100000000 --set 'network.events=[{at: 5, until: 6, unit: steps, crash: user3}]'"
    )
    add_wheels(project.folder / "image")
    project.shell("docker compose up --no-start")
    broker, killed, cut_off, _, _, held = containers = [project.container(name) for name in ("broker", *MARKET)]
    network = f"{project.name}_default"
    output("docker", "update", "--restart=no", held)
    output("docker", "start", *containers)
    assert output("docker", "wait", held) == "137"

    output("docker", "network", "disconnect", network, cut_off)
    output("docker", "kill", killed)
    output("docker", "start", killed)
    wait_until(lambda: "'uc1' rejoined" in logs(broker), 120)
    time.sleep(7)  # long enough for the connections to be given up
    output("docker", "network", "connect", network, cut_off)
    output("docker", "start", held)

    assert output("docker", "wait", *containers).split() == ["0"] * 6
    result = saved(project.folder / "results")
    assert_solved(result, "electricity-market")
    assert [agent["restarts"] for agent in result["agents"].values()] == [1, 0, 0, 0, 1]


def test_up_ends_by_itself_when_a_crash_fails_the_run(project, add_wheels):
    project.shell(
        "saddlenet deploy electricity-market-delayed --no-reference --out . "
        "--set 'network.events=[{at: 50, until: 60, unit: steps, crash: uc2}]'"
    )
    add_wheels(project.folder / "image")
    project.shell("docker compose up")
    result = saved(project.folder / "results")
    assert result["status"] == "failed" and "'uc2' crashed" in result["message"]
    assert project.inspect("broker", "{{.State.ExitCode}}") == "1"
    for service in MARKET:
        assert output("docker", "wait", project.container(service)) == "0"
    assert project.inspect("agent-uc2", "{{.RestartCount}}") == "1"
