"""PyPSA's folders. Costs are worked out by hand, or are those of the model in helpers/pypsa_networks.py."""

import copy
import math
import sys
from collections import Counter

import pytest
from market import compare
from pypsa_networks import NAMES, market_of, random_network, write_folder

import saddlenet
from saddlenet.scenarios import notes
from saddlenet.scenarios.importers import import_scenario

# Coal at 10 reaches the town through 70 MW of line, and gas costs 50: 400 + 1700 + 600 in all.
TWO_BUSES = {
    "buses": {"a": {"v_nom": 110.0}, "b": {"v_nom": 110.0}},
    "generators": {
        "coal": {"bus": "a", "p_nom": 200.0, "marginal_cost": 10.0},
        "gas": {"bus": "b", "p_nom": 200.0, "marginal_cost": 50.0},
    },
    "lines": {"ab": {"bus0": "a", "bus1": "b", "x": 10.0, "s_nom": 70.0}},
    "loads": {"town": {"bus": "b", "p_set": [40.0, 90.0, 60.0]}},
}
ENDS = {"bus0": "a", "bus1": "b"}


@pytest.fixture
def folder(tmp_path):
    """Write TWO_BUSES, with some rows added or changed."""

    def write(weights=(1.0, 1.0, 1.0), **tables):
        network = copy.deepcopy(TWO_BUSES)
        for kind, rows in tables.items():
            for name, attributes in rows.items():
                network.setdefault(kind, {}).setdefault(name, {}).update(attributes)
        return write_folder(tmp_path / "network", network, weights)

    return write


def solved(path, cost, **options):
    result = saddlenet.run(saddlenet.load(path, **options), engine="sim")
    assert result.converged
    assert result.objective == pytest.approx(cost, rel=1e-5)
    assert result.warnings == []
    return result


def imported(path):
    """The grid, and the warnings."""
    with notes.taking_notes() as taken:
        return import_scenario(path)["grid"], " ".join(taken.warnings)


def refusal(path):
    with pytest.raises(saddlenet.InputError) as error:
        saddlenet.load(path)
    return str(error.value)


@pytest.mark.parametrize("seeds", [range(16), pytest.param(range(16, 56), marks=pytest.mark.slow)], ids=str)
def test_random_networks_have_the_cost_and_prices_of_an_independent_model(tmp_path, seeds):
    outcomes = Counter()
    for seed in seeds:
        network, weights, obstacles = random_network(seed)
        print("seed", seed)
        outcomes[
            compare(write_folder(tmp_path / str(seed), network, weights), market_of(network, weights), obstacles)
        ] += 1
    assert outcomes["equal"] >= 0.8 * len(seeds)
    assert outcomes["refused"] >= 1


def test_a_bus_called_s_is_no_unit(tmp_path):
    network = {
        "buses": {"N": {"v_nom": 220.0}, "S": {"v_nom": 220.0}},
        "generators": {
            "hydro": {"bus": "N", "p_nom": 300.0, "marginal_cost": 8.0},
            "oil": {"bus": "S", "p_nom": 100.0, "marginal_cost": 90.0},
        },
        "lines": {"tie": {"bus0": "N", "bus1": "S", "x": 5.0, "s_nom": 100.0}},
        "loads": {"city": {"bus": "S"}},
    }
    path = write_folder(tmp_path / "network", network, [1.0, 1.0])
    (path / "loads-p_set.csv").write_text(",city\n0,80.0\n1,150.0\n")
    solved(path, 5940)


def test_a_last_load_called_total_is_a_load(folder):
    solved(folder(loads={"total": {"bus": "b", "p_set": 15.0}}), 3950)


def test_no_name_loses_a_row_or_changes_a_number(tmp_path):
    for position, name in enumerate(NAMES):
        network = {
            "buses": {"first": {}, name: {}},
            "generators": {name: {"bus": name, "p_nom": 1.125}},
            "lines": {name: {"bus0": name, "bus1": "first", "x": 1, "s_nom": 1}},
            "loads": {name: {"bus": name, "p_set": [0.5, 1.125]}},
        }
        grid, warnings = imported(write_folder(tmp_path / str(position), network, [1, 1]))
        assert (grid["buses"][name]["demand"], grid["generators"][name]["pmax"]) == ([0.5, 1.125], 1.125)
        assert (list(grid["branches"]), warnings) == ([name], "")


