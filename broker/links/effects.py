"""What a network does to the numbers in messages, and to who takes part in a step. These change the iterates."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Compression:
    """How the numbers of a message are compressed before they are sent."""

    kind: str
    """The method, which is quantize, top_k or random_k."""
    amount: int
    """The bits of each number, or how many numbers of each vector are kept."""


@dataclass(frozen=True)
class Effects:
    """The compression, noise and random participation that a network imposes on the agents."""

    compression: Compression | None = None
    noise: float = 0.0
    """The standard deviation of what is added to each number that arrives."""
    activation: float = 1.0
    """The chance that an agent takes part in a step."""
    availability: float = 1.0
    """The chance that an edge is up in a step."""

    @property
    def distorts(self) -> bool:
        """Whether the numbers that arrive can differ from those that were sent."""
        return self.compression is not None or self.noise > 0

    @property
    def link_chance(self) -> float:
        """The chance that an edge is up in a step and that both its ends take part."""
        return self.availability * self.activation**2


NO_EFFECTS = Effects()
