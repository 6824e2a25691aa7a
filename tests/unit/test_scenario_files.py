"""Scenario files in all their forms, the commands that write them, and saved runs."""

import csv
import json
import shutil

import networkx as nx
import numpy as np
import pytest
from support import OPTIMA, ROOT, cli, cli_json, error_against, stacked

import saddlenet
from saddlenet.agents.algorithms.common.spectrum import laplacian_range
from saddlenet.scenarios.scenario import parts_of

ODD_NAMES = """\
coupling: {1: {equals: 6e0}}
agents:
  no: {cost: x^2, coupling: {1: 1}}
  1: {cost: 2*x^2, coupling: {1: 1}}
  1.10: {cost: 2*x^2, coupling: {1: 1}}
  "=Zürich": {cost: x^2, coupling: {1: 1}}
graph: {edges: [[no, 1], [1, 1.10], [1.10, =Zürich]]}
stop: {tolerance: 1e-7}
"""


def solved(source, **options):
    result = saddlenet.run(source, engine="sim", **options)
    assert result.converged
    return result


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_names_stay_text_however_the_file_is_saved(tmp_path, encoding):
    (tmp_path / "s.yaml").write_bytes(ODD_NAMES.replace("\n", "\r\n").encode(encoding))
    result = solved(tmp_path / "s.yaml", out=tmp_path)
    assert {name: x[0] for name, x in result.x.items()} == pytest.approx(
        {"no": 2, "1": 1, "1.10": 1, "=Zürich": 2}, abs=1e-5
    )
    assert result.tolerance == 1e-7
    assert list(solved(tmp_path / "scenario.json").x) == list(result.x)
    with (tmp_path / "decisions.csv").open(encoding="utf-8-sig") as file:
        assert [row[0] for row in csv.reader(file)] == ["name", "no", "1", "1.10", "'=Zürich"]


def test_data_files_are_read_from_beside_the_scenario_and_saved_inside_the_run(tmp_path):
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(12, 3)), rng.normal(size=12)
    agents = {}
    for name, rows in (("a", slice(6)), ("b", slice(6, 12))):
        np.savetxt(tmp_path / f"{name}.csv", matrix[rows], delimiter=",")
        np.savetxt(tmp_path / f"{name}-target.csv", target[rows])
        agents[name] = {
            "cost": {"least_squares": {"matrix": {"file": f"{name}.csv"}, "target": {"file": f"{name}-target.csv"}}}
        }
    (tmp_path / "fit.json").write_text(json.dumps({"shared": {"size": 3}, "agents": agents}, indent="\t"))
    best = np.linalg.lstsq(matrix, target, rcond=None)[0]
    assert error_against(solved(tmp_path / "fit.json", out=tmp_path / "run").x, best) <= 1e-5
    assert error_against(solved(tmp_path / "run" / "scenario.json").x, best) <= 1e-5


def graph_of(graph, count=12):
    built = parts_of(saddlenet.Scenario(shared={}, agents={k: {} for k in range(count)}, graph=graph)).graph
    return nx.Graph(built.phases[0])


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("ring", nx.cycle_graph(12)),
        ("path", nx.path_graph(12)),
        ("star", nx.star_graph(11)),
        ("complete", nx.complete_graph(12)),
        ("grid", nx.grid_2d_graph(3, 4)),
    ],
)
def test_graph_kinds_and_their_spectra(kind, expected):
    graph = graph_of({"kind": kind})
    assert nx.is_isomorphic(graph, expected)
    spectrum = np.linalg.eigvalsh(nx.laplacian_matrix(expected).toarray())
    assert laplacian_range(nx.to_dict_of_lists(graph)) == pytest.approx((spectrum[1], spectrum[-1]))


def test_random_graphs_and_the_default_are_connected_and_sparse():
    assert {degree for _, degree in graph_of({"kind": "random-regular", "degree": 3}).degree} == {3}
    assert nx.is_connected(graph_of({"kind": "erdos-renyi", "probability": 0.3}))
    default = graph_of(None, 400)
    assert max(degree for _, degree in default.degree) == 4
    assert nx.diameter(default) <= 9


