"""The interface between the coordinator and whatever decides whether the agents have reached an optimum."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol, TypeVar

from saddlenet.broker.links.traffic import Counts
from saddlenet.broker.protocol.messages import Sample
from saddlenet.broker.protocol.questions import Answer, Conclusion, Question
from saddlenet.broker.status import Status
from saddlenet.verification.trace_point import TracePoint

_ERROR_FACTOR = 100.0  # the check aims at the tolerance itself, and this allows for rounding
LARGEST_ERROR = 0.1

Found = TypeVar("Found")
Dialogue = Generator[Sequence[Question], Sequence[Answer], Found]
"""A generator that yields a question for each agent, is sent their answers, and at last returns what it has found."""


def largest_error(tolerance: float) -> float:
    """Return the largest relative distance from an optimum that the status `converged` allows."""
    return min(_ERROR_FACTOR * tolerance, LARGEST_ERROR)


@dataclass(frozen=True)
class Measurement:
    """The state of all agents, as far as a verifier may know it."""

    point: TracePoint
    steps: Sequence[int]
    """How many steps each agent had made."""
    samples: Sequence[Sample] = ()
    """One sample from each agent. It is empty if the verifier takes no samples."""


@dataclass(frozen=True)
class Verdict:
    """What a check has found."""

    status: Status | None
    """The status to end with, or None if the agents are to go on."""
    shown: str
    """What the check showed, in words for the user."""
    distance: float | None = None
    gap: float | None = None
    doubt: str = ""
    """A sentence to follow `shown`, if the problem itself may have no optimum."""


@dataclass(frozen=True)
class SurveyResult:
    """What the agents have said at the prices of one measurement."""

    lower_bound: float
    feedback: Sequence[Sequence[float]]
    """Each agent's feedback for the algorithm's adapter."""


class Census(Protocol):
    """What the coordinator knows from heartbeats. It stays up to date while a dialogue goes on."""

    @property
    def steps(self) -> Sequence[int]: ...

    @property
    def clock(self) -> int: ...

    @property
    def traffic(self) -> Counts: ...

    @property
    def now(self) -> float: ...


class Verifier(ABC):
    """Measures one attempt's states and checks them. It does no I/O: its questions go through the coordinator.

    A verifier either is given the agents' samples, and implements `measure`, or asks for what it needs, and implements
    `poll`. What the agents let it know is decided by its other half, their `Disclosure`.
    """

    takes_samples: ClassVar[bool] = True
    growth_means: ClassVar[str] = "the iterates grew without bound"
    """What to tell the user when the state has grown too large."""

    refusal = ""
    """What the latest check showed, if it did not accept the state as an optimum."""
    totals: Sequence[float] = ()
    """The sums that the agents tune their defaults from, if they do that themselves."""

    @abstractmethod
    def renewed(self) -> "Verifier":
        """Return a fresh verifier for the same problem, for use when all agents start again."""

    def check_shape(self, agent: int, sample: Sample) -> None:
        """Raises ValueError unless this agent may send such a sample."""
        raise ValueError("a sample that was not asked for")

    def measure(self, samples: Sequence[Sample]) -> Measurement:
        """Return the measurement that follows from one sample of each agent."""
        raise NotImplementedError

    def poll_is_due(self, now: float) -> bool:
        return False

    def poll(self, census: Census) -> Dialogue[Measurement | Verdict | None]:
        """Ask for a measurement. Returns None if it has only set `totals`, and a verdict if the run cannot go on."""
        raise NotImplementedError

    @abstractmethod
    def worth_checking(self, measurement: Measurement, last: bool) -> bool:
        """Return whether this state is promising enough to pause the agents and check it.

        It is called with every measurement. `last` says that no other will follow.
        """

    @abstractmethod
    def check(self, measurement: Measurement) -> Dialogue[Verdict]:
        """Find out whether this state is an optimum."""

    def survey(self, measurement: Measurement) -> Dialogue[SurveyResult | None]:
        """Ask for a lower bound for the trace and feedback for the adapter. Return None if there are none."""
        yield from ()
        return None

    @abstractmethod
    def last_questions(self, measurement: Measurement) -> list[Question]:
        """Return a question for each agent about the state that the run returns. A `Conclusion` answers it."""

    def completed(self, conclusions: Mapping[int, Conclusion], measurement: Measurement) -> Mapping[int, Conclusion]:
        """Return the agents' conclusions, completed with whatever only the verifier knows."""
        return conclusions

    def lower_bound(self, conclusions: Sequence[Conclusion], measurement: Measurement) -> float:
        """Return the dual value at the returned prices, from every agent's conclusion. -inf means no bound."""
        return -math.inf


def measured(point: TracePoint, samples: Sequence[Sample]) -> Measurement:
    """Return the `Measurement` of a trace point and the samples that it was made from."""
    return Measurement(point, [sample.step for sample in samples], samples)
