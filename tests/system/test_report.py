"""`saddlenet report`."""

import base64
import json
import shutil
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from support import ROOT, cli

import saddlenet
from saddlenet.report.canvas import paper_style
from saddlenet.report.faults import faults_of
from saddlenet.report.run_figures import convergence, curves, delays
from saddlenet.scenarios.scenario import parts_of
from saddlenet.studies.reporting import write_report

NAMES = ["<script>x</script>", r"$\frac{$ & $x^2$", "_under", '"><img src=x>', "電力\a"]
EVENTS = [
    {"at": 20, "until": 60, "partition": [NAMES[:2]]},
    {"at": 90, "until": 110, "crash": NAMES[3]},
    {"at": 130, "until": 150, "delay": {"constant": 8}},
    {"at": 10**6, "partition": [NAMES[:1]]},
]


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.addresses, self.figures = set(), [], [], {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        self.tags.add(tag)
        self.addresses += [given[key] for key in ("src", "href") if key in given]
        if tag == "img":
            drawing = ElementTree.fromstring(base64.b64decode(given["src"].partition(",")[2]))
            self.figures[given["alt"]] = [node.text for node in drawing.iter("{http://www.w3.org/2000/svg}text")]

    def handle_data(self, data):
        self.text.append(data)

    def figure(self, caption):
        (labels,) = [labels for alt, labels in self.figures.items() if alt.startswith(caption)]
        return labels


def reported(folder):
    return Parsed(write_report(folder, folder, []))


def dispatch(names, **keys):
    agents = {
        name: {"cost": f"{0.02 + k % 7 / 100}*x^2 + {5 + k % 5}*x", "bounds": [0, 100], "coupling": {"<i>$</i>": 1}}
        for k, name in enumerate(names)
    }
    coupling = {"<i>$</i>": {"at_least": 40 * len(names)}}
    return saddlenet.Scenario(name="<b>title</b>", coupling=coupling, agents=agents, **keys)


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    scenario = dispatch(NAMES, network={"delay": {"uniform": [0, 3]}, "events": EVENTS})
    folder = tmp_path_factory.mktemp("report") / "run"
    result = saddlenet.run(scenario, engine="sim", out=folder)
    saddlenet.run(scenario, engine="sim", out=folder, max_steps=1)
    done = cli("report", folder, "--format", "png,svg", "--format", "pdf")
    assert done.returncode == 0, done.stderr
    assert done.stderr == f"note: that is the first run saved in {folder}; the latest is {folder / 'run-2'}\n"
    return scenario, result, folder, Parsed(folder / "report.html")


def test_every_figure_is_written_in_every_format(troubled):
    figures = troubled[2] / "figures"
    for name in ("error-steps", "error-time", "error-messages", "decisions", "multipliers", "graph", "delays"):
        for kind, signature in (("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")):
            assert (figures / f"{name}.{kind}").read_bytes().startswith(signature)
    assert b"/Type3" not in (figures / "decisions.pdf").read_bytes()


def test_the_page_needs_nothing_else(troubled):
    page = troubled[3]
    assert len(page.figures) == 9
    assert all(address.startswith("data:") for address in page.addresses)
    assert not any("url(" in text or "@import" in text for text in page.text)


def test_names_stay_text(troubled):
    page = troubled[3]
    assert not page.tags & {"script", "i"}
    assert {*NAMES, "<i>$</i>", "<b>title</b>: dual-admm"} <= set(page.text)
    for caption in ("Decisions", "The graph"):
        assert {*NAMES[:4], "電力?"} <= set(page.figure(caption))


def test_the_curves_are_the_trace_with_the_faults_where_they_happened(troubled):
    scenario, result = troubled[:2]
    faults = faults_of(result, parts_of(scenario).network.events, NAMES)
    assert [fault.kind for fault in faults] == ["partition", "death", "restart", "delay spike"]
    with paper_style():
        plates = [*convergence(result, faults), *curves(result, faults, {-1.0})]
        axes = {plate.name: plate.figure.axes[0] for plate in plates}
        (histogram,) = (plate.figure.axes[0] for plate in delays(result))
    for name, cost in (("error-steps", "clock"), ("error-time", "seconds"), ("error-messages", "messages")):
        assert axes[name].get_yscale() == "log"
        np.testing.assert_array_equal(axes[name].lines[0].get_data(), [result.trace[cost], result.trace["error"]])
    spans = [
        span.get_patch_transform().transform(span.get_path().vertices)[:, 0] for span in axes["error-steps"].patches
    ]
    np.testing.assert_allclose([[xs.min(), xs.max()] for xs in spans], [[20, 60], [130, 150]])
    np.testing.assert_allclose([line.get_xdata()[0] for line in axes["error-steps"].lines[-2:]], [90, 110], atol=3)
    estimates = [line.get_ydata()[-1] for line in axes["multipliers"].lines[2:7]]
    assert estimates == pytest.approx([result.reference["multipliers"]["<i>$</i>"]] * 5, rel=1e-4)
    assert [bar.get_height() for bar in histogram.patches] == [n for _, n in result.network["delays"]["steps"]]
    assert histogram.lines[0].get_xdata()[0] == 3


def test_a_fault_is_drawn_at_its_steps_when_agents_make_fewer_updates(tmp_path):
    events = [{"at": 20, "until": 120, "partition": [["uc1", "uc2"]]}]
    network = {"delay": {"uniform": [0, 4]}, "events": events}
    result = saddlenet.run("electricity-market", algorithm="ddpg", network=network, engine="sim", out=tmp_path)
    assert result.trace["clock"][-1] > 2 * result.steps
    faults = faults_of(result, parts_of(saddlenet.load(tmp_path / "scenario.json")).network.events, list(result.agents))
    with paper_style():
        (span,) = next(curves(result, faults, {1.0})).figure.axes[0].patches
    edges = span.get_patch_transform().transform(span.get_path().vertices)[:, 0]
    assert [edges.min(), edges.max()] == [20, 120] and "20-120" in reported(tmp_path).text


def test_a_changing_run_has_its_changes_and_its_links(tmp_path):
    changes = [{"at": 100, "remove": "uc2"}, {"at": 200, "set": {"coupling.balance.equals": -50}}]
    options = {"algorithm": "dual-admm", "network": "wan", "engine": "sim", "changes": {"changes": changes}}
    saddlenet.run("electricity-market", out=tmp_path, **options)
    page = reported(tmp_path)
    assert {"Changes", "Measured links", "remove uc2", "balance equals 0"} <= set(page.text)
    assert any(text.startswith("Between cities") for text in page.text) and "change" in page.figure("Decisions")


def test_the_papers_method_has_edge_multipliers(tmp_path):
    saddlenet.run("commodity-market-36", engine="sim", max_steps=60, out=tmp_path)
    page = reported(tmp_path)
    assert "edge multipliers" in page.figure("Edge multipliers")
    assert "m11" in page.figure("The graph: 36 agents")


def test_a_large_run_says_what_it_leaves_out(tmp_path):
    saddlenet.run(dispatch([f"g{k}" for k in range(400)]), engine="sim", network="lan", max_steps=5, out=tmp_path)
    page = reported(tmp_path)
    assert page.figure("Decisions: the first 64 of 400")
    assert not page.figure("The graph: 400 agents")
    assert "delay (ms)" in page.figure("Observed delays")
    assert "g399" in page.text


@pytest.mark.parametrize("line", ["self.x = self.agent.start_point()", "agent = self.agent"])
def test_a_failed_run_shows_its_traceback(tmp_path, line):
    source = (ROOT / "examples" / "dual_extra.py").read_text().replace(line, "raise ValueError('<i>boom</i>')")
    (tmp_path / "mine.py").write_text(source)
    saddlenet.run("electricity-market", algorithm=f"{tmp_path}/mine.py:DualExtra", engine="sim", out=tmp_path / "run")
    page = reported(tmp_path / "run")
    assert "failed" in page.text
    assert any(text.endswith("ValueError: <i>boom</i>") for text in page.text)
    assert page.figure("The graph")


def test_a_run_without_scenario_or_reference(tmp_path):
    saddlenet.run("lasso", engine="sim", max_steps=20, reference=False, out=tmp_path)
    (tmp_path / "scenario.json").unlink()
    page = reported(tmp_path)
    assert "relative residual" in page.figure("The largest optimality residual against steps")
    assert any("no usable scenario.json" in text for text in page.text)


class Square:
    def value(self, x):
        return x @ x

    def gradient(self, x):
        return 2 * x


def test_a_run_with_a_cost_object_still_has_its_graph(tmp_path):
    agents = {"a": {"cost": Square()}, "b": {"cost": "(x - 1)^2"}, "c": {}}
    scenario = {"shared": {}, "agents": agents, "graph": {"kind": "ring", "directed": True}}
    saddlenet.run(scenario, engine="sim", max_steps=10, out=tmp_path)
    assert reported(tmp_path).figure("The graph: 3 agents and 3 directed edges") == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("result.json", None, "give a folder written by"),
        ("result.json", {"format": 2}, "upgrade saddlenet"),
        ("result.json", {"network": 3}, "damaged"),
        ("trace.json", {"x": [1, 2]}, "damaged"),
    ],
)
def test_a_damaged_folder_is_explained(troubled, tmp_path, name, damage, words):
    for path in troubled[2].glob("*.json"):
        shutil.copy(path, tmp_path)
    if damage is None:
        (tmp_path / name).unlink()
    else:
        (tmp_path / name).write_text(json.dumps(json.loads((tmp_path / name).read_bytes()) | damage))
    with pytest.raises(saddlenet.InputError, match=words):
        reported(tmp_path)


def test_an_unknown_format_is_explained(troubled):
    with pytest.raises(saddlenet.InputError, match="unknown figure format 'jpeg'"):
        write_report(troubled[2], troubled[2], ["jpeg"])
