"""A federation on four hosts, by the commands and the files of docs/federation.md."""

import json
import re
import signal
import time

import pytest
from federation_support import PLANTS, three_plants, three_plants_optimum
from namespace_support import ended, hosts_on_a_bridge
from support import ROOT

import saddlenet

PAGE = (ROOT / "docs" / "federation.md").read_text()
KEYGEN, BROKER, AGENT = (block.strip() for block in re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL))
PUBLIC, OWN = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture
def hosts(tmp_path):
    with hosts_on_a_bridge(["broker", *PLANTS], tmp_path) as made:
        yield made


def set_up(hosts, scale=1.0, more=""):
    public = PUBLIC + more
    for name in hosts.addresses:
        (hosts.folder / name).mkdir()
        public = public.replace(f"{name.upper()}_KEY", hosts.run(name, KEYGEN, inside=name)[0].strip())
    for name in hosts.addresses:
        (hosts.folder / name / "federation.yaml").write_text(public)
    for name, (a, b, upper) in PLANTS.items():
        own = OWN.replace("north", name).replace("0.0213", str(scale * a)).replace("6.17", str(scale * b))
        (hosts.folder / name / "own.yaml").write_text(own.replace("150", str(upper)))


def start(hosts, name):
    return hosts.start(name, BROKER if name == "broker" else AGENT, inside=name)


def solved(hosts, processes, scale=1.0):
    best, price = three_plants_optimum()
    for name, process in processes.items():
        printed = ended(process)[0]
        saved = json.loads((hosts.folder / name / "results" / "result.json").read_text())
        assert saved["status"] == "converged" and saved["multipliers"]["demand"] == pytest.approx(
            -scale * price, rel=1e-5
        )
        if name != "broker":
            a, b, _ = PLANTS[name]
            assert saved["x"] == pytest.approx([best[name]], abs=1e-3) and f"{saved['x'][0]:.8g}" in printed
            assert saved["objective"] == pytest.approx(scale * (a * best[name] + b) * best[name], rel=1e-5)
            assert not list((hosts.folder / name / "state").iterdir())
    result = saddlenet.load_run(hosts.folder / "broker" / "results")
    assert result.x == {}
    return result


@pytest.mark.parametrize(("algorithm", "scale"), [("dual-admm", 1e-3), ("asyn-ddpg", 1e3)])
def test_three_owners_reach_the_optimum(hosts, algorithm, scale):
    """With a delay, so that the steps do not depend on who gets the processor."""
    set_up(hosts, scale, f"algorithm: {algorithm}\nnetwork: wan\n")
    result = solved(hosts, {name: start(hosts, name) for name in hosts.addresses}, scale)
    assert (
        result.steps <= 3 * saddlenet.run(three_plants(scale, network="wan"), algorithm=algorithm, engine="sim").steps
    )
    hosts.run("broker", "saddlenet report results", inside="broker")


@pytest.mark.parametrize("algorithm", ["dual-admm", "ddpg"])
def test_they_do_so_through_kills_of_the_broker_and_of_each_agent(hosts, algorithm):
    """The delay makes the run outlast the kills: it gets no nearer its end while an agent is away."""
    set_up(
        hosts,
        more=f"algorithm: {algorithm}\nnetwork: {{delay: {{constant: 300, unit: ms}}}}\nstop: {{tolerance: 1e-8}}\n",
    )
    processes = {name: start(hosts, name) for name in hosts.addresses}
    assert any(line.startswith("step ") for line in processes["broker"].stderr)
    for name in processes:
        processes[name].kill()
        ended(processes[name], -signal.SIGKILL)
        processes[name] = start(hosts, name)
        assert any(
            ("registered again" if name == "broker" else f"'{name}' rejoined") in line
            for line in processes["broker"].stderr
        )
        time.sleep(0.3)
    result = solved(hosts, processes)
    assert [agent["restarts"] for agent in result.agents.values()] == [1, 1, 1]
    assert "started_again" not in [event["kind"] for event in result.events]
    assert result.trace["steps"][0] < 5  # the first broker's part
