"""The agents solve real grids, checked against published values and an independent model."""

from pathlib import Path

import cvxpy as cp
import grid_cases as grids
import numpy as np
import pytest
from central_dc import central_dc_opf

import saddlenet
from saddlenet.planning.job import prepare
from saddlenet.scenarios.importers import import_scenario

ROOT = Path(__file__).parents[2]


def solve(source, tolerance=None, **options):
    result = saddlenet.run(saddlenet.load(source, **options), engine="sim", tolerance=tolerance)
    assert result.status == "converged", result.message
    return result


@pytest.mark.parametrize("name", grids.DISPATCH)
def test_dispatch_reaches_the_known_cost(name):
    result = solve(grids.case_path(name))
    assert result.objective == pytest.approx(grids.DISPATCH[name], rel=1e-5)
    if name == "case118":
        assert (len(result.agents), -result.multipliers["balance"]) == (54, pytest.approx(39.3814, abs=1e-3))


def test_smoothing_shortens_the_spiral_on_linear_costs():
    path = grids.case_path("pglib_opf_case118_ieee")
    smoothed = solve(path)
    plain = saddlenet.run(path, parameters={"relaxation": 0.5}, engine="sim", max_steps=3 * smoothed.steps)
    assert (plain.status, "smoothing" in plain.parameters) == ("max_steps", False)


@pytest.mark.parametrize("name", grids.DC_OPF)
def test_power_flow_reaches_the_published_cost_and_the_central_prices(name):
    areas, published = grids.DC_OPF[name]
    result = solve(grids.case_path(name), model="dc-opf", areas=areas)
    _, prices, flows, ratings = central_dc_opf(grids.case_path(name))
    assert result.objective == pytest.approx(published, rel=1e-4)
    assert result.outputs["prices"] == pytest.approx(prices, abs=1e-2)
    assert result.outputs["flows"] == pytest.approx(flows, abs=0.05)
    assert all(abs(flow) <= ratings[line] + 1e-6 for line, flow in result.outputs["flows"].items())


@pytest.mark.parametrize("areas", [1, 2, 5])
@pytest.mark.parametrize("susceptance", ["pglib", "matpower"])
@pytest.mark.parametrize(("angle_limit", "tolerance"), [(3.0, None), (3.6, 1e-7)], ids=["clear", "near another limit"])
def test_taps_shifts_shunts_and_angle_limits_inside_areas_and_on_ties(
    tmp_path, angle_limit, tolerance, susceptance, areas
):
    """Where two limits nearly coincide, the error is some 20 times the residuals."""
    text = grids.case_path("pglib_opf_case5_pjm").read_text()
    bus, branch = grids.table(text, "bus"), grids.table(text, "branch")
    bus[1, 4] = 12
    branch[1, 8:10] = 1.05, -1.5
    branch[0, 12] = angle_limit
    kept = text[: text.index("mpc.bus =")] + text[text.index("mpc.gen =") : text.index("mpc.branch =")]
    tables = {"bus": bus, "branch": branch}
    written = (
        f"mpc.{name} = [{';'.join(' '.join(map(str, row)) for row in rows)}];\n" for name, rows in tables.items()
    )
    path = tmp_path / "shifted.m"
    path.write_text(kept + "\n" + "".join(written))
    cost, prices, flows, ratings = central_dc_opf(path, susceptance)
    assert flows["1-2"] < 0.6 * ratings["1-2"] and prices["2"] > prices["1"] + 1  # the angle limit binds
    result = solve(path, tolerance, model="dc-opf", areas=areas, susceptance=susceptance)
    assert result.objective == pytest.approx(cost, rel=1e-5)
    assert result.outputs["flows"] == pytest.approx(flows, abs=0.01)
    assert result.outputs["prices"] == pytest.approx(prices, abs=0.01)


