"""Everything one agent process is given: its own data and nobody else's."""

from dataclasses import dataclass, replace
from typing import Any

from saddlenet.agents.agent import Agent, Phase
from saddlenet.agents.algorithms import registry
from saddlenet.agents.algorithms.base import Algorithm
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.custom import Custom
from saddlenet.agents.convex.function import Function, Term
from saddlenet.agents.convex.region import Region
from saddlenet.agents.problem import Output
from saddlenet.agents.runtime import user_code
from saddlenet.broker.network import Network
from saddlenet.broker.plain import from_plain, to_plain


@dataclass(frozen=True)
class Method:
    """Which algorithm: a built-in name, a class in a file (`path` and `source`), or a class object."""

    name: str
    path: str = ""
    source: str = ""
    given: Any = None

    def load(self) -> type[Algorithm]:
        if self.given is not None:
            given: type[Algorithm] = self.given
            return given
        return registry.from_source(self.path, self.source, self.name) if self.path else registry.built_in(self.name)


@dataclass(frozen=True, slots=True)
class Bundle:
    agent: Agent
    method: Method
    parameters: dict[str, Any]
    waits: bool
    lag: int
    stiffness: Array
    """A gentle marginal cost per unit of x, which stands in for curvature where the cost has none."""
    outputs: tuple[Output, ...]


@dataclass(frozen=True)
class Settings:
    """What the broker tells everyone at the start."""

    network: Network
    seed: int
    max_steps: int
    exact: bool
    """Run all of `max_steps`, without slowing down once nothing changes."""
    sample_gap: int
    record: bool

    def next_sample(self, step: int) -> int:
        """Samples thin out as a run goes on: their cost stays small, and a run overshoots by 5% at most."""
        return min(step + max(self.sample_gap, step // 20), self.max_steps)


PROBLEM_CLASSES = (Function, Term, Region)
_CLASSES = (Bundle, Method, Agent, Phase, Output, Custom, *PROBLEM_CLASSES)


def bundle_to_plain(bundle: Bundle) -> Any:
    return to_plain(bundle, lambda item: _with_code(item, user_code.ship))


def bundle_from_plain(data: Any) -> Bundle:
    bundle: Bundle = from_plain(data, _CLASSES, lambda item: _with_code(item, user_code.receive))
    return bundle


def _with_code(item: Any, convert: Any) -> Any:
    if isinstance(item, Custom):
        return replace(item, cost=convert(item.cost))
    if isinstance(item, Method) and item.given is not None:
        return replace(item, given=convert(item.given))
    return item
