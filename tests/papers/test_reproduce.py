"""`saddlenet reproduce`, and the default steps of the methods with shrinking steps."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from dispatch_family import dispatch, generators
from grid_cases import CASE14
from support import cli

import saddlenet
from saddlenet.report.canvas import paper_style
from saddlenet.studies.reproduce import dual_papers


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "steps", "value"),
    [
        (dual_papers.COMMODITY, 1000, 26.05175),
        (dual_papers.EMISSIONS, 1000, -901.05607),
        (dual_papers.DELAYED_COMMODITY, 1500, 9.068922),
    ],
    ids=lambda item: getattr(item, "scenario", ""),
)
def test_each_bound_lies_above_its_curves(experiment, steps, value):
    """The first steps of each run. Φ* is minus the known optimal cost, which checks the saddle point in the bound."""
    with paper_style():
        findings = replace(experiment, steps=steps)()
    bound, largest = (
        findings.curves["bound"],
        np.maximum(findings.curves["ergodic_gap"], findings.curves["ergodic_disagreement"]),
    )
    holds = np.isfinite(bound)
    assert holds.sum() > 50
    assert (largest[holds] < bound[holds]).all()
    assert float(next(line.true for line in findings.lines if line.quantity == "dual value Φ")) == pytest.approx(
        value, rel=1e-5
    )
    assert "modified" not in findings.history.result.parameters


@pytest.mark.slow
def test_the_page_of_the_ddpg_paper(tmp_path):
    done = cli("reproduce", "ddpg", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    (experiment,) = json.loads((tmp_path / "ddpg/values.json").read_text())["experiments"].values()
    obtained = {line["quantity"]: line["obtained"] for line in experiment["values"]}
    assert (obtained["smooth part of Φ"], obtained["dual value Φ"], obtained["price"]) == (
        "756.53",
        "1108.11",
        "-8.0939",
    )
    with (tmp_path / "ddpg/electricity-market.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))[1:]
    ratios = [max(float(row["ergodic_gap"]), float(row["ergodic_disagreement"])) / float(row["bound"]) for row in rows]
    assert 0.05 < max(ratios) < 1  # and so the bound is not an empty one
    assert (
        len(list((tmp_path / "ddpg/figures").glob("*.png")))
        == (tmp_path / "ddpg/report.html").read_text().count("<img")
        == 7
    )


def test_an_unknown_paper(tmp_path):
    done = cli("reproduce", "pushsum", "--out", tmp_path)
    assert done.returncode == 2
    assert "did you mean 'push-sum'" in done.stderr


def test_our_modified_method_says_so():
    arguments = ("run", "electricity-market", "--engine", "sim", "--max-steps", 5, "--no-reference")
    assert "our modified ddpg" in cli(*arguments).stdout
    assert "modified" not in cli(*arguments, "--set", "step_rule=paper").stdout


@pytest.mark.parametrize(("algorithm", "network"), [("push-sum", "ideal"), ("dppds", "ideal"), ("push-sum", "lossy")])
def test_case14_untuned(algorithm, network):
    result = saddlenet.run(CASE14, algorithm=algorithm, network=network, engine="sim", max_steps=20_000)
    assert result.converged
    assert result.reference["error"] < 0.02
    assert result.parameters["decay"] > 0.75


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "network"), [("dppds", "ideal"), ("push-sum", "bounded-10")])
def test_a_generated_dispatch_untuned(algorithm, network):
    seed = next(seed for seed in range(3000, 4000) if len(generators(seed)[0]) <= 6)  # small, for speed
    scenario = dispatch(seed, directed=algorithm == "push-sum")
    result = saddlenet.run(
        scenario, algorithm=algorithm, network=network, engine="sim", max_steps=20_000, tolerance=0.02
    )
    assert result.reference["error"] <= 0.02


def test_a_decay_outside_dppds_theorem_is_pointed_out():
    result = saddlenet.run("penalty-equality", parameters={"decay": 0.7}, engine="sim", max_steps=5)
    assert "needs a decay above 0.75" in result.warnings[0]
