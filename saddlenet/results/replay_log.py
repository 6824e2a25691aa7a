"""What `--record` saves: each agent's parameters, and what each of its updates read.

An update is [stamp, clock, read, x, scales, backlogs], and `read` has [sender, stamp] for each message. An agent
killed from outside takes its last updates with it. A message that one of those made has its numbers as a third item.
"""

from typing import Any

import numpy as np

from saddlenet.agents.runtime.free_running import EPOCH_STAMPS
from saddlenet.broker.plain import to_plain
from saddlenet.planning.job import Job


def replay_log(job: Job, logs: dict[int, list[Any]], outcome: dict[str, Any]) -> dict[str, Any]:
    """With the parameters, so that a replay does not depend on how a later release would choose them."""
    made = {(agent, update[0]) for agent, log in logs.items() for update in log}

    def source(sender: int, stamp: int, body: bytes) -> list[Any]:
        if stamp % EPOCH_STAMPS == 0 or (sender, stamp) in made:
            return [sender, stamp]
        return [sender, stamp, np.frombuffer(body, "<f8").tolist()]

    returned = zip(outcome.get("judged_epochs", ()), outcome.get("steps", ()), strict=True)
    return {
        "parameters": to_plain([bundle.parameters for bundle in job.bundles]),
        "returned": [epoch * EPOCH_STAMPS + steps for epoch, steps in returned],
        "agents": [
            [
                [stamp, clock, [source(*message) for message in read], *rest]
                for stamp, clock, read, *rest in logs.get(agent, ())
            ]
            for agent in range(len(job.bundles))
        ],
    }
