"""The settings with which an agent's process connects: the broker's address, the run's id and its keys."""

from dataclasses import dataclass

from saddlenet.broker.security import Keys


@dataclass(frozen=True)
class Contact:
    """Where the broker is, and what the process tells it and keeps."""

    run: int
    broker: str
    keys: Keys | None = None
    bind: str | None = None
    """Default: any free port, on loopback if the broker is there and on every interface otherwise."""
    advertise: str | None = None
    """Default: the address that the broker sees it come from."""
    relay: bool = False
    patience: float = 60.0
    """Seconds without a word from the broker before giving up."""
    changeable: bool = False
    """Whether the agents take changes to their own data from the broker."""
    edition: str = ""
    own_edition: str = ""
    """Digests of what it was started from: one for the broker, and one of its own data that only checkpoints hold."""
    state: str | None = None
    """The path of its checkpoints, without the suffix."""
    durable: bool = False
    """Whether they must outlast a power cut."""
