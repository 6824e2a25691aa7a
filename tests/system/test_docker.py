"""The real Dockerfile and compose files, on a real engine."""

import json
import os
import re
import secrets
import shutil
import socket
import subprocess

import pytest
from deployment_support import documented
from docker_support import Project, compose_command, import_base_image, output
from live_support import browser, market_optimum
from pglib_cases import baseline
from support import OPTIMA, ROOT, error_against, wait_until
from tcp_tables import open_at_both_ends
from wheelhouse import download_wheels

import saddlenet

MARKET = [f"agent-{name}" for name in ("uc1", "uc2", "user1", "user2", "user3")]
SOURCE = ("Dockerfile", ".dockerignore", "docker-compose.yml", "pyproject.toml", "setup.py", "README.md")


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


def test_the_top_level_file_takes_the_users_own_profile(clone):
    (clone.folder / "my nets").mkdir()
    (clone.folder / "my nets" / "mine.yaml").write_text("delay: {trace: delays.csv}")
    (clone.folder / "my nets" / "delays.csv").write_text("0\n1\n2\n")
    clone.shell("docker compose up", SADDLENET_NETWORK="my nets/mine.yaml")
    result = saved(clone.folder / "results")
    assert_solved(result, "electricity-market-delayed")
    assert result["network"]["max_delay"] == 2
    assert "0.0031" not in (clone.folder / "results" / "scenario.json").read_text()

    (clone.folder / "my nets" / "mine.yaml").write_text("loss: 7")
    printed = clone.shell("docker compose up", SADDLENET_NETWORK="my nets/mine.yaml")
    assert "mine.yaml:1: network.loss: must be between 0 and 1" in printed
    assert printed.count("exited with code 2") == 1


def test_the_dashboard_of_the_compose_network(clone):
    """With asyn-ddpg, the file's own algorithm."""
    from selenium.webdriver.support.select import Select

    port = str(free_port())
    (command,) = documented("A live network")[0].splitlines()
    clone.shell(f"{command} --detach", SADDLENET_PORT=port)
    broker = clone.container("broker")
    url = wait_until(lambda: re.search(r"live: (\S+)", logs(broker)), 120)[1]
    assert output("docker", "port", broker) == f"{port}/tcp -> 127.0.0.1:{port}"
    with browser(url) as page:

        def shown(selector):
            return page.execute_script(
                "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector
            )

        def press(selector):
            changes = len(shown("#events .change"))
            page.find_element("css selector", selector).click()
            wait_until(lambda: len(shown("#events .change")) > changes)

        def shows_the_optimum(total):
            wait_until(lambda: shown("#state") == ["settled"], 300)
            values = dict(
                zip(shown("#numbers td:first-child"), map(float, shown("#numbers td:nth-child(2)")), strict=True)
            )
            return all(abs(values[name] - best) < 2e-3 for name, best in market_optimum(total).items())

        assert shows_the_optimum(0)
        Select(page.find_element("id", "profile")).select_by_value("satellite")
        press("#profile-form button")
        wait_until(lambda: len(shown("#graph line.slow")) == 5)
        wait_until(lambda: all(float(text.removesuffix(" ms")) > 550 for text in shown("#graph text.delay")))
        Select(page.find_element("id", "link")).select_by_visible_text("user1 – user2")
        press("#cut")
        wait_until(lambda: len(shown("#graph line.cut")) == 1 and shown("#events .outage"))
        assert shown("#state") == ["solving"]
        press("#heal")
        wait_until(lambda: not shown("#graph line.cut") and shown("#events .recovery"))

        side = page.find_element("id", "side")
        side.clear()
        side.send_keys("1000\n")
        wait_until(lambda: "infeasible" in shown("#answer")[0])
        side.clear()
        side.send_keys("5")
        press("#row-form button")
        assert shows_the_optimum(5)
        assert [entry for entry in page.get_log("browser") if "400" not in entry["message"]] == []
    saddlenet.Control(url).stop()
    assert output("docker", "wait", broker, *map(clone.container, MARKET)).split() == ["0"] * 6
    result = saved(clone.folder / "results")
    assert result["status"] == "converged" and len(result["solutions"]) == 5


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def test_up_runs_any_scenario_and_leaves_nothing(project, add_wheels):
    add_wheels(project.folder)
    (project.folder / "tmp").mkdir()
    before = set(output("docker", "ps", "--all", "--quiet").split())
    (command,) = documented("Any scenario")[0].splitlines()
    assert "converged: every" in project.shell(command, TMPDIR=str(project.folder / "tmp"))
    assert_solved(saved(project.folder / "market"), "commodity-market")
    assert "exit 1" in project.shell("saddlenet up electricity-market --max-steps 5 || echo exit $?")
    assert set(output("docker", "ps", "--all", "--quiet").split()) <= before
    assert not list((project.folder / "tmp").iterdir())


