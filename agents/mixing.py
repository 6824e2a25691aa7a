"""Whom an agent hears at one step, and with what weights."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

Item_co = TypeVar("Item_co", covariant=True)

RULES = ("metropolis", "lazy-metropolis", "max-degree")


@dataclass(frozen=True, slots=True)
class Phase:
    """An agent's links at one step. Agents are named by their position in the scenario."""

    senders: tuple[int, ...]
    receivers: tuple[int, ...]
    weights: tuple[float, ...]
    """One for each sender. With `own_weight` they are doubly stochastic on an undirected or balanced graph."""
    own_weight: float
    shares: tuple[float, ...] = ()
    """The weight that each receiver gives this agent, if the scenario has a matrix whose columns sum to one."""

    def parts(self) -> tuple[float, tuple[float, ...]]:
        """Column-stochastic weights: the part of a whole that the agent keeps, and the part for each receiver."""
        if self.shares:
            return 1 - sum(self.shares), self.shares
        part = 1 / (1 + len(self.receivers))
        return part, (part,) * len(self.receivers)


def edge_weight(rule: str, degree: int, other_degree: int, most_links: int) -> float:
    if rule == "max-degree":
        return 1 / (1 + most_links)
    return (0.5 if rule == "lazy-metropolis" else 1.0) / (1 + max(degree, other_degree))


class Cycle(Protocol[Item_co]):
    """Step t has the item  t % len(cycle)."""

    def __len__(self) -> int: ...

    def __getitem__(self, position: int, /) -> Item_co: ...


@dataclass(frozen=True)
class Endless(Generic[Item_co]):
    """A cycle that never comes round."""

    item: Callable[[int], Item_co]

    def __len__(self) -> int:
        return 2**62

    def __getitem__(self, position: int, /) -> Item_co:
        return self.item(position)
