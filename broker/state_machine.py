"""A state machine that follows a table of transitions. The run's and the agent's life cycles are built on it."""

from collections.abc import Mapping
from enum import Enum
from typing import Generic, TypeVar

State = TypeVar("State", bound=Enum)
Trigger = TypeVar("Trigger", bound=Enum)


class ImpossibleTransition(RuntimeError):
    """A trigger has been fired in a state that has no row for it. That is always a bug, whatever a peer has sent."""


class StateMachine(Generic[State, Trigger]):
    """Holds the present state, and changes it on a trigger. `transitions[state][trigger]` is the next state."""

    def __init__(self, transitions: Mapping[State, Mapping[Trigger, State]], first: State) -> None:
        self._transitions = transitions
        self.state = first

    def allows(self, trigger: Trigger) -> bool:
        return trigger in self._transitions[self.state]

    def fire(self, trigger: Trigger) -> None:
        """Move to the next state. Raises ImpossibleTransition if the present state does not allow `trigger`."""
        if not self.allows(trigger):
            raise ImpossibleTransition(f"{trigger.name} cannot happen in the state {self.state.name}")
        self.state = self._transitions[self.state][trigger]
