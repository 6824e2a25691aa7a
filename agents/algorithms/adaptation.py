"""The two halves of an algorithm that adjusts itself during a run: one in each agent, and one at the broker."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

from saddlenet.agents.algorithms.base import Algorithm
from saddlenet.broker.links.network import Network


class Imbalance(NamedTuple):
    """The residuals in pairs: a primal one and its dual partner, for the rows and then for agreement."""

    rows: float
    prices: float
    copies: float
    gradients: float


class Adapter(ABC):
    """The broker's half. It sees the residuals and the agents' feedback, and never a cost."""

    def observe(self, steps: int, imbalance: Imbalance) -> bool:
        """Returns whether the adjustments have changed."""
        return False

    def take_feedback(self, feedback: Sequence[Sequence[float]]) -> bool:
        """From every agent, at ever longer intervals. Returns whether the adjustments have changed."""
        return False

    def follow_delay(self, staleness: float) -> bool:
        """`staleness` is the measured delay of a typical link, in steps. Returns as `observe` does."""
        return False

    def resume(self) -> None:
        """The broker has been restarted, and the agents may have adjustments that this object never made."""
        return

    def inherit(self, earlier: Self) -> None:
        """Keep what still holds of what was learnt before a change of the problem."""
        return

    def forget(self, steps: int) -> None:
        """Called in place of `observe` during a fault."""
        return

    @abstractmethod
    def adjustment(self, agent: int) -> list[float]:
        """What that agent's `adjust` is to get. It replaces all earlier ones, so a lost one does no harm."""

    @abstractmethod
    def shown(self) -> Mapping[str, float | str]:
        """For the result's `parameters`."""


class Adaptive(Algorithm):
    """A method that never waits, and adjusts to what is seen during the run. A record keeps every adjustment."""

    @classmethod
    @abstractmethod
    def adapter(cls, settings: Mapping[str, object], network: Network) -> Adapter:
        """`settings` are those of the plan's `Adaptation`."""

    @abstractmethod
    def adjust(self, adjustment: Sequence[float]) -> None:
        """Go on from the same state, with what the adapter has chosen."""

    def feedback(self) -> list[float]:
        """What the adapter's `take_feedback` is to get from this agent."""
        return []

    def damp(self, backlogs: Mapping[int, float]) -> None:
        """`backlogs` has the senders with more messages in flight than the scenario's network explains."""
        return
