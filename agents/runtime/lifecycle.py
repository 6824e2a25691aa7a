"""The state machine of an agent's process: how it joins a run, obeys the broker, and leaves. It does no I/O.

Any control message may be lost, repeated or late, so each is repeated until it has had its effect.
docs/architecture.md draws the table of transitions. Times are in seconds.
"""

from enum import Enum, auto
from typing import Protocol

from msgspec.structs import replace

from saddlenet.broker.protocol.messages import (
    Answered,
    Bye,
    Control,
    Dying,
    Heartbeat,
    Hello,
    Instructions,
    Leaving,
    Orders,
    Report,
    Reports,
    Resumption,
    ToBroker,
    Unknown,
)
from saddlenet.broker.state_machine import StateMachine
from saddlenet.broker.status import Status


class AgentState(Enum):
    """The states of an agent's process. In their descriptions, "it" is the process."""

    JOINING = auto()
    """It says `Hello` until it gets its first orders."""
    RUNNING = auto()
    PAUSED = auto()
    """It makes no steps, and answers the broker's questions."""
    REJOINING = auto()
    """A new broker does not know it. It says `Hello` again, and meanwhile goes on as it was last told."""
    CRASHING = auto()
    """A scheduled crash is due. It has stopped, and dies when the broker has heard why."""
    ENDED = auto()


class AgentTrigger(Enum):
    """The events that move an agent's process from one state to another."""

    RUN = auto()
    PAUSE = auto()
    FORGOTTEN = auto()
    """The broker has answered `Unknown`."""
    CRASH = auto()
    END = auto()
    """The broker has said `Bye`, has refused the agent's key, or has been silent for too long."""


_ORDERS = {AgentTrigger.RUN: AgentState.RUNNING, AgentTrigger.PAUSE: AgentState.PAUSED}
_LEAVING = {AgentTrigger.CRASH: AgentState.CRASHING, AgentTrigger.END: AgentState.ENDED}

TRANSITIONS: dict[AgentState, dict[AgentTrigger, AgentState]] = {
    AgentState.JOINING: {**_ORDERS, AgentTrigger.END: AgentState.ENDED},
    AgentState.RUNNING: {**_ORDERS, AgentTrigger.FORGOTTEN: AgentState.REJOINING, **_LEAVING},
    AgentState.PAUSED: {**_ORDERS, AgentTrigger.FORGOTTEN: AgentState.REJOINING, **_LEAVING},
    AgentState.REJOINING: {**_ORDERS, **_LEAVING},
    AgentState.CRASHING: {AgentTrigger.END: AgentState.ENDED},
    AgentState.ENDED: {},
}


class Process(Protocol):
    """What the machine needs from the process that it runs in."""

    def tell(self, message: ToBroker) -> None:
        """Send a message to the broker."""

    def seats(self) -> list[int]:
        """Return the seats of the agents that the process hosts. A seat is an agent's fixed number at the broker."""

    def resumption(self) -> Resumption | None:
        """Return where the process stands in a run, or None if it is in none and has no checkpoint."""

    def help_to_tune(self, instructions: Instructions) -> bool:
        """Answer a federation's first questions. Returns False if these are instructions to start on."""

    def obey(self, orders: Orders) -> None: ...

    def beat(self) -> list[Report]:
        """Return each agent's progress, and the findings that have yet to be confirmed."""

    def forget_answers(self) -> None: ...

    def halt(self) -> None:
        """Make no more steps."""

    def save_checkpoint(self) -> None: ...

    def clear_checkpoint(self) -> None: ...

    def end(self, status: Status, message: str) -> None: ...

    def die(self) -> None:
        """End at once, with no handler run and nothing saved."""


