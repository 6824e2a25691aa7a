"""A present state and a table of transitions, from which the run's and the agent's life cycles are both built."""

from collections.abc import Mapping
from enum import Enum
from typing import Generic, TypeVar

State = TypeVar("State", bound=Enum)
Trigger = TypeVar("Trigger", bound=Enum)


class ImpossibleTransition(RuntimeError):
    """A trigger has been fired in a state that has no row for it. That is always a bug, whatever a peer has sent."""


class StateMachine(Generic[State, Trigger]):
    """`transitions[state][trigger]` is the next state."""

    def __init__(self, transitions: Mapping[State, Mapping[Trigger, State]], first: State) -> None:
        self._transitions = transitions
        self.state = first

    def allows(self, trigger: Trigger) -> bool:
        return trigger in self._transitions[self.state]

    def fire(self, trigger: Trigger) -> None:
        if not self.allows(trigger):
            raise ImpossibleTransition(f"{trigger.name} cannot happen in the state {self.state.name}")
        self.state = self._transitions[self.state][trigger]
