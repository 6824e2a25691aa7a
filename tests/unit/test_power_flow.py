"""Optimal power flow in sparse areas, against PGLib's costs and central models that were written apart."""

import re

import numpy as np
import pytest
from central_opf import read_case, solve_ac, solve_dc
from pglib_cases import baseline
from support import cli, cli_json

import saddlenet
from saddlenet.scenarios.scenario import parts_of

CASES = baseline()
CENTRAL = {"dc": solve_dc, "ac": solve_ac}


def load(name, model="ac", **options):
    return saddlenet.load(CASES[name].path, model=f"{model}-opf", **options)


def solve(scenario, **options):
    result = saddlenet.run(scenario, **{"algorithm": "interior-point", "engine": "sim"} | options)
    assert result.converged, result.message
    return result


@pytest.mark.parametrize(
    ("model", "name"),
    [
        ("ac", "case5_pjm"),
        ("ac", "case14_ieee__sad"),
        ("ac", "case30_ieee__api"),
        ("ac", "case89_pegase"),  # phase shifts
        ("ac", "case300_ieee"),  # shunts, and a negative reactance
        ("dc", "case118_ieee__api"),
        ("dc", "case588_sdet"),
    ],
)
def test_the_published_cost_and_the_central_prices_are_reached(model, name):
    result = solve(load(name, model))
    central = CENTRAL[model](read_case(CASES[name].path))
    assert result.objective == pytest.approx(CASES[name].costs[model], rel=1e-4)
    assert result.objective == pytest.approx(central.cost, rel=1e-6)
    assert result.outputs["prices"] == pytest.approx(central.prices, rel=1e-3, abs=1e-2)
    assert result.check["mismatch"] < 1e-6 and len(result.agents) > 1
    assert result.message.startswith("locally optimal" if model == "ac" else "optimal")


@pytest.mark.parametrize(
    ("name", "model", "options", "expected"),
    [
        ("case14_ieee", "ac", {}, "interior-point"),
        ("case300_ieee", "dc", {}, "dual-admm"),
        ("case500_goc", "dc", {}, "interior-point"),
        ("case500_goc", "dc", {"parameters": {"relaxation": 0.4}}, "dual-admm"),
    ],
)
def test_the_default_method(name, model, options, expected):
    result = saddlenet.run(load(name, model), engine="sim", max_steps=1, reference=False, **options)
    assert result.algorithm == expected


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_the_areas_do_not_change_the_iterations(model):
    one, many = (solve(load("case57_ieee", model, areas=areas)) for areas in (1, 12))
    assert one.iterations == many.iterations and len(many.agents) == 12
    assert many.objective == pytest.approx(one.objective, rel=1e-7)


def test_an_ac_areas_derivatives_match_differences():
    area = parts_of(load("case89_pegase")).problem.areas[0]
    rng = np.random.default_rng(0)
    x, change = area.start + 0.01 * rng.normal(size=area.size), 1e-6 * rng.normal(size=area.size)
    weights = rng.normal(size=len(area.at_most))

    def slope(x):
        return area.cost(x)[1] + area.jacobian(x).T @ weights

    for function, derivative in ((area.rows, area.jacobian(x)), (slope, area.hessian(x, weights))):
        difference = (function(x + change) - function(x - change)) / 2
        assert derivative @ change == pytest.approx(difference, abs=1e-6 * abs(difference).max())


@pytest.mark.parametrize("engine", ["sim", "processes"])
def test_delay_loss_and_a_crash_leave_the_answer_as_it_is(engine):
    scenario = load("case30_ieee", areas=3)
    network = {
        "delay": {"uniform": [0, 2], "unit": "ms"},
        "loss": 0.1,
        "events": [{"at": 30, "until": 35, "crash": "area2"}],
    }
    calm, rough = solve(scenario), solve(scenario, engine=engine, network=network)
    assert rough.network["dropped"] > 0 and any("area2" in str(event) for event in rough.events)
    assert rough.outputs["dispatch"] == pytest.approx(calm.outputs["dispatch"], abs=1e-4)


@pytest.mark.slow
def test_dual_admm_reaches_an_ac_optimum_without_waiting():
    result = solve(load("case14_ieee"), algorithm="dual-admm", network={"profile": "wan", "loss": 0.05})
    assert result.objective == pytest.approx(CASES["case14_ieee"].costs["ac"], rel=1e-4)
    assert result.message.startswith("locally optimal")


