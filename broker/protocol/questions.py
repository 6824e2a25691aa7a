"""What the broker asks the agents, to check and to conclude a run, and what they answer."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from saddlenet.broker.links.traffic import Flight

Count = Annotated[int, Meta(ge=0)]
Numbers = list[float]


class Matrix(Struct, frozen=True, array_like=True):
    """Little-endian doubles, row by row: all of them, or those at `positions`, which are 64-bit."""

    rows: Count
    values: bytes
    positions: bytes | None = None


class RowAndEdgePrices(Struct, frozen=True, array_like=True):
    """What an agent's cost is to be tilted by:  (A_i' multipliers - share) · x."""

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
    """A subgradient there, of the cost and the set alone."""
    diagonal: Numbers
    curvature: Matrix | None
    """Unless the diagonal is all of it."""
    pinned: list[Count]
    normals: Matrix | None
    coupling: Numbers
    rough: bool
    outside: bool
    """Whether the point is outside the cost's domain."""


class Appraise(Struct, frozen=True, tag=True):
    """Asks for an agent's part of the lower bound; and, if x is given, for its cost there."""

    prices: RowAndEdgePrices
    x: Numbers | None = None


class Appraisal(Struct, frozen=True, tag=True):
    """The answer to `Appraise`."""

    least: float
    objective: float = 0.0
    steepness: Numbers = []
    """The size of each entry of the cost's slope at x."""
    feedback: Numbers = []
    """For the adapter of an algorithm that adapts, in that algorithm's own terms."""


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
    """For the lower bound."""
    duals: Numbers = []
    """Of an area's own rows."""


class Conclusion(Struct, frozen=True, tag=True):
    """The answer to `Conclude`."""

    objective: float
    least: float
    outputs: list[tuple[str, str, float]]
    """Table, name and value."""
    warnings: list[str]
    rejected: Count
    step_delays: dict[int, int]
    ms_delays: dict[float, int]
    ages: dict[int, int] = {}
    flights: list[Flight] = []
    overruns: Count = 0


class MaskedSumRequest(Struct, frozen=True, tag=True):
    """In a federation: asks for numbers of which the broker is to learn only the sum over all agents."""

    topic: Literal["scales", "responses", "survey", "respond", "conclude"]
    given: Numbers
    nonce: int
    """New for each question, so that no mask is used twice."""


class Masked(Struct, frozen=True, tag=True):
    """The answer to `MaskedSumRequest`. See `masking.py`."""

    values: bytes


Question = Probe | Appraise | Resample | Conclude | MaskedSumRequest
Answer = Probed | Appraisal | Unanswered | Resampled | Conclusion | Masked
