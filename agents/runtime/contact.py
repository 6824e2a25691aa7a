"""The settings with which an agent's process connects: the broker's address, the run's id and its keys."""

from dataclasses import dataclass

from saddlenet.broker.security import Keys


@dataclass(frozen=True)
class Contact:
    """Says where the broker is, what the process tells it, and where the process keeps its checkpoints."""

    run: int
    broker: str
    keys: Keys | None = None
    bind: str | None = None
    """The address at which the process listens for its neighbours.

    The default is any free port, on loopback if the broker is there and on every interface otherwise.
    """
    advertise: str | None = None
    """The address that neighbours dial. The default is the one that the broker sees the process come from."""
    relay: bool = False
    patience: float = 60.0
    """The process gives up after this many seconds without a message from the broker."""
    changeable: bool = False
    """Whether the agents take changes to their own data from the broker."""
    edition: str = ""
    own_edition: str = ""
    """The two editions are digests of what the process was started from.

    The broker is told `edition`. Only checkpoints hold `own_edition`, which covers the agent's own data.
    """
    state: str | None = None
    """The path of its checkpoints, without the suffix."""
    durable: bool = False
    """Whether the checkpoints must outlast a power cut."""
