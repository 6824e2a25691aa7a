"""Separate owners: keys, files, masked sums, and all that the broker gets to see."""

import asyncio
import json
import math
from contextlib import closing
from dataclasses import replace

import msgspec
import numpy as np
import pytest
from federation_support import PLANTS, in_rounds, three_plants, three_plants_optimum, write_federation
from federation_trials import dispatch, trial
from hypothesis import given
from hypothesis import strategies as st
from loopback import Hosts, ended, read_until
from support import cli

import saddlenet
from saddlenet.agents.runtime.contact import Contact
from saddlenet.agents.runtime.process import AgentProcess
from saddlenet.broker.protocol import messages, questions, wire
from saddlenet.broker.protocol.masking import Secrets, unmask
from saddlenet.broker.security import Keys, new_key_pair
from saddlenet.deploy.agent_host import federated_agent
from saddlenet.deploy.broker_host import federation_file
from saddlenet.engines.roles import BrokerRole
from saddlenet.federation.files import read_federation, read_own
from saddlenet.federation.keys import read_key_pair, read_public, written

PAIRS = [new_key_pair() for _ in range(3)]
PATH = [
    Secrets(k, Keys(*PAIRS[k], "", {j: PAIRS[j][0] for j in range(3)}), others)
    for k, others in enumerate([[1], [0, 2], [1]])
]


@given(st.lists(st.floats(-1e100, 1e100), min_size=3, max_size=3), st.integers(0, 2**62))
def test_masks_vanish_from_the_whole_sum_and_from_no_other(terms, nonce):
    masked = [secrets.mask([term], nonce) for secrets, term in zip(PATH, terms, strict=True)]
    assert unmask(masked) == pytest.approx([math.fsum(terms)], rel=1e-15, abs=1e-70)
    for part in ([0], [1], [2], [0, 1], [1, 2], [0, 2]):
        assert abs(unmask([masked[k] for k in part])[0]) > 1e103


@pytest.mark.parametrize("seed", range(6))
def test_generated_dispatch_takes_about_the_steps_of_central_tuning(seed):
    status, error, ratio = trial(*dispatch(seed))
    assert status == "converged" and error < 1e-5 and ratio < 3


def test_many_inequalities_and_private_constraints(tmp_path):
    scenario = saddlenet.load("ev-charging").to_dict()
    outcome, _, answers = in_rounds(tmp_path, scenario)
    best = saddlenet.run(scenario, engine="sim", max_steps=1).reference["x"]
    assert outcome.status == "converged"
    assert all(answer.x == pytest.approx(best[name], abs=1e-4) for name, answer in answers.items())


@pytest.mark.parametrize(
    "costs", [["5*x", "5.0000001*x"], ["1e-9*x^2 + 5*x", "3e-9*x^2 + 5*x"]], ids=["near tie", "slight curvature"]
)
def test_met_rows_and_equal_prices_are_no_verdict(tmp_path, costs):
    """The agents settle at once on half each, and then creep. The optimum is at 100 or at 75."""
    agents = {
        name: {"cost": cost, "bounds": [0, 100], "coupling": {"r": 1}} for name, cost in zip("ab", costs, strict=True)
    }
    outcome, _, answers = in_rounds(
        tmp_path, {"coupling": {"r": {"equals": 100}}, "agents": agents, "stop": {"max_steps": 250}}
    )
    assert answers["a"].x[0] < 60 and outcome.status == "max_steps" and "the check" in outcome.message


def test_an_infeasible_federation_does_not_converge(tmp_path):
    outcome = in_rounds(tmp_path, three_plants(coupling={"demand": {"equals": 999}}, stop={"max_steps": 1500}))[0]
    assert outcome.status in ("diverged", "max_steps")


def numbers_in(item):
    if isinstance(item, msgspec.Struct):
        item = msgspec.structs.astuple(item)
    if isinstance(item, dict):
        item = list(item.items())
    if isinstance(item, list | tuple):
        return [number for part in item for number in numbers_in(part)]
    return [item] if isinstance(item, float) else []


