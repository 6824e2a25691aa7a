"""Saving and restoring an algorithm's state, as numbers, arrays, and lists and dicts of those."""

import copy
from collections import deque
from collections.abc import Mapping
from typing import ClassVar

State = dict[str, object]


class Stateful:
    """Name the attributes that change from step to step, or write the two methods yourself."""

    state_attributes: ClassVar[tuple[str, ...] | None] = None

    def save_state(self) -> State | None:
        """A copy of all that changes from step to step, or None if the class has not said what that is."""
        if self.state_attributes is None:
            return None
        return {name: _saved(getattr(self, name)) for name in self.state_attributes}

    def restore_state(self, state: Mapping[str, object]) -> None:
        """Go on from what `save_state` returned. Called on a new object, right after `start`."""
        for name in self.state_attributes or ():
            setattr(self, name, _restored(getattr(self, name, None), state[name]))


def _saved(value: object) -> object:
    if isinstance(value, Stateful):
        return value.save_state()
    if isinstance(value, dict):
        return {key: _saved(item) for key, item in value.items()}
    if isinstance(value, list | deque):
        return [_saved(item) for item in value]
    return copy.deepcopy(value)


def _restored(fresh: object, saved: object) -> object:
    """The containers are those that `start` made, since storage does not keep a list apart from a tuple."""
    if isinstance(fresh, Stateful) and isinstance(saved, dict):
        fresh.restore_state(saved)
        return fresh
    if isinstance(fresh, dict) and isinstance(saved, dict):
        return {key: _restored(fresh.get(key), item) for key, item in saved.items()}
    if isinstance(fresh, list | deque) and isinstance(saved, list | tuple):
        items = [_restored(None, item) for item in saved]
        return deque(items, fresh.maxlen) if isinstance(fresh, deque) else items
    return copy.deepcopy(saved)
