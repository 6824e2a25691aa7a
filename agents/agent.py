"""All that one agent knows."""

from contextlib import suppress
from dataclasses import dataclass

from saddlenet.agents.chance import Purpose, RandomGraph, stream, uniform
from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Array, Operator, Value, as_array, as_value, zeros
from saddlenet.agents.convex.domain import Domain
from saddlenet.agents.convex.errors import LocalSolveError
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.region import Region
from saddlenet.agents.grid.area import Area
from saddlenet.agents.mixing import Phase
from saddlenet.broker.links.effects import NO_EFFECTS, Effects
from saddlenet.broker.protocol.compression import CompressedLayout
from saddlenet.broker.protocol.layouts import Message

_DOMAIN_SHARES = (0.25, 1e-2, 1e-4, 1e-8)  # of the range of x: the margins to try, widest first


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
    seed: int = 0
    effects: Effects = NO_EFFECTS
    random_graph: RandomGraph | None = None
    """If there is one, `phases` hold all the links that it may draw."""
    area: Area | None = None
    """For an algorithm with `grid_models`. It then stands for `cost`, `region` and `coupling`."""

    @property
    def size(self) -> int:
        return self.cost.size

    @property
    def feasible(self) -> Region:
        """Its own set within the common one."""
        return self.region if self.common is None else self.region & self.common

    def phase(self, t: int) -> Phase:
        return self.phases[t % len(self.phases)] if self.random_graph is None else self.random_graph.phase(t)

    def next_turn(self, t: int) -> int:
        """The first step from t on that it takes part in. What it sends now is read then."""
        activation = self.effects.activation
        while activation < 1 and uniform(self.seed, Purpose.ACTIVATION, t, self.index) >= activation:
            t += 1
        return t

    def compressed(self, t: int, message: Message) -> Message:
        """What the network's compression makes of a message for all neighbours that is stamped t."""
        if (compression := self.effects.compression) is None:
            return message
        layout = CompressedLayout(message, compression)
        return layout.expand(layout.compress(message, stream(self.seed, Purpose.COMPRESSION, self.index, t)))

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

    def gradient(self, batch: int | None = None, *, smooth: bool = False) -> Operator:
        """x -> the cost's gradient, or a subgradient at a kink.

        With `batch`, it is estimated from that many rows of the data. With `smooth`, terms with kinks are left out.
        """
        return self._gradient_of(self.cost.split()[0] if smooth else self.cost, batch)

    def _gradient_of(self, cost: Function, batch: int | None) -> Operator:
        return operators.gradient(cost)

    def proximal(self, step: float) -> Operator:
        """v -> the feasible x that minimizes  r(x) + ‖x − v‖² / (2 step),  where r is the cost's terms with kinks."""
        if self.cost.smooth:
            return operators.projection(self.feasible)
        return operators.proximal(self.cost.split()[1], self.feasible, step)

    def count_solve(self) -> None:
        """For a method that solves a local problem by other means than these operators."""

    def projection(self) -> Operator:
        """v -> the nearest feasible point."""
        return operators.projection(self.feasible)

    def minimizer(self, curvature: Array | float = 0.0, *, constrained: bool = True) -> Operator:
        """g -> the feasible x that minimizes  cost(x) + x'Hx / 2 + g'x,  where H is `curvature`.

        If not `constrained`, x need not be feasible. Dual methods that price the agent's own set want that.
        """
        region = self.feasible if constrained else Region.everywhere(self.size)
        return operators.minimizer(self.cost, region, curvature)

    def share_value(self) -> Value:
        return as_value(self.share)
