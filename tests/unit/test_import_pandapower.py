"""pandapower's nets. Its own rundcopp is wrong on many of these, so costs are worked out from the tables."""

import json
import math
from collections import Counter

import pandapower as pp
import pandapower.networks
import pytest
from market import compare
from pandapower_nets import KV, add_line, empty_net, random_net

import saddlenet
from saddlenet.scenarios.importers.pandapower_json import is_pandapower

pytestmark = pytest.mark.slow


@pytest.fixture
def net():
    """Three buses in a row, and power at 50 from the first."""
    net = empty_net()
    pp.create_buses(net, 3, KV)
    add_line(net, 0, 1, max_loading_percent=100)
    add_line(net, 1, 2, max_loading_percent=100)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=200), "ext_grid", 50)
    return net


@pytest.fixture
def saved(tmp_path):
    def save(net):
        pp.to_json(net, str(tmp_path / "net.json"))
        return tmp_path / "net.json"

    return save


def solved(path, cost):
    result = saddlenet.run(path, engine="sim")
    assert result.converged
    assert result.objective == pytest.approx(cost, rel=1e-5)
    return result


def flexible_load(net):
    return pp.create_load(net, 2, 10, min_p_mw=0, max_p_mw=60, controllable=True)


def test_random_nets_have_the_cost_and_prices_of_an_independent_model(saved):
    outcomes = Counter()
    for seed in range(12):
        net, market, obstacles = random_net(seed)
        print("seed", seed)
        outcomes[compare(saved(net), market, obstacles)] += 1
    assert outcomes["equal"] >= 9
    assert outcomes["refused"] >= 1


def test_an_idle_units_cost_prices_no_other_unit(net, saved):
    pp.create_load(net, 2, 100)
    idle = pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=50, in_service=False)
    pp.create_poly_cost(net, pp.create_gen(net, 2, 0, min_p_mw=0, max_p_mw=50), "gen", 70)
    pp.create_poly_cost(net, idle, "gen", 5)
    result = solved(saved(net), 5000)
    assert (list(result.outputs["dispatch"]), result.warnings) == (["ext_grid0", "gen1"], [])


@pytest.mark.parametrize(("terms", "cost"), [({"cp0_eur": 500}, -1300), ({"cp2_eur_per_mw2": 0.5}, -450)])
def test_a_loads_cost_is_of_what_it_draws(net, saved, terms, cost):
    pp.create_poly_cost(net, flexible_load(net), "load", -80, **terms)
    solved(saved(net), cost)


def test_a_loads_piecewise_cost(net, saved):
    """Only its first 20 MW are worth more than 50."""
    pp.create_pwl_cost(net, flexible_load(net), "load", [[0, 20, -80], [20, 60, -30]])
    result = solved(saved(net), 20 * (50 - 80))
    assert result.outputs["dispatch"]["load0"] == pytest.approx(-20, abs=1e-2)


def test_an_idle_dc_lines_cost_and_a_line_with_no_limit_change_nothing_in_case9(saved):
    net = pandapower.networks.case9()
    pp.create_poly_cost(net, pp.create_dcline(net, 3, 7, 10, 0, 0, 1, 1, in_service=False), "dcline", 1)
    add_line(net, 3, 7)
    assert math.isnan(net.line.max_loading_percent.iloc[-1])
    solved(saved(net), 5216.03)


def test_one_refusal_names_every_obstacle(net, saved):
    pp.create_load(net, 1, 30)
    pp.create_load(net, 2, 70)
    net.line.loc[1, "in_service"] = False
    pp.create_storages(net, [0, 1], 1, 5)
    pp.create_dcline(net, 0, 1, 10, 0, 0, 1, 1)
    pp.create_poly_cost(net, 0, "ext_grid", 3, check=False)
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0), "gen", 5, cp2_eur_per_mw2=-1)
    pp.create_pwl_cost(net, pp.create_gen(net, 1, 0), "gen", [[0, 5, 9], [5, 9, 1]])
    add_line(net, 0, 1, km=1)
    net.line.loc[2, "x_ohm_per_km"] = 0
    with pytest.raises(saddlenet.InputError) as error:
        saddlenet.load(saved(net))
    expected = [
        "net.load 1 has no path to a slack, so 70 MW",
        "net.storage 0 is storage (likewise '1')",
        "net.dcline 0 is a DC line",
        "net.ext_grid 0 has more than one cost",
        "net.gen 0 has a cost in net.poly_cost that is not convex",
        "net.gen 1 has a cost in net.pwl_cost that is not convex",
        "net.line 2 has a reactance of 0",
    ]
    assert [words for words in expected if words not in str(error.value)] == []


def test_what_is_left_out_or_read_unlike_rundcopp_gets_a_warning(net, saved):
    pp.create_load(net, 1, 30)
    pp.create_load(net, 2, 70, scaling=0.5)
    net.bus.loc[2, "in_service"] = False
    pp.create_gen(net, pp.create_bus(net, KV), 5)
    pp.create_gen(net, 1, 8, scaling=0.5, controllable=False)
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 9, max_p_mw=6), "sgen", 1)
    pp.create_poly_cost(net, 7, "gen", 1)
    warnings = " ".join(solved(saved(net), (30 - 4 - 6) * 50).warnings)
    expected = [
        "35 MW of load, since their buses are out of service: 'load1'",
        "they reach no slack: 'gen0'",
        "p_mw times scaling",
        "is cut to them",
        "their costs are left out: 'sgen0'",
        "the net lacks: 'gen7'",
    ]
    assert [words for words in expected if words not in warnings] == []


def test_a_net_of_one_bus_keeps_its_shunts(net, saved):
    net.line.drop(net.line.index, inplace=True)
    pp.create_ward(net, 0, ps_mw=10, qs_mvar=0, pz_mw=4, qz_mvar=0)
    solved(saved(net), 14 * 50)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_net_is_recognized_with_its_keys_in_any_order(tmp_path, order, encoding):
    path = tmp_path / "net.json"
    path.write_text(json.dumps(dict([("_class", "pandapowerNet"), ("_object", "x" * 50_000)][::order])), encoding)
    assert is_pandapower(path)
    path.write_text(json.dumps({"agents": "x" * 50_000}), encoding)
    assert not is_pandapower(path)
