"""A description of the network: what each link does to messages, and the timed faults. Agents are numbered."""

import math
from dataclasses import dataclass, field, replace

from saddlenet.broker.links.effects import NO_EFFECTS, Compression, Effects
from saddlenet.broker.plain import added_later

LOST = -1.0
"""Stands for a lost message among delays."""


def one_way_loss(round_trip_loss: float) -> float:
    """Return the loss rate of each direction of a round trip, if both lose equally and independently."""
    return 1 - math.sqrt(1 - round_trip_loss)


@dataclass(frozen=True)
class Delay:
    """Describes a link's delay, in steps or in ms, as a distribution, a trace or a user's function."""

    kind: str = "constant"
    values: tuple[float, ...] = (0.0,)
    """The distribution's parameters, the whole trace, the samples in rising order, or the range of a function."""
    unit: str = "steps"
    bound: float = 0.0
    """The longest delay that a draw can give."""
    every: float = 0.0
    """A draw holds for this many ms, so that messages sent together share it."""
    aligned: bool = added_later(False)
    """Whether a message's stamp is its place in the trace, on every link."""
    correlation: float = added_later(0.0)
    """How much a draw from a distribution resembles the one before, from 0 up to 1."""
    round_trip: bool = added_later(False)
    """Whether a `LOST` in the trace is a lost round trip, which may have failed in either direction.

    The other values are one-way delays.
    """

    @property
    def may_lose(self) -> bool:
        """Whether a draw can be `LOST`."""
        return self.kind == "function" or LOST in self.values

    def in_steps(self, step_ms: float) -> "Delay":
        """Return this delay in steps, as it looks to agents that step every `step_ms`."""
        if self.unit == "steps":
            return self
        values = [value if value == LOST else value / step_ms for value in self.values]
        if self.kind == "lognormal":  # its sigma has no unit
            values[-1] = self.values[-1]
        return replace(self, values=tuple(values), unit="steps", bound=math.ceil(self.bound / step_ms), every=0.0)


@dataclass(frozen=True)
class Loss:
    """The Gilbert-Elliott model of message loss: a Markov chain with a good and a bad state.

    `good` and `bad` are the chances of a loss in each state. `enter` and `leave` are the chances, for each message, of
    entering and of leaving the bad state. Independent loss is the case that never leaves the good state.
    """

    good: float = 0.0
    bad: float = 1.0
    enter: float = 0.0
    leave: float = 1.0

    @property
    def rate(self) -> float:
        """The share of messages that are lost in the long run."""
        return (self.good * self.leave + self.bad * self.enter) / (self.enter + self.leave)


@dataclass(frozen=True)
class LinkProfile:
    """Describes what one direction of a link does to messages."""

    delay: Delay = Delay()
    loss: Loss = Loss()
    duplicate: float = 0.0
    reorder: bool = False
    bandwidth: float = math.inf
    """The link's capacity, in bytes a second."""

    @property
    def perfect(self) -> bool:
        """Whether every message arrives at once, and exactly once."""
        harmed = self.delay.bound or self.delay.may_lose or self.loss.rate or self.duplicate
        return not harmed and self.bandwidth == math.inf

    def undelayed(self) -> "LinkProfile":
        """Return this profile without its delay in steps. A delay in ms stays, and so does one that loses messages."""
        if self.delay.unit == "steps" and not self.delay.may_lose:
            return replace(self, delay=Delay())
        return self


@dataclass(frozen=True)
class Event:
    """A scheduled fault. It lasts from `at` to `until`, which are in steps or in ms as `unit` says."""

    kind: str
    """The type of fault, which is partition, crash, spike or bad_data."""
    at: float
    until: float
    unit: str
    groups: tuple[tuple[int, ...], ...] = ()
    """A partition's sides; the agent that crashes or sends bad data; or those that a spike slows (default: all)."""
    delay: Delay = Delay()
    one_link: bool = False
    """Whether a partition cuts only the link between its two sides, which are then one agent each."""
    add: float = added_later(0.0)
    scale: float = added_later(1.0)
    """Bad data has  scale * v + add  in place of each number v."""
    stuck: bool = added_later(False)
    """Whether bad data repeats the last message from before the event."""

    def active(self, clock: float, now: float) -> bool:
        """Return whether the fault is in force at step clock `clock`, or at `now` if its times are in ms."""
        return self.at <= (clock if self.unit == "steps" else now) < self.until

    def touches(self, sender: int, receiver: int) -> bool:
        """Return whether the fault acts on this link. Agents that a partition does not list form one more side."""
        if self.one_link:
            return ((sender,), (receiver,)) in (self.groups, self.groups[::-1])
        if self.kind == "partition":
            return any((sender in side) != (receiver in side) for side in self.groups)
        return self.kind == "spike" and (not self.groups or sender in self.groups[0] or receiver in self.groups[0])


@dataclass(frozen=True)
class Network:
    """Describes the whole network: a default profile, the links that differ from it, and the faults."""

    default: LinkProfile = LinkProfile()
    overrides: dict[tuple[int, int], LinkProfile] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    slow: dict[int, float] = field(default_factory=dict)
    """For each slow agent, how many ordinary updates one of its own lasts."""
    step_ms: float = 1.0
    """How long an update lasts in the simulator, and the rate of exchange between steps and ms."""
    inject: bool = True
    """Whether the delays and faults are applied to messages.

    If not, they only describe the real network, for tuning.
    """
    effects: Effects = NO_EFFECTS

    @property
    def injected(self) -> "Network":
        """The network that is applied to messages: this one, or a perfect one if `inject` is off."""
        return self if self.inject else Network(step_ms=self.step_ms)

    @property
    def perfect(self) -> bool:
        """Whether every message that is sent arrives at once."""
        return not self.events and not self.slow and all(profile.perfect for profile in self.profiles)

    @property
    def only_counts_steps(self) -> bool:
        """Whether a delay in steps is the most that can happen to a message."""
        return replace(
            self, default=self.default.undelayed(), overrides={k: p.undelayed() for k, p in self.overrides.items()}
        ).perfect

    @property
    def profiles(self) -> list[LinkProfile]:
        return [self.default, *self.overrides.values()]

    def bound(self, unit: str) -> float:
        """Return the longest delay in this unit that any link can draw, not counting faults."""
        return max((p.delay.bound for p in self.profiles if p.delay.unit == unit), default=0.0)

    def profile(self, sender: int, receiver: int) -> LinkProfile:
        return self.overrides.get((sender, receiver), self.default)

    def in_steps(self) -> "Network":
        """Return the network with its links' delays in steps, for agents that step every `step_ms` whatever arrives."""

        def converted(profile: LinkProfile) -> LinkProfile:
            return replace(profile, delay=profile.delay.in_steps(self.step_ms))

        overrides = {link: converted(profile) for link, profile in self.overrides.items()}
        return replace(self, default=converted(self.default), overrides=overrides)

    def bad_data(self, agent: int) -> list[Event]:
        return [event for event in self.events if event.kind == "bad_data" and event.groups[0][0] == agent]

    def crashes(self, agent: int) -> list[Event]:
        return [event for event in self.events if event.kind == "crash" and event.groups[0][0] == agent]

    def downtime_ms(self, crash: Event) -> float:
        return (crash.until - crash.at) * (self.step_ms if crash.unit == "steps" else 1.0)


NETWORK_CLASSES = (Delay, Loss, LinkProfile, Event, Network, Effects, Compression)