class AgentLifecycle:
    """Takes the broker's messages and the time, and tells its process what to do."""

    def __init__(self, process: Process, hello: Hello, broker: str, patience: float, now: float) -> None:
        """`broker` is the broker's address, and `patience` is how many seconds the broker may be silent."""
        self._machine = StateMachine(TRANSITIONS, AgentState.JOINING)
        self._process = process
        self._hello = hello
        self._broker = broker
        self._patience = patience
        self._broker_heard = now
        self._revision = -1
        self._last_reports: list[Report] = []

    @property
    def state(self) -> AgentState:
        return self._machine.state

    def heard_the_broker(self, now: float) -> None:
        self._broker_heard = now

    def receive(self, message: Control) -> None:
        if self.state is AgentState.CRASHING:
            if isinstance(message, Bye | Unknown):
                self._machine.fire(AgentTrigger.END)
                self._process.die()
        elif isinstance(message, Bye):
            self._leave(message)
        elif isinstance(message, Unknown) and self._machine.allows(AgentTrigger.FORGOTTEN):
            self._machine.fire(AgentTrigger.FORGOTTEN)
            self._process.forget_answers()  # a new broker's inquiries may have the same numbers as the old one's
            self._say_hello()
        elif isinstance(message, Orders) and self._machine.allows(AgentTrigger.RUN):
            self._obey(message)

    def _obey(self, orders: Orders) -> None:
        if self._process.help_to_tune(orders.instructions):
            return  # the broker asks again for as long as it gets no word of this revision
        self._machine.fire(AgentTrigger.PAUSE if orders.instructions.paused else AgentTrigger.RUN)
        self._revision = orders.revision
        self._process.obey(orders)

    def heartbeat(self, now: float) -> None:
        """Send the message that the present state repeats, or give up on a silent broker.

        Call it a few times a second.
        """
        if self.state is AgentState.ENDED:
            return
        if self.state is AgentState.CRASHING:
            self._process.tell(Dying(self._last_reports))
        elif now - self._broker_heard > self._patience:
            self.give_up(Status.FAILED, self._why_it_gave_up())
        elif self.state is AgentState.JOINING:
            self._say_hello()
        elif self.state is AgentState.REJOINING:
            self._process.beat()  # for its checkpoints and pings. No broker would take the reports
            self._say_hello()
        else:
            self._report(self._process.beat())

    def _why_it_gave_up(self) -> str:
        words = f"the broker at {self._broker} for {self._patience:g} s"
        if self.state is not AgentState.JOINING:
            return f"lost {words}"
        return f"got no answer from {words}; check the address, and that this agent's files are from the broker's set"

    def _say_hello(self) -> None:
        self._process.tell(replace(self._hello, agents=self._process.seats(), resumption=self._process.resumption()))

    def _report(self, reports: list[Report]) -> None:
        others = [report for report in reports if not isinstance(report.finding, Answered)]
        self._process.tell(Heartbeat(self._revision, others))
        for report in reports:
            if isinstance(report.finding, Answered):  # together they could be too large for one message
                self._process.tell(Reports([report]))

    def crash(self, reports: list[Report]) -> None:
        """Stop for a scheduled crash, and send these last reports.

        The process waits for the broker before it dies, since news of the death could overtake its reason.
        """
        if self._machine.allows(AgentTrigger.CRASH):
            self._machine.fire(AgentTrigger.CRASH)
            self._last_reports = reports
            self._process.halt()
            self._process.tell(Dying(reports))

    def _leave(self, bye: Bye) -> None:
        if self.state is not AgentState.ENDED:
            if bye.status.is_cut_short:
                self._process.save_checkpoint()
            elif bye.status not in (Status.FAILED, Status.REFUSED):  # after those the run may be tried again
                self._process.clear_checkpoint()
        self._process.tell(Leaving())
        self.give_up(bye.status, bye.message)

    def give_up(self, status: Status, message: str) -> None:
        """Stop the agents and end the process with this status, unless it has ended already."""
        if self._machine.allows(AgentTrigger.END):
            self._machine.fire(AgentTrigger.END)
            self._process.halt()
            self._process.end(status, message)
