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
    """How far the state has grown, as a multiple of its natural size. A large value is a sign of divergence."""
    marginal: float
    """The largest price or slope, times the size of x. It is the scale of a change in cost."""
    reach: float
    """How far that price or slope could move the entry with the least positive curvature, relative to x's size."""
    objective: float
    x: Numbers
    """All decisions, stacked: the mean of the agents' copies."""
    low: Numbers
    """The least of the agents' copies of each entry of x."""
    high: Numbers
    """The greatest of the agents' copies of each entry of x."""
    multipliers: Numbers
    estimates: Numbers
    """The first few of the agents' own multipliers."""
    edge_multipliers: Numbers
    traffic: Counts
    seconds: float = 0.0
    iterations: int | None = None
    """The number of iterations, if the method needs several steps for one iteration."""
    final: bool = False
    """Whether such a method says that it has stopped at this point."""
