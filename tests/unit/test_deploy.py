"""The files that `saddlenet deploy` writes."""

import json
import os
import re
import shlex
import socket
import stat
import subprocess
import sys

import pytest
from ruamel.yaml import YAML
from support import ROOT, cli

from saddlenet import Algorithm, InputError
from saddlenet.api import make_job
from saddlenet.deploy.agent_file import read_agent_file
from saddlenet.deploy.broker_host import read_broker_file
from saddlenet.deploy.bundle_file import bundle_text
from saddlenet.deploy.folder import Choices, write_deployment
from saddlenet.deploy.launch_files import service_names
from saddlenet.scenarios.scenario import bundled_names

ODD_NAMES = [
    *("a b", "A B", "a-b-2", "a_b", "it's", '"quoted"', "$HOME", "${X:?}", "$(touch hit)", "`touch hit`", "a/b", ".."),
    *(
        "../../up",
        "two\nlines",
        "x\n  evil: {image: y}",
        "line\u2028break",
        "Zürich",
        "電力",
        "-rf",
        "broker",
        "scenario",
    ),
    *("no", "1", "CON", "#", "x" * 300, "x" * 301),
]


def market(names):
    agents = {
        name: {"cost": f"0.{k}31415*x^2 - 1{k}.2718*x", "bounds": [0, float(f"5{k}.1618")], "coupling": {"stock": 1}}
        for k, name in enumerate(names, 1)
    }
    return {"coupling": {"stock": {"equals": 20}}, "agents": agents}


def deploy(scenario, folder, algorithm=None, **choices):
    job = make_job(scenario, {"algorithm": algorithm})
    write_deployment(job, folder, Choices(**{"image": "given"} | choices))
    return job


def numbers_in(path):
    return {abs(float(text)) for text in re.findall(r"\d+\.\d+(?:e-?\d+)?", path.read_text())}


@pytest.mark.parametrize("algorithm", ["dual-admm", "ddpg", "cdpg", "asyn-ddpg", "push-sum", "dppds", "tracking-admm"])
def test_no_bundle_holds_anothers_cost_or_key(tmp_path, algorithm):
    deploy(market("abcd"), tmp_path, algorithm)
    paths = [tmp_path / "bundles" / f"{name}.json" for name in ("broker", *service_names("abcd"))]
    keys = [read_broker_file(paths[0]).keys, *(read_agent_file(path).keys for path in paths[1:])]
    assert len({each.secret for each in keys}) == 5
    everything = [path for path in tmp_path.rglob("*") if path.is_file()]
    for path, own in zip(paths, keys, strict=True):
        assert [other for other in everything if own.secret in other.read_text()] == [path]
    for k, path in enumerate(paths[1:], 1):
        curvature, slope = float(f"0.{k}31415"), float(f"1{k}.2718")
        for private in ({curvature, 2 * curvature}, {slope}):
            assert [other for other in paths if private & numbers_in(other)] == [path]


def test_bundles_are_private_and_each_service_mounts_only_its_own(tmp_path):
    deploy(market("ab"), tmp_path, reference=False)
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in (tmp_path / "bundles").glob("*.json")}
    assert modes == dict.fromkeys(["broker.json", "agent-a.json", "agent-b.json"], 0o600)
    assert stat.S_IMODE((tmp_path / "bundles").stat().st_mode) == 0o700
    for name, service in YAML(typ="safe").load(tmp_path / "docker-compose.yml")["services"].items():
        assert [mount.split(":")[0] for mount in service["volumes"] if "bundles" in mount] == [f"./bundles/{name}.json"]


def test_odd_names_break_no_file(tmp_path):
    folder = tmp_path / "out"
    deploy(market(ODD_NAMES), folder, relay=True)
    services = YAML(typ="safe").load(folder / "docker-compose.yml")["services"]
    names = list(services)[1:]
    assert all(re.fullmatch(r"agent-[a-z0-9-]{0,50}[a-z0-9]", name) for name in names)
    assert [read_agent_file(folder / "bundles" / f"{name}.json").bundle.agent.name for name in names] == ODD_NAMES
    assert all("--relay" in services[name]["command"] for name in names)

    before = set(tmp_path.rglob("*"))
    script = 'saddlenet() { echo "$@"; }; BROKER_HOST=there; . ./commands.txt'
    echoed = subprocess.run(["sh", "-ec", script], cwd=folder, capture_output=True, text=True, check=True).stdout
    assert list(map(shlex.split, echoed.splitlines()))[1:] == [
        ["agent", f"bundles/{name}.json", "--broker", "tcp://there:7600", "--relay", "--state", "state"]
        for name in names
    ]
    assert set(tmp_path.rglob("*")) == before and os.listdir(tmp_path) == ["out"]


