"""Counts one agent's messages and the work that it has done."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple


class Counts(NamedTuple):
    """The totals of `Traffic` at one moment."""

    messages: int = 0
    bytes: int = 0
    dropped: int = 0
    duplicated: int = 0
    retransmitted: int = 0
    rejected: int = 0
    waits: int = 0
    gradients: int = 0
    solves: int = 0
    samples: int = 0
    delivered: int = 0
    withheld: int = 0


class Flight(NamedTuple):
    """The record of one of a run's first messages, for the diagram. Its times are on the step clock and in ms."""

    sender: int
    receiver: int
    stamp: int
    fate: str
    """Whether the message was delivered, dropped or withheld, as one of those words."""
    sent_clock: int
    sent_ms: float
    arrived_clock: int | None = None
    arrived_ms: float | None = None


# Flights are kept for this many stamps and agents, which is about what a diagram one column wide can show.
FIRST_STAMPS = 12
FIRST_AGENTS = 6
_MOST_FLIGHTS = 3 * FIRST_STAMPS * FIRST_AGENTS**2  # a message may be lost many times
_EXACT_AGES = 1000  # greater ages are rounded to three digits, which keeps the histogram small

WORK = ("gradients", "solves", "samples")
_counted = attrgetter(*Counts._fields)


def added(counts: Iterable[Counts]) -> Counts:
    """Return the sum of these counts, field by field."""
    return Counts(*map(sum, zip(*counts, strict=True)))


@dataclass(slots=True)
class Traffic:
    """One agent's running counts of messages and work, with histograms of its messages' delays and ages."""

    messages: int = 0
    bytes: int = 0
    dropped: int = 0
    duplicated: int = 0
    retransmitted: int = 0
    rejected: int = 0
    """Frames and peers that failed validation."""
    waits: int = 0
    """Updates that had to wait for a message."""
    gradients: int = 0
    solves: int = 0
    """How many local problems that contain the cost were solved. A projection does not count."""
    samples: int = 0
    """The rows of data that its gradients have read."""
    delivered: int = 0
    """Messages that have reached this agent's steps, including second copies and those that were overtaken."""
    withheld: int = 0
    """Messages that a step returned, and that were not sent."""
    overruns: int = 0
    """Periodic steps that began more than a period after their time."""
    batches: int = 0
    """How many minibatches the agent has drawn, including those from before a restart."""
    step_delays: defaultdict[int, int] = field(default_factory=lambda: defaultdict(int))
    ms_delays: defaultdict[float, int] = field(default_factory=lambda: defaultdict(int))
    ages: defaultdict[int, int] = field(default_factory=lambda: defaultdict(int))
    """How many of the messages that its steps read had each age, in steps."""
    flights: list[Flight] = field(default_factory=list)

    def read(self, age: int) -> None:
        """Count a message that a step reads."""
        if age > _EXACT_AGES:
            age = int(float(f"{age:.3g}"))
        self.ages[age] += 1

    def log(self, flight: Flight) -> None:
        """Keep a message's fate for the diagram, if it is between two of the first agents."""
        if max(flight.sender, flight.receiver) < FIRST_AGENTS and len(self.flights) < _MOST_FLIGHTS:
            self.flights.append(flight)

    def counters(self) -> Counts:
        """Return the present totals."""
        return tuple.__new__(Counts, _counted(self))  # this runs for every sample, and `_make` takes twice as long

    def held(self, ms: float) -> None:
        """Count a message that the sender held back for `ms` milliseconds."""
        self.ms_delays[float(f"{ms:.3g}")] += 1  # three digits keep the histogram bounded
