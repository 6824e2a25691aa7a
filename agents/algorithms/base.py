"""The interface of every algorithm, ours and yours: one agent's state machine, with no I/O."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

from saddlenet.agents.agent import Agent
from saddlenet.agents.algorithms.common.summary import Summary
from saddlenet.agents.algorithms.handover import Handover
from saddlenet.agents.algorithms.inbox import Held
from saddlenet.agents.algorithms.inbox import Inbox as Inbox
from saddlenet.agents.algorithms.state import Stateful
from saddlenet.agents.convex.arrays import Array, Value
from saddlenet.agents.graph import Graph
from saddlenet.agents.problem import Part, Problem
from saddlenet.broker.errors import InputError
from saddlenet.broker.links.network import Network
from saddlenet.broker.links.timing import Timing
from saddlenet.broker.protocol.layouts import Message

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Messages = Mapping[int, Message]
"""An inbox, for a method that looks at nothing but its entries."""
Outbox = Any
"""One message for all neighbours, or a dict with one for each."""
Typed = TypeVar("Typed", bound="DataclassInstance")

MAY_HAVE_NO_OPTIMUM = "The problem may be infeasible or unbounded"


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
class FederationTotals:
    """In a federation: all that one agent's set-up knows of the other agents' costs."""

    by_row: Array
    """The sum of everyone's `summarize`."""
    mostly_flat: bool


@dataclass(frozen=True)
class Setup:
    """What an algorithm may look at to choose its parameters, before any agent starts."""

    problem: Problem
    graph: Graph
    network: Network
    parameters: dict[str, object]
    """As the user gave them, over the class's defaults. Not yet checked."""
    totals: FederationTotals | None = None
    """In a federation. All members of `problem` but one are then placeholders."""
    tolerance: float = 1e-6
    timing: Timing = field(default_factory=Timing)
    """As the user gave it. If steps follow the time, `network` has its delays converted to steps."""

    @property
    def summary(self) -> Summary:
        return Summary(self.problem, self.graph, self.network)


