"""Every mistake gets exit status 2 and a message with the place and the cause."""

import pytest
from support import cli

import saddlenet

GOOD = """\
coupling:
  balance: {equals: 10}
agents:
  a: {cost: x^2, bounds: [0, 8], coupling: {balance: 1}}
  b: {cost: 2*x^2, bounds: [0, 8], coupling: {balance: 1}}
  c: {cost: 3*x^2, bounds: [0, 8], coupling: {balance: 1}}
"""
SHARED = """\
shared: {size: 1, bounds: [0, 5], constraints: ["x <= 1"]}
agents:
  a: {cost: x^2}
  b: {cost: (x - 3)^2}
  c: {cost: abs(x)}
"""
CLUSTERED = """\
coupling: {stock: {at_most: 1}}
clusters: {one: {coupling: {stock: 1}}}
agents:
  a: {cluster: one, cost: x^2}
  b: {cost: x^2, coupling: {stock: 1}}
  c: {cluster: one, cost: x^2}
"""
UNBOUNDED = GOOD.replace("x^2, bounds: [0, 8]", "x")
DIGRAPH = "graph: {directed: true, edges: [[a, b], [b, c], [c, a], [a, c]]}\n"

THROUGH_THE_COMMAND = {
    "disconnected graph": (GOOD + "graph: {edges: [[a, b]]}", ["s.yaml:7", "disconnected", "[a, b] | [c]"]),
    "disconnected cluster": (CLUSTERED + "graph: {kind: path}", ["cluster 'one' is disconnected", "[a] | [c]"]),
    "not convex": (GOOD.replace("2*x^2", "x - 2*x^2"), ["s.yaml:5", "agents.b.cost", "not convex", "'x^2'"]),
    "infeasible": (GOOD.replace("10", "30"), ["s.yaml", "infeasible", "'balance' asks for 30", "24"]),
    "unbounded": (UNBOUNDED, ["s.yaml", "unbounded", "add bounds"]),
    "wrong shape": (GOOD.replace("balance: 1", "balance: [1, 2]", 1), ["s.yaml:4", "wrong shape", "2 entries"]),
    "duplicate key": (GOOD.replace("  c:", "  a:"), ["s.yaml:6", "duplicate key 'a'", "line 4"]),
    "misspelt key": (GOOD.replace("bounds", "bonds", 1), ["s.yaml:4", "'bonds'", "did you mean 'bounds'"]),
    "linear cost": (GOOD.replace("2*x^2", "2*x") + "algorithm: ddpg", ["strongly convex", "'b'", "dual-admm"]),
    "not strongly connected": (
        SHARED + "graph: {directed: true, edges: [[a, b], [b, c], [c, b]]}",
        ["not strongly connected", "[a] | [b, c]"],
    ),
    "unbalanced for dlpds": (SHARED + DIGRAPH + "algorithm: dlpds", ["unbalanced", "'a'", "push-sum"]),
    "unbalanced for dppds": (SHARED + DIGRAPH + "algorithm: dppds", ["unbalanced"]),
    "no Slater point": (SHARED.replace("x <= 1", "x <= 0") + "algorithm: dlpds", ["Slater point", "dppds"]),
}
MORE = {
    "empty file": ("", ["empty"]),
    "not a mapping": ("- 1", ["mapping"]),
    "broken YAML": (GOOD + "graph: {edges: [[a, b]", ["s.yaml:", "not valid YAML"]),
    "formula needs quotes": (GOOD.replace("cost: x^2", "cost: x[0]^2"), ["s.yaml:4", "quotes"]),
    "python tag": (GOOD + "seed: !!python/object/apply:os.getpid []", ["s.yaml:7", "tag"]),
    "code in a scenario": (GOOD + "algorithm: mine.py:Method", ["never runs code", "--algorithm"]),
    "later format": (GOOD + "format: 2", ["upgrade"]),
    "nothing ties them": ("agents: {a: {cost: x^2}, b: {cost: x^2}}", ["nothing ties"]),
    "unknown row": (GOOD.replace("{balance: 1}", "{balanse: 1}", 1), ["s.yaml:4", "did you mean 'balance'"]),
    "unused row": (GOOD.replace("coupling:\n", "coupling:\n  spare: {at_most: 1}\n"), ["s.yaml:2", "no agent"]),
    "two senses": (GOOD.replace("equals: 10", "equals: 10, at_most: 3"), ["exactly one"]),
    "crossed bounds": (GOOD.replace("[0, 8]", "[9, 8]", 1), ["s.yaml:4", "lower bound 9"]),
    "bound is text": (GOOD.replace("[0, 8]", "[0, lots]", 1), ["agents.a.bounds[1]", "'lots'"]),
    "own set is empty": (GOOD.replace("cost: 2*x^2", 'cost: x^2, constraints: ["x >= 9"]'), ["infeasible", "'b'"]),
    "members disagree": (
        CLUSTERED.replace("one, cost: x^2", "one, bounds: [0, 1]", 1).replace("one, cost: x^2", "one, bounds: [2, 3]"),
        ["infeasible", "'one'"],
    ),
    "set not convex": (GOOD.replace("cost: 2*x^2", 'constraints: ["x^2 >= 1"]'), ["not convex"]),
    "indefinite matrix": (SHARED.replace("cost: x^2", "cost: {quadratic: [[-1]]}"), ["not convex"]),
    "unknown agent in an edge": (GOOD + "graph:\n  edges:\n    - [a, b]\n    - [b, d]", ["s.yaml:10", "no agent 'd'"]),
    "unknown algorithm": (GOOD + "algorithm: ddgp", ["s.yaml:7", "did you mean 'ddpg'"]),
    "unknown parameter": (GOOD + "algorithm: {name: ddpg, stepp: 1}", ["s.yaml:7", "did you mean 'step'"]),
    "negative step": (GOOD + "algorithm: {name: ddpg, step: -1}", ["s.yaml:7", "above 0"]),
    "clusters for ddpg": (CLUSTERED + "algorithm: ddpg", ["clusters", "cdpg"]),
    "misspelt nested key": (GOOD + "network: {links: [{betwen: [a, b]}]}", ["did you mean 'between'"]),
    "unknown profile": (GOOD + "network: wann", ["did you mean 'wan'"]),
    "misspelt base profile": (GOOD + "network: {profile: losy}", ["network.profile", "did you mean 'lossy'"]),
    "empty base profile": (GOOD + "network: {profile: , loss: 0.1}", ["network.profile", "remove the key"]),
    "misspelt profile key": (GOOD + "network: {profil: lan}", ["did you mean 'profile'"]),
    "no-break space a line earlier": ("seed:\xa01\n" + GOOD.lstrip(), ["line before has a no-break space"]),
    "no delay bound": (GOOD + "network: {delay: {normal: [5, 1]}}", ["max_delay"]),
    "loss in percent": (GOOD + "network: {loss: 20}", ["between 0 and 1"]),
    "no such link": (GOOD + "graph: path\nnetwork: {links: [{between: [a, c], loss: 0.1}]}", ["no such link"]),
    "event ends first": (GOOD + "network: {events: [{at: 5, until: 2, crash: a}]}", ["later than"]),
    "missing data file": (SHARED.replace("cost: x^2", "cost: {quadratic: {file: p.csv}}"), ["p.csv"]),
    "too deep": ("agents: " + "[" * 200 + "]" * 200, ["nested more than"]),
    "alias bomb": (
        "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(40)),
        ["aliases expand"],
    ),
    "too large a decision": (SHARED.replace("size: 1", "size: 1000000000"), ["shared.size", "5000"]),
}