def test_a_line_named_like_a_transformer_or_a_link_hides_neither(folder):
    lines = dict.fromkeys(["transformer t", "link k"], ENDS | {"x": 10.0, "s_nom": 70.0})
    path = folder(lines=lines, transformers={"t": ENDS | {"x": 0.1, "s_nom": 50.0}}, links={"k": ENDS | {"p_nom": 5.0}})
    grid, _ = imported(path)
    assert [*grid["branches"], *grid["dc_lines"]] == ["ab", "transformer t", "link k", "transformer t#2", "link k#2"]


def test_weights_count_in_the_cost_and_not_in_the_prices(folder):
    result = solved(folder(weights=[3.0, 3.0, 6.0]), 3 * 400 + 3 * 1700 + 6 * 600)
    assert [result.outputs["prices"][f"b @{k}"] for k in (1, 2, 3)] == pytest.approx([10, 50, 10], abs=1e-3)


def test_a_type_overrides_a_stale_reactance_or_is_refused(folder, monkeypatch, tmp_path):
    """The typed line has 3.9 ohms beside the other's 10, so 41.7 MW pass once it carries its 30."""
    typed = ENDS | {"type": "overhead", "x": 11.7, "s_nom": 30.0, "length": 30.0, "num_parallel": 3.0}
    path = folder(lines={"t": typed})
    assert "(t): its type decides its impedance" in refusal(path)
    assert "export_standard_types=True" in refusal(path)

    standard = tmp_path / "installed" / "pypsa" / "data" / "standard_types"
    standard.mkdir(parents=True)
    (standard / "line_types.csv").write_text("name,x_per_length\noverhead,0.39\n")
    (standard.parents[1] / "__init__.py").write_text("raise AssertionError('PyPSA is never imported')")
    monkeypatch.delitem(sys.modules, "pypsa", raising=False)
    monkeypatch.syspath_prepend(tmp_path / "installed")
    solved(path, 4564)

    (path / "line_types.csv").write_text("name,x_per_length\noverhead,1.0\n")
    solved(path, 400 + (600 + 30 * 50) + 600)


@pytest.mark.parametrize(("carrier", "cost"), [("AC", 4900), ("DC", 3100), ("electricity", 3100)])
def test_every_carrier_but_ac_uses_the_resistance(tmp_path, carrier, cost):
    lines = {"ab": (1.0, 200.0), "bc": (3.0, 200.0), "ac": (9.0, 70.0)}
    network = {
        "buses": {name: {"v_nom": 380.0, "carrier": carrier} for name in "abc"},
        "generators": {
            "cheap": {"bus": "a", "p_nom": 300.0, "marginal_cost": 10.0},
            "dear": {"bus": "c", "p_nom": 300.0, "marginal_cost": 50.0},
        },
        "lines": {k: {"bus0": k[0], "bus1": k[1], "x": 10.0, "r": r, "s_nom": size} for k, (r, size) in lines.items()},
        "loads": {"town": {"bus": "c", "p_set": [60.0, 150.0, 100.0]}},
    }
    solved(write_folder(tmp_path / "network", network, [1.0] * 3), cost)


def test_a_line_in_no_loop_needs_no_impedance(folder):
    solved(folder(buses={"a": {"carrier": "electricity"}}), 2700)


@pytest.mark.parametrize("model", [None, "dc-opf"])
@pytest.mark.parametrize(
    ("link", "cost"),
    [({"efficiency": 0.5}, -700), ({"efficiency": 0.5, "marginal_cost": 2.0}, -620), ({"marginal_cost": -1.0}, -540)],
)
def test_a_link_counts_where_there_is_one_bus(tmp_path, link, cost, model):
    network = {
        "buses": {"a": {}},
        "generators": {name: {"bus": "a", "p_nom": 100.0, "marginal_cost": b} for name, b in (("g", -10), ("h", 10))},
        "links": {"k": {"bus0": "a", "bus1": "a", "p_nom": 40.0, **link}},
        "loads": {"l": {"bus": "a", "p_set": 50.0}},
    }
    solved(write_folder(tmp_path / "network", network), cost, model=model)


def test_a_piecewise_cost(folder):
    curve = {"bus": "b", "p_nom": 100.0, "marginal_cost": {0.0: 0.0, 0.5: 5.0, 1.0: 30.0}}
    solved(folder(generators={"pw": curve}, lines={"ab": {"s_nom": 200.0}}), 1200)


