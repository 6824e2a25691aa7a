"""What cf18f14 saved, and what was written against it, still works. See tests/saved/README.md."""

import json
import shutil
from contextlib import closing

import numpy as np
import pytest
from loopback import Hosts, ended
from snippets import first_failure
from support import ROOT, cli, cli_json, stacked

import saddlenet

SAVED = ROOT / "tests" / "saved" / "cf18f14"
RUNS = sorted((SAVED / "runs").iterdir())
ITERATES = json.loads((SAVED / "iterates.json").read_text())


@pytest.mark.parametrize("folder", RUNS, ids=lambda folder: folder.name)
def test_a_run_opens_whole_and_replays(folder):
    written = json.loads((folder / "result.json").read_text())
    saved = saddlenet.load_run(folder)
    assert {key: saved.to_dict()[key] for key in written} == written | {"folder": str(folder)}
    assert saved.trace["steps"][-1] == saved.steps
    assert stacked(cli_json("replay", folder)["x"]) == pytest.approx(stacked(saved.x), abs=1e-9)


def test_a_run_can_be_reported_and_run_again(tmp_path):
    folder = shutil.copytree(SAVED / "runs" / "clusters-crash", tmp_path / "run")
    assert cli("report", folder).returncode == 0
    assert "emission-dispatch" in (folder / "report.html").read_text()
    assert saddlenet.run(folder / "scenario.json", engine="sim", max_steps=20_000).converged


def test_a_comparison_is_reported_and_resumed(tmp_path):
    folder = shutil.copytree(SAVED / "comparison", tmp_path / "comparison")
    written = json.loads((folder / "comparison.json").read_text())
    assert cli("report", folder).returncode == 0
    options = ["--algorithms", "dual-admm,ddpg", "--network", "lossy", "--max-steps", 100, "--out", folder]
    done = cli("compare", "electricity-market", *options, "--seeds", 2, "--json")
    assert done.returncode == 0 and "2 of 4 runs are already" in done.stderr, done.stderr
    kept = [cell for cell in json.loads(done.stdout)["cells"] if cell["seed"] == 0]
    assert [{key: cell[key] for key in old} for cell, old in zip(kept, written["cells"], strict=True)] == written[
        "cells"
    ]


@pytest.mark.parametrize(("name", "best"), [("dual-admm", [2, 1]), ("asyn-ddpg", [2, 1]), ("shared", [1, 2])])
def test_a_deployments_bundles_run(tmp_path, name, best):
    shutil.copytree(SAVED / "bundles" / name, tmp_path / "out" / "bundles")
    with closing(Hosts(tmp_path)) as hosts:
        broker = hosts.broker("--scenario", "out/bundles/scenario.json")
        for agent in [hosts.agent("left"), hosts.agent("right")]:
            ended(agent, 0)
        result = ended(broker, 0)
    assert result["status"] == "converged"
    assert stacked(result["x"]) == pytest.approx(best, abs=1e-4)


def test_the_snippets_of_the_api_page_run_unchanged(tmp_path):
    shutil.copytree(SAVED / "examples", tmp_path / "examples")
    assert first_failure(SAVED / "api.md", tmp_path) is None


@pytest.mark.parametrize("name", [name for name in ITERATES if ITERATES[name]["algorithm"] != "dual-admm"])
def test_bundled_scenarios_have_the_same_iterates(name):
    """dual-admm chooses other penalties by default. With the saved ones it is the same, as the replays show."""
    result = saddlenet.run(name, engine="sim", tolerance=0, max_steps=60, seed=1, reference=False)
    assert result.algorithm == ITERATES[name]["algorithm"]
    np.testing.assert_allclose(stacked(result.x)[:8], ITERATES[name]["x"], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(("exact", "error", "status"), [(False, 1e-8, 0), (False, 1e-5, 1), (True, 1e-8, 1)])
def test_only_an_early_record_may_differ_by_its_solvers_error(tmp_path, exact, error, status):
    folder = shutil.copytree(SAVED / "runs" / "clusters-crash", tmp_path / "run")
    record = json.loads((folder / "record.json").read_text())
    record["agents"][0][5][3][0] += error
    (folder / "record.json").write_text(json.dumps(record | ({"exact_solves": True} if exact else {})))
    assert cli("replay", folder).returncode == status
