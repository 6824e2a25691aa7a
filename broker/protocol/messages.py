"""The control messages between agent processes and the broker. `wire.decode_control` checks their types, once."""

from typing import Annotated

from msgspec import Meta, Struct

from saddlenet.broker.links.network import Network
from saddlenet.broker.links.timing import Timing
from saddlenet.broker.links.traffic import Counts
from saddlenet.broker.protocol.questions import Answer, Count, Numbers, Question
from saddlenet.broker.status import Status

Duration = Annotated[float, Meta(ge=0, le=1e12)]


class Settings(Struct, frozen=True):
    """What the broker tells everyone at the start."""

    network: Network
    seed: int
    max_steps: int
    exact: bool
    """Whether to run all of `max_steps`, without slowing down once nothing changes."""
    sample_gap: int
    record: bool
    first_step: int = 0
    """The step from which samples come close together again, after a change of the network."""
    keep_every: int = 512
    """The largest number of steps between checkpoints. Neighbours keep their messages for twice as long."""
    timing: Timing = Timing()
    """The timing with the method's defaults filled in. Only the bundles of earlier releases leave them open."""

    def sample_gap_at(self, step: int) -> int:
        """Return the number of steps from a sample at `step` to the next one.

        Samples thin out as a run goes on, so that their cost stays small and a run overshoots by 5% at most.
        """
        return max(self.sample_gap, (step - self.first_step) // 20)

    def next_sample(self, step: int) -> int:
        """Return the step of the sample that follows one at `step`."""
        return min(step + self.sample_gap_at(step), self.max_steps)


class AreaSample(Struct, frozen=True, array_like=True):
    """What a grid's area adds to its `Sample`: its own multipliers, and measures from `Optimality` in agents/grid."""

    duals: Numbers
    violation: float
    turnover: float


class Sample(Struct, frozen=True, array_like=True):
    """An agent's estimate at one step, and how nearly that solves its own part of the problem."""

    step: Count
    clock: Count
    x: Numbers
    multipliers: Numbers
    usage: Numbers
    """The agent's contribution A_i x to the coupling rows."""
    gradient: Numbers
    curvature: Numbers
    """The Hessian's diagonal, rounded down to powers of two."""
    gap: float
    """The distance from x to a proximal gradient step away from it, in natural units. An area's gap is in money."""
    objective: float
    traffic: Counts
    extras: dict[str, Numbers]
    iterations: Count | None = None
    final: bool = False
    area: AreaSample | None = None


class Reading(Struct, frozen=True, array_like=True):
    """A message that an agent holds, as a record or a checkpoint keeps it."""

    sender: Count
    stamp: Count
    body: bytes
    clock: Count
    sent_ms: float
    is_newest: bool


class Update(Struct, frozen=True, array_like=True):
    """What `--record` keeps of one update of an agent that waits for nobody."""

    stamp: Count
    clock: Count
    read: list[tuple[Count, Count]]
    """The sender and the stamp of each message in its inbox."""
    x: Numbers
    adjustment: Numbers
    """The adjustment of an algorithm that adapts. It is empty if it is the same as before."""
    backlogs: dict[int, float]
    now_ms: float
    arrived: list[Reading]
    """The messages that have become usable since the update before."""


class Trip(Struct, frozen=True, array_like=True):
    """The time of a frame's way to a neighbour, and of its echo's way back, in ms."""

    there: Duration
    back: Duration
    staleness: Duration
    """By how many steps a message is out of date when it arrives."""


class LinkReport(Struct, frozen=True, array_like=True):
    """What an agent has measured of its links with one neighbour. Times are in ms."""

    peer: Count
    trips: list[Trip]
    arrivals: list[Duration]
    """How long some of the neighbour's frames took. This and `trips` cover the time since the last report."""
    opening: Duration | None
    """The first round trip, which may include making the connections."""
    heard: Duration
    """When something last came from the neighbour."""
    silence: Duration
    """How long ago `heard` was when the report was made. Both are sent because a report may itself be held up."""
    longest_silence: Duration
    reconnections: Count
    reached: bool
    """Whether anything has ever come from the neighbour."""


class Progress(Struct, frozen=True, tag=True, omit_defaults=True):
    """How far an agent has come, with what it has sampled and recorded since it last said so."""

    steps: Count
    clock: Count
    samples: tuple[Sample, ...] = ()
    record: tuple[Update, ...] = ()
    silent: tuple[Count, ...] | None = None
    """The neighbours that should have been heard by now. It is None except in a heartbeat."""
    links: tuple[LinkReport, ...] = ()
    traffic: Counts | None = None
    """The agent's counts, or None if a sample carries them."""


class Answered(Struct, frozen=True, tag=True):
    """An agent's answer to the broker's inquiry of this number."""

    inquiry: int
    answer: Answer


class Failed(Struct, frozen=True, tag=True):
    """The agent's algorithm raised an error, and has stopped."""

    error: str
    unbounded: bool = False
    """Whether the agent's own optimization problem was unbounded below."""


class Overflowed(Struct, frozen=True, tag=True):
    """The agent's numbers are no longer finite, and it has stopped."""


class Crashed(Struct, frozen=True, tag=True):
    """The agent's scheduled crash is due."""

    downtime_ms: float


class StateLost(Struct, frozen=True, tag=True):
    """The restarted agent at position `agent` cannot go on, because what it needs is no longer kept anywhere."""

    agent: Count


class CheckpointWarning(Struct, frozen=True, tag=True):
    """Something about the agent's checkpoints that the user should know."""

    message: str


Finding = Progress | Answered | Failed | Overflowed | Crashed | StateLost | CheckpointWarning


class Report(Struct, frozen=True, array_like=True):
    """One finding that an agent sends to the broker."""

    seat: Count
    """The agent's position in the scenario at the start. Positions shift when agents leave, and seats do not."""
    attempt: int
    finding: Finding


class Resumption(Struct, frozen=True):
    """Where a process stands in a run. From this, a broker that has been restarted takes the run up again."""

    session: int
    """The number that tells one run from the next of the same deployment."""
    attempt: Count
    backoff: Count
    warm: bool
    now: Duration
    lives: dict[int, tuple[Count, Count]]
    """For each seat, the agent's epoch (how often it has been restarted) and its step clock."""
    running: bool = False
    """Whether the process is still in the run. If not, it has only a checkpoint."""


class Hello(Struct, frozen=True, tag=True):
    """A process asks to join, until it gets its first orders. It names its agents by their seats."""

    agents: Annotated[list[Count], Meta(min_length=1)]
    pid: int
    host: str
    port: Annotated[int, Meta(ge=0, lt=2**16)] | None
    """The port on which the process listens, or None if it can be reached only through the broker."""
    advertise: str | None
    changeable: bool = False
    """Whether its agents take changes to their own data."""
    edition: str = ""
    """A digest of the configuration that the process was started from, for the broker to compare with its own."""
    resumption: Resumption | None = None


class Heartbeat(Struct, frozen=True, tag=True):
    """A process says that it is alive, and that it has the orders of this revision."""

    revision: int
    reports: list[Report]


class Reports(Struct, frozen=True, tag=True):
    """Reports that should not wait for the next heartbeat."""

    reports: list[Report]


class Dying(Struct, frozen=True, tag=True):
    """The last reports before a scheduled crash."""

    reports: list[Report]


class Leaving(Struct, frozen=True, tag=True):
    """A process confirms that it has received its `Bye`."""


class ProblemUpdate(Struct, frozen=True):
    """How an agent's bundle now differs from the one that it was started with."""

    bundle: bytes
    """The bundle as `hosted_agent.py` packs it. It is empty if only `shifts` have changed."""
    shifts: dict[int, float] = {}
    """For each row, what is added to the agent's share of the right-hand side."""
    seats: dict[int, int] = {}
    """The seat of each neighbour by its position, where the two differ."""
    rows: dict[int, int] = {}
    """The permanent number of each of the agent's rows by its position, where the two differ."""


class Assignment(Struct, frozen=True, array_like=True):
    """The part of the orders that is for one agent."""

    epoch: Count
    """How often the agent has been restarted."""
    clock: Count
    """The step clock that it starts from."""
    adjustment: Numbers
    """The adjustment for an algorithm that adapts. That algorithm defines the meaning of the numbers."""
    question: Question | None
    renewal: ProblemUpdate | None = None
    """A change to the agent's data. It is repeated until the agent has shown that it has it."""
    crash_ms: float | None = None
    """If it is set, the agent is to crash now and stay down for this long."""


class Instructions(Struct, frozen=True):
    """What the agents of one process are to do. Each revision replaces the last in full."""

    settings: Settings
    attempt: Count
    """Counts the times that all agents have started anew. Messages of other attempts are ignored."""
    inquiry: int
    paused: bool
    assignments: dict[int, Assignment]
    """The assignment of each agent, by its seat."""
    backoff: Count = 0
    """How often the step sizes have been reduced."""
    warm: bool = False
    """Whether this attempt goes on from the state of the one before."""
    stage: Count = 0
    """A number that changes whenever `settings` do."""
    session: int = 0
    totals: Numbers = []
    """The sums from which a federation's default parameters are tuned. Its agents start once they have them."""


class Orders(Struct, frozen=True, tag=True):
    """The instructions for a process, and the endpoints at which its neighbours listen, by seat.

    A neighbour whose endpoint is None is reached through the broker.
    """

    revision: int
    now: float
    peers: dict[int, str | None]
    instructions: Instructions
    keys: dict[int, str] = {}
    """The neighbours' public keys, once the graph has changed."""


class Alive(Struct, frozen=True, tag=True):
    """The broker's answer to a heartbeat that needs no new orders."""


class Unknown(Struct, frozen=True, tag=True):
    """The broker does not know the caller, as it has been restarted. The caller is to say `Hello` again."""


class Bye(Struct, frozen=True, tag=True):
    """The run is over for this process."""

    status: Status
    message: str


ToBroker = Hello | Heartbeat | Reports | Dying | Leaving
ToAgent = Orders | Alive | Unknown | Bye
Control = ToBroker | ToAgent
