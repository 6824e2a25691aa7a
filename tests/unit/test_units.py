"""The default algorithm in users' own units, and on their own data."""

import fits
import hard_problems
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cli_json, error_against, stacked

import saddlenet
from saddlenet.api import make_job


def solved(scenario, **options):
    result = saddlenet.run(scenario, **{"engine": "sim", "reference": False, "max_steps": 5000} | options)
    assert result.converged, result.message
    return result


@settings(max_examples=16)
@given(st.integers(10_000, 20_000), st.integers(1, 1000), st.sampled_from([0.0, 10.0, 1000.0]))
@pytest.mark.slow
def test_rescaling_and_shifting_keep_the_answer_and_about_the_steps(seed, units, shift):
    problem = hard_problems.hard_problem(seed)
    plain = solved(hard_problems.written(problem)[0])
    scenario, best = hard_problems.written(problem, units, shift=shift)
    other = solved(scenario)
    unit = hard_problems.units_of(problem, units)
    assert np.abs((stacked(other.x) - best) / unit).max() <= 1e-4 * max(1, np.abs(best / unit).max())
    assert plain.steps / 3 <= other.steps <= 3 * plain.steps


@pytest.mark.parametrize("standardized", [False, True], ids=["raw", "standardized"])
@pytest.mark.parametrize(("model", "data"), [*fits.FITS[:-1], pytest.param(*fits.FITS[-1], marks=pytest.mark.slow)])
def test_fits_to_real_data(model, data, standardized):
    scenario, best = fits.fit(model, data, standardized)
    assert error_against(solved(scenario, max_steps=5000 if model == "svm" else 500).x, best) <= 1e-5


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("make", [fits.discs, fits.rates])
@pytest.mark.slow
def test_curved_sets_and_many_links(make):
    scenario, best = make(1)
    assert error_against(solved(scenario).x, best) <= 1e-5


ROUGH = {
    "delay": {"uniform": [0, 4], "unit": "steps"},
    "loss": 0.2,
    "events": [{"at": 30, "until": 60, "crash": "a1"}],
}


@pytest.mark.parametrize("seed", [2, 4, 6], ids=["smooth_fit", "close_rows", "exponentials"])
def test_matrix_penalties_survive_delay_loss_and_a_restart(seed):
    scenario, best = hard_problems.written(hard_problems.hard_problem(8 + seed), seed)
    result = solved(scenario, network=ROUGH)
    assert result.agents["a1"]["restarts"] == 1
    assert error_against(result.x, best) <= 1e-4


@pytest.mark.slow
def test_updated_penalties_reach_real_processes_and_their_replay(tmp_path):
    scenario, best = hard_problems.written(hard_problems.hard_problem(7))
    result = solved(scenario, engine="processes", network="lossy", record=True, out=tmp_path, max_steps=100_000)
    assert result.parameters["penalty_updates"] >= 1
    assert error_against(result.x, best) <= 1e-4
    assert cli_json("replay", tmp_path)["x"] == result.to_dict()["x"]


def test_two_adjustments_between_steps_are_as_good_as_the_last():
    bundle = (job := make_job(hard_problems.written(hard_problems.hard_problem(4))[0], {})).bundles[0]
    first, second = (job.cls(bundle.agent, bundle.parameters) for _ in range(2))
    first.start(), second.start()
    first.adjust([5.0, 1.0])
    for algorithm in (first, second):
        algorithm.adjust([0.1, 1.0])
        algorithm.step(1, {})
    assert np.array_equal(first.estimate().multipliers, second.estimate().multipliers)


def test_an_agent_in_one_row_beside_one_in_two():
    rows = {"a": {"p": 1}, "b": {"p": 1, "q": 1}, "c": {"q": 1}}
    agents = {name: {"cost": "x^2", "coupling": coupling} for name, coupling in rows.items()}
    scenario = {"coupling": {"p": {"equals": 3}, "q": {"equals": 3}}, "agents": agents}
    assert error_against(solved(scenario).x, [1, 2, 1]) <= 1e-5