@pytest.mark.parametrize("areas", [1, 2])
def test_a_dc_line_carries_cheap_power_less_its_losses(tmp_path, areas):
    path = tmp_path / "link.m"
    path.write_text(
        "mpc.baseMVA = 100; mpc.branch = [];\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 1 1 1 1; 2 3 100 0 0 0 1 1 0 1 1 1 1];\n"
        "mpc.gen = [1 0 0 0 0 1 1 1 200 0; 2 0 0 0 0 1 1 1 200 0]; mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 30 0];\n"
        "mpc.dcline = [1 2 1 0 0 0 0 1 1 0 60 0 0 0 0 1 0.05];"
    )
    outputs = solve(path, model="dc-opf", areas=areas).outputs
    assert outputs["dispatch"] == pytest.approx({"gen1": 60, "gen2": 100 - (60 - 1 - 3)}, abs=1e-3)
    assert outputs["prices"] == pytest.approx({"1": 10, "2": 30}, abs=1e-3)


@pytest.mark.parametrize("areas", [2, 3])
def test_each_island_meets_its_own_load(areas):
    outputs = solve(grids.case_path("case70da"), model="dc-opf", areas=areas).outputs
    feeders = [sum(flow for line, flow in outputs["flows"].items() if line.startswith(bus)) for bus in ("1-", "70-")]
    assert sorted(outputs["dispatch"].values()) == pytest.approx(sorted(feeders), abs=1e-4)
    assert sum(feeders) == pytest.approx(grids.table(grids.case_path("case70da").read_text(), "bus")[:, 2].sum() / 1e3)


def test_an_area_knows_only_its_buses_and_talks_only_to_areas_it_touches():
    path = grids.case_path("pglib_opf_case24_ieee_rts")
    scenario, text = import_scenario(path, model="dc-opf"), path.read_text()
    area_of = {row[0]: f"area{row[6]:.0f}" for row in grids.table(text, "bus")}
    ends = {frozenset((area_of[row[0]], area_of[row[1]])) for row in grids.table(text, "branch")}
    assert set(map(frozenset, scenario["graph"]["edges"])) == {pair for pair in ends if len(pair) == 2}
    for bundle in prepare(saddlenet.Scenario(scenario)).bundles:
        priced = {float(output.name) for output in bundle.outputs if output.table == "prices"}
        assert priced == {bus for bus in area_of if area_of[bus] == bundle.agent.name}


@pytest.mark.parametrize("name", ["case141", "case33bw", "case30Q", "case89pegase", "case_RTS_GMLC", "case_ACTIVSg200"])
def test_awkward_public_cases_are_read_with_the_right_totals(name):
    assert grids.check_reading(grids.case_path(name)) == grids.check_network(grids.case_path(name)) == "read"


def test_a_day_of_dispatch_keeps_to_the_ramps():
    table, series = ROOT / "examples" / "generators.csv", ROOT / "examples" / "demand.csv"
    a, b, c, low, high, ramp = np.loadtxt(table, delimiter=",", skiprows=1, usecols=range(1, 7)).T
    demand = np.loadtxt(series, delimiter=",", skiprows=1)[:, 1]
    power = cp.Variable((len(a), len(demand)))
    cost = cp.Minimize(cp.sum(a @ power**2 + b @ power) + len(demand) * c.sum())
    limits = [cp.sum(power, axis=0) == demand, power >= low[:, None], power <= high[:, None]]
    without_ramps = cp.Problem(cost, limits).solve(cp.CLARABEL)
    best = cp.Problem(cost, [*limits, cp.abs(cp.diff(power, axis=1)) <= ramp[:, None]]).solve(cp.CLARABEL)
    result = solve(table, demand=str(series))
    assert best > without_ramps + 1
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert np.array(list(result.x.values())) == pytest.approx(power.value, abs=0.05)


def test_vehicles_fill_their_batteries_and_the_feeder_limit_binds():
    result = solve("ev-charging")
    power = np.array(list(result.x.values()))
    assert 0.92 * power.sum(axis=1) == pytest.approx([32, 26, 41, 44, 48, 11, 24, 18])
    assert power[:, 14].sum() == pytest.approx(29, abs=1e-3)
    assert result.multipliers["hour02"] > 0.01
    assert result.reference["error"] < 1e-4


def test_the_lasso_finds_the_sparse_model_behind_its_data():
    x = np.array(solve("lasso").x["shared"])
    assert np.flatnonzero(np.abs(x) > 1e-4).tolist() == [0, 3, 7]
    assert x[[0, 3, 7]] == pytest.approx([2, -1.5, 0.8], abs=0.3)
