"""What an agent on a host of its own starts from."""

import hashlib
import hmac
import json
from dataclasses import dataclass
from pathlib import Path

from saddlenet.agents.runtime.bundle import Bundle, bundle_from_plain
from saddlenet.broker.plain import from_plain
from saddlenet.broker.protocol.questions import Conclude, Conclusion
from saddlenet.broker.security import Keys
from saddlenet.deploy.bundle_file import opened_bundle, run_id_of
from saddlenet.results.own_answer import OwnAnswer


@dataclass(frozen=True)
class OwnLabels:
    """How to read the point that the broker returns."""

    rows: tuple[tuple[str, float], ...] = ()
    """The name and the sign of each row that the agent is asked about."""
    entries: tuple[int, int | None] = 0, None
    """Where the user's own entries are in it."""

    def answer(self, question: Conclude, conclusion: Conclusion) -> OwnAnswer:
        prices = zip(self.rows, question.prices.multipliers, strict=False)
        multipliers = {name: sign * price + 0.0 for (name, sign), price in prices}
        return OwnAnswer(question.x[slice(*self.entries)], multipliers, conclusion.objective, conclusion.outputs)


@dataclass(frozen=True)
class AgentFile:
    run: int
    keys: Keys
    bundle: Bundle
    edition: str
    labels: OwnLabels


def edition_of(bundle: object, keys: Keys) -> str:
    """Of plain data. Keyed with the agent's secret, so that the broker cannot use it to test guesses of the cost."""
    return hmac.new(keys.secret.encode(), json.dumps(bundle).encode(), hashlib.sha256).hexdigest()


def read_agent_file(path: Path) -> AgentFile:
    with opened_bundle(path, "agent") as contents:
        keys = from_plain(contents["keys"], Keys)
        labels = from_plain(contents["labels"], OwnLabels) if "labels" in contents else OwnLabels()
        bundle = contents["bundle"]
        return AgentFile(run_id_of(contents), keys, bundle_from_plain(bundle), edition_of(bundle, keys), labels)
