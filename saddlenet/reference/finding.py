"""Gets the central solution that a run is compared with, in the time that the run has."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from saddlenet.agents.algorithms import registry
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.errors import LocalSolveError
from saddlenet.agents.convex.interruption import SolveAbandoned, stopping_when
from saddlenet.agents.problem import Problem
from saddlenet.planning.plugins import Hook, hook_of, plugin_of_problem

_LEAST_SECONDS = 5.0  # so that a run with a short timeout still has time to import CVXPY and get a reference


class CentralSolution(Protocol):
    """The solution that a run is compared with. `found.Reference` describes the fields."""

    @property
    def x(self) -> Array: ...
    @property
    def objective(self) -> float: ...
    @property
    def multipliers(self) -> Array: ...
    @property
    def unique(self) -> bool: ...
    @property
    def confirmed(self) -> bool: ...

    def objection(self, low: Array, high: Array, limit: float) -> str | None:
        """Say why an answer cannot be within `limit` of an optimum, or return None if nothing proves that."""


@contextmanager
def in_time(seconds: float, stop: threading.Event | None = None) -> Iterator[None]:
    """Make the solvers within this block raise SolveAbandoned once the time is up or `stop` is set."""
    deadline = time.monotonic() + max(seconds, _LEAST_SECONDS)
    with stopping_when(lambda: time.monotonic() > deadline or bool(stop and stop.is_set())):
        yield


def find_reference(
    problem: Problem, algorithm: str, source: str, seconds: float, warnings: list[str], stop: threading.Event | None
) -> CentralSolution | None:
    """Return the central solution, or add to `warnings` why there is none.

    Raises InputError if the problem is infeasible or unbounded.
    """
    if any(member.cost.customs for member in problem.members):
        warnings.append("no central reference, because CVXPY cannot read a cost object")
        return None
    if algorithm == registry.SECOND_ORDER and any(area.ends is not None for area in problem.areas):
        return None  # it would be the same method, with the same iterates
    try:
        with in_time(seconds, stop):
            reference = _solve(problem, source)
    except SolveAbandoned:
        warnings.append("no central reference, because it was not found in time")
        return None
    except LocalSolveError as error:
        warnings.append(f"no central reference, because a solver failed: {error}")
        return None
    if reference is None:
        warnings.append("no central reference: no solver found an optimum, nor a proof that there is none")
    return reference


def _solve(problem: Problem, source: str) -> CentralSolution | None:
    """Choose a central solver. Each is imported only if it is needed, because importing CVXPY takes a second."""
    plugin = plugin_of_problem(problem)
    if plugin is not None:
        found: CentralSolution | None = hook_of(plugin, Hook.REFERENCE)(problem, source)
        return found
    from saddlenet.reference.small import solve_if_small

    small = solve_if_small(problem)
    if small is not None:
        return small
    from saddlenet.reference.solution import solve_centrally

    return solve_centrally(problem, source)