def test_no_lower_bound_lies_above_the_optimum():
    best = solve_dc(read_case(CASES["case5_pjm"].path)).cost
    result = solve(load("case5_pjm", "dc"), algorithm="dual-admm")
    assert not (np.append(result.trace["lower_bound"], result.lower_bound or -np.inf) > best * (1 + 1e-9)).any()


def test_very_short_lines_do_not_spoil_the_duality_gap():
    result = solve(load("case89_pegase", "dc"), algorithm="dual-admm", max_steps=3000)
    assert result.objective == pytest.approx(CASES["case89_pegase"].costs["dc"], rel=1e-4)


def test_a_scheduled_change_of_a_load_is_solved_anew():
    scenario, change = load("case14_ieee"), {"grid.buses.14.demand": 20}
    followed = solve(scenario.changed({"changes": [{"at": 200, "set": change}]}))
    assert followed.objective == pytest.approx(solve(scenario.changed(change)).objective, rel=1e-7)
    assert followed.solutions[0]["objective"] == pytest.approx(CASES["case14_ieee"].costs["ac"], rel=1e-4)


def test_a_users_table_names_the_areas(tmp_path):
    table = tmp_path / "zones.csv"
    table.write_text("Bus;Zone\n" + "".join(f"{bus};{'hills' if bus <= 5 else 'coast'}\n" for bus in range(1, 15)))
    result = cli_json("run", CASES["case14_ieee"].path, "--model", "ac-opf", "--areas", table, "--engine", "sim")
    assert set(result["agents"]) == {"hills", "coast"}
    assert result["objective"] == pytest.approx(CASES["case14_ieee"].costs["ac"], rel=1e-4)


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        ("1,a\n2,a\n3,b\n4,b\n", "bus '5'"),
        ("1,a\n2,a\n3,b\n4,b\n55,b\n", "line 6.*'55'"),
        ("1,a\n2,a\n3,b\n4,b\n5,b\n1,b\n", r"line 7.*1"),
    ],
    ids=["missing", "unknown", "twice"],
)
def test_a_wrong_table_of_areas_is_refused_with_the_place(tmp_path, rows, complaint):
    (tmp_path / "zones.csv").write_text("bus,area\n" + rows)
    with pytest.raises(saddlenet.InputError, match=f"zones.csv.*{complaint}"):
        load("case5_pjm", areas=tmp_path / "zones.csv")


def test_a_series_of_loads_without_ramps_costs_what_its_periods_do():
    series = [700, 1000, 850]
    together = solve(load("case5_pjm", "dc", demand=series))
    apart = [solve(load("case5_pjm", "dc", demand=demand)) for demand in series]
    assert together.objective == pytest.approx(sum(run.objective for run in apart), rel=1e-7)
    assert apart[1].objective == pytest.approx(CASES["case5_pjm"].costs["dc"], rel=1e-4)
    assert sum(apart[0].outputs["dispatch"].values()) == pytest.approx(700)


def test_a_cases_ramp_rates_bind_between_periods(tmp_path):
    """By hand: the cheap unit may rise by 2 × 15 MW in an hour, and the dear one makes the rest."""
    case = tmp_path / "ramps.m"
    case.write_text("""function mpc = ramps
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 100 0 0 0 2 1 0 230 1 1.1 0.9];
mpc.gen = [1 0 0 0 0 1 100 1 200 0 0 0 0 0 0 0 0 0 15 0 0; 2 0 0 0 0 1 100 1 200 0 0 0 0 0 0 0 0 0 0 0 0];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 30 0];
""")
    result = solve(saddlenet.load(case, model="dc-opf", demand=[50, 100]))
    expected = {"gen1 @1": 50, "gen2 @1": 0, "gen1 @2": 80, "gen2 @2": 20}
    assert result.outputs["dispatch"] == pytest.approx(expected, abs=1e-4)
    assert result.outputs["prices"] == pytest.approx({"1 @1": -10, "2 @1": -10, "1 @2": 30, "2 @2": 30}, abs=1e-4)


