"""`grid.hours` weights the costs of a grid's periods, and leaves its prices per MWh."""

import pytest

import saddlenet
from saddlenet.grid.listings import grid_facts
from saddlenet.grid.presentation import presentation_for


def two_towns(demand, coal=None, north=None, **keys):
    """Coal at 10 $/MWh reaches the load over a line of 50 MW. Gas beside the load costs 30 $/MWh."""
    grid = {
        "model": "dc-opf",
        "periods": len(demand),
        "buses": {"1": {"area": "north", "angle": 0}, "2": {"area": "south", "demand": demand}},
        "generators": {
            "coal": {"bus": 1, "cost": {"polynomial": [4, 10]}, "pmin": 0, "pmax": 200, **(coal or {})},
            "gas": {"bus": 2, "cost": {"segments": [[0, 30], [-1000, 40]]}, "pmin": 0, "pmax": 200},
        },
        "branches": {"link": {"from": 1, "to": 2, "x": 0.1, "rating": 50}},
    }
    return saddlenet.Scenario({"agents": {"north": north or {}, "south": {}}, "grid": grid | keys})


@pytest.mark.parametrize(
    ("algorithm", "north"), [("dual-admm", None), ("interior-point", None), ("dual-admm", {"cost": 0})]
)
def test_costs_are_weighted_and_prices_stay_per_mwh(algorithm, north):
    scenario = two_towns([40, 80], north=north, hours=[0.25, 3])
    result = saddlenet.run(scenario, engine="sim", algorithm=algorithm)
    assert result.converged
    assert result.objective == pytest.approx(0.25 * 404 + 3 * (504 + 900), rel=1e-5)
    assert result.outputs["prices"] == pytest.approx({"1 @1": 10, "2 @1": 10, "1 @2": 10, "2 @2": 30}, rel=1e-3)
    assert result.outputs["line_prices"]["link @2"] == pytest.approx(20, rel=1e-3)
    totals = grid_facts(presentation_for(scenario, result).summary, result)["all periods"]
    assert "load 250.00 MWh" in totals
    assert totals.endswith("in 3.25 h")


def test_a_ramp_limit_is_per_period_whatever_its_length():
    result = saddlenet.run(two_towns([10, 50], coal={"ramp_up": 8}, hours=0.25), engine="sim")
    assert result.converged
    assert result.outputs["dispatch"]["coal @2"] == pytest.approx(18, abs=1e-3)


def test_an_ac_period_costs_in_proportion_to_its_length():
    coal = {"reactive_cost": {"polynomial": [0, 1, 0.1]}}
    hour = saddlenet.run(two_towns([80], coal, model="ac-opf"), engine="sim")
    quarter = saddlenet.run(two_towns([80], coal, model="ac-opf", hours=0.25), engine="sim")
    assert hour.converged
    assert quarter.converged
    assert quarter.objective == pytest.approx(hour.objective / 4, rel=1e-6)
    for table in ("prices", "line_prices", "reactive_prices", "congestion_prices"):
        assert quarter.outputs[table] == pytest.approx(hour.outputs[table], abs=1e-3)


def test_a_dc_line_is_paid_by_the_hour():
    cable = {"cable": {"from": 1, "to": 2, "pmin": 0, "pmax": 10, "price": 2}}
    result = saddlenet.run(two_towns([80], hours=2, dc_lines=cable), engine="sim")
    assert result.converged
    assert result.objective == pytest.approx(2 * (604 + 20 + 600), rel=1e-5)


@pytest.mark.parametrize("hours", [[1], [1, 1, 1], [], 0, [1, -1]])
def test_wrong_hours_are_refused(hours):
    with pytest.raises(saddlenet.InputError, match="hours"):
        two_towns([40, 80], hours=hours)