@dataclass(frozen=True)
class Adaptation:
    """Names the adapter that the broker runs, and holds that adapter's own settings."""

    algorithm: str
    """The built-in algorithm that it belongs to."""
    settings: dict[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class Plan:
    """The parameters that set-up has chosen, and how the run is to be driven."""

    parameters: Mapping[str, object]
    """Given to every agent, and shown in the result."""
    waits: bool
    private: Sequence[Mapping[str, object]] | None = None
    """More parameters for each agent alone."""
    rows: list[tuple[int, ...]] | None = None
    """The coupling rows that each agent carries. Default: all."""
    shown: Mapping[str, object] = field(default_factory=dict)
    """For the result's `parameters` only."""
    backs_off: bool = False
    """Whether to start again after divergence, with the parameter `backoff` raised by one."""
    risky: bool = False
    """Whether the steps are beyond what theory allows, so that a run that makes no progress is oscillating."""
    adaptation: Adaptation | None = None
    """What the broker needs, if it is to adjust an `Adaptive` algorithm during the run."""
    advice: str | None = None
    """What to tell the user if it diverges. By default that is made from the class's parameters."""
    doubt: str = ""
    """In place of the advice, for a method that converges whenever there is an optimum. A reference can refute it."""
    min_steps: int = 0
    """There is no verdict before this step."""
    shares: Sequence[float] | None = None
    """Each agent's part of the right-hand sides, where all carry every row. Default: equal parts."""
    pairwise: bool = False
    """Whether each step uses only a random matching of the graph."""
    warnings: Sequence[str] = ()
    links: Sequence[tuple[int, int]] | None = None
    """The only edges of the graph that it uses. Default: all."""
    sample_gap: int | None = None
    """Steps between samples, unless the scenario says."""


class Unfit(InputError):
    """The algorithm cannot solve this scenario. The message continues a sentence that starts with its name."""


Weights = tuple[float, tuple[tuple[int, float], ...]]
"""An agent's own, and each sender's."""


class _Now:
    """`Algorithm.now_ms`. It is no property, so that a subclass may still have an attribute of that name."""

    def __get__(self, algorithm: Algorithm | None, owner: type | None = None) -> float:
        held = None if algorithm is None else algorithm._runtime_held
        return 0.0 if held is None else held.now_ms


class Algorithm(Stateful, ABC):
    """Subclass this, and write `start`, `step` and `estimate`.

    Vectors of size one are floats, unless `plain_arrays` is set. Never change a message in place, sent or received.
    """

    form: ClassVar[str] = "shared"
    """`shared` (coupled scenarios are lifted to it), `coupled`, or `any`."""
    waits: ClassVar[bool] = True
    """True: step t wants every sender's message stamped t - lag. False: it gets whatever is new, perhaps nothing."""
    lag: ClassVar[int] = 0
    """Step t of a method that waits wants the stamp max(t - lag, 0). A parameter named `lag` overrides this."""
    history: ClassVar[int] = 1
    """How many arrivals from each sender `inbox.history` keeps."""
    needs_every_message: ClassVar[bool] = False
    """Whether it means nothing unless each message arrives once, in order and unchanged."""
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
    plain_arrays: ClassVar[bool] = False
    """Whether `agent`'s operators take and return 1-D arrays even where the size is one."""
    varying_messages: ClassVar[bool] = False
    """Whether a message may have any shape at any step, and may go to only some neighbours, or to none."""
    grid_models: ClassVar[tuple[str, ...]] = ()
    """For built-in methods: the grids that it takes as sparse areas. Any other gets a DC grid as a convex problem."""

    now_ms = _Now()
    """The agent's time since the start of the run, at the present step."""

    # The runtime sets these two. Their long names keep them apart from a subclass's own.
    _runtime_held: Held | None = None
    _runtime_lag = 0
    __fixed_weights: Weights | None = None

    def __init__(self, agent: Agent, parameters: Mapping[str, Any]) -> None:
        self.agent = agent
        self.parameters = parameters
        self.__fixed_weights = self.__weights_at(0) if len(agent.phases) == 1 and agent.random_graph is None else None

    @classmethod
    def choose_defaults(cls, summary: Summary) -> Mapping[str, object]:
        """Values that suit this problem, for the parameters that are still None. Called once, before the run."""
        return {}

    @classmethod
    def plan(cls, setup: Setup) -> Plan:
        """Choose the parameters, or raise `Unfit`."""
        unset = {name for name, value in setup.parameters.items() if value is None}
        chosen = cls.choose_defaults(setup.summary) if unset else {}
        return Plan(setup.parameters | {name: chosen[name] for name in unset & chosen.keys()}, cls.waits)

    @classmethod
    def summarize(cls, part: Part, stiffness: Array) -> Array:
        """For a federation: one agent's number for each row, from which `plan` then gets the sums. Raises `Unfit`.

        `stiffness` is the cost's curvature along each entry, or what stands in for that where it is flat.
        """
        raise Unfit("cannot be tuned without all the costs, and so not in a federation")

    def parameters_as(self, kind: type[Typed]) -> Typed:
        """The parameters as a dataclass, from those that it has fields for."""
        return kind(**{item.name: self.parameters[item.name] for item in fields(kind) if item.name in self.parameters})

    @abstractmethod
    def start(self) -> Outbox:
        """Set the initial state, and return the messages stamped 0."""

    @abstractmethod
    def step(self, t: int, inbox: Inbox) -> Outbox:
        """Make one update. For a method that never waits, t is the step clock, and may skip values."""

    @abstractmethod
    def estimate(self) -> Estimate:
        """The current answer."""

    def take_over(self, handover: Handover[Self]) -> Outbox:
        """Called after `start` when the problem has changed. Returns the messages stamped 0, in place of `start`'s.

        A class without its own starts again from nothing.
        """
        raise NotImplementedError

    @classmethod
    def carries_on(cls) -> bool:
        return cls.take_over is not Algorithm.take_over

    def warnings(self) -> list[str]:
        """Asked once, at the end."""
        return []

    def mix(self, t: int, own: Value, inbox: Messages) -> Value:
        """The weighted average of one's own value and the senders'. One's own stands in for a sender that is absent."""
        own_weight, weights = self.__fixed_weights or self.__weights_at(max(t - self._runtime_lag, 0))
        mixed = own_weight * own
        for sender, weight in weights:
            mixed = mixed + weight * inbox.get(sender, own)
        return mixed

    def __weights_at(self, t: int) -> Weights:
        phase = self.agent.phase(t)
        return phase.own_weight, tuple(zip(phase.senders, phase.weights, strict=False))


def as_parameters(typed: DataclassInstance) -> dict[str, object]:
    """The reverse of `Algorithm.parameters_as`, for a plan. The run itself adds `backoff`."""
    return {item.name: getattr(typed, item.name) for item in fields(typed) if item.name != "backoff"}


def backed_off(step: float, backoff: int) -> float:
    """A default step, quartered for each time that it has diverged."""
    return float(step * 0.25**backoff)
