"""What a class may ask for beyond start, step and estimate."""

import shutil
import subprocess
import sys
from typing import ClassVar

import numpy as np
import pytest
from support import OPTIMA, ROOT, cli_json, error_against

import saddlenet
from saddlenet.agents.algorithms.inbox import inbox_of
from saddlenet.agents.algorithms.registry import BUILT_IN
from saddlenet.agents.runtime.core import Core
from saddlenet.api import make_job
from saddlenet.broker.plain import from_plain, to_plain

RUNS = pytest.mark.parametrize(("engine", "network"), [("sim", "ideal"), ("sim", "lossy"), ("processes", "lossy")])
READINGS = {"shared": {}, "graph": "ring", "agents": {k: {"cost": f"(x - {k})^2"} for k in (1, 2, 6, 11)}}


class Flooding(saddlenet.Algorithm):
    """Passes on only what is new, to those who did not send it: messages grow, shrink and then cease."""

    varying_messages = True

    def start(self):
        self.known = {float(self.agent.minimizer()(0.0))}
        self.heard = 0
        return np.array([*self.known])

    def step(self, t, inbox):
        self.heard += len(inbox)
        new = {value for message in inbox.values() for value in message} - self.known
        self.known |= new
        return {j: np.array(sorted(new)) for j in self.agent.neighbours if new and j not in inbox} or (
            np.array(sorted(new)) if new else None
        )

    def estimate(self):
        return saddlenet.Estimate(np.mean(sorted(self.known)), extras={"heard": self.heard})


@RUNS
def test_a_method_that_waits_may_vary_its_messages_and_leave_neighbours_out(engine, network):
    result = saddlenet.run(READINGS, algorithm=Flooding, engine=engine, network=network, tolerance=0, max_steps=9)
    assert result.x["shared"] == pytest.approx([5], abs=1e-12)
    assert [state["heard"] for state in result.state.values()] == [[6.0]] * 4  # two at each of three steps


class Whispering(saddlenet.Algorithm):
    """Never waits, and tells one neighbour at a time all that it knows."""

    waits = False
    varying_messages = True

    def start(self):
        self.known = {float(self.agent.minimizer()(0.0))}
        self.turn = 0
        return {}

    def step(self, t, inbox):
        self.known |= {value for _, values in inbox.values() for value in values}
        self.turn += 1
        return {self.agent.neighbours[self.turn % 2]: (float(self.turn), np.array(sorted(self.known)))}

    def estimate(self):
        return saddlenet.Estimate(np.mean(sorted(self.known)))


@RUNS
def test_a_method_that_never_waits_may_too_and_replays(tmp_path, engine, network):
    result = saddlenet.run(READINGS, algorithm=Whispering, engine=engine, network=network, record=True, out=tmp_path)
    assert result.converged
    assert result.x["shared"] == pytest.approx([5], abs=1e-12)
    assert result.network["messages"] <= 4 * result.steps
    assert cli_json("replay", tmp_path, "--algorithm", f"{__file__}:Whispering")["x"] == result.to_dict()["x"]


class Growing(Flooding):
    varying_messages = False

    def step(self, t, inbox):
        return np.zeros(t + 2)


def test_a_changed_shape_without_the_attribute_names_it():
    assert "varying_messages" in saddlenet.run(READINGS, algorithm=Growing, reference=False).message


class Extra(saddlenet.Algorithm):
    """EXTRA, written for arrays, with a step that suits the problem."""

    plain_arrays = True
    defaults: ClassVar = {"step": None}

    @classmethod
    def choose_defaults(cls, summary):
        return {"step": 0.5 / summary.largest_curvature}

    def start(self):
        self.gradient = self.agent.gradient()
        self.x = self.agent.start_point()
        self.correction = np.zeros_like(self.x)
        operators = (self.gradient, self.agent.projection(), self.agent.minimizer(1.0))
        assert [value.shape for value in (self.x, *(operator(self.x) for operator in operators))] == [(1,)] * 4
        return self.x

    def step(self, t, inbox):
        assert all(message.shape == (1,) for message in inbox.values())
        mixed = self.mix(t, self.x, inbox)
        moved = mixed - self.parameters["step"] * self.gradient(self.x) - self.correction
        self.correction = self.correction + (self.x - mixed) / 2
        self.x = moved
        return moved

    def estimate(self):
        return saddlenet.Estimate(self.x)


