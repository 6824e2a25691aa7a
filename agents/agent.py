"""All that one agent knows."""

from contextlib import suppress
from dataclasses import dataclass

from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Array, Operator, Value, as_array, as_value, zeros
from saddlenet.agents.convex.domain import Domain
from saddlenet.agents.convex.errors import LocalSolveError
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.region import Region

_DOMAIN_SHARES = (0.25, 1e-2, 1e-4, 1e-8)  # of the range of x: the margins to try, widest first


@dataclass(frozen=True, slots=True)
class Phase:
    """An agent's links at one step. Agents are named by their position in the scenario."""

    senders: tuple[int, ...]
    receivers: tuple[int, ...]
    weights: tuple[float, ...]
    """One for each sender. With `own_weight` they are doubly stochastic on an undirected or balanced graph."""
    own_weight: float


@dataclass(frozen=True, slots=True)
class Agent:
    """One agent's own cost, set, coupling and links. See docs/api.md."""

    index: int
    name: str
    count: int
    """How many agents there are."""
    cost: Function
    region: Region
    """Its private bounds and constraints."""
    common: Region | None
    """The set that everyone knows, in a shared problem."""
    rows: tuple[int, ...]
    """The coupling rows whose multipliers it carries."""
    coupling: Array
    """A_i, one line for each of `rows`. A cluster's is split equally among its members."""
    share: Array
    """b_i: the right-hand sides, split equally among those who carry them."""
    inequality: tuple[bool, ...]
    neighbours: tuple[int, ...]
    mates: tuple[int, ...]
    """The neighbours that hold the same decision."""
    phases: tuple[Phase, ...]
    width: Array | None = None
    """How far each entry of x can be expected to range. Given only where the cost has a limited domain."""

    @property
    def size(self) -> int:
        return self.cost.size

    @property
    def feasible(self) -> Region:
        """Its own set within the common one."""
        return self.region if self.common is None else self.region & self.common

    def phase(self, t: int) -> Phase:
        return self.phases[t % len(self.phases)]

    def start_point(self) -> Value:
        """The feasible point nearest to zero; or, if the cost is not defined there, one well inside its domain."""
        return as_value(
            self.inside_domain(as_array(operators.projection(self.feasible)(zeros(self.size))), self.feasible)
        )

    def inside_domain(self, x: Array, region: Region) -> Array:
        """x if the cost is defined there, and otherwise a point of the region at which it is."""
        if self.width is None or (domain := Domain(self.cost)).contains(x):
            return x
        for share in _DOMAIN_SHARES:
            inner = region & domain.with_margins(share * domain.margins(self.width))
            if (inner.lower <= inner.upper).all():
                with suppress(LocalSolveError):
                    return as_array(operators.projection(inner)(as_value(x)))
        return x

    def gradient(self) -> Operator:
        """x -> the cost's gradient, or a subgradient at a kink."""
        return operators.gradient(self.cost)

    def projection(self) -> Operator:
        """v -> the nearest feasible point."""
        return operators.projection(self.feasible)

    def minimizer(self, curvature: Array | float = 0.0) -> Operator:
        """g -> the feasible x that minimizes  cost(x) + x'Hx / 2 + g'x,  where H is `curvature`."""
        return operators.minimizer(self.cost, self.feasible, curvature)

    def share_value(self) -> Value:
        return as_value(self.share)


class ArrayAgent(Agent):
    """The same for an algorithm with `plain_arrays`: a vector of size one is an array too."""

    __slots__ = ()

    def start_point(self) -> Array:
        return as_array(super().start_point())

    def gradient(self) -> Operator:
        return _for_arrays(super().gradient())

    def projection(self) -> Operator:
        return _for_arrays(super().projection())

    def minimizer(self, curvature: Array | float = 0.0) -> Operator:
        return _for_arrays(super().minimizer(curvature))


def _for_arrays(operator: Operator) -> Operator:
    return lambda v: as_array(operator(as_value(as_array(v))))
