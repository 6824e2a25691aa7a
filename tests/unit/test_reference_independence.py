"""A fault in the verdict's search, which also refines the reference, misleads neither the reference nor the result."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import saddlenet
from saddlenet.reference import confirming, refining
from saddlenet.reference.finding import find_reference
from saddlenet.reference.optimality import is_optimal
from saddlenet.reference.stacked_problem import StackedProblem
from saddlenet.scenarios.scenario import parts_of
from saddlenet.verification.convex import verifier


def problem_of(scenario):
    return parts_of(saddlenet.Scenario(scenario)).problem


def reference_of(scenario):
    return find_reference(problem_of(scenario), "dual-admm", "test", 60.0, [], None)


def dispatch(cost="{u}^2", total=6):
    """Three agents share a total. With the default one the optimum is [1, 2, 3], for any strictly convex cost."""
    agents = {name: {"cost": cost.format(u=f"(x - {k})"), "coupling": {"total": 1}} for k, name in enumerate("abc")}
    return {"coupling": {"total": {"equals": total}}, "agents": agents}


def shared(*costs, **keys):
    return {"shared": keys, "agents": {f"a{k}": {"cost": cost} for k, cost in enumerate(costs)}}


BEST = np.array([1.0, 2.0, 3.0])
COSTS = {"quadratic": "{u}^2", "exponential": "exp({u})", "kinked": "{u}^2 + abs({u})"}
FAULTS = {
    "shifted": np.array([1e-3, 1e-3, 1e-3]),
    "feasible but not optimal": np.array([0.3, -0.3, 0.0]),
    "feasible and barely dearer": np.array([1e-3, -1e-3, 0.0]),
    "infeasible and cheaper": np.array([-0.1, -0.1, -0.1]),
    "barely infeasible and cheaper": np.array([-1e-3, 0.0, 0.0]),
}


def break_search(monkeypatch, wrong):
    """Makes the search claim, to the reference and to the verdict, that it has settled at `wrong`."""
    search = refining.search

    def broken(start, stacking, unit, stiffness, accuracy, *_):
        found = yield from search(start, stacking, unit, stiffness, accuracy)
        return replace(found, state=replace(found.state, x=wrong.copy()), settled=True)

    monkeypatch.setattr(refining, "search", broken)
    monkeypatch.setattr(verifier, "search", broken)


@pytest.mark.parametrize("cost", COSTS)
def test_a_sound_search_is_confirmed(cost):
    reference = reference_of(dispatch(COSTS[cost]))
    assert reference.confirmed
    assert reference.x == pytest.approx(BEST, abs=1e-9)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("cost", COSTS)
def test_a_broken_search_leaves_the_solvers_point_unconfirmed(cost, fault, monkeypatch):
    wrong = BEST + FAULTS[fault]
    break_search(monkeypatch, wrong)
    reference = reference_of(dispatch(COSTS[cost]))
    assert not reference.confirmed
    assert reference.x == pytest.approx(BEST, abs=1e-4)
    assert reference.objection(wrong, wrong, 1e-4)
    near_enough = BEST + 2.9e-4  # the limit is relative to the largest entry, which is 3
    assert reference.objection(near_enough, near_enough, 1e-4) is None


def test_wrong_multipliers_are_not_confirmed():
    stacked = StackedProblem(problem_of(dispatch()))
    assert is_optimal(stacked, BEST, np.array([-2.0]))
    assert not is_optimal(stacked, BEST, np.array([-2.01]))


def test_a_point_that_costs_more_than_the_solvers_is_not_confirmed_even_if_the_conditions_pass(monkeypatch):
    break_search(monkeypatch, BEST + FAULTS["feasible but not optimal"])
    monkeypatch.setattr(confirming, "is_optimal", lambda *_: True)
    assert not reference_of(dispatch()).confirmed


@pytest.mark.parametrize("fault", FAULTS)
def test_agents_that_end_where_a_broken_search_does_are_not_converged(fault, monkeypatch):
    """The agents solve a problem whose optimum is the wrong point, so the verdict is sure of that point."""
    wrong = BEST + FAULTS[fault]
    misread = dispatch(total=wrong.sum())
    for agent, value in zip(misread["agents"].values(), wrong, strict=True):
        agent["cost"] = f"(x - {value - 1})^2"
    break_search(monkeypatch, wrong)
    assert saddlenet.run(misread, engine="sim", tolerance=1e-6, reference=False).converged

    reference = reference_of(dispatch())
    monkeypatch.setattr("saddlenet.results.recorder.find_reference", lambda *_: reference)
    result = saddlenet.run(misread, engine="sim", tolerance=1e-6)
    assert result.status == "inaccurate"
    assert "the central solution" in result.message


DISTANCE_TO_3_4 = "(x[0] - 3)^2 + (x[1] - 4)^2"
KNOWN_OPTIMA = {
    "a bound": (shared("(x - 3)^2", "x", bounds=[0, 1]), [1], [-1]),
    "a vertex": (shared("x[0]", "2*x[1]", size=2, bounds=[0, 1], constraints=["sum(x) == 1"]), [1, 0], [-1, 1]),
    "a near tie": (
        shared("x[0]", "1.0000001*x[1]", size=2, bounds=[0, 1], constraints=["sum(x) == 1"]),
        [1, 0],
        [-1, 1],
    ),
    "a row that is written twice": (
        shared(DISTANCE_TO_3_4, "x[0] + x[1]", size=2, constraints=["sum(x) == 1", "3*sum(x) == 3"]),
        [0, 1],
        [1, -1],
    ),
    "a kink": (shared("abs(x - 3)", "-0.999*x"), [3], [1]),
    "a narrow valley": (shared("(x[0] - x[1])^2", "1e-8*(x[0] + x[1] - 2)^2", size=2), [1, 1], [1, 1]),
    "a logarithm": (shared("-log(x)", "x"), [1], [1]),
    "a disc": (shared(DISTANCE_TO_3_4, "0*x[0]", size=2, constraints=["norm2(x) <= 1"]), [0.6, 0.8], [-0.8, 0.6]),
    "the tip of a norm": (shared(DISTANCE_TO_3_4, "11*norm2(x)", size=2), [0, 0], [0.6, 0.8]),
    "a ridge of a maximum": (shared(DISTANCE_TO_3_4, "6*max(x)", size=2), [2, 2], [1, 1]),
}


@pytest.mark.parametrize("dense", [True, False], ids=["dense", "sparse"])
@pytest.mark.parametrize("case", KNOWN_OPTIMA)
def test_the_conditions_accept_the_optimum_and_no_point_near_it(case, dense):
    scenario, best, direction = KNOWN_OPTIMA[case]
    stacked = StackedProblem(problem_of(scenario), dense)
    best = np.array(best, dtype=float)
    assert is_optimal(stacked, best, np.zeros(0))
    for length in (1.0, 1e-2, 1e-4, -1e-4):
        assert not is_optimal(stacked, best + length * np.array(direction), np.zeros(0))


def test_the_check_imports_nothing_of_the_verdict():
    code = "import sys, saddlenet.reference.found; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split()
    assert "saddlenet.reference.optimality" in modules
    shared_code = (
        "saddlenet.verification",
        "saddlenet.agents.runtime.check_responder",
        "saddlenet.agents.convex.solvers.tangent",
    )
    assert [module for module in modules if module.startswith(shared_code)] == []
