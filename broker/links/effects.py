"""What a network does to the numbers in messages, and to who takes part in a step. These change the iterates."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Compression:
    kind: str
    """quantize, top_k or random_k."""
    amount: int
    """The bits of each number, or how many numbers of each vector are kept."""


@dataclass(frozen=True)
class Effects:
    compression: Compression | None = None
    noise: float = 0.0
    """The standard deviation of what is added to each number that arrives."""
    activation: float = 1.0
    """The chance that an agent takes part in a step."""
    availability: float = 1.0
    """The chance that an edge is up in a step."""

    @property
    def distorts(self) -> bool:
        return self.compression is not None or self.noise > 0

    @property
    def link_chance(self) -> float:
        """That an edge is up, and both its ends take part."""
        return self.availability * self.activation**2


NO_EFFECTS = Effects()