def test_graph_files(tmp_path):
    nx.write_graphml(nx.path_graph(4), tmp_path / "g.graphml")
    nx.write_edgelist(nx.path_graph(4), tmp_path / "g.txt")
    (tmp_path / "g.csv").write_text("from;to\n0;1\n\n1;2\n2;3\n")
    for name in ("g.graphml", "g.txt", "g.csv"):
        assert set(graph_of({"file": tmp_path / name}, 4).edges) == {(0, 1), (1, 2), (2, 3)}


def test_init_writes_a_scenario_that_runs_and_never_overwrites(tmp_path):
    assert cli("init", cwd=tmp_path).returncode == 0
    assert cli_json("run", "scenario.yaml", cwd=tmp_path)["reference"]["error"] <= 1e-5
    (tmp_path / "scenario.yaml").write_text("mine")
    assert cli("init", cwd=tmp_path).returncode == 2
    assert (tmp_path / "scenario.yaml").read_text() == "mine"


def test_import_writes_a_scenario_with_the_same_answer(tmp_path):
    (tmp_path / "units.csv").write_text("name,a,b,c,pmin,pmax\nno,1,0,0,0,9\n007,2,0,0,0,9\n")
    assert cli("import", "units.csv", "--demand", 6, cwd=tmp_path).returncode == 0
    result = solved(tmp_path / "units.yaml")
    assert {name: x[0] for name, x in result.x.items()} == pytest.approx({"no": 4, "007": 2}, abs=1e-4)


def test_everything_listed_loads():
    listing = cli_json("list")
    assert listing["scenarios"].keys() >= OPTIMA.keys()
    assert set(listing["networks"]) == {"ideal", "lan", "wan", "cellular", "satellite", "lossy", "bounded-10"}
    assert [saddlenet.load(name).name for name in listing["scenarios"]] == list(listing["scenarios"])


def test_set_changes_parameters_and_scenario_keys():
    changes = ["--set", "agents.uc2.bounds=[0, 100]", "--set", "relaxation=0.7", "--set", "network.loss=0.1"]
    result = cli_json("run", "electricity-market", "--algorithm", "dual-admm", "--engine", "sim", *changes)
    assert result["x"]["uc2"] == [100]
    assert result["parameters"]["relaxation"] == 0.7
    assert result["network"]["dropped"] > 0


def test_the_final_table_shows_decisions_prices_error_and_traffic():
    text = cli("run", "electricity-market", "--engine", "sim").stdout
    assert [
        part for part in ("user3", "51.271613", "-8.093897", "converged", "error", "messages") if part not in text
    ] == []


def test_a_saved_run_is_whole_and_never_overwritten(tmp_path):
    first, second = (solved(name, out=tmp_path / "runs") for name in ("electricity-market", "commodity-market"))
    assert second.folder == str(tmp_path / "runs" / "run-2")
    again = saddlenet.load_run(tmp_path / "runs")
    assert again.to_dict() == first.to_dict()
    np.testing.assert_array_equal(again.trace["error"], first.trace["error"])
    assert not list(tmp_path.rglob(".*"))


def test_a_run_saved_in_format_1_still_opens_and_replays(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "saved" / "format-1", tmp_path / "run")
    saved = saddlenet.load_run(folder)
    assert (saved.status, saved.algorithm, saved.trace["steps"][-1]) == ("max_steps", "dual-admm", 20)
    assert stacked(cli_json("replay", folder)["x"]) == pytest.approx(stacked(saved.x), abs=1e-9)
    assert (
        error_against(solved(folder / "scenario.json", tolerance=1e-6, max_steps=5000).x, OPTIMA["electricity-market"])
        <= 1e-5
    )


def test_a_format_1_record_with_damping_smoothing_and_unreported_updates_still_replays():
    folder = ROOT / "tests" / "saved" / "format-1-faults"
    assert stacked(cli_json("replay", folder)["x"]) == pytest.approx(stacked(saddlenet.load_run(folder).x), abs=1e-9)
