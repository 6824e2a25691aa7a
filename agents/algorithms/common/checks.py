"""Checks on the parameters that a user gives an algorithm. Each returns the value with its type."""

import math
from collections.abc import Mapping
from typing import TypeGuard

from saddlenet.agents.algorithms.base import Setup, Unfit
from saddlenet.agents.convex.minibatch import count_rows
from saddlenet.broker.errors import InputError, suggest


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def positive(setup: Setup, name: str, at_most: float = math.inf) -> float | None:
    value = setup.parameters.get(name)
    return None if value is None else _positive(value, name, at_most)


def per_agent(setup: Setup, name: str, *, allow_zero: bool = False) -> list[float] | None:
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
    return [0.0 if allow_zero and is_number(e) and e == 0 else _positive(e, name, math.inf) for e in entries]


def decay_or(setup: Setup, default: float) -> float:
    """The exponent of a step that may also be constant."""
    decay = setup.parameters["decay"]
    if decay is None:
        return default
    if not (is_number(decay) and 0 <= decay <= 1):
        raise InputError(f"algorithm.decay: must be a number from 0 (a constant step) to 1, not {decay!r}")
    return float(decay)


def batch_of(setup: Setup) -> int | None:
    """How many rows of its data an agent's gradient reads."""
    batch = setup.parameters["batch"]
    if batch is None:
        return None
    if not is_number(batch) or batch != int(batch) or batch < 1:
        raise InputError(f"algorithm.batch: must be a whole number of rows, 1 or more, not {batch!r}")
    if not any(count_rows(member.cost) for member in setup.problem.members):
        raise InputError("algorithm.batch: no cost is a sum over rows of data, as sum_squares(A @ x - y) is; remove it")
    return int(batch)


def shares_of(setup: Setup) -> list[float] | None:
    """Each agent's part of the right-hand sides, from numbers that are in proportion to it."""
    given = per_agent(setup, "shares", allow_zero=True)
    if given is not None and not sum(given) > 0:
        raise InputError("algorithm.shares: at least one must be above 0")
    return None if given is None else [share / sum(given) for share in given]


def numbers(setup: Setup, name: str, count: int) -> list[float] | None:
    """One number for all entries, or a list."""
    value = setup.parameters[name]
    entries = value if isinstance(value, list | tuple) else [value] * count
    if value is not None and (len(entries) != count or not all(map(is_number, entries))):
        raise InputError(f"algorithm.{name}: must be a number or a list of {count} numbers, not {value!r}")
    return None if value is None else [float(entry) for entry in entries if is_number(entry)]


def require_smooth(setup: Setup) -> None:
    for member in setup.problem.members:
        if not member.cost.smooth:
            raise Unfit(f"needs gradients, and the cost of '{member.name}' is not smooth")


def require_exact_messages(setup: Setup, reason: str) -> None:
    if setup.network.effects.distorts:
        raise Unfit(f"cannot survive network.compression or network.noise: {reason}")


def require_rows(setup: Setup) -> None:
    if not setup.problem.rows:
        raise Unfit("agrees on the prices of coupling rows, and there are none")


def _positive(value: object, name: str, at_most: float) -> float:
    if not is_number(value) or not 0 < value <= at_most:
        limit = f" and at most {at_most:g}" if at_most < math.inf else ""
        raise InputError(f"algorithm.{name}: must be a number above 0{limit}, not {value!r}")
    return float(value)
