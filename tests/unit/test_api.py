"""The Python API, as scripts and notebooks use it."""

import asyncio
import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import psutil
import pytest
from scipy.optimize import brentq
from support import OPTIMA, error_against, stacked

import saddlenet

ENGINES = ["sim", "processes"]


class Cosh:
    def __init__(self, centre):
        self.centre = centre

    def value(self, x):
        return np.cosh(x - self.centre).sum()

    def gradient(self, x):
        return np.sinh(x - self.centre)


class Distance:
    def __init__(self, centre):
        self.centre = centre

    def value(self, x):
        return np.abs(x - self.centre).sum()

    def prox(self, x, step):
        return x - np.clip(x - self.centre, -step, step)


def test_the_public_names_are_these():
    names = "Agent Algorithm Estimate InputError Interrupted Result Scenario load load_run run run_async"
    assert set(names.split()) <= set(saddlenet.__all__)
    assert all(callable(getattr(saddlenet, name)) for name in saddlenet.__all__)


def test_numpy_arrays_and_a_networkx_graph():
    random, graph = np.random.default_rng(0), nx.cycle_graph(4)
    matrices, targets = random.normal(size=(4, 2, 3)), random.normal(size=(4, 2))
    agents = {k: {"cost": {"least_squares": {"matrix": matrices[k], "target": targets[k]}}} for k in graph}
    shared = {"size": np.int64(3), "bounds": (np.full(3, -np.inf), np.float64(50))}
    result = saddlenet.run(saddlenet.Scenario(shared=shared, agents=agents, graph=graph), engine="sim")
    best = np.linalg.lstsq(matrices.reshape(8, 3), targets.ravel(), rcond=None)[0]
    assert result.converged
    assert isinstance(result.x["shared"], np.ndarray)
    assert error_against(result.x, best) < 1e-5
    assert result.trace["x"].shape == (len(result.trace["steps"]), 3)
    np.testing.assert_array_equal(result.trace["x"][-1], result.x["shared"])
    assert result.network["messages"] == 2 * graph.number_of_edges() * (result.steps + 1)


def test_a_networkx_digraph_is_directed():
    agents = {k: {"cost": f"(x - {k})^2"} for k in range(3)}
    scenario = saddlenet.Scenario(shared={}, agents=agents, graph=nx.cycle_graph(3, nx.DiGraph))
    with pytest.raises(saddlenet.InputError, match="needs an undirected graph"):
        saddlenet.run(scenario, algorithm="dual-admm", engine="sim")


def test_a_changed_scenario_leaves_the_original_alone():
    market = saddlenet.load("electricity-market")
    before = market.to_dict()
    smaller = market.changed({"agents.uc2.bounds": np.array([0, 100])})
    assert saddlenet.run(smaller, engine="sim", algorithm="dual-admm").x["uc2"] == pytest.approx(100, abs=1e-3)
    assert market.to_dict() == before


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"engin": "sim"}, TypeError, "did you mean 'engine'"),
        ({"engine": "threads"}, saddlenet.InputError, "unknown engine"),
        ({"algorithm": dict}, saddlenet.InputError, "subclass of saddlenet.Algorithm"),
        ({"parameters": {"stpe": 1}}, saddlenet.InputError, "did you mean 'step'"),
        ({"network": {"loss": 10}}, saddlenet.InputError, "write 10% as 0.1"),
    ],
)
def test_a_bad_option_says_how_to_fix_it(options, error, words):
    with pytest.raises(error, match=words):
        saddlenet.run("electricity-market", **options)


def test_saved_runs_load_again_and_never_replace_one_another(tmp_path):
    def save(seed):
        options = {"engine": "sim", "algorithm": "dual-admm", "network": "lossy", "reference": False}
        return saddlenet.run("electricity-market", seed=seed, out=tmp_path / "run", **options)

    with ThreadPoolExecutor(3) as threads:
        results = list(threads.map(save, range(3)))
    assert len({result.folder for result in results}) == 3
    for result in results:
        loaded = saddlenet.load_run(result.folder)
        assert loaded.to_dict() == result.to_dict()
        np.testing.assert_array_equal(loaded.trace["x"], result.trace["x"])
        again = saddlenet.run(f"{result.folder}/scenario.json", engine="sim", reference=False)
        np.testing.assert_array_equal(stacked(again.x), stacked(result.x))
    assert not list(tmp_path.rglob(".*"))


async def test_the_awaitable_twin_runs_beside_others():
    names = ["electricity-market", "commodity-market"]
    runs = (
        saddlenet.run_async(name, engine=engine, algorithm="dual-admm")
        for name, engine in zip(names, ENGINES, strict=True)
    )
    for name, result in zip(names, await asyncio.gather(*runs), strict=True):
        assert error_against(result.x, OPTIMA[name]) < 1e-5


