"""What is made of a grid's answer: the audit, the parts of its prices, and the solved case."""

import copy
import math

import pytest
from grid_cases import table
from pglib_cases import baseline

import saddlenet
from saddlenet.grid.equations import audit
from saddlenet.scenarios.scenario import parts_of

CASES = baseline()


def solve(scenario, **options):
    result = saddlenet.run(scenario, algorithm="interior-point", engine="sim", **options)
    assert result.converged, result.message
    return result


@pytest.fixture(scope="module")
def congested(tmp_path_factory):
    scenario, folder = saddlenet.load(CASES["case14_ieee__api"].path, model="ac-opf"), tmp_path_factory.mktemp("ac")
    return scenario, solve(scenario, out=folder / "run"), folder / "run"


def objection(scenario, outputs, objective):
    return audit(parts_of(scenario).grid, outputs).objection(objective, 1e-6)


@pytest.mark.parametrize(
    ("title", "key", "error", "complaint"),
    [
        ("voltages", "14", 1e-4, "out of balance"),
        ("angles", "7", 1e-2, "active power at bus 7 is out of balance"),
        ("dispatch", "gen2", -0.01, "active power at bus 2 is out of balance by 1.0e-04"),
        ("reactive_dispatch", "gen3", -0.01, "reactive power at bus 3 is out of balance by 1.0e-04"),
        ("voltages", "3", math.nan, "has no finite value"),
    ],
)
def test_the_audit_finds_a_small_error_in_an_answer(congested, title, key, error, complaint):
    scenario, result, _ = congested
    outputs = copy.deepcopy(result.outputs)
    assert objection(scenario, outputs, result.objective) is None
    outputs[title][key] += error
    assert complaint in objection(scenario, outputs, result.objective)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"branches.1-2.rating": 50}, "line 1-2 is above its rating"),
        ({"branches.1-2.angle_max": 1}, "angle across line 1-2"),
        ({"buses.14.vmin": 1.059}, "voltage at bus 14"),
        ({"generators.gen1.pmax": 100}, "output of gen1"),
        ({"generators.gen1.initial": 0, "generators.gen1.ramp_up": 10}, "ramp of gen1"),
        ({"generators.gen1.cost": {"polynomial": [0, 8]}}, "the returned dispatch costs"),
    ],
)
def test_the_audit_holds_an_answer_against_every_kind_of_limit(congested, change, complaint):
    scenario, result, _ = congested
    stricter = scenario.changed({f"grid.{key}": value for key, value in change.items()})
    assert complaint in objection(stricter, result.outputs, result.objective)


def test_a_price_is_the_cost_of_one_more_megawatt_and_the_sum_of_its_parts(congested):
    scenario, result, _ = congested
    outputs, load = result.outputs, scenario.to_dict()["grid"]["buses"]["9"]["demand"]
    more, less = (solve(scenario.changed({"grid.buses.9.demand": load + d})).objective for d in (0.01, -0.01))
    assert outputs["prices"]["9"] == pytest.approx((more - less) / 0.02, rel=1e-3)
    parts = [outputs[f"{part}_prices"] for part in ("energy", "loss", "congestion")]
    assert {bus: sum(part[bus] for part in parts) for bus in outputs["prices"]} == pytest.approx(outputs["prices"])
    assert set(parts[0].values()) == {outputs["prices"]["1"]} and max(map(abs, parts[2].values())) > 1


def test_with_no_limit_that_binds_the_prices_differ_by_losses_alone():
    outputs = solve(saddlenet.load(CASES["case14_ieee"].path, model="ac-opf")).outputs
    assert max(outputs["loss_prices"].values()) > 0.5
    assert max(map(abs, outputs["congestion_prices"].values())) < 1e-3


def test_the_solved_case_is_the_same_problem_and_holds_the_answer(congested):
    _, result, folder = congested
    again = solve(saddlenet.load(folder / "solved.m", model="ac-opf"))
    assert again.objective == pytest.approx(result.objective, rel=1e-7)
    bus, gen, branch = (table((folder / "solved.m").read_text(), name) for name in ("bus", "gen", "branch"))
    columns = {"voltages": bus[:, 7], "angles": bus[:, 8], "prices": bus[:, 13], "dispatch": gen[:, 1]}
    for title, values in (columns | {"flows": branch[:, 13]}).items():
        assert values == pytest.approx(list(result.outputs[title].values()), rel=1e-7, abs=1e-7), title