def test_an_angle_limit(folder):
    """1,210 MW flow for each radian, so the limit lets 50 MW pass."""
    solved(folder(lines={"ab": {"v_ang_max": math.degrees(50 / 1210)}}), 400 + 2500 + 1000)


OBSTACLES = [
    ("storage_units", {"bus": "a"}, "this is storage"),
    ("stores", {"bus": "a"}, "this is storage"),
    ("processes", ENDS, "this is a process"),
    ("global_constraints", {"constant": 5.0, "active": False}, "this is a global constraint"),
    ("investment_periods", {"years": 10}, "this is expansion over investment periods"),
    ("generators", {"p_nom_extendable": True}, "p_nom_extendable is capacity expansion"),
    ("generators", {"committable": True}, "committable is unit commitment"),
    ("generators", {"maintainable": True}, "maintainable is maintenance scheduling"),
    ("generators", {"sign": -1.0}, "sign is a sign other than 1"),
    ("generators", {"e_sum_min": 0.0}, "e_sum_min is an energy limit"),
    ("generators", {"e_sum_max": 9.0}, "e_sum_max is an energy limit"),
    ("generators", {"ramp_limit_up": [0.1, 0.2, math.nan]}, "its ramp_limit_up changes"),
    ("generators", {"marginal_cost_quadratic": -0.1}, "marginal_cost_quadratic is negative"),
    ("generators", {"marginal_cost": {0.0: 0.0, 0.5: 9.0, 1.0: 3.0}}, "its piecewise marginal_cost falls"),
    ("generators", {"marginal_cost": {0.0: 0.0, 1.0: 3.0}, "marginal_cost_quadratic": 1.0}, "its cost is both"),
    ("links", {"bus4": "a"}, "it joins more than two buses"),
    ("links", {"delay": 1}, "delay is a delayed delivery"),
    ("links", {"ramp_limit_up": 0.1}, "ramp_limit_up is a ramp limit on a link"),
    ("links", {"ramp_limit_down": [math.nan, 0.1, 0.1]}, "ramp_limit_down is a ramp limit on a link"),
    ("links", {"marginal_cost_quadratic": [0.0, 0.0, 0.1]}, "marginal_cost_quadratic is a quadratic cost"),
    ("links", {"efficiency": {0.0: 0.0, 1.0: 0.9}}, "its efficiency is piecewise"),
    ("links", {"marginal_cost": {0.0: 0.0, 1.0: 3.0}}, "its marginal_cost is piecewise"),
    ("lines", {"s_nom_extendable": True}, "s_nom_extendable is capacity expansion"),
    ("lines", {"x": 0.0}, "its x is 0, and it is part of a loop"),
    ("lines", {"bus1": "a"}, "it joins a bus to itself"),
    ("transformers", {"phase_shift_max": 10.0}, "phase_shift_min and phase_shift_max make"),
    ("transformers", {"s_nom": 0.0}, "its impedance is infinite"),
    ("transformers", {"type": "unheard of"}, "its type decides"),
]


def with_obstacles(**more):
    branch = ENDS | {"x": 1.0, "s_nom": 9.0}
    usual = {"generators": {"bus": "a", "p_nom": 9.0}, "links": ENDS, "lines": branch, "transformers": branch}
    tables = {}
    for position, (kind, attributes, _) in enumerate(OBSTACLES):
        tables.setdefault(kind, {})[f"n{position}"] = usual.get(kind, {}) | attributes | more
    return tables


def test_one_refusal_names_every_obstacle(folder):
    message = refusal(folder(weights=[1.0, 0.0, 1.0], **with_obstacles()))
    expected = [f"(n{position}): {words}" for position, (_, _, words) in enumerate(OBSTACLES)]
    assert [words for words in [*expected, "line 3: its weight"] if words not in message] == []
    assert message.count("\n") == len(OBSTACLES) + 1


def test_what_is_not_active_is_no_obstacle(folder):
    tables = with_obstacles(active=False)
    del tables["global_constraints"], tables["investment_periods"]
    solved(folder(**tables), 2700)


def test_obstacles_of_one_kind_share_a_line_and_a_mistake_does_not_hide_them(folder):
    path = folder(storage_units={f"s{k}": {"bus": "a"} for k in range(30)}, loads={"town": {"bus": "c"}})
    _, storage, mistake = refusal(path).splitlines()
    assert "(s0): this is storage (likewise 's1', " in storage
    assert "and 21 more" in storage
    assert "its bus 'c' is not in buses.csv" in mistake