@pytest.mark.parametrize("case", THROUGH_THE_COMMAND)
def test_the_command_exits_2_and_names_the_cause(tmp_path, case):
    text, expected = THROUGH_THE_COMMAND[case]
    (tmp_path / "s.yaml").write_text(text)
    done = cli("run", "s.yaml", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert [part for part in expected if part not in done.stderr] == [], done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("case", MORE)
def test_more_mistakes(tmp_path, case):
    text, expected = MORE[case]
    (tmp_path / "s.yaml").write_text(text)
    with pytest.raises(saddlenet.InputError) as refusal:
        saddlenet.run(tmp_path / "s.yaml", engine="sim")
    assert [part for part in expected if part not in str(refusal.value)] == [], str(refusal.value)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"engine": "simm"}, "did you mean 'sim'"),
        ({"tolerance": -1}, "stop.tolerance"),
        ({"max_steps": 0}, "stop.max_steps"),
        ({"record": True}, "--out"),
        ({"changes": {"agents.uc9.cost": "x"}}, "no agent 'uc9'"),
        ({"out": __file__}, "not a writable folder"),
    ],
)
def test_bad_options(options, expected):
    with pytest.raises(saddlenet.InputError, match=expected):
        saddlenet.run("electricity-market", **options)


def test_too_many_processes_are_refused_with_the_way_out():
    agents = {k: {"cost": "x^2"} for k in range(501)}
    with pytest.raises(saddlenet.InputError, match="--workers"):
        saddlenet.run({"shared": {}, "agents": agents})
