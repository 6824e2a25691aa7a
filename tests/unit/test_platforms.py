"""What differs on Windows and macOS, as far as Linux can show it."""

import os
import subprocess
import sys

import pytest

import saddlenet


@pytest.mark.parametrize("command", ["agent --broker here", "broker"])
def test_without_fork_a_host_is_refused_clearly(command):
    program = "import os; del os.fork; from saddlenet.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", program, *command.split(), "a.json"], capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr == f"error: `saddlenet {command.split()[0]}` needs Linux, macOS or WSL; here, use Docker\n"


def test_without_fork_a_comparison_runs_in_one_process(monkeypatch):
    monkeypatch.delattr(os, "fork")
    monkeypatch.setattr("saddlenet.studies.comparison.pools.start_interpreter", None)
    assert saddlenet.compare("electricity-market", "dual-admm", seeds=1)["groups"][0]["reached"] == 1


def test_the_fork_server_acknowledges_each_descriptor_on_macos(monkeypatch):
    class Darwin:
        platform = "darwin"
        executable, path = sys.executable, sys.path

    monkeypatch.setattr("saddlenet.engines.local.sys", Darwin)
    assert saddlenet.run("electricity-market", algorithm="dual-admm", reference=False).converged
