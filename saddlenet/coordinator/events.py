"""What the coordinator tells whoever follows a run."""

from msgspec import Struct

from saddlenet.broker.protocol.messages import Update
from saddlenet.broker.protocol.questions import Conclusion, Numbers
from saddlenet.broker.status import Status
from saddlenet.verification.trace_point import TracePoint


class Bounded(Struct, frozen=True, tag=True):
    """The dual lower bound at the prices of an earlier trace point."""

    steps: int
    seconds: float
    lower_bound: float


class RunEvent(Struct, frozen=True, tag=True):
    """A death, a restart, a back-off, an outage, a change, or the like."""

    kind: str
    agent: str | None
    message: str
    steps: int
    seconds: float


class Recorded(Struct, frozen=True, tag=True):
    """Carries an agent's newly recorded updates, under `--record`."""

    agent: int
    updates: tuple[Update, ...]


class Placed(Struct, frozen=True, tag=True):
    """Says where the agents run. `processes` maps each seat to the id and the host of its process."""

    processes: dict[int, tuple[int, str]]


class RestartWanted(Struct, frozen=True, tag=True):
    """A dead agent may be started again."""

    seat: int


class Adjusted(Struct, frozen=True, tag=True):
    """The algorithm's adapter has new adjustments for the agents."""


class MeasuredLink(Struct, frozen=True):
    """The measurements of one direction of one edge, over the whole run. Times are in ms."""

    sender: str
    receiver: str
    round_trip: tuple[float, float, float] | None
    """The median, the 99th percentile and the maximum of the round-trip time."""
    quantiles: Numbers
    """Evenly spaced quantiles of the delay from sender to receiver. They serve as a sample to draw delays from."""
    staleness: tuple[float, float] | None
    """The median and the maximum of the link's delay, in steps."""
    longest_silence: float
    reconnections: int
    outages: list[tuple[float, float | None]]
    """The start and the end of each outage. The end is None if the outage has not ended."""


class LinkState(Struct, frozen=True, array_like=True):
    """The present state of one link."""

    sender: int
    receiver: int
    round_trip: float | None
    silent: bool


class Pulse(Struct, frozen=True, tag=True):
    """Reports the state of a live network, twice a second. Agents are named by their seats."""

    seconds: float
    links: list[LinkState]
    down: list[int]
    trouble: str


class Began(Struct, frozen=True, tag=True):
    """The network is solving again: after the change with this number, or with the same number after a death."""

    stage: int
    steps: int
    seconds: float


class Resumed(Struct, frozen=True, tag=True):
    """The agents were already in the run with this number."""

    session: int


class ChangeDue(Struct, frozen=True, tag=True):
    """It is time for the scheduled change that follows this stage."""

    stage: int


class AgentOutcome(Struct, frozen=True):
    """One agent's part in how a run ended."""

    restarts: int = 0
    steps: int | None = None
    """The agent's step count in the sample that the run returns."""
    epoch: int = 0
    """How often the agent had been restarted when it took that sample."""
    extras: dict[str, Numbers] = {}
    conclusion: Conclusion | None = None


class Outcome(Struct, frozen=True, tag=True):
    """How a run ended. If the broker died, there is only a status and a message."""

    status: Status
    message: str
    agents: tuple[AgentOutcome, ...] = ()
    adjusted: dict[str, int | float | str] = {}
    """The parameters that changed during the run."""
    solve_seconds: float | None = None
    lower_bound: float | None = None
    distance: float | None = None
    gap: float | None = None
    """`distance` and `gap` are what the check found, if the returned state was checked."""
    rejected: int = 0
    assembled: float = 0.0
    """The time at which all agents were present, on the monotonic clock."""
    links: list[MeasuredLink] = []
    doubt: str = ""
    """A sentence to follow the message, if the problem itself may have no optimum. A reference can refute it."""


class StageEnded(Struct, frozen=True, tag=True):
    """The network has settled, or has given up, and the run goes on."""

    outcome: Outcome


CoordinatorEvent = (
    TracePoint
    | Bounded
    | RunEvent
    | Recorded
    | Placed
    | RestartWanted
    | Adjusted
    | Pulse
    | Began
    | ChangeDue
    | StageEnded
    | Resumed
)