@pytest.mark.parametrize(("engine", "scale"), [("sim", 1e-4), ("sim", 1e4), ("processes", 1)])
def test_plain_arrays_and_a_chosen_step(engine, scale):
    agents = {k: {"cost": f"{scale}*(x - {k})^2"} for k in (1, 2, 6, 11)}
    result = saddlenet.run(READINGS | {"agents": agents}, algorithm=Extra, engine=engine)
    assert result.converged, result.message
    assert result.x["shared"] == pytest.approx([5], abs=1e-4)
    assert result.parameters["step"] == pytest.approx(0.25 / scale)


def test_a_given_step_is_kept():
    assert saddlenet.run(READINGS, algorithm=Extra, parameters={"step": 0.1}, engine="sim").parameters["step"] == 0.1


SCENARIOS = {
    "dual-admm": "commodity-market",
    "cdpg": "commodity-market",
    "asyn-ddpg": "commodity-market",
    "dlpds": "network-utility",
    "gradient-tracking": READINGS,
    "projected-gradient": READINGS,
    **dict.fromkeys(["consensus", "extra", "push-pull", "lead", "gossip"], READINGS),
}


def rounds(cores, outboxes, steps):
    for t in steps:
        inboxes = [
            {j: outboxes[j][c.index] if type(outboxes[j]) is dict else outboxes[j] for j in c.incoming} for c in cores
        ]
        outboxes = [core.step(t, inbox_of(inbox, core.mailbox)) for core, inbox in zip(cores, inboxes, strict=True)]
    return outboxes


def started(job):
    cores = [Core(bundle, job.cls, job.spec.settings) for bundle in job.bundles]
    return cores, [core.first for core in cores]


@pytest.mark.parametrize("algorithm", BUILT_IN)
def test_every_built_in_goes_on_from_a_saved_state(algorithm):
    job = make_job(SCENARIOS.get(algorithm, "electricity-market"), {"algorithm": algorithm})
    cores, outboxes = started(job)
    outboxes = rounds(cores, outboxes, range(7))
    saved = [to_plain(core.algorithm.save_state()) for core in cores]
    rounds(cores, outboxes, range(7, 14))
    successors, _ = started(job)
    for core, state in zip(successors, saved, strict=True):
        core.algorithm.restore_state(from_plain(state, dict))
    rounds(successors, outboxes, range(7, 14))
    for core, successor in zip(cores, successors, strict=True):
        ours, theirs = core.sample(), successor.sample()
        for part in ("x", "multipliers", "gradient"):
            assert getattr(theirs, part) == pytest.approx(getattr(ours, part), rel=1e-12, abs=1e-12)
        assert theirs.extras.keys() == ours.extras.keys()
        assert all(theirs.extras[name] == pytest.approx(value) for name, value in ours.extras.items())


WITHOUT = """
import json, saddlenet, saddlenet.cli.scenario_files, saddlenet.engines.replay
from saddlenet.planning.job import fitting
scenario = saddlenet.load("electricity-market")
fits = [name for name, why in fitting(scenario).items() if why is None]
for name in fits:
    assert saddlenet.run(scenario, algorithm=name, engine="sim", max_steps=5, reference=False).steps == 5
print(saddlenet.__file__, *saddlenet.run(scenario, algorithm="tracking-admm", reference=False).x["uc2"], *fits)
"""


@pytest.mark.parametrize("family", ["dual_admm", "dual_proximal", "primal_dual", "push_sum"])
@pytest.mark.slow
def test_a_family_can_be_deleted_with_its_registry_lines(tmp_path, family):
    shutil.copytree(ROOT / "saddlenet", tmp_path / "saddlenet")
    folder = tmp_path / "saddlenet" / "agents" / "algorithms"
    if (folder / family).is_dir():
        shutil.rmtree(folder / family)
    else:
        (folder / f"{family}.py").unlink()
    lines = (folder / "registry.py").read_text().splitlines(keepends=True)
    (folder / "registry.py").write_text("".join(line for line in lines if f'"{family}:' not in line))
    path, uc2, *fits = subprocess.check_output([sys.executable, "-c", WITHOUT], cwd=tmp_path, text=True).split()
    assert path.startswith(str(tmp_path))
    assert error_against({"uc2": float(uc2)}, OPTIMA["electricity-market"][1:2]) < 1e-5
    assert len(fits) >= 5
    assert not [name for name in fits if BUILT_IN[name].startswith(f"{family}:")]
