"""`saddlenet compare`."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from support import COMMAND, OPTIMA, ROOT, cli, cli_json, wait_until

import saddlenet
from saddlenet.results.costs import cost_to_reach
from saddlenet.studies.comparison.cells import Request, cells_of
from saddlenet.studies.comparison.study import run_comparison
from saddlenet.studies.comparison.summary import groups_of, readable_table

EXAMPLE = ROOT / "examples" / "dual_extra.py"
MARKET = "electricity-market"


def request(scenario=MARKET, **given):
    defaults = {"algorithms": [], "networks": [], "varied": {}, "changes": {}, "seeds": 1, "target": 1e-3}
    defaults |= {"max_steps": None, "timeout": None, "engine": "sim"}
    return Request(saddlenet.load(scenario) if isinstance(scenario, str) else scenario, **defaults | given)


def compared(folder, launcher="local", **given):
    return run_comparison(request(**given), folder, launcher, 1, lambda line: None)


def own(folder, line):
    """The example, with a line at the top of its step."""
    path = folder / "mine.py"
    source = EXAMPLE.read_text().replace("agent = self.agent", f"{line}\n        agent = self.agent")
    path.write_text(source.replace("import saddlenet", "import os, time\nimport saddlenet"))
    return f"{path}:DualExtra"


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare") / "study"
    options = "--algorithm dual-admm,dual-subgradient --network ideal --network lossy --max-steps 200 --format svg"
    return folder, cli_json("compare", MARKET, *options.split(), "--out", folder)


def test_costs_are_those_of_the_same_run_made_alone(study):
    (cell,) = [c for c in study[1]["cells"] if (c["algorithm"], c["network"], c["seed"]) == ("dual-admm", "lossy", 2)]
    trace = saddlenet.run(MARKET, algorithm="dual-admm", network="lossy", seed=2, engine="sim", tolerance=1e-4).trace
    errors = np.abs(trace["x"] - OPTIMA[MARKET]).max(axis=1) / 150
    first = min(k for k in range(len(errors)) if errors[k:].max() <= 1e-3)
    for cost in ("steps", "seconds", "messages", "bytes"):
        assert cell[cost] == trace[cost][first]


def test_every_cell_has_the_same_target_and_a_miss_is_said(study):
    folder, comparison = study
    assert len(comparison["cells"]) == 2 * 2 * 3
    assert {saddlenet.load_run(folder / cell["folder"]).tolerance for cell in comparison["cells"]} == {1e-4}
    for group in comparison["groups"]:
        if group["algorithm"] == "dual-subgradient":
            assert (group["reached"], group["steps"]) == (0, None)
            assert "after 200 steps" in group["note"]
        else:
            assert (group["reached"], group["note"]) == (3, "")


def test_the_files_agree_with_one_another(study):
    folder, comparison = study
    assert json.loads((folder / "comparison.json").read_text()) == comparison
    cells, summary = read_csv(folder / "cells.csv"), read_csv(folder / "summary.csv")
    (row,) = [row for row in summary if (row["algorithm"], row["network"]) == ("dual-admm", "lossy")]
    messages = sorted(float(c["messages"]) for c in cells if (c["algorithm"], c["network"]) == ("dual-admm", "lossy"))
    assert [float(row[f"messages_{name}"]) for name in ("min", "median", "max")] == messages
    assert len(set(messages)) > 1
    for name in ("steps", "time", "messages"):
        figure = (folder / "figures" / f"error-{name}.svg").read_text()
        assert all(word in figure for word in ("dual-admm", "dual-subgradient", "ideal", "lossy"))
    assert "after 200 steps" in (folder / "report.html").read_text()


def test_asyn_ddpg_needs_more_steps_as_the_delay_bound_grows(tmp_path):
    options = "--algorithm asyn-ddpg --network bounded-10 --vary network.delay.uniform.1=0,2,6 --seeds 1"
    done = cli("compare", MARKET, *options.split(), "--tolerance", 0.01, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    cells = read_csv(tmp_path / "cells.csv")
    assert [saddlenet.load_run(tmp_path / cell["folder"]).parameters["delay_bound"] for cell in cells] == [0, 2, 6]
    steps = [int(cell["steps"]) for cell in cells]
    assert steps[0] < steps[1] < steps[2]
    assert f"{steps[2]:,}" in done.stdout
    assert (tmp_path / "figures" / "sweep1-steps.png").is_file()


def test_by_default_every_algorithm_that_fits_is_compared():
    checked = {name for name, entry in cli_json("check", MARKET)["algorithms"].items() if entry["fits"]}
    assert {cell.algorithm for cell in cells_of(request(networks=["ideal", "bounded-10", "lossy"]))} == checked


def test_a_parameter_applies_to_the_algorithms_that_have_it():
    cells = cells_of(request(algorithms=["dual-admm", "ddpg"], varied={"step": [0.001, 0.002]}))
    steps = [(cell.algorithm, cell.order.scenario["algorithm"].get("step")) for cell in cells]
    assert steps == [("dual-admm", None), ("ddpg", 0.001), ("ddpg", 0.002)]


def test_a_cell_is_named_by_all_that_decides_it(tmp_path):
    def name(**given):
        return cells_of(request(**{"algorithms": ["dual-admm"]} | given))[0].name

    variants = [
        {},
        {"engine": "processes"},
        {"target": 1e-2},
        {"max_steps": 7},
        {"networks": ["lossy"]},
        {"changes": {"seed": 5}},
        {"changes": {"penalty": 1}},
        {"changes": {"agents.uc1.bounds": [0, 9]}},
    ]
    names = [name(**variant) for variant in variants] + [name(algorithms=[own(tmp_path, k)]) for k in ("1", "2")]
    assert len(set(names)) == len(names)
    assert name() == name(seeds=9)


def traced(steps, errors, status="max_steps"):
    trace = dict.fromkeys(("seconds", "messages", "bytes"), np.arange(len(steps)))
    return SimpleNamespace(
        status=status, reference={}, trace=trace | {"steps": np.array(steps), "error": np.array(errors)}
    )


def test_a_dip_does_not_count_and_abandoned_steps_do():
    assert cost_to_reach(traced([0, 5, 10, 15, 20], [1, 0.01, 0.5, 0.1, 0.0]), 0.1)["steps"] == 15
    assert cost_to_reach(traced([0, 5, 10], [1, 0.01, 0.5]), 0.1) is None
    assert cost_to_reach(traced([0, 5], [0.01, np.nan]), 0.1) is None
    assert cost_to_reach(traced([0, 5], [1, 0.01], "failed"), 0.1) is None
    assert cost_to_reach(traced([0, 40, 0, 5, 10], [1, 99, 1, 0.5, 0.01]), 0.1)["steps"] == 50


def test_the_spread_is_over_the_seeds_that_reached_the_target():
    base = {"algorithm": "a", "network": "", "values": {}, "tuned": {}, "status": "max_steps", "measure": "error"}
    cells = [
        base | {"reached": True} | dict.fromkeys(("steps", "seconds", "messages", "bytes"), n) for n in (90, 100, 130)
    ]
    cells.append(base | {"reached": False, "final_error": 0.25, "final_steps": 1000})
    _, (row,) = readable_table({"varied": [], "groups": groups_of(cells), "cells": cells})
    assert row[:3] == ["a", "3/4", "100 ±20%"]
    assert row[-1] == "error 2.5e-01 after 1,000 steps"


def test_cells_that_raise_die_or_do_not_fit_lose_nothing_else(tmp_path):
    mine = own(tmp_path, "{1: lambda: 1 / 0, 2: lambda: os._exit(3)}.get(self.parameters['step'], int)()")
    options = ["--algorithm", f"{mine},consensus", "--vary", "step=1,2,0.005", "--seeds", 1, "--jobs", 1]
    comparison = cli_json("compare", MARKET, *options, "--out", tmp_path / "out", status=1)
    assert [cell["status"] for cell in comparison["cells"]] == ["failed", "failed", "converged", "refused"]
    notes = [group["note"] for group in comparison["groups"]]
    assert "agent 'uc1' failed: ZeroDivisionError" in notes[0]
    assert "worker process died" in notes[1]
    assert "one decision shared by all" in notes[3]


def running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(("number", "engine"), [(signal.SIGINT, "sim"), (signal.SIGKILL, "processes")])
def test_an_interrupted_comparison_leaves_nothing_running_and_resumes(tmp_path, number, engine):
    stuck, gate, folder = tmp_path / "stuck", tmp_path / "gate", tmp_path / "out"
    hold = f"while self.parameters['step'] < 0.005 and not os.path.exists({str(gate)!r}): "
    mine = own(tmp_path, hold + f"open({str(stuck)!r}, 'w').close(); time.sleep(0.05)")
    options = ["--algorithm", mine, "--vary", "step=0.005,0.004", "--seeds", "1", "--jobs", "1", "--engine", engine]
    with subprocess.Popen([*COMMAND, "compare", MARKET, *options, "--out", folder], stdout=subprocess.PIPE) as process:
        try:
            wait_until(stuck.exists, 300)
            descendants = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(number)
            output = process.communicate(timeout=120)[0].decode()
        finally:
            process.kill()
    assert len(descendants) == (1 if engine == "sim" else 8)
    wait_until(lambda: not any(map(running, descendants)))
    if number == signal.SIGINT:
        assert process.returncode == 130
        assert "not run yet" in output
    (first,) = (folder / "cells").iterdir()
    saved = (first / "result.json").read_bytes()

    gate.touch()
    comparison = compared(folder, algorithms=[mine], varied={"step": [0.005, 0.004]}, engine=engine)
    assert [cell["reached"] for cell in comparison["cells"]] == [True, True]
    assert comparison["cells"][0]["folder"] == f"cells/{first.name}"
    assert (first / "result.json").read_bytes() == saved
    assert not list(folder.rglob("run-*")) and not list(folder.rglob(".*"))


def test_a_wider_comparison_keeps_the_runs_and_drops_the_old_figures(study, tmp_path):
    folder = shutil.copytree(study[0], tmp_path / "study")
    before = {path: path.read_bytes() for path in folder.glob("cells/*/result.json")}
    comparison = compared(folder, algorithms=["dual-admm"], networks=["lossy"], max_steps=200, seeds=4)
    assert comparison["groups"][0]["reached"] == 4
    assert len(list(folder.glob("cells/**/result.json"))) == len(before) + 1
    assert all(path.read_bytes() == content for path, content in before.items())
    assert not list(folder.glob("figures/*"))


def test_names_stay_text_in_the_spreadsheets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("=net.yaml").write_text("loss: 0.1")
    compared(Path("out"), algorithms=["dual-admm"], networks=["=net.yaml"])
    for name in ("cells.csv", "summary.csv"):
        assert read_csv(Path("out", name))[0]["network"] == "'=net.yaml"


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"algorithms": ["dual-adm"]}, "did you mean 'dual-admm'"),
        ({"algorithms": ["consensus"]}, "one decision shared by all"),
        ({"networks": ["losy"]}, "did you mean 'lossy'"),
        ({"varied": {"stpe": [1]}}, "did you mean 'step'"),
        ({"varied": {"network.loss": [0.1, 20]}}, "between 0 and 1"),
        ({"varied": {"seed": [1, 2]}}, "use --seeds"),
        ({"changes": {"stop.tolerance": 1}}, "use --tolerance"),
        ({"target": 0}, "between 0 and 1"),
        ({"seeds": 0}, "at least 1"),
        ({"seeds": 10**9}, "more than the limit"),
        ({"algorithms": ["dual-admm"], "changes": {"coupling.balance.equals": 1e4}}, "infeasible"),
    ],
)
def test_bad_input_is_explained_and_writes_nothing(tmp_path, given, words):
    with pytest.raises(saddlenet.InputError, match=words):
        compared(tmp_path / "out", **given)
    assert not (tmp_path / "out").exists()


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(saddlenet.InputError, match="new or empty folder"):
        compared(tmp_path, algorithms=["dual-admm"])
    assert (tmp_path / "summary.csv").read_text() == "mine"


RAY_HEAD = """
import sys, ray
context = ray.init(address="local", num_cpus=1, num_gpus=0, include_dashboard=False, object_store_memory=80_000_000)
print(context.address_info["gcs_address"], flush=True)
sys.stdin.read()
ray.shutdown()
"""


@contextmanager
def ray_on_loopback():
    with tempfile.TemporaryDirectory() as home:  # Ray's socket paths must be short, so not under pytest's folder
        # With this file Ray does not ask cloud metadata services where it runs.
        Path(home, "ray_bootstrap_config.yaml").write_text("max_workers: 1\n")
        quiet = {"HOME": home, "RAY_TMPDIR": home, "RAY_USAGE_STATS_ENABLED": "0"}
        quiet["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # keeps it on loopback, on Linux too
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, "-P", "-c", RAY_HEAD], env=os.environ | quiet, **pipes) as head:
            address = head.stdout.readline().strip()
            assert address.startswith("127.0.0.1:")
            yield quiet | {"RAY_ADDRESS": address}, psutil.Process(head.pid)


def test_on_ray_the_costs_are_the_same(study, tmp_path, monkeypatch):
    pytest.importorskip("ray")
    options = ["--algorithm", "dual-admm", "--network", "lossy", "--max-steps", 200, "--launcher", "ray"]
    with ray_on_loopback() as (variables, head):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        before = {process.pid for process in head.children(recursive=True)}
        comparison = cli_json("compare", MARKET, *options, "--out", tmp_path)
        cluster = before | {process.pid for process in head.children(recursive=True)}
    assert comparison["groups"][0] in study[1]["groups"]
    assert saddlenet.load_run(tmp_path / comparison["cells"][0]["folder"]).agents["uc1"]["pid"] in cluster


def test_tuning_from_python_finds_a_better_step_for_a_class(tmp_path):
    class Timid(saddlenet.Algorithm):
        defaults = {"step": 0.002}  # noqa: RUF012

        def start(self):
            self.x, self.slope = 0.0, self.agent.gradient()
            return self.x

        def step(self, t, inbox):
            self.x = self.mix(t, self.x, inbox) - self.parameters["step"] * self.slope(self.x)
            return self.x

        def estimate(self):
            return saddlenet.Estimate(self.x)

    scenario = {"name": "a_b & 50%", "shared": {}, "agents": {k: {"cost": "(x - 3)^2"} for k in range(3)}}
    comparison = saddlenet.compare(scenario, Timid, tune=True, max_steps=300, seeds=1, jobs=1, out=tmp_path / "tuned")
    (group,), trials = comparison["groups"], comparison["trials"]
    assert not trials[0]["reached"]
    assert group["steps"]["median"] == min(trial["steps"] for trial in trials if trial["reached"])
    assert 0.3 < group["tuned"]["step"] < 0.75  # 1/2 lands on the optimum at once
    assert group["gradients"]["median"] == 3 * group["steps"]["median"]
    assert "Timid & step=" in (tmp_path / "tuned/summary.tex").read_text()
    assert {"error-bytes.png", "error-gradients.png"} <= {path.name for path in (tmp_path / "tuned/figures").iterdir()}


def test_latex_keeps_text_as_text():
    from saddlenet.studies.comparison.latex import latex_table

    group = {"algorithm": "[a_b]&\\input{x}", "network": "", "values": {}, "runs": 1, "reached": 0, "note": "50% $"}
    comparison = {"varied": [], "cells": [], "engine": "sim", "tolerance": 1e-3}
    table = latex_table(comparison | {"groups": [group | dict.fromkeys(("steps", "seconds", "messages", "bytes"))]})
    assert r"{[}a\_b]\&\textbackslash{}input\{x\} & 0/1 & - & - & - & - & 50\% \$ \\" in table
