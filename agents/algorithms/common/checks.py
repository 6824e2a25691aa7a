"""Checks on the parameters that a user gives an algorithm. Each returns the value with its type."""

import math
from collections.abc import Mapping
from typing import TypeGuard

from saddlenet.agents.algorithms.base import Setup, Unfit
from saddlenet.broker.errors import InputError, suggest


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def positive(setup: Setup, name: str, at_most: float = math.inf) -> float | None:
    value = setup.parameters.get(name)
    return None if value is None else _positive(value, name, at_most)


def per_agent(setup: Setup, name: str) -> list[float] | None:
    """One number for all, a list in the scenario's order, or a mapping from every agent's name."""
    value = setup.parameters.get(name)
    names = [member.name for member in setup.problem.members]
    if value is None:
        return None
    if isinstance(value, Mapping):
        for key in value.keys() - set(names):
            raise InputError(f"algorithm.{name}: there is no agent '{key}'; {suggest(str(key), names)}")
        value = [value[agent] for agent in names if agent in value]
    entries = value if isinstance(value, list | tuple) else [value] * len(names)
    if len(entries) != len(names):
        raise InputError(f"algorithm.{name}: give one number, or one for each of the {len(names)} agents")
    return [_positive(entry, name, math.inf) for entry in entries]


def decay_or(setup: Setup, default: float) -> float:
    """The exponent of a step that may also be constant."""
    decay = setup.parameters["decay"]
    if decay is None:
        return default
    if not (is_number(decay) and 0 <= decay <= 1):
        raise InputError(f"algorithm.decay: must be a number from 0 (a constant step) to 1, not {decay!r}")
    return float(decay)


def require_rows(setup: Setup) -> None:
    if not setup.problem.rows:
        raise Unfit("agrees on the prices of coupling rows, and there are none")


def _positive(value: object, name: str, at_most: float) -> float:
    if not is_number(value) or not 0 < value <= at_most:
        limit = f" and at most {at_most:g}" if at_most < math.inf else ""
        raise InputError(f"algorithm.{name}: must be a number above 0{limit}, not {value!r}")
    return float(value)
