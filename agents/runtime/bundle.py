"""Everything one agent process is given: its own data and nobody else's."""

from dataclasses import dataclass, replace

from saddlenet.agents.agent import Agent
from saddlenet.agents.algorithms import registry
from saddlenet.agents.algorithms.base import Algorithm
from saddlenet.agents.chance import RandomGraph
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.cones import Cone
from saddlenet.agents.convex.conic import Conic
from saddlenet.agents.convex.custom import Custom
from saddlenet.agents.convex.function import Function, Term
from saddlenet.agents.convex.region import Region
from saddlenet.agents.grid.area import AREA_CLASSES
from saddlenet.agents.mixing import Phase
from saddlenet.agents.problem import Output, Part
from saddlenet.agents.runtime import user_code
from saddlenet.broker.links.delays import DelayFunction
from saddlenet.broker.links.effects import Compression, Effects
from saddlenet.broker.plain import from_plain, to_plain


@dataclass(frozen=True)
class Method:
    """Identifies the algorithm: a built-in name, a class in a file (`path` and `source`), or a class object."""

    name: str
    path: str = ""
    source: str = ""
    given: object = None

    def load(self) -> type[Algorithm]:
        if isinstance(self.given, type):
            return self.given
        return registry.from_source(self.path, self.source, self.name) if self.path else registry.built_in(self.name)


def kept_arrivals(cls: type[Algorithm]) -> int:
    """Return how many past messages of each neighbour to keep for this algorithm.

    That is its `history`. If `history` is not an integer, the class uses the name for something else, and one is kept.
    """
    return cls.history if type(cls.history) is int else 1


@dataclass(frozen=True, slots=True)
class Bundle:
    """One agent's data, algorithm and parameters."""

    agent: Agent
    method: Method
    parameters: dict[str, object]
    waits: bool
    """Whether the method is one that waits. The run's timing says whether the agent really does."""
    lag: int
    stiffness: Array
    """A gentle marginal cost per unit of x, which stands in for curvature where the cost has none."""
    outputs: tuple[Output, ...]
    unit: Array | None = None
    """The natural unit of each entry of x."""
    original: Part | None = None
    """The agent's part of the coupled problem, if the problem that it runs was lifted from that one."""
    delay_function: DelayFunction | None = None


PROBLEM_CLASSES = (Function, Term, Region, Conic, Cone)
_PARTS = (Method, Agent, Phase, RandomGraph, Effects, Compression, Output, Part, *PROBLEM_CLASSES, *AREA_CLASSES)


def bundle_from_plain(data: object) -> Bundle:
    """Rebuild a bundle from the plain data of a file. A file may never hold a pickled Python object."""
    bundle = from_plain(data, Bundle, _PARTS)
    if bundle.method.given is not None:
        raise ValueError("a saved bundle cannot hold a Python object")
    return bundle


def ship_bundle(bundle: Bundle) -> object:
    """Convert a bundle to plain data for a process that the launcher starts. The user's Python objects are pickled."""
    return to_plain(bundle, _pickling)


def receive_bundle(data: object) -> Bundle:
    """Rebuild a bundle from the data that `ship_bundle` made."""
    return from_plain(data, Bundle, (*_PARTS, Custom, DelayFunction), _unpickling)


def _pickling(item: object) -> object:
    if isinstance(item, Custom):
        return replace(item, cost=user_code.ship(item.cost))
    if isinstance(item, Method) and item.given is not None:
        return replace(item, given=user_code.ship(item.given))
    if isinstance(item, DelayFunction):
        return replace(item, function=user_code.ship(item.function))
    return item


def _unpickling(item: object) -> object:
    if isinstance(item, Custom):
        return replace(item, cost=user_code.receive(item.cost))
    if isinstance(item, Method) and isinstance(item.given, bytes):
        return replace(item, given=user_code.receive(item.given))
    if isinstance(item, DelayFunction) and isinstance(item.function, bytes):
        return replace(item, function=user_code.receive(item.function))
    return item