def test_an_ac_grid_is_solved_by_one_container_for_each_area(project, add_wheels):
    add_wheels(project.folder)
    case = baseline()["case30_ieee"]
    shutil.copyfile(case.path, project.folder / "case.m")
    assert "locally optimal" in project.shell("saddlenet up case.m --model ac-opf --areas 3 --out flow")
    result = saved(project.folder / "flow")
    assert abs(case.error("ac", result["objective"])) < 1e-4 and result["check"]["mismatch"] < 1e-6
    assert len({agent["host"] for agent in result["agents"].values()}) == 3
    assert (project.folder / "flow" / "solved.m").exists() and "buses" in (
        project.folder / "flow" / "scenario.json"
    ).read_text()


def test_a_generated_file_comes_up(project, add_wheels):
    deploy, up = documented("Any scenario")[1].splitlines()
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


def connected(container, others):
    """Whether it shares a connection with any of the others."""
    show = ("python", "-c", "print(open('/proc/net/tcp').read())")
    table = output("docker", "exec", container, *show)
    return any(open_at_both_ends(table, output("docker", "exec", other, *show)) for other in others)


def test_killing_one_container_and_disconnecting_another(project, add_wheels):
    """user3 crashes early and is kept down, so that the run cannot end before the faults are over."""
    project.shell(
        "saddlenet deploy electricity-market --algorithm dual-admm --network lan --out . --set stop.patience=600 "
        "--max-steps 100000000 --set 'network.events=[{at: 5, until: 6, unit: steps, crash: user3}]'"
    )
    add_wheels(project.folder / "image")
    project.shell("docker compose up --no-start")
    broker, killed, cut_off, neighbour, _, held = containers = [project.container(name) for name in ("broker", *MARKET)]
    network = f"{project.name}_default"
    output("docker", "update", "--restart=no", held)
    output("docker", "start", *containers)
    assert output("docker", "wait", held) == "137"

    assert connected(cut_off, [broker]) and connected(cut_off, [neighbour])
    output("docker", "network", "disconnect", network, cut_off)
    output("docker", "kill", killed)
    output("docker", "start", killed)
    wait_until(lambda: "'uc1' rejoined" in logs(broker), 120)
    wait_until(lambda: not connected(cut_off, [broker, neighbour]), 120)
    output("docker", "network", "connect", network, cut_off)
    output("docker", "start", held)

    assert output("docker", "wait", *containers).split() == ["0"] * 6
    result = saved(project.folder / "results")
    assert_solved(result, "electricity-market")
    assert [agent["restarts"] for agent in result["agents"].values()] == [1, 0, 0, 0, 1]


def test_the_default_network_converges_through_a_restart_of_each_container(clone):
    """A delay makes the run outlast the restarts: it gets no nearer its end while an agent is away."""
    clone.shell("docker compose up --detach", SADDLENET_NETWORK="wan", SADDLENET_OPTIONS="--tolerance 1e-9")
    broker = clone.container("broker")
    wait_until(lambda: "step " in logs(broker), 120)
    for service in ("broker", *MARKET):
        output("docker", "restart", clone.container(service))
        back = "registered again" if service == "broker" else f"'{service.removeprefix('agent-')}' rejoined"
        wait_until(lambda back=back: back in logs(broker), 120)
    assert output("docker", "wait", broker, *map(clone.container, MARKET)).split() == ["0"] * 6
    result = saved(clone.folder / "results")
    assert_solved(result, "electricity-market-delayed")
    assert result["algorithm"] == "asyn-ddpg" and [agent["restarts"] for agent in result["agents"].values()] == [1] * 5
    assert "started_again" not in [event["kind"] for event in result["events"]]


def test_up_ends_by_itself_when_a_crash_fails_the_run(project, add_wheels):
    project.shell(
        "saddlenet deploy electricity-market-delayed --no-reference --out . "
        "--set 'network.events=[{at: 50, unit: steps, crash: uc2}]'"
    )
    add_wheels(project.folder / "image")
    project.shell("docker compose up")
    result = saved(project.folder / "results")
    assert result["status"] == "failed" and "'uc2' has crashed for good" in result["message"]
    assert project.inspect("broker", "{{.State.ExitCode}}") == "1"
    for service in MARKET:
        assert output("docker", "wait", project.container(service)) == "0"
    assert project.inspect("agent-uc2", "{{.RestartCount}}") == "1"
