"""A user's algorithm in a file of their own."""

import json

import numpy as np
import pytest
from support import OPTIMA, ROOT, cli, error_against, stacked

import saddlenet

EXAMPLE = ROOT / "examples" / "dual_extra.py"
NAMED = f"{EXAMPLE}:DualExtra"


def edited(folder, old, new):
    source = EXAMPLE.read_text()
    assert old in source
    (folder / "mine.py").write_text(source.replace(old, new))
    return f"{folder / 'mine.py'}:DualExtra"


def test_the_example_reaches_the_optimum():
    result = saddlenet.run("electricity-market", algorithm=NAMED, engine="sim")
    assert result.converged
    assert error_against(result.x, OPTIMA["electricity-market"]) < 1e-5
    assert result.multipliers["balance"] == pytest.approx(-8.093897, abs=1e-4)


def test_the_example_takes_vectors_and_inequalities():
    agents = {
        "a": {"size": 2, "cost": "sum_squares(x - [3, 1])", "coupling": {"tight": [1, 1], "slack": [1, 0]}},
        "b": {"cost": "(x - 2)^2 + abs(x + 9)", "coupling": {"tight": 1}},
    }
    scenario = {"coupling": {"tight": {"at_most": 2.5}, "slack": {"at_most": 50}}, "agents": agents}
    result = saddlenet.run(scenario, algorithm=NAMED, parameters={"step": 0.3}, engine="sim")
    assert error_against(result.x, [2, 0, 0.5]) < 1e-5


@pytest.mark.parametrize(
    ("engine", "network"),
    [("processes", "ideal"), ("processes", "lossy"), *(("sim", name) for name in ("bounded-10", "lossy", "cellular"))],
)
def test_the_example_has_the_same_iterates_on_every_engine_and_network(engine, network):
    options = {"algorithm": NAMED, "tolerance": 0, "max_steps": 60, "reference": False}
    ideal = saddlenet.run("electricity-market", engine="sim", **options)
    result = saddlenet.run("electricity-market", engine=engine, network=network, **options)
    assert result.steps == 60
    np.testing.assert_array_equal(stacked(result.x), stacked(ideal.x))
    assert result.multipliers == ideal.multipliers


@pytest.mark.parametrize(("engine", "network"), [("sim", "ideal"), ("sim", "lossy"), ("processes", "ideal")])
@pytest.mark.parametrize("before", ["self.correction = np.zeros", "mixed = self.mix", "return saddlenet.Estimate"])
def test_an_exception_names_the_agent_and_the_users_line(tmp_path, engine, network, before):
    line = "assert self.agent.name != 'user2', 'my own words'"
    algorithm = edited(tmp_path, before, f"{line}\n        {before}")
    result = saddlenet.run("electricity-market", algorithm=algorithm, engine=engine, network=network, reference=False)
    number = (tmp_path / "mine.py").read_text().split(line)[0].count("\n") + 1
    assert result.status == "failed"
    assert result.message.startswith("agent 'user2' failed")
    assert f'mine.py", line {number}' in result.message
    assert line in result.message
    assert result.message.endswith("AssertionError: my own words")
    assert result.message.count('File "') == 1


def test_the_command_shows_the_failure_and_exits_with_1(tmp_path):
    edited(tmp_path, "mixed = self.mix", "1 / (t - 7)\n        mixed = self.mix")
    done = cli("run", "electricity-market", "--algorithm", "mine.py:DualExtra", "--no-reference", cwd=tmp_path)
    assert done.returncode == 1
    assert "1 / (t - 7)" in done.stdout
    assert "ZeroDivisionError" in done.stdout


def test_the_file_may_import_its_neighbours(tmp_path):
    (tmp_path / "my_own_constants.py").write_text("STEP = 0.004\n")
    algorithm = edited(tmp_path, "import saddlenet\n", "import saddlenet\nimport my_own_constants\n")
    assert saddlenet.run("electricity-market", algorithm=algorithm, reference=False).converged


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("class DualExtra", "class DualExtras", "did you mean 'DualExtras'"),
        ("def start(self):", "def start(self)", "(?s)could not be loaded.*line \\d+.*SyntaxError"),
        ("import numpy as np", "import numpi as np", "(?s)could not be loaded.*numpi"),
        ("def estimate", "def guess", "DualExtra must define estimate"),
        ('form = "coupled"', 'form = "copuled"', "DualExtra.form.*did you mean 'coupled'"),
        ('graphs = "fixed"', 'graphs = "static"', "DualExtra.graphs.*choose from"),
    ],
)
def test_a_broken_file_is_explained(tmp_path, old, new, words):
    with pytest.raises(saddlenet.InputError, match=words):
        saddlenet.run("electricity-market", algorithm=edited(tmp_path, old, new), engine="sim")


@pytest.mark.parametrize("engine", ["sim", "processes"])
@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("return self.prices\n\n    def step", "return [1, 2]\n\n    def step", "a message is a float"),
        ("Estimate(self.x, self.prices)", "Estimate(np.zeros(3), self.prices)", "must have 1 entries"),
    ],
)
def test_a_broken_contract_is_explained(tmp_path, engine, old, new, words):
    result = saddlenet.run("electricity-market", algorithm=edited(tmp_path, old, new), engine=engine, reference=False)
    assert result.status == "failed"
    assert words in result.message


def test_a_wrong_method_is_not_called_converged(tmp_path):
    algorithm = edited(tmp_path, " - self.correction\n", "\n")  # without the correction it settles, but off the optimum
    result = saddlenet.run("electricity-market", algorithm=algorithm, engine="sim", max_steps=3000)
    assert result.status == "max_steps"


def test_a_scenario_alone_never_runs_code(tmp_path):
    marker = tmp_path / "ran"
    algorithm = edited(tmp_path, "import saddlenet\n", f"import saddlenet\nopen({str(marker)!r}, 'w').close()\n")
    data = saddlenet.load("electricity-market").to_dict() | {"algorithm": algorithm}
    (tmp_path / "scenario.json").write_text(json.dumps(data))
    with pytest.raises(saddlenet.InputError, match="A scenario never runs code"):
        saddlenet.run(tmp_path / "scenario.json", engine="sim")
    assert not marker.exists()


class Gossip(saddlenet.Algorithm):
    """Never waits: everyone ends on the greatest value that anyone has."""

    waits = False

    def start(self):
        self.x = float(self.agent.region.lower[0])
        return self.x

    def step(self, t, inbox):
        self.x = max([self.x, *inbox.values()])
        return self.x

    def estimate(self):
        return saddlenet.Estimate(self.x, gradient=0.0, extras={"mine": self.x})


@pytest.mark.parametrize("engine", ["sim", "processes"])
def test_a_class_that_never_waits(engine):
    scenario = {"shared": {}, "graph": "path", "agents": {k: {"bounds": [k, 9]} for k in (1, 7, 3, 2)}}
    result = saddlenet.run(scenario, algorithm=Gossip, engine=engine, network="lossy", reference=False)
    assert result.converged
    assert result.state == {name: {"mine": [7.0]} for name in "1732"}
