"""What a verifier measures of the whole network at one moment."""

from msgspec import Struct

from saddlenet.agents.algorithms.adaptation import Imbalance
from saddlenet.broker.links.traffic import Counts
from saddlenet.broker.protocol.questions import Numbers


class Residuals(Struct, frozen=True):
    """How far a state is from optimal, in four ways. See docs/results.md."""

    coupling: float
    complementarity: float
    disagreement: float
    stationarity: float

    def by_name(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in self.__struct_fields__}

    @property
    def largest(self) -> float:
        return max(self.coupling, self.complementarity, self.disagreement, self.stationarity)


class TracePoint(Struct, frozen=True, tag=True):
    """The whole network's state at one sample."""

    steps: int
    clock: int
    residuals: Residuals
    imbalance: Imbalance
    growth: float
    """How far the state has strayed beyond its natural size."""
    marginal: float
    """The largest price or slope, times the size of x."""
    reach: float
    """How far that could move the softest curved entry, relative to the size of x."""
    objective: float
    x: Numbers
    """All decisions, stacked: the mean of the agents' copies."""
    low: Numbers
    high: Numbers
    """The least and the greatest copy of each entry."""
    multipliers: Numbers
    estimates: Numbers
    """The first few of the agents' own multipliers."""
    edge_multipliers: Numbers
    traffic: Counts
    seconds: float = 0.0
    iterations: int | None = None
    """Of a method that needs several steps for one. It may also say that this point is `final`."""
    final: bool = False
