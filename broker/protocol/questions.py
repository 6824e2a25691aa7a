"""What the broker asks the agents, to check and to conclude a run, and what they answer."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from saddlenet.broker.links.traffic import Flight

Count = Annotated[int, Meta(ge=0)]
Numbers = list[float]


class Matrix(Struct, frozen=True, array_like=True):
    """A matrix as little-endian doubles, row by row.

    `values` has all the entries, or only those at `positions`, which are 64-bit indices into the flattened matrix.
    """

    rows: Count
    values: bytes
    positions: bytes | None = None


class RowAndEdgePrices(Struct, frozen=True, array_like=True):
    """The prices that tilt an agent's cost, by adding the linear term  (A_i' multipliers - share) · x."""

    multipliers: Numbers
    share: Numbers
    """These sum to zero over the agents that hold one decision. Empty for an agent that holds it alone."""


class Probe(Struct, frozen=True, tag=True):
    """Asks where the tilted cost is least near x, and what it looks like there."""

    x: Numbers
    prices: RowAndEdgePrices
    metric: Numbers
    """How firmly the answer is held near x, beside the cost's own curvature."""


class Probed(Struct, frozen=True, tag=True):
    """The answer to `Probe`. See `Tangent` in agents/convex/solvers."""

    point: Numbers
    slope: Numbers
    """A subgradient at `point` of the cost and the set alone, without the tilt."""
    diagonal: Numbers
    curvature: Matrix | None
    """The cost's curvature matrix, or None if `diagonal` is all of it."""
    pinned: list[Count]
    normals: Matrix | None
    coupling: Numbers
    rough: bool
    outside: bool
    """Whether the point is outside the cost's domain."""


class Appraise(Struct, frozen=True, tag=True):
    """Asks for an agent's part of the lower bound on the optimal cost and, if x is given, for its cost there."""

    prices: RowAndEdgePrices
    x: Numbers | None = None


class Appraisal(Struct, frozen=True, tag=True):
    """The answer to `Appraise`."""

    least: float
    objective: float = 0.0
    steepness: Numbers = []
    """The size of each entry of the cost's slope at x."""
    feedback: Numbers = []
    """The numbers for the adapter of an algorithm that adapts. That algorithm defines their meaning."""


class Unanswered(Struct, frozen=True, tag=True):
    """The agent could not work out the answer. It goes on with the algorithm."""

    reason: str


class Resample(Struct, frozen=True, tag=True):
    """Asks for a sample of the agent's present state, when a run is cut short."""


class Resampled(Struct, frozen=True, tag=True):
    """The answer to `Resample`. The sample itself comes just before it, with the agent's progress."""


class Conclude(Struct, frozen=True, tag=True):
    """Asks for an agent's cost and outputs at the point that the run returns."""

    x: Numbers
    multipliers: Numbers
    gradient: Numbers
    prices: RowAndEdgePrices
    """The prices at which the agent computes its part of the lower bound."""
    duals: Numbers = []
    """The multipliers of a grid area's own constraints."""


class Conclusion(Struct, frozen=True, tag=True):
    """The answer to `Conclude`."""

    objective: float
    least: float
    outputs: list[tuple[str, str, float]]
    """Each output, as its table, its name and its value."""
    warnings: list[str]
    rejected: Count
    step_delays: dict[int, int]
    ms_delays: dict[float, int]
    ages: dict[int, int] = {}
    flights: list[Flight] = []
    overruns: Count = 0


class MaskedSumRequest(Struct, frozen=True, tag=True):
    """Asks an agent of a federation for numbers of which the broker is to learn only the sum over all agents."""

    topic: Literal["scales", "responses", "survey", "respond", "conclude"]
    given: Numbers
    nonce: int
    """The number that selects the masks. It is new for each question, so that no mask is used twice."""


class Masked(Struct, frozen=True, tag=True):
    """The answer to `MaskedSumRequest`. See `masking.py`."""

    values: bytes


Question = Probe | Appraise | Resample | Conclude | MaskedSumRequest
Answer = Probed | Appraisal | Unanswered | Resampled | Conclusion | Masked
