"""A DC grid that is solved in dense form keeps the promise of docs/power-flow.md, with or without the reference."""

import pytest
from grid_cases import PGLIB

import saddlenet


def two_towns(reactance, circuits):
    """Each town has two buses. The tie lines between them may be far shorter than the lines within them."""
    buses = {k: {"area": "north" if k < 3 else "south", "demand": 900} for k in range(1, 5)}
    buses[1]["angle"] = 0
    generators = {
        f"g{k}": {"bus": k, "cost": {"polynomial": [0, 10 * k, 0.01]}, "pmin": 0, "pmax": 3000} for k in (1, 4)
    }
    branches = {f"{k}-{n}": {"from": k, "to": k + 1, "x": 0.2} for k in (1, 3) for n in range(circuits + 1)}
    branches |= {f"tie{n}": {"from": 2, "to": 3, "x": reactance} for n in range(circuits)}
    grid = {"model": "dc-opf", "buses": buses, "generators": generators, "branches": branches}
    return {"agents": {"north": {}, "south": {}}, "grid": grid}


def assert_the_promise_is_kept(result):
    assert result.converged, result.message
    assert max(result.check["mismatch"], result.check["violation"]) <= 10 * result.tolerance


@pytest.mark.parametrize(("case", "areas", "cost"), [("case57_ieee", 3, 34773), ("case89_pegase", 3, 105040)])
@pytest.mark.parametrize(("tolerance", "reference"), [(1e-6, True), (1e-6, False), (1e-4, False)])
def test_dual_admm_runs_on_until_the_buses_balance(case, areas, cost, tolerance, reference):
    """The costs are those of PGLib's BASELINE.md, which has five digits."""
    scenario = saddlenet.load(PGLIB / "opf" / f"pglib_opf_{case}.m", model="dc-opf", areas=areas)
    result = saddlenet.run(scenario, algorithm="dual-admm", engine="sim", tolerance=tolerance, reference=reference)
    assert_the_promise_is_kept(result)
    assert result.objective == pytest.approx(cost, rel=1e-4 + tolerance)


@pytest.mark.parametrize(("reactance", "circuits"), [(0.2, 1), (0.001, 1), (0.01, 12)])
def test_short_and_parallel_tie_lines(reactance, circuits):
    """With no limit on a line the marginal costs are equal: 10 + 0.02 g1 = 40 + 0.02 g4, and g1 + g4 = 3600."""
    result = saddlenet.run(two_towns(reactance, circuits), algorithm="dual-admm", engine="sim", reference=False)
    assert_the_promise_is_kept(result)
    assert result.outputs["dispatch"] == pytest.approx({"g1": 2550, "g4": 1050}, abs=0.01)