def test_too_many_snapshots_are_named_beside_the_obstacles(folder):
    message = refusal(folder(weights=[1.0] * 8760, generators={"coal": {"committable": True}}))
    assert "unit commitment" in message
    assert "8,760 snapshots" in message


def test_harmless_attributes_results_and_the_users_own_get_no_warning(folder):
    coal = {"start_up_cost": 900.0, "capital_cost": 1e5, "p_nom_opt": 200.0, "p": [1.0] * 3, "forecast": [1.0] * 3}
    coal |= {"efficiency": {0.0: 0.0, 1.0: 0.4}, "e_sum_max": math.inf, "committable": False, "Marginal Cost": 3.0}
    path = folder(
        buses={"a": {"osm_name": "Nord", "active": False}},
        generators={"coal": coal},
        lines={"ab": {"under_construction": True, "v_nom": 110.0, "X": 52.1}},
        shunt_impedances={"reactor": {"bus": "a", "g": 1.0}},
        carriers={"coal": {"co2_emissions": 0.3}},
    )
    solved(path, 2700)


def test_what_was_probably_meant_for_the_model_gets_a_warning(folder):
    path = folder(generators={"coal": {"P Max PU": 0.5, "p_nom": 200.0, "pminpu": [0.1] * 3}}, load={"l": {"bus": "a"}})
    (path / "generators-p_nom.csv").write_text(",coal\n0,1\n1,1\n2,1\n")
    grid, warnings = imported(path)
    assert grid["generators"]["coal"]["pmax"] == 100
    for words in ("'P Max PU' is read as p_max_pu", "generators-pminpu.csv", "generators-p_nom.csv", "load.csv"):
        assert words in warnings


def test_unknown_attributes_of_a_later_version_get_a_warning(folder):
    path = folder(generators={"coal": {"reserve_cost": 5.0, "capital_cost": 1.0, "p_nom_opt": 200.0}})
    (path / "network.csv").write_text("name,pypsa_version\ntest,1.10.0\n")
    assert imported(path)[1].endswith("answer: 'reserve_cost' in generators.csv")


@pytest.mark.parametrize(("version", "pmin", "warns"), [("1.4.0", 30, False), ("0.35.1", 0, True)])
def test_a_static_set_point_binds_from_version_1(folder, version, pmin, warns):
    path = folder(generators={"gas": {"p_set": 30.0}})
    (path / "network.csv").write_text(f"name,pypsa_version\ntest,{version}\n")
    grid, warnings = imported(path)
    assert (grid["generators"]["gas"]["pmin"], "'p_set' is not used" in warnings) == (pmin, warns)


def test_a_file_that_a_spreadsheet_saved_again(folder):
    path = folder()
    (path / "generators.csv").write_text("name;bus;p_nom;marginal_cost\ncoal;a;200;10,5\n;;;\ngas;b;200;50\n", "utf-16")
    assert imported(path)[0]["generators"]["coal"]["cost"] == {"polynomial": [0, 10.5, 0]}


@pytest.mark.parametrize(
    ("file", "text", "words"),
    [
        ("buses.csv", "My buses,\nname,v_nom\na,110\nb,110\n", "line 2: a value has no heading"),
        ("buses.csv", "My buses\nname,v_nom\na,110\nb,110\n", "line 2: a value has no heading"),
        ("loads.csv", "name,bus,p_set\n,,MW\ntown,b,5\n", "line 2: give each row its own name"),
        ("loads.csv", "name,bus\ntown,b\ntown,a\n", "line 3: give each row its own name"),
        ("loads.csv", "name,bus\n", "'town' is not in loads.csv"),
        ("loads-p_set.csv", "town\n40\n90\n60\n", "the first column must label the snapshots"),
        ("loads-p_set.csv", ",town\n2,60\n1,90\n0,40\n", "not in the order of snapshots.csv"),
        ("loads-p_set.csv", ",town\n0,40\n1,\n2,60\n", "line 3, column 2: the cell is empty"),
        ("generators.csv", "name,bus,p_nom,marginal_cost\ncoal,a,200,inf\n", "its marginal_cost is infinite"),
        ("generators-marginal_cost-pw.csv", "name,coal\n", "'coal' needs the columns p_pu and marginal_cost"),
        ("generators-marginal_cost-pw.csv", "name,cole,cole\n", "did you mean 'coal'"),
    ],
)
def test_a_damaged_file_is_refused_with_its_place(folder, file, text, words):
    path = folder()
    (path / file).write_text(text)
    assert words in refusal(path)