@pytest.mark.parametrize("name", bundled_names())
def test_every_bundled_scenario_can_be_read_back(tmp_path, name):
    job = deploy(name, tmp_path)
    assert list(read_broker_file(tmp_path / "bundles" / "broker.json").spec.names) == job.spec.names
    for service, bundle in zip(service_names(job.spec.names), job.bundles, strict=True):
        path = tmp_path / "bundles" / f"{service}.json"
        json.loads(path.read_text(), parse_constant=pytest.fail)
        assert repr(read_agent_file(path).bundle.agent) == repr(bundle.agent)


def test_keys_are_replaced_only_on_request(tmp_path):
    def secrets():
        file = read_agent_file(tmp_path / "bundles" / "agent-a.json")
        return file.run, file.keys, read_broker_file(tmp_path / "bundles" / "broker.json").keys

    deploy(market("abc"), tmp_path, keep_keys=True)
    first = secrets()
    with pytest.raises(InputError, match="--keep-keys or --new-keys"):
        deploy(market("abc"), tmp_path)
    with pytest.raises(InputError, match="other agents"):
        deploy(market("ab"), tmp_path, keep_keys=True)
    deploy(market("abc"), tmp_path, "ddpg", keep_keys=True)
    assert secrets() == first
    assert read_broker_file(tmp_path / "bundles" / "broker.json").spec.algorithm == "ddpg"
    deploy(market("ab"), tmp_path, new_keys=True)
    assert all(new != old for new, old in zip(secrets(), first, strict=True))
    assert not (tmp_path / "bundles" / "agent-c.json").exists()


def test_other_peoples_files_are_left_alone(tmp_path):
    (tmp_path / "docker-compose.yml").write_text("mine")
    with pytest.raises(InputError, match="not part of a deployment"):
        deploy(market("ab"), tmp_path, new_keys=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_class_object_is_refused(tmp_path):
    class Mine(Algorithm):
        start = step = estimate = None

    with pytest.raises(InputError, match=r"FILE\.py:CLASS"):
        deploy(market("ab"), tmp_path, Mine)


def test_an_infeasible_problem_is_refused(tmp_path):
    done = cli("deploy", "electricity-market", "--set", "coupling.balance.equals=9999", "--out", tmp_path / "out")
    assert done.returncode == 2 and "infeasible" in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[:100], "damaged"),
        (lambda text: "[]", "not a bundle"),
        (lambda text: text.replace("11.2718", "11.2719"), "changed or damaged"),
        (lambda text: text.replace('"format": 3', '"format": 4'), "same release"),
        (lambda text: text.replace('"role": "agent"', '"role": "broker"'), "is for `saddlenet broker`"),
    ],
)
def test_a_bad_bundle_is_explained(tmp_path, change, words):
    deploy(market("ab"), tmp_path)
    path = tmp_path / "bundles" / "agent-a.json"
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=f"agent-a.json: .*{words}"):
        read_agent_file(path)


def test_a_saved_bundle_is_never_unpickled(tmp_path):
    deploy(market("ab"), tmp_path)
    path = tmp_path / "bundles" / "agent-a.json"
    contents = json.loads(path.read_text())["contents"]
    contents["bundle"]["method"]["given"] = "a pickle"
    path.write_text(bundle_text("agent", contents))
    with pytest.raises(InputError, match="cannot read"):
        read_agent_file(path)


def test_the_image_folder_is_the_repositorys_source(tmp_path):
    deploy(market("ab"), tmp_path, image=None)
    for name in (
        "Dockerfile",
        "pyproject.toml",
        "agents/runtime/process.py",
        "scenarios/profiles/lan.yaml",
        "saddlenet/api.py",
    ):
        assert (tmp_path / "image" / name).read_bytes() == (ROOT / name).read_bytes()


def test_an_agent_loads_no_more_than_it_runs(tmp_path):
    deploy(market("ab"), tmp_path)
    path = tmp_path / "bundles" / "agent-a.json"
    command = [sys.executable, "-X", "importtime", "-P", "-m", "saddlenet", "agent", path]
    with socket.socket() as nobody:
        nobody.bind(("127.0.0.1", 0))
        contact = ["--broker", f"127.0.0.1:{nobody.getsockname()[1]}", "--patience", "0.1"]
        done = subprocess.run(command + contact, capture_output=True, text=True)
    assert done.returncode == 1 and "got no answer from the broker" in done.stderr
    assert not re.search(r"cvxpy|ruamel|networkx|saddlenet\.scenarios", done.stderr)
