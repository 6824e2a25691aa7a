"""One agent on a host of its own: it joins its run, and keeps its own part of the answer."""

import hashlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from saddlenet.agents.runtime.bundle import Bundle
from saddlenet.agents.runtime.contact import Contact
from saddlenet.agents.runtime.disclosure import Owner
from saddlenet.agents.runtime.hosted_agent import own_data
from saddlenet.agents.runtime.process import AgentProcess
from saddlenet.agents.runtime.store import make_state_folder
from saddlenet.broker.errors import InputError
from saddlenet.broker.security import Keys
from saddlenet.broker.transport import run_loop
from saddlenet.deploy.agent_file import read_agent_file
from saddlenet.results.own_answer import OwnAnswer, own_result, save_own


@dataclass(frozen=True)
class OwnAgent:
    run: int
    keys: Keys
    bundle: Bundle
    edition: str
    answer: Callable[[AgentProcess], OwnAnswer | None]
    owner: Owner | None = None


def deployed_agent(path: Path) -> OwnAgent:
    file = read_agent_file(path)

    def answer(process: AgentProcess) -> OwnAnswer | None:
        return file.labels.answer(*process.agent_host.concluded) if process.agent_host.concluded else None

    return OwnAgent(file.run, file.keys, file.bundle, file.edition, answer)


def federated_agent(path: Path, federation_path: Path, key: Path) -> OwnAgent:
    from saddlenet.federation.files import read_federation, read_own  # a deployed agent reads no scenario
    from saddlenet.federation.member import FederatedOwner
    from saddlenet.scenarios.scenario import parts_of

    federation = read_federation(federation_path)
    name, scenario = read_own(path, federation)
    for warning in parts_of(scenario).warnings:
        print(f"warning: {warning}", file=sys.stderr)
    keys = federation.keys_of(name, key)
    member = FederatedOwner(federation, name, scenario, keys)
    return OwnAgent(federation.run, keys, member.bundle, federation.edition, lambda _: member.own_answer(), member)


def take_part(own: OwnAgent, contact: Contact, state: Path | None, out: Path | None) -> dict[str, Any]:
    """Returns what `--json` prints."""
    name, index = own.bundle.agent.name, own.bundle.agent.index
    contact = replace(contact, edition=own.edition)
    if state is not None:
        make_state_folder(state)
        data = hashlib.sha256(repr((own.run, own_data(own.bundle))).encode()).hexdigest()
        contact = replace(contact, state=str(state / f"agent-{index}"), durable=True, own_edition=data)
    process = AgentProcess([own.bundle], contact, owner=own.owner)
    print(f"agent {name!r} is calling the broker at {contact.broker}", file=sys.stderr)
    status, message = run_loop(process.run())
    print(f"agent {name!r}: {status}: {message}", file=sys.stderr)
    result = own_result(name, str(status), message, own.answer(process))
    if out is not None and result["x"]:
        try:
            print(f"saved in {save_own(out, result)}", file=sys.stderr)
        except InputError as error:
            print(f"warning: {error}", file=sys.stderr)
    return result