def test_an_infeasible_dc_grid_is_refused_with_its_lines():
    done = cli("run", CASES["case588_sdet__sad"].path, "--model", "dc-opf", "--engine", "sim")
    assert done.returncode == 2 and "infeasible: line " in done.stderr and "angle limit" in done.stderr


@pytest.mark.parametrize(
    ("name", "change", "explanation"),
    [
        ("case5_pjm", {"4.demand": 785}, r"line 4-5 is rated 240 MVA and must carry 2\d\d"),
        ("case14_ieee", {"9.reactive_demand": 160}, r"bus 9 lacks \d+\.\d+ MVAr"),
        # The generators can give 399 MW, and the load is 259 - 21.7 + 300.
        ("case14_ieee", {"2.demand": 300}, r"1[45]\d\.\d+ MW of load cannot be served"),
    ],
)
@pytest.mark.slow
def test_an_infeasible_ac_grid_is_explained_by_its_lines_and_buses(name, change, explanation):
    scenario = load(name).changed({f"grid.buses.{key}": value for key, value in change.items()})
    result = saddlenet.run(scenario, engine="sim")
    assert result.status == "failed" and re.search(explanation, result.message), result.message


def test_a_saddle_point_is_not_called_optimal():
    """Both units are paid to produce, so any flow saves money by its losses. By symmetry the steps make none."""
    unit = {"cost": {"polynomial": [0, -10]}, "pmin": 0, "pmax": 200, "qmin": -100, "qmax": 100}
    grid = {
        "model": "ac-opf",
        "buses": {"1": {"area": "a", "angle": 0, "demand": 100}, "2": {"area": "b", "demand": 100}},
        "generators": {"one": unit | {"bus": "1"}, "two": unit | {"bus": "2"}},
        "branches": {"link": {"from": "1", "to": "2", "r": 0.05, "x": 0.1}},
    }
    scenario = saddlenet.Scenario({"agents": {"a": {}, "b": {}}, "grid": grid})
    result = saddlenet.run(scenario, engine="sim")
    assert result.status == "inaccurate" and "saddle point" in result.message
    assert solve(scenario, algorithm="dual-admm").objective < result.objective - 50


def test_a_phase_shift_that_the_dc_model_leaves_out_gets_a_warning():
    shifted = load("case5_pjm", "dc").changed({"grid.branches.1-2.shift": 3})
    assert any("phase shift of '1-2'" in warning for warning in solve(shifted).warnings)
    assert not solve(shifted.changed({"grid.susceptance": "matpower"})).warnings


@pytest.mark.parametrize(("algorithm", "extras"), [("interior-point", ""), ("dual-admm", "ipopt")])
def test_a_deployments_image_has_ipopt_only_where_it_is_needed(tmp_path, algorithm, extras):
    done = cli(
        "deploy", CASES["case14_ieee"].path, "--model", "ac-opf", "--algorithm", algorithm, "--out", tmp_path / "d"
    )
    assert done.returncode == 0, done.stderr
    assert f"ARG EXTRAS={extras}\n" in (tmp_path / "d" / "image" / "Dockerfile").read_text()


def test_a_table_of_areas_from_a_spreadsheet_is_read_and_its_near_twins_are_named(tmp_path):
    (tmp_path / "zones.csv").write_text("bus,area\n1.00E+00,north\n2.0,North\n3,south\n4,south\n5,south\n")
    result = solve(load("case5_pjm", areas=tmp_path / "zones.csv"))
    assert len(result.agents) == 3 and any("'North' and 'north' are two areas" in text for text in result.warnings)


@pytest.mark.parametrize("model", ["dc", "ac"])
@pytest.mark.parametrize("everywhere", [False, True])
def test_a_huge_price_of_shedding_load_does_not_loosen_the_verdict(model, everywhere):
    scenario = load("case14_ieee", model).to_dict()
    cost = solve(scenario).objective
    loads = [(name, bus["demand"]) for name, bus in scenario["grid"]["buses"].items() if bus.get("demand")]
    for bus, demand in loads if everywhere else loads[:1]:
        shedding = {"bus": bus, "cost": {"polynomial": [0, 1e11]}, "pmin": 0, "pmax": demand, "qmin": 0, "qmax": 0}
        scenario["grid"]["generators"][f"shed{bus}"] = shedding
    assert solve(scenario, reference=False).objective == pytest.approx(cost, rel=1e-6)
