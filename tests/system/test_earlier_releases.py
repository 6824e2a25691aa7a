"""What the releases saved, and what was written against them, still works. See tests/saved/README.md."""

import json
import shutil
from contextlib import closing

import numpy as np
import pytest
from federation_support import PLANTS, three_plants_optimum
from loopback import Hosts, ended
from snippets import first_failure
from support import ROOT, cli, cli_json, stacked

import saddlenet

SAVED = ROOT / "tests" / "saved"
FIRST = SAVED / "cf18f14"
SECOND = SAVED / "1fbdfa0"


def read_json(path):
    return json.loads(path.read_text())


def saved_as(folder):
    return folder.relative_to(SAVED).as_posix()


FIRST_ITERATES = read_json(FIRST / "iterates.json")
SECOND_ITERATES = read_json(SECOND / "iterates.json")
RUN_FOLDERS = sorted(trace.parent for release in (FIRST, SECOND) for trace in release.rglob("trace.json"))

# A cold start gives its first sample after 5 steps or so. One that is closer than the first 10 steps came was warm.
EARLY_STEPS = 10


@pytest.fixture
def hosts(tmp_path):
    with closing(Hosts(tmp_path)) as made:
        yield made


@pytest.mark.parametrize("folder", RUN_FOLDERS, ids=saved_as)
def test_a_run_opens_whole(folder):
    written = read_json(folder / "result.json")
    saved = saddlenet.load_run(folder)
    assert {key: saved.to_dict()[key] for key in written} == written | {"folder": str(folder)}
    assert saved.trace["steps"][-1] == saved.steps


@pytest.mark.parametrize("folder", sorted(SAVED.glob("*/runs/*")), ids=saved_as)
def test_a_run_replays(tmp_path, folder):
    saved = saddlenet.load_run(folder)
    own_class = []
    if saved.algorithm == "TakeTurns":
        own_class = ["--algorithm", f"{shutil.copy(SECOND / 'examples' / 'take_turns.py', tmp_path)}:TakeTurns"]
    assert stacked(cli_json("replay", folder, *own_class)["x"]) == pytest.approx(stacked(saved.x), abs=1e-9)


def assert_is_reported(folder, title):
    done = cli("report", folder)
    assert done.returncode == 0, done.stderr
    assert title in (folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("name", "title"),
    [("cf18f14/runs/clusters-crash", "emission-dispatch"), ("1fbdfa0/runs/dual-admm-crash", "plants")],
)
def test_a_run_can_be_reported_and_run_again(tmp_path, name, title):
    folder = shutil.copytree(SAVED / name, tmp_path / "run")
    assert_is_reported(folder, title)
    assert saddlenet.run(folder / "scenario.json", engine="sim", max_steps=20_000).converged


def test_a_live_run_is_reported_and_makes_its_changes_again(tmp_path):
    """The demand rose to 240, and then south left. That takes north to its limit of 150."""
    folder = shutil.copytree(SECOND / "live", tmp_path / "run")
    assert_is_reported(folder, "plants")
    again = saddlenet.run(folder / "scenario.json", engine="sim")
    assert again.converged
    assert stacked(again.x) == pytest.approx([150, 90], abs=1e-3)
    assert len(again.solutions) == 3
    for ours, theirs in zip(again.solutions, saddlenet.load_run(folder).solutions, strict=True):
        assert stacked(ours["x"]) == pytest.approx(stacked(theirs["x"]), abs=1e-3)


def test_the_result_of_a_federations_broker_is_reported(tmp_path):
    assert_is_reported(shutil.copytree(SECOND / "broker-results" / "federation", tmp_path / "run"), "plants")


def test_a_comparison_is_reported_and_resumed(tmp_path):
    folder = shutil.copytree(FIRST / "comparison", tmp_path / "comparison")
    written = read_json(folder / "comparison.json")
    assert cli("report", folder).returncode == 0
    options = ["--algorithms", "dual-admm,ddpg", "--network", "lossy", "--max-steps", 100, "--out", folder]
    done = cli("compare", "electricity-market", *options, "--seeds", 2, "--json")
    assert done.returncode == 0 and "2 of 4 runs are already" in done.stderr, done.stderr
    kept = [cell for cell in json.loads(done.stdout)["cells"] if cell["seed"] == 0]
    assert [{key: cell[key] for key in old} for cell, old in zip(kept, written["cells"], strict=True)] == written[
        "cells"
    ]


def run_deployment(hosts, bundles, *options):
    """Every party gets the options. Each agent saves its answer in a folder of its name."""
    shutil.copytree(bundles, hosts.folder / "out" / "bundles")
    broker = hosts.broker("--scenario", "out/bundles/scenario.json", "--out", "saved", *options)
    names = [path.stem.removeprefix("agent-") for path in sorted(bundles.glob("agent-*.json"))]
    agents = [hosts.agent(name, "--out", name, "--exit-zero", *options) for name in names]
    return saved_by(hosts, broker, agents)


