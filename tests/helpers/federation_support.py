"""A federation's folders, made from a whole scenario; and the same federation in one process, in rounds."""

import json

import numpy as np

from saddlenet.agents.runtime.core import Core
from saddlenet.agents.runtime.disclosure import MaskedDisclosure
from saddlenet.broker.protocol.messages import Answered, Progress, Report
from saddlenet.coordinator.coordinator import Coordinator
from saddlenet.federation.files import read_federation, read_own
from saddlenet.federation.keys import write_new_key
from saddlenet.federation.masked_verifier import MaskedVerifier
from saddlenet.federation.member import FederatedOwner

PLANTS = {"north": (0.0213, 6.17, 150), "east": (0.0437, 4.91, 100), "south": (0.0119, 7.73, 120)}


def three_plants(scale=1.0, **keys):
    agents = {
        name: {"cost": f"{scale * a}*x^2 + {scale * b}*x", "bounds": [0, upper], "coupling": {"demand": 1}}
        for name, (a, b, upper) in PLANTS.items()
    }
    return {"coupling": {"demand": {"equals": 210}}, "agents": agents, "graph": {"kind": "path"}} | keys


def three_plants_optimum():
    """No bound is active, so all marginal costs are equal."""
    a, b, _ = np.array(list(PLANTS.values())).T
    price = (210 + (b / (2 * a)).sum()) / (1 / (2 * a)).sum()
    return dict(zip(PLANTS, (price - b) / (2 * a), strict=True)), price


def write_federation(folder, scenario):
    """Each party's folder has `key` and `federation.yaml`, and each agent's `own.yaml` too."""
    keys = {name: {"key": write_new_key(folder / name / "key")} for name in ("broker", *scenario["agents"])}
    public = scenario | {"broker": keys.pop("broker"), "agents": keys}
    for name in ("broker", *keys):
        (folder / name / "federation.yaml").write_text(json.dumps(public, indent=1))
    for name, agent in scenario["agents"].items():
        (folder / name / "own.yaml").write_text(json.dumps({"name": name} | agent, indent=1))


def in_rounds(folder, scenario, gap=5):
    """The outcome, the steps, and each agent's answer. For dual-admm and ddpg, on a perfect network."""
    write_federation(folder, scenario)
    federation = read_federation(folder / "broker" / "federation.yaml")
    members = [
        FederatedOwner(
            federation,
            *read_own(folder / name / "own.yaml", federation),
            federation.keys_of(name, folder / name / "key"),
        )
        for name in scenario["agents"]
    ]
    job = federation.job()
    coordinator, cores, steps = Coordinator(job.spec, lambda event: None, MaskedVerifier), [], 0

    def answer_all():
        """Until a second survey would begin."""
        surveys = 0
        while not coordinator.finished and (question := coordinator.question_for(0)) is not None:
            surveys += question.topic == "survey"
            if surveys > bool(cores):
                return
            inquiry = coordinator.inquiry
            for k, member in enumerate(members):
                answer = cores[k].answer(question) if cores else member.answer(question, None)
                coordinator.hear(Report(k, 0, Answered(inquiry, answer)), steps)

    coordinator.start()
    coordinator.tick(0.0)
    answer_all()
    if not coordinator.finished:
        totals = coordinator.instructions(()).totals
        cores = [
            Core(member.tuned(totals), job.cls, job.spec.settings, disclosure=MaskedDisclosure(member))
            for member in members
        ]
    sent = [core.first for core in cores]
    with np.errstate(all="ignore"):
        while not coordinator.finished:
            for _ in range(gap):
                inboxes = [
                    {j: sent[j][c.index] if type(sent[j]) is dict else sent[j] for j in c.incoming} for c in cores
                ]
                sent = [core.step(steps, inbox) for core, inbox in zip(cores, inboxes, strict=True)]
                steps += 1
            for k in range(len(cores)):
                coordinator.hear(Report(k, 0, Progress(steps, steps)), steps)
            answer_all()
    return (
        coordinator.outcome(),
        steps,
        {name: member.own_answer() for name, member in zip(scenario["agents"], members, strict=True)},
    )
