"""However a run ends, it ends, and leaves nothing behind."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
from deployment_support import unavailable
from support import COMMAND, OPTIMA, error_against, wait_until

import saddlenet
from saddlenet.agents.algorithms.dual_admm import DualADMM
from saddlenet.reference import solution
from saddlenet.reference.libraries import by_clarabel

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds processes by the titles that Linux shows")
ENDLESS = ("electricity-market-delayed", "--tolerance", "0", "--max-steps", "100000000", "--no-reference")


class Run:
    """A `saddlenet run` that has started to iterate."""

    def __init__(self, folder):
        self.out, self.scratch = folder / "out", folder / "scratch"
        self.scratch.mkdir()
        self.launcher = subprocess.Popen(
            [*COMMAND, "run", *ENDLESS, "--json", "--out", self.out],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"TMPDIR": str(self.scratch)},
        )
        assert self.launcher.stderr.readline().startswith("step ")
        self.family = psutil.Process(self.launcher.pid).children(recursive=True)

    def titled(self, title):
        return next(process for process in self.family if process.name() == f"sn:{title}")

    def assert_all_gone(self):
        def alive(process):
            try:
                return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
            except psutil.NoSuchProcess:
                return False

        wait_until(lambda: not any(map(alive, self.family)), seconds=10)
        assert list(self.scratch.iterdir()) == []

    def result(self, exit_status):
        stdout, stderr = self.launcher.communicate(timeout=30)
        assert self.launcher.returncode == exit_status, stderr
        assert "Traceback" not in stderr
        self.assert_all_gone()
        assert len(saddlenet.load_run(self.out).trace["steps"]) > 10
        return json.loads(stdout)


@pytest.fixture
def run(tmp_path):
    started = Run(tmp_path)
    assert len(started.family) == 7  # five agents, the broker and the fork server
    yield started
    started.launcher.kill()
    started.launcher.communicate()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interruption_keeps_the_run_so_far(run, number):
    run.launcher.send_signal(number)
    assert run.result(130)["status"] == "interrupted"


def test_a_broker_that_keeps_dying_is_named(run):
    def another(dead):
        with suppress(psutil.Error):
            family = psutil.Process(run.launcher.pid).children(recursive=True)
            return next((child for child in family if child.name() == "sn:broker" and child not in dead), None)

    dead = []
    for _ in range(6):
        dead.append(wait_until(lambda: another(dead)))
        dead[-1].kill()
        assert len(dead) == 6 or any("registered again" in line for line in run.launcher.stderr)
    result = run.result(1)
    assert result["status"] == "failed" and "the broker process died" in result["message"]


def test_a_run_without_a_folder_leaves_no_checkpoint_when_it_is_killed(tmp_path):
    options = {"stderr": subprocess.PIPE, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    with subprocess.Popen([*COMMAND, "run", *ENDLESS], **options) as launcher:
        try:
            wait_until(lambda: list(tmp_path.glob("*/*.checkpoint")))
        finally:
            launcher.kill()
    wait_until(lambda: not list(tmp_path.iterdir()))


@pytest.mark.parametrize("engine", ["sim", "processes"])
def test_a_full_disk_does_not_cost_the_answer(tmp_path, engine):
    script = f'mount -t tmpfs -o size=4k none "$0" && head -c 4096 /dev/zero > "$0/full" && exec "$@" --engine {engine}'
    command = [*COMMAND, "run", "electricity-market", "--json", "--out", tmp_path / "out"]
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        unavailable("a small file system needs root")
    done = subprocess.run(
        ["unshare", "--mount", "sh", "-c", script, tmp_path, *command], capture_output=True, text=True
    )
    assert done.returncode == 0 and "could not be saved: No space left" in done.stderr, done.stderr
    assert error_against(json.loads(done.stdout)["x"], OPTIMA["electricity-market"]) < 1e-5


def test_agents_on_busy_workers_are_slow_and_not_cut_off():
    """A round takes seconds, and so longer than a neighbour may be silent."""

    class Sluggish(DualADMM):
        def step(self, t, inbox):
            time.sleep(0.01 * (t > 0))
            return super().step(t, inbox)

    agents = {k: {"cost": "x^2", "coupling": {"r": 1}} for k in range(400)}
    scenario = {"coupling": {"r": {"equals": 1}}, "agents": agents, "graph": {"kind": "star"}, "stop": {"patience": 3}}
    result = saddlenet.run(scenario, algorithm=Sluggish, workers=2, tolerance=0, max_steps=8, reference=False)
    assert result.status == "max_steps" and "split" not in result.message, result.message


def test_killing_the_launcher_leaves_no_orphan_even_if_an_agent_is_stuck(run):
    run.titled("uc1").suspend()
    run.launcher.kill()
    run.assert_all_gone()


def test_two_runs_at_once_do_not_collide(tmp_path):
    names = ["electricity-market-delayed", "commodity-market"]
    runs = [
        subprocess.Popen([*COMMAND, "run", name, "--json", "--out", tmp_path], stdout=subprocess.PIPE) for name in names
    ]
    results = [json.loads(process.communicate(timeout=200)[0]) for process in runs]
    for name, result in zip(names, results, strict=True):
        assert error_against(saddlenet.load_run(result["folder"]).x, OPTIMA[name]) <= 1e-5


@pytest.mark.parametrize("engine", ["sim", "processes"])
def test_a_timeout_ends_the_run(engine):
    before = set(psutil.Process().children(recursive=True))
    result = saddlenet.run("electricity-market", engine=engine, tolerance=0, max_steps=10**8, timeout=0.5)
    assert result.status == "timeout"
    assert set(psutil.Process().children(recursive=True)) <= before


def test_an_agent_process_imports_only_what_it_runs():
    code = "import sys, saddlenet.engines.fork_server; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-P", "-c", code], text=True).split())
    assert not loaded & {"cvxpy", "scipy", "pydantic", "networkx", "matplotlib", "rich", "typer", "saddlenet.scenarios"}


@pytest.mark.parametrize("network", ["ideal", "lossy"])
def test_workers_give_the_same_iterates(network):
    options = {"tolerance": 0, "max_steps": 150, "network": network, "reference": False}
    hosted = saddlenet.run("commodity-market-36", workers=3, **options)
    simulated = saddlenet.run("commodity-market-36", engine="sim", **options)
    assert len({agent["pid"] for agent in hosted.agents.values()}) == 3
    assert (hosted.trace["x"] == simulated.trace["x"]).all()


def test_workers_host_a_method_that_never_waits():
    result = saddlenet.run("commodity-market-36-scarce", algorithm="dual-admm", workers=2)
    assert result.converged
    assert error_against(result.x, OPTIMA["commodity-market-36-scarce"]) <= 1e-5


def long_solves():
    """Each agent's first local solve takes many seconds, and so does the reference."""
    rng = np.random.default_rng(0)
    agents = {k: {"data": {"A": rng.normal(size=(900, 300))}, "cost": "norm1(A @ x - 1)"} for k in range(2)}
    return saddlenet.Scenario(shared={"size": 300}, agents=agents)


@pytest.mark.parametrize("engine", ["sim", "processes"])
def test_a_timeout_ends_a_long_local_solve(engine):
    result = saddlenet.run(long_solves(), engine=engine, timeout=0.2, reference=False)
    assert result.status == "timeout"
    assert result.x["shared"].shape == (300,) and np.isnan(result.x["shared"]).all()  # no agent had an x yet


def test_ctrl_c_ends_a_long_reference(monkeypatch):
    def interrupted(problem):
        os.kill(os.getpid(), signal.SIGINT)
        return by_clarabel(problem)

    monkeypatch.setattr(solution, "by_clarabel", interrupted)
    with pytest.raises(saddlenet.Interrupted) as caught:
        saddlenet.run(long_solves(), engine="sim")
    assert caught.value.result.reference is None