def run_federation(hosts, *options):
    options = ["--federation", "federation.yaml", *options]
    shutil.copytree(SECOND / "federation", hosts.folder, dirs_exist_ok=True)
    broker = hosts.broker("--key", "broker.key", "--out", "saved", *options, bundle=None)
    options += ["--broker", hosts.address]
    agents = [hosts.start("agent", f"{name}.yaml", "--key", f"{name}.key", "--out", name, *options) for name in PLANTS]
    return saved_by(hosts, broker, agents)


def saved_by(hosts, broker, agents):
    for agent in agents:
        ended(agent, 0)
    errors = broker.communicate(timeout=300)[1]
    assert "Traceback" not in errors, errors
    result = saddlenet.load_run(hosts.folder / "saved")
    assert broker.returncode == (0 if result.converged else 1), errors
    return result


@pytest.mark.parametrize(
    ("name", "best"),
    [
        ("cf18f14/bundles/dual-admm", [2, 1]),
        ("cf18f14/bundles/asyn-ddpg", [2, 1]),
        ("cf18f14/bundles/shared", [1, 2]),
        ("1fbdfa0/bundles/asyn-ddpg", [2, 1]),
    ],
)
def test_a_deployments_bundles_run(hosts, name, best):
    result = run_deployment(hosts, SAVED / name)
    assert result.converged
    assert stacked(result.x) == pytest.approx(best, abs=1e-4)


def test_a_grids_bundles_run(hosts):
    """Line 1-3 carries 2/3 of the first generator's output and 1/3 of the second's. Its 80 MW allow 90 and 60."""
    result = run_deployment(hosts, SECOND / "bundles" / "grid")
    assert result.converged
    assert result.objective == pytest.approx(0.01 * 90**2 + 10 * 90 + 0.02 * 60**2 + 20 * 60, rel=1e-5)


def assert_same_answer(ours, theirs):
    assert ours.keys() >= theirs.keys()
    for key in ("name", "status", "outputs"):
        assert ours[key] == theirs[key]
    for key in ("x", "multipliers", "objective"):
        assert ours[key] == pytest.approx(theirs[key], rel=1e-4)


def test_an_agent_saves_the_same_answer_beside_its_earlier_one(hosts):
    """Both marginal costs are 6 at x = (2, 1)."""
    earlier = SECOND / "own-results" / "left"
    folder = shutil.copytree(earlier, hosts.folder / "left")
    result = run_deployment(hosts, SECOND / "bundles" / "dual-admm")
    assert stacked(result.x) == pytest.approx([2, 1], abs=1e-4)
    assert read_json(folder / "result.json") == read_json(earlier / "result.json")
    assert_same_answer(read_json(folder / "run-2" / "result.json"), read_json(earlier / "result.json"))


def assert_federation_is_solved(folder, result):
    best, price = three_plants_optimum()
    assert result.converged
    assert result.multipliers["demand"] == pytest.approx(-price, rel=1e-5)
    for name in PLANTS:
        assert read_json(folder / name / "result.json")["x"] == pytest.approx([best[name]], abs=1e-3)


def test_a_federation_converges_with_its_files_and_keys(hosts):
    assert_federation_is_solved(hosts.folder, run_federation(hosts))
    earlier = read_json(SECOND / "own-results" / "north" / "result.json")
    assert_same_answer(read_json(hosts.folder / "north" / "result.json"), earlier)


def iterates_of(trace):
    """A row for each sample. A federation's broker sees only the multipliers."""
    return np.hstack([trace["x"], trace["multipliers"]])


def assert_went_on(result, earlier, first_new=0):
    """`earlier` is the trace up to the stop. A cold start reaches the same answer, so look at how the run began."""
    kinds = [event["kind"] for event in result.events]
    assert "resume" in kinds, "the checkpoints were ignored"
    assert not {"started_again", "checkpoint"} & set(kinds), result.events
    assert not [warning for warning in result.warnings if "damaged" in warning]
    assert result.trace["steps"][first_new] > EARLY_STEPS

    before = iterates_of(earlier)
    early = before[np.array(earlier["steps"]) <= EARLY_STEPS]
    closest_early = np.linalg.norm(early - before[-1], axis=1).min()
    assert np.linalg.norm(iterates_of(result.trace)[first_new] - before[-1]) < closest_early


def assert_state_was_taken_up(result, folder):
    """No new run would have the very times that the earlier broker measured."""
    earlier = read_json(folder / "stopped.json")["trace"]
    count = len(earlier["seconds"])
    assert "resume" in [event["kind"] for event in result.events], "the agents' checkpoints were ignored"
    assert result.trace["seconds"][:count] == pytest.approx(earlier["seconds"]), "the broker's state was ignored"
    assert_went_on(result, earlier, first_new=count)


