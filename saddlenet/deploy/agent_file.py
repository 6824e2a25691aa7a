"""What an agent on a host of its own starts from."""

from dataclasses import dataclass
from pathlib import Path

from saddlenet.agents.runtime.bundle import Bundle, bundle_from_plain
from saddlenet.broker.plain import from_plain
from saddlenet.broker.security import Keys
from saddlenet.deploy.bundle_file import opened_bundle, run_id_of


@dataclass(frozen=True)
class AgentFile:
    run: int
    keys: Keys
    bundle: Bundle


def read_agent_file(path: Path) -> AgentFile:
    with opened_bundle(path, "agent") as contents:
        return AgentFile(run_id_of(contents), from_plain(contents["keys"], Keys), bundle_from_plain(contents["bundle"]))