def test_pandapowers_power_flow_of_the_solved_case_finds_the_same_voltages(congested):
    import pandapower
    from pandapower.converter.pypower import from_ppc

    _, result, folder = congested
    tables = {name: table((folder / "solved.m").read_text(), name) for name in ("bus", "gen", "branch")}
    net = from_ppc({"version": "2", "baseMVA": 100.0} | tables)
    pandapower.runpp(net, trafo_model="pi", init="flat", numba=False)
    assert net.res_bus.vm_pu.tolist() == pytest.approx(list(result.outputs["voltages"].values()), abs=1e-6)
    assert net.res_bus.va_degree.tolist() == pytest.approx(list(result.outputs["angles"].values()), abs=1e-4)


def test_names_stay_text_in_the_solved_case(tmp_path):
    name = "it's'}; system('x'); %"
    grid = {
        "model": "dc-opf",
        "buses": {name: {"area": "a", "angle": 0}, "town": {"area": "b", "demand": 40}},
        "generators": {name: {"bus": name, "cost": {"polynomial": [0, 10]}, "pmin": 0, "pmax": 200}},
        "branches": {name: {"from": name, "to": "town", "x": 0.1}},
    }
    solve({"agents": {"a": {}, "b": {}}, "grid": grid}, out=tmp_path / "run")
    assert "['it''s''}' char(59) ' system(''x''); %']" in (tmp_path / "run" / "solved.m").read_text()
    assert solve(saddlenet.load(tmp_path / "run" / "solved.m", model="dc-opf")).objective == pytest.approx(400)


def two_islands(**keys):
    """Coal serves a town over a line, and a village over a DC line. Gas in the village is dearer."""
    grid = {
        "model": "dc-opf",
        "susceptance": "matpower",
        "periods": 2,
        "buses": {
            "1": {"area": "a", "angle": 30},
            "2": {"area": "b", "demand": [40, 80]},
            "3": {"area": "b", "demand": 20, "angle": -5},
            "4": {"area": "b"},
        },
        "generators": {
            "coal": {"bus": 1, "cost": {"polynomial": [0, 10]}, "pmin": 0, "pmax": 200},
            "gas": {"bus": 3, "cost": {"polynomial": [0, 30]}, "pmin": 0, "pmax": 200},
        },
        "branches": {"line": {"from": 1, "to": 2, "x": 0.1}, "spur": {"from": 3, "to": 4, "x": 0.1}},
        "dc_lines": {"cable": {"from": 1, "to": 3, "pmin": 0, "pmax": 15}},
    }
    return {"agents": {"a": {}, "b": {}}, "grid": grid | keys}


@pytest.mark.parametrize("algorithm", ["interior-point", "dual-admm"])
@pytest.mark.parametrize(("susceptance", "first", "second"), [("matpower", 30, -5), ("pglib", 0, 0)])
def test_a_reference_bus_has_its_own_angle_with_matpower_susceptances(algorithm, susceptance, first, second):
    result = saddlenet.run(two_islands(susceptance=susceptance), algorithm=algorithm, engine="sim")
    assert result.converged
    angles = [result.outputs["angles"][f"{bus} @2"] for bus in (1, 2, 3, 4)]
    assert angles == pytest.approx([first, first - math.degrees(0.8 * 0.1), second, second], abs=1e-3)


def test_each_solved_case_is_a_matlab_function_that_switches_its_dc_lines_on(tmp_path):
    solve(two_islands(hours=0.5), out=tmp_path / "run")
    assert sorted(path.name for path in (tmp_path / "run").glob("*.m")) == ["solved_1.m", "solved_2.m"]
    second = tmp_path / "run" / "solved_2.m"
    assert second.read_text().startswith("function mpc = solved_2\n")
    assert "\nmpc = toggle_dcline(mpc, 'on');\n" in second.read_text()
    again = solve(saddlenet.load(second, model="dc-opf", susceptance="matpower"))
    assert again.objective == pytest.approx(95 * 10 + 5 * 30)
    assert again.outputs["angles"]["1"] == pytest.approx(30)


@pytest.mark.parametrize("name", ["solved_2.m", "solved-2.m"])
def test_a_folder_with_a_solved_case_of_any_release_is_not_written_over(tmp_path, name):
    (tmp_path / name).write_text("earlier")
    assert solve(two_islands(), out=tmp_path).folder == str(tmp_path / "run-2")
