"""What `--record` saves: each agent's parameters, and what each of its updates read.

An update is [stamp, clock, read, x, adjustment, backlogs, now_ms, arrived]. `read` has [sender, stamp] for each message
in its inbox, and `arrived` has [sender, stamp, clock, sent_ms, is_newest] for each that had just become usable.
An empty adjustment means the one before. An agent killed from outside takes its last updates with it. A message that
one of those made has its body as a last item: its numbers, or with varying messages its bytes in hexadecimal.
Records of earlier releases end after the backlogs, and have such bodies in `read`.
"""

from dataclasses import dataclass

import msgspec
import numpy as np

from saddlenet.agents.algorithms.inbox import EPOCH_STAMPS
from saddlenet.broker.plain import from_plain, to_plain
from saddlenet.broker.protocol.messages import Reading, Update
from saddlenet.coordinator.events import Outcome
from saddlenet.planning.job import Job

_PRECISION = 1e-9
_EARLY_PRECISION = 1e-6  # the first release's local solves stopped short of rounding; on grids by about 1e-8


Body = list[float] | str | None


class SavedReading(msgspec.Struct, frozen=True, array_like=True):
    sender: int
    stamp: int
    body: Body = None


class SavedArrival(msgspec.Struct, frozen=True, array_like=True):
    sender: int
    stamp: int
    clock: int
    sent_ms: float
    is_newest: bool
    body: Body = None

    @property
    def encoded(self) -> bytes:
        return bytes.fromhex(self.body) if isinstance(self.body, str) else np.array(self.body, "<f8").tobytes()


class SavedUpdate(msgspec.Struct, frozen=True, array_like=True):
    stamp: int
    clock: int
    read: list[SavedReading]
    x: list[float]
    adjustment: list[float]
    backlogs: list[tuple[int, float]] = []
    now_ms: float = 0.0
    arrived: list[SavedArrival] | None = None

    @property
    def arrivals(self) -> list[SavedArrival]:
        if self.arrived is not None:
            return self.arrived
        return [SavedArrival(read.sender, read.stamp, self.clock, 0.0, True, read.body) for read in self.read]


@dataclass(frozen=True)
class ReplayLog:
    """A `record.json`, read back."""

    parameters: tuple[dict[str, object], ...]
    returned: list[int]
    """The stamp of each agent's returned sample."""
    agents: list[list[SavedUpdate]]
    precision: float
    """How closely a replay must agree."""


def read_replay_log(data: dict[str, object]) -> ReplayLog:
    """Raises KeyError, TypeError or ValueError if it is damaged."""
    return ReplayLog(
        from_plain(data["parameters"], tuple),
        msgspec.convert(data.get("returned", []), list[int]),
        msgspec.convert(data["agents"], list[list[SavedUpdate]]),
        _PRECISION if data.get("exact_solves") else _EARLY_PRECISION,
    )


def replay_log(job: Job, logs: dict[int, list[Update]], outcome: Outcome) -> dict[str, object]:
    """With the parameters, so that a replay does not depend on how a later release would choose them."""
    made = {(agent, update.stamp) for agent, log in logs.items() for update in log}
    # Whether a first message is false depends on when its agent started, which no update says.
    falsifies = any(event.kind == "bad_data" for event in job.spec.settings.network.events)

    def source(reading: Reading) -> list[object]:
        header: list[object] = [reading.sender, reading.stamp, reading.clock, reading.sent_ms, reading.is_newest]
        if (reading.sender, reading.stamp) in made or (reading.stamp % EPOCH_STAMPS == 0 and not falsifies):
            return header
        coded = job.cls.varying_messages or job.spec.settings.network.effects.compression
        body = reading.body.hex() if coded else np.frombuffer(reading.body, "<f8").tolist()
        return [*header, body]

    def saved(update: Update) -> list[object]:
        backlogs = list(update.backlogs.items())
        arrived = list(map(source, update.arrived))
        return [update.stamp, update.clock, update.read, update.x, update.adjustment, backlogs, update.now_ms, arrived]

    return {
        "parameters": to_plain([bundle.parameters for bundle in job.bundles]),
        "exact_solves": True,
        "returned": [agent.epoch * EPOCH_STAMPS + agent.steps for agent in outcome.agents if agent.steps is not None],
        "agents": [list(map(saved, logs.get(agent, ()))) for agent in range(len(job.bundles))],
    }