@pytest.mark.parametrize("relay", [False, True])
async def test_the_broker_receives_no_agents_x_or_cost(tmp_path, relay):
    write_federation(tmp_path, three_plants())
    file = federation_file(tmp_path / "broker" / "federation.yaml", tmp_path / "broker" / "key")
    role = BrokerRole(file.spec, file.run, file.keys, "127.0.0.1", lambda news: None, file.editions, file.verifier)
    received, socket = [], role.broker._socket

    class Recording:
        send_multipart = socket.send_multipart

        def recv_multipart(self, copy):
            parts = socket.recv_multipart(copy=copy)
            received.append(parts[-1].bytes)
            return parts

    role.broker._socket = Recording()
    owners = [
        federated_agent(*(tmp_path / name / f for f in ("own.yaml", "federation.yaml", "key"))) for name in PLANTS
    ]
    contact = Contact(file.run, f"127.0.0.1:{role.broker.port}", relay=relay, edition=owners[0].edition)
    agents = [AgentProcess([own.bundle], replace(contact, keys=own.keys), owner=own.owner) for own in owners]
    with np.errstate():
        outcome, *_ = await asyncio.gather(role.serve(600), *(agent.run() for agent in agents))
    assert outcome.status == "converged"

    best, price = three_plants_optimum()
    private = [price, *best.values(), *(v for a, b, _ in PLANTS.values() for v in (a, 2 * a, b))]
    private += [(a * best[name] + b) * best[name] for name, (a, b, _) in PLANTS.items()]
    control = [wire.decode_control(data, file.run) for data in received if wire.is_control(data)]
    findings = [report.finding for message in control for report in getattr(message, "reports", ())]
    answers = [finding.answer for finding in findings if isinstance(finding, messages.Answered)]
    assert {type(answer) for answer in answers} == {questions.Masked, questions.Conclusion}
    assert not any(finding.samples or finding.record for finding in findings if isinstance(finding, messages.Progress))
    timeless = [without_links(finding) for finding in findings]
    assert set(numbers_in(timeless)) <= {0.0}
    for answer in (answer for answer in answers if isinstance(answer, questions.Masked)):
        assert min(map(abs, unmask([answer.values]))) > 1e100
    everything = b"".join(received)
    assert (len(control) < len(received)) == relay
    doubles = np.concatenate([np.frombuffer(everything, "<f8", len(everything) // 8 - 1, k) for k in range(8)])
    with np.errstate(all="ignore"):
        assert not any((np.abs(np.abs(doubles) / value - 1) < 1e-7).any() for value in private)


def without_links(finding):
    """Round trips are the only numbers that the broker is meant to read."""
    return msgspec.structs.replace(finding, links=()) if isinstance(finding, messages.Progress) else finding


def test_keygen(tmp_path):
    public = cli("keygen", "--out", tmp_path / "key").stdout.strip()
    assert written(read_key_pair(tmp_path / "key")[0]) == public and public.isalnum()
    assert (tmp_path / "key").stat().st_mode & 0o777 == 0o600
    assert (
        read_public(public) and not read_public(public[:-1]) and not read_public(public[:9] + "aa" + public[11:] + "a")
    )
    before = (tmp_path / "key").read_text()
    assert cli("keygen", "--out", tmp_path / "key").returncode == 2 and (tmp_path / "key").read_text() == before


@pytest.mark.parametrize(
    ("file", "change", "words"),
    [
        ("federation.yaml", lambda d: d["agents"]["east"].update(cost="x"), "move that to the agent's own file"),
        ("federation.yaml", lambda d: d["agents"]["east"].update(key="sn1abc"), "agents.east.key: not a public key"),
        ("federation.yaml", lambda d: d["agents"].update(east=d["broker"]), "listed twice"),
        ("federation.yaml", lambda d: d.pop("broker"), "broker: this key is required"),
        ("federation.yaml", lambda d: d.update(algorithm="push-sum"), "use dual-admm, ddpg, cdpg, asyn-ddpg"),
        ("federation.yaml", lambda d: d.update(graph={"edges": [["north", "east"]]}), "disconnected"),
        ("federation.yaml", lambda d: d.update(shared={}), "decisions of their own"),
        ("own.yaml", lambda d: d.update(name="nord"), "did you mean 'north'"),
        ("own.yaml", lambda d: d.update(cost="-x^2"), "own.yaml:3"),
        ("own.yaml", lambda d: d.update(coupling={"demnd": 1}), "did you mean 'demand'"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, file, change, words):
    write_federation(tmp_path, three_plants())
    data = json.loads((path := tmp_path / "north" / file).read_text())
    change(data)
    path.write_text(json.dumps(data, indent=1))
    with pytest.raises(saddlenet.InputError) as refusal:
        read_own(tmp_path / "north" / "own.yaml", read_federation(tmp_path / "north" / "federation.yaml"))
    assert words in str(refusal.value) and file in str(refusal.value)


@pytest.mark.slow
def test_a_wrong_key_and_another_federation_file_are_refused_by_name(tmp_path):
    write_federation(tmp_path, three_plants())
    public = json.loads((tmp_path / "north" / "federation.yaml").read_text())
    (tmp_path / "other.yaml").write_text(json.dumps(public | {"coupling": {"demand": {"equals": 211}}}))
    public["agents"]["north"]["key"] = cli("keygen", "--out", tmp_path / "new").stdout.strip()
    (tmp_path / "forged.yaml").write_text(json.dumps(public))
    with closing(Hosts(tmp_path)) as hosts:

        def agent(name, federation, key):
            return hosts.start(
                "agent",
                f"{name}/own.yaml",
                "--federation",
                federation,
                "--key",
                key,
                "--broker",
                hosts.address,
                "--json",
            )

        broker = hosts.broker("--federation", "broker/federation.yaml", "--key", "broker/key", bundle=None)
        assert "lists for agent 'north', but that of 'east'" in ended(
            agent("north", "north/federation.yaml", "east/key"), 2
        )
        refused = ended(agent("north", "forged.yaml", "new"), 1)
        assert (refused["name"], refused["status"]) == ("north", "refused") and "key" in refused["message"]
        assert "federation file differs" in ended(agent("north", "other.yaml", "north/key"), 1)["message"]
        assert "agent 'north' was refused: its federation file differs" in read_until(broker, "refused")
        agents = {name: agent(name, f"{name}/federation.yaml", f"{name}/key") for name in PLANTS}
        assert {name: ended(process, 0)["x"][0] for name, process in agents.items()} == pytest.approx(
            three_plants_optimum()[0], abs=1e-3
        )
        assert ended(broker, 0)["x"] == {}
