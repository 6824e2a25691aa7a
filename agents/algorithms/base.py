"""The interface of every algorithm, ours and yours: one agent's state machine, with no I/O."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from saddlenet.agents.agent import Agent
from saddlenet.agents.convex.arrays import Value
from saddlenet.agents.graph import Graph
from saddlenet.agents.problem import Problem
from saddlenet.broker.errors import InputError
from saddlenet.broker.network import Network

Message = Any
"""A float, a 1-D array, or a tuple of those. On one link it has the same shape both ways and at every step."""
Inbox = Mapping[int, Message]
Outbox = Any
"""One message for all neighbours, or a dict with one for each, always the same ones."""


@dataclass(slots=True)
class Estimate:
    """An agent's current answer. The verdict checks it against the agent's own cost and set."""

    x: Value
    multipliers: Value | None = None
    """One for each of `agent.rows`."""
    gradient: Value | None = None
    """Where agents share a decision: this agent's part of the sum that vanishes at the optimum, a subgradient
    of its cost, its set and its coupling term at x. Default: the gradient of the cost and the coupling term."""
    extras: dict[str, Value] = field(default_factory=dict)
    """Anything else to show in the result, under `state`."""


@dataclass(frozen=True)
class Setup:
    """What an algorithm may look at to choose its parameters, before any agent starts."""

    problem: Problem
    graph: Graph
    network: Network
    parameters: dict[str, Any]


@dataclass
class Plan:
    parameters: dict[str, Any]
    """Given to every agent."""
    waits: bool
    lag: int = 0
    """A waiting method's step t reads the messages stamped t - lag."""
    private: list[dict[str, Any]] | None = None
    """More parameters for each agent alone."""
    rows: list[tuple[int, ...]] | None = None
    """The coupling rows that each agent carries. Default: all."""
    shown: dict[str, Any] = field(default_factory=dict)
    """For the result's `parameters` only."""
    backs_off: bool = False
    """Whether to start again after divergence, with the parameter `backoff` raised by one."""
    risky: bool = False
    """Whether the steps are beyond what theory allows, so that a run that makes no progress is oscillating."""
    rebalances: bool = False
    """Whether the monitor may have a `SelfTuning` algorithm's `rescale` called when the run stalls."""


class Unfit(InputError):
    """The algorithm cannot solve this scenario. The message continues a sentence that starts with its name."""


class Algorithm(ABC):
    """Subclass this, and write `start`, `step` and `estimate`.

    Vectors of size one are floats. Never change a message in place, sent or received.
    """

    form: ClassVar[str] = "shared"
    """`shared` (coupled scenarios are lifted to it), `coupled`, or `any`."""
    waits: ClassVar[bool] = True
    """True: step t gets every sender's message stamped t. False: it gets whatever is new, perhaps nothing."""
    defaults: ClassVar[dict[str, Any]] = {}
    """The parameters it takes."""
    tolerance: ClassVar[float] = 1e-6
    """Used when the scenario gives none."""
    graphs: ClassVar[str] = "balanced"
    """What it needs: `fixed` (and undirected), `undirected`, `balanced` or `any`."""
    clusters: ClassVar[bool] = False
    """Whether a `coupled` method handles clusters."""
    private_sets: ClassVar[bool] = True
    """Whether agents' sets may differ. If not, lifting makes them common."""
    rejoins: ClassVar[bool] = False
    """Whether an agent that never waits can start afresh in mid-run."""

    def __init__(self, agent: Agent, parameters: Mapping[str, Any]) -> None:
        self.agent, self.parameters = agent, parameters

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        """Choose the parameters, or raise `Unfit`."""
        return Plan(setup.parameters, cls.waits)

    @abstractmethod
    def start(self) -> Outbox:
        """Set the initial state, and return the messages stamped 0."""

    @abstractmethod
    def step(self, t: int, inbox: Inbox) -> Outbox:
        """Make one update. For a method that never waits, t is the step clock and may skip."""

    @abstractmethod
    def estimate(self) -> Estimate: ...

    def warnings(self) -> list[str]:
        """Asked once, at the end."""
        return []

    def mix(self, t: int, own: Value, inbox: Inbox) -> Value:
        """The weighted average of one's own value and the senders', for a waiting method."""
        phases = self.agent.phases
        phase = phases[t % len(phases)]
        mixed = phase.own_weight * own
        for sender, weight in zip(phase.senders, phase.weights):  # noqa: B905 - `strict` doubles the cost
            mixed = mixed + weight * inbox[sender]
        return mixed


class SelfTuning(Algorithm):
    """A method that never waits, and adjusts to what is seen during the run. A record keeps every adjustment."""

    @abstractmethod
    def rescale(self, scales: Sequence[float]) -> None:
        """Go on with the penalties multiplied by `scales`."""

    @abstractmethod
    def damp(self, backlogs: Mapping[int, float]) -> None:
        """`backlogs` has the senders with more messages in flight than the scenario's network explains."""
