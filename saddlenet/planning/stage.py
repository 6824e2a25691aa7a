"""What the broker is told of a change."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from saddlenet.broker.protocol.messages import ProblemUpdate
from saddlenet.planning.spec import SPEC_PARTS, RunSpec


@dataclass(frozen=True)
class Stage:
    """A run from one change to the next."""

    number: int
    description: str
    spec: RunSpec
    seats: Sequence[int]
    """Each agent's. A seat is a number that stays the same when others leave."""
    renewals: dict[int, ProblemUpdate] | None = None
    """By seat. None if only the network has changed, so that no agent has to start anew."""
    crash: int | None = None
    """The seat of an agent that is to crash now."""
    keys: dict[int, str] = field(default_factory=dict)
    """The public keys of new seats, where the run has keys."""


STAGE_PARTS = (RunSpec, ProblemUpdate, *SPEC_PARTS)
