"""However a run ends, it ends, and leaves nothing behind."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from support import COMMAND, OPTIMA, error_against, wait_until

import saddlenet
from saddlenet.results.reference import solution
from saddlenet.results.reference.libraries import by_clarabel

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


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_keeps_the_run_so_far(run, number):
    run.launcher.send_signal(number)
    assert run.result(130)["status"] == "interrupted"


@pytest.mark.parametrize(("title", "named"), [("user2", "agent 'user2' died"), ("broker", "the broker process died")])
def test_a_death_is_named(run, title, named):
    run.titled(title).kill()
    result = run.result(1)
    assert result["status"] == "failed"
    assert named in result["message"]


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
    assert (result.status, result.x) == ("timeout", {})


def test_ctrl_c_ends_a_long_reference(monkeypatch):
    def interrupted(problem):
        os.kill(os.getpid(), signal.SIGINT)
        return by_clarabel(problem)

    monkeypatch.setattr(solution, "by_clarabel", interrupted)
    with pytest.raises(saddlenet.Interrupted) as caught:
        saddlenet.run(long_solves(), engine="sim")
    assert caught.value.result.reference is None