def go_on_with_deployment(hosts, name):
    folder = SECOND / "stopped" / name
    shutil.copytree(folder / "state", hosts.folder / "state")
    result = run_deployment(hosts, folder / "bundles", "--state", "state")
    assert_state_was_taken_up(result, folder)
    assert not list((hosts.folder / "state").iterdir())
    return result


def test_a_deployment_that_waits_goes_on_to_the_same_iterates(hosts):
    """Its step is so short that it ends far from the optimum, where a step more or less shows."""
    result = go_on_with_deployment(hosts, "ddpg")
    whole = saddlenet.run(hosts.folder / "out" / "bundles" / "scenario.json", engine="sim", reference=False)
    assert result.steps == whole.steps == 250
    assert stacked(result.x) == pytest.approx(stacked(whole.x), abs=1e-9)


def test_a_deployment_that_never_waits_goes_on_to_the_optimum(hosts):
    result = go_on_with_deployment(hosts, "dual-admm")
    assert result.converged
    assert stacked(result.x) == pytest.approx(list(three_plants_optimum()[0].values()), abs=1e-3)


def test_a_federation_goes_on_from_its_checkpoints(hosts):
    """An agent ignores a checkpoint of another `Federation.edition`, so that digest must never change for one file.

    A new field or a new name in a class that goes into the digest, such as `Network`, is enough to change it.
    """
    result = run_federation(hosts, "--state", "state")
    assert_state_was_taken_up(result, SECOND / "federation")
    assert_federation_is_solved(hosts.folder, result)


@pytest.mark.parametrize("engine", ["sim", "processes"])
@pytest.mark.parametrize(("algorithm", "steps"), [("asyn-ddpg", 1500), ("dual-admm", 80), ("push-sum", 400)])
def test_an_unfinished_run_is_resumed(tmp_path, algorithm, steps, engine):
    name = f"{algorithm}-{engine}"
    folder = shutil.copytree(SECOND / "unfinished" / name, tmp_path / "run")
    result = saddlenet.load_run(cli_json("resume", folder, status=1)["folder"])
    assert (result.status, result.steps, result.engine) == ("max_steps", steps, engine)
    assert_went_on(result, saddlenet.load_run(folder).trace)
    assert not list(folder.glob("unfinished-*"))

    if engine == "sim" or algorithm == "asyn-ddpg":  # the others depend on who gets the processor
        theirs = read_json(SECOND / "resumed.json")[name]
        assert_same_numbers(stacked(result.x), stacked(theirs["x"]))
        for agent, state in theirs["state"].items():
            for key, values in state.items():
                assert_same_numbers(result.state[agent][key], values)


@pytest.mark.parametrize("release", [FIRST, SECOND], ids=saved_as)
def test_the_snippets_of_the_api_page_run_unchanged(tmp_path, release):
    shutil.copytree(release / "examples", tmp_path / "examples")
    assert first_failure(release / "api.md", tmp_path) is None


def assert_same_numbers(ours, theirs):
    """With room for the rounding of another processor or another version of a solver."""
    np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", SECOND_ITERATES["runs"])
def test_a_seeded_simulation_has_the_same_iterates_and_traffic(name):
    theirs = SECOND_ITERATES["runs"][name]
    scenario = SECOND_ITERATES["problems"].get(theirs["scenario"], theirs["scenario"])
    result = saddlenet.run(scenario, engine="sim", reference=False, **theirs["options"])
    assert (result.algorithm, result.status, result.steps) == (theirs["algorithm"], theirs["status"], theirs["steps"])
    assert_same_numbers(stacked(result.x), theirs["x"])
    assert_same_numbers([result.multipliers[row] for row in theirs["multipliers"]], [*theirs["multipliers"].values()])
    assert (result.network["messages"], result.network["bytes"]) == (theirs["messages"], theirs["bytes"])


@pytest.mark.parametrize("name", [name for name, run in FIRST_ITERATES.items() if run["algorithm"] != "dual-admm"])
def test_bundled_scenarios_have_the_same_iterates(name):
    """dual-admm chooses other penalties by default. With the saved ones it is the same, as the replays show."""
    result = saddlenet.run(name, engine="sim", tolerance=0, max_steps=60, seed=1, reference=False)
    assert result.algorithm == FIRST_ITERATES[name]["algorithm"]
    assert_same_numbers(stacked(result.x)[:8], FIRST_ITERATES[name]["x"])


@pytest.mark.parametrize(("exact", "error", "status"), [(False, 1e-8, 0), (False, 1e-5, 1), (True, 1e-8, 1)])
def test_only_an_early_record_may_differ_by_its_solvers_error(tmp_path, exact, error, status):
    folder = shutil.copytree(FIRST / "runs" / "clusters-crash", tmp_path / "run")
    record = read_json(folder / "record.json")
    record["agents"][0][5][3][0] += error
    (folder / "record.json").write_text(json.dumps(record | ({"exact_solves": True} if exact else {})))
    assert cli("replay", folder).returncode == status