@pytest.mark.parametrize("engine", ENGINES)
async def test_cancelling_ends_the_run_and_its_processes(engine, tmp_path):
    running, pids = threading.Event(), set()

    def observe(news):
        if news["kind"] == "placement":
            pids.update(agent["pid"] for agent in news["agents"].values())
        elif news["kind"] == "progress":
            running.set()

    options = {"tolerance": 0, "max_steps": 10**9, "reference": False, "observer": observe, "out": tmp_path}
    task = asyncio.create_task(saddlenet.run_async("electricity-market", engine=engine, **options))
    assert await asyncio.to_thread(running.wait, 120)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert saddlenet.load_run(tmp_path).status == "interrupted"
    if engine == "processes":
        assert len(pids) == 5
        assert not any(map(psutil.pid_exists, pids))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_cost_object_with_a_gradient(engine):
    agents = {name: {"cost": Cosh(centre), "coupling": {"total": 1}} for name, centre in (("a", 0), ("b", 2))}
    agents["c"] = {"cost": "x^2", "coupling": {"total": 1}}
    result = saddlenet.run({"coupling": {"total": {"equals": 5}}, "agents": agents}, engine=engine)
    slope = brentq(lambda s: 2 * np.arcsinh(s) + 2 + s / 2 - 5, 0, 10)
    assert result.converged
    assert error_against(result.x, [np.arcsinh(slope), 2 + np.arcsinh(slope), slope / 2]) < 1e-5
    assert result.reference is None
    assert "cost object" in result.warnings[0]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_cost_object_with_a_prox(engine):
    centres = np.array([[1.0, 9], [2, -4], [7, 3]])
    agents = {k: {"cost": Distance(centre)} for k, centre in enumerate(centres)}
    result = saddlenet.run({"shared": {"size": 2}, "agents": agents}, engine=engine)
    assert result.converged
    assert error_against(result.x, np.median(centres, axis=0)) < 1e-5


def test_an_object_that_is_no_cost_is_refused():
    with pytest.raises(saddlenet.InputError, match=r"value\(x\) and either gradient"):
        saddlenet.Scenario(shared={}, agents={"a": {"cost": lambda x: x**2}})


def test_what_cannot_reach_a_process_is_named():
    cost = Cosh(1)
    cost.guard = threading.Lock()
    scenario = {"shared": {}, "agents": {"a": {"cost": cost}, "b": {"cost": "x^2"}}}
    before = psutil.Process().children(recursive=True)
    with pytest.raises(saddlenet.InputError, match=r"a lock \(in 'guard'\).*use the sim engine"):
        saddlenet.run(scenario)
    assert psutil.Process().children(recursive=True) == before


# One of everything that scripts tend to hold. The gradient comes out as 2 (x - centre) only if all of it arrives.
SCRIPT = """
import collections, dataclasses, functools, json, typing
import xml.dom.minidom
import numpy as np, scipy.sparse
from scipy.special import expit
import saddlenet

print("top of the script")
SETTINGS = {"factor": 1}
calls = 0

class Pair(typing.NamedTuple):
    low: float
    high: float

@dataclasses.dataclass(frozen=True, slots=True)
class Scale:
    factor: float = 2.0
    notes: list = dataclasses.field(default_factory=list)

@functools.lru_cache
def two():
    return dataclasses.replace(Scale(), notes=[1]).factor

def count():
    global calls
    calls += 1
    SETTINGS["factor"] = two()

class Base:
    def value(self, x):
        return float(((x - self.centre) ** 2).sum())

class Square(Base):
    def __init__(self, centre):
        self.centre, self.scale, self.range = centre, Scale(), Pair(0, 1)
        self.identity, self.random = scipy.sparse.identity(1, format="csr"), np.random.default_rng(2**70)
        self.table, self.half = collections.defaultdict(list, a=[1]), functools.partial(expit, 0)
        self.me, self.shift = self.value, lambda x: x - centre

    @functools.cached_property
    def one(self):
        return 2 * self.half() * self.range.high * self.table["a"][0] * (self.random.random() < 1)

    def value(self, x):
        return super().value(x)

    def gradient(self, x):
        before = calls
        count()
        assert calls == before + 1 and xml.dom.minidom.Node
        return SETTINGS["factor"] * self.one * (self.identity @ self.shift(x))

result = saddlenet.run({"shared": {}, "agents": {k: {"cost": Square(k)} for k in (1, 2, 6)}})
print(json.dumps(result.to_dict()))
"""


def test_a_script_without_a_main_guard_runs_once(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert (done.stdout + done.stderr).count("top of the script") == 1
    result = json.loads(done.stdout.splitlines()[-1])
    assert result["status"] == "converged", result["message"]
    assert result["x"]["shared"] == pytest.approx([3], abs=1e-5)
    assert len({agent["pid"] for agent in result["agents"].values()}) == 3


CELLS = [
    """
import saddlenet

class Average(saddlenet.Algorithm):
    def start(self):
        self.x = self.agent.minimizer()(0.0)
        return self.x
    def step(self, t, inbox):
        self.x = self.mix(t, self.x, inbox)
        return self.x
    def estimate(self):
        return saddlenet.Estimate(self.x)

class Faulty(Average):
    def step(self, t, inbox):
        return 1 / (self.agent.name != "6") * super().step(t, inbox)

scenario = saddlenet.Scenario(shared={}, agents={k: {"cost": f"(x - {k})^2"} for k in (1, 2, 6)})
""",
    "print(saddlenet.run(scenario, algorithm=Average, reference=False).x['shared'][0])",
    "print((await saddlenet.run_async(scenario, algorithm=Faulty, reference=False)).message)",
]


@pytest.mark.slow
def test_a_notebook(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    for variable in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in CELLS])
    nbclient.NotebookClient(notebook, timeout=300, startup_timeout=300, kernel_name="python3").execute(cwd=tmp_path)
    _, mean, failure = ("".join(output.get("text", "") for output in cell.outputs) for cell in notebook.cells)
    assert float(mean) == pytest.approx(3, abs=1e-5)
    assert "agent '6' failed" in failure
    assert 'return 1 / (self.agent.name != "6")' in failure
    assert "ZeroDivisionError" in failure
