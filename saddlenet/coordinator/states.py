"""The states of a run, and the one table of its transitions. docs/architecture.md draws it."""

from enum import Enum, auto


class RunState(Enum):
    ASSEMBLING = auto()
    """The agents have not all arrived."""
    SOLVING = auto()
    """The agents step, and their state is measured."""
    CHECKING = auto()
    """A state looks optimal, and the agents answer the verifier's questions about it."""
    CONFIRMING = auto()
    """The check has passed. Every agent must still answer the last question, or the verdict is withdrawn."""
    RESAMPLING = auto()
    """The solve has been cut short, and the agents are asked for their present state."""
    CONCLUDING = auto()
    """The solve has ended without converging, and the agents that are present answer the last question."""
    RESTING = auto()
    """The solve is over, and the run waits for a change."""
    ENDED = auto()


class RunTrigger(Enum):
    """The events that move a run from one state to another."""

    START = auto()
    CHECK = auto()
    """The residuals are small enough."""
    REFUTE = auto()
    """The check has failed, or an agent has died before the verdict was confirmed."""
    CONVERGE = auto()
    CUT_SHORT = auto()
    """The solve has timed out or been interrupted, or has failed before there was any state to return."""
    GIVE_UP = auto()
    """The solve has ended in any other way, such as the limit of steps, divergence or a failure."""
    RESAMPLED = auto()
    REST = auto()
    """The last answers are in, and the run is live or has a change to come."""
    SOLVE_AGAIN = auto()
    """There has been a change, a back-off, or a restart that needs all agents to start again."""
    END = auto()
    """The last answers are in, and nothing is to come; or the broker is being suspended."""


_UNDECIDED = {
    RunTrigger.CUT_SHORT: RunState.RESAMPLING,
    RunTrigger.GIVE_UP: RunState.CONCLUDING,
    RunTrigger.SOLVE_AGAIN: RunState.SOLVING,
}
_ANSWERED = {RunTrigger.REST: RunState.RESTING, RunTrigger.END: RunState.ENDED}

TRANSITIONS: dict[RunState, dict[RunTrigger, RunState]] = {
    RunState.ASSEMBLING: {RunTrigger.START: RunState.SOLVING, RunTrigger.GIVE_UP: RunState.CONCLUDING},
    RunState.SOLVING: {RunTrigger.CHECK: RunState.CHECKING, **_UNDECIDED},
    RunState.CHECKING: {RunTrigger.CONVERGE: RunState.CONFIRMING, RunTrigger.REFUTE: RunState.SOLVING, **_UNDECIDED},
    RunState.CONFIRMING: {RunTrigger.REFUTE: RunState.SOLVING, **_UNDECIDED, **_ANSWERED},
    RunState.RESAMPLING: {
        RunTrigger.RESAMPLED: RunState.CONCLUDING,
        RunTrigger.SOLVE_AGAIN: RunState.SOLVING,
        RunTrigger.END: RunState.ENDED,
    },
    RunState.CONCLUDING: {RunTrigger.SOLVE_AGAIN: RunState.SOLVING, **_ANSWERED},
    RunState.RESTING: {RunTrigger.SOLVE_AGAIN: RunState.SOLVING, RunTrigger.END: RunState.ENDED},
    RunState.ENDED: {},
}

WORKING = (RunState.SOLVING, RunState.CHECKING)
"""The states in which the solve has no outcome yet."""
ENDING = (RunState.CONFIRMING, RunState.RESAMPLING, RunState.CONCLUDING)
"""The states in which the solve has an outcome, and the agents' last answers are awaited."""
