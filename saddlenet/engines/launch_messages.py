"""What passes between a launcher and the processes that it starts."""

from msgspec import Struct
from msgspec.msgpack import Decoder

from saddlenet.agents.runtime.contact import Contact
from saddlenet.broker.security import Keys
from saddlenet.coordinator.events import CoordinatorEvent, Outcome

ACKNOWLEDGE = b"a"
"""Asks the fork server to answer with a byte once it has the descriptor."""


class StartAgents(Struct, frozen=True, tag=True):
    """Host these agents. Each bundle is as `ship_bundle` made it."""

    title: str
    bundles: list[object]
    contact: Contact
    seats: list[int]


class StartBroker(Struct, frozen=True, tag=True):
    """Be the broker of this run, whose `RunSpec` is given as plain data."""

    spec: object
    run: int
    keys: Keys | None
    bind: str
    join_timeout: float
    title: str = "broker"


class Go(Struct, frozen=True, tag=True):
    """The agents may start, once all are present."""


class Interrupt(Struct, frozen=True, tag=True):
    """End the run in order."""


class Enter(Struct, frozen=True, tag=True):
    """Make a change, whose `Stage` is given as plain data."""

    stage: object


class Died(Struct, frozen=True, tag=True):
    """The process in this slot, which hosted the agent with this seat, has ended."""

    slot: int
    seat: int


class Listening(Struct, frozen=True, tag=True):
    """The broker's port."""

    port: int


class DeathNoted(Struct, frozen=True, tag=True):
    """The answer to `Died`. From now on that notice cannot be taken for news of the slot's next process."""

    slot: int


ToChild = StartAgents | StartBroker | Go | Interrupt | Enter | Died
FromChild = Listening | DeathNoted | Outcome | CoordinatorEvent
TO_CHILD: "Decoder[ToChild]" = Decoder(ToChild)
FROM_CHILD: "Decoder[FromChild]" = Decoder(FromChild)
