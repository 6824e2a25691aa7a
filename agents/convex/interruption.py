"""Lets a long solve be given up: solvers call `check` now and then, and whoever runs them says when to stop."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_should_stop: ContextVar[Callable[[], bool]] = ContextVar("should_stop", default=lambda: False)


class SolveAbandoned(Exception):
    """A solve was given up because its run is out of time, or was interrupted."""


@contextmanager
def stopping_when(should_stop: Callable[[], bool]) -> Iterator[None]:
    """Holds for this thread alone."""
    token = _should_stop.set(should_stop)
    try:
        yield
    finally:
        _should_stop.reset(token)


def requested() -> bool:
    return _should_stop.get()()


def check() -> None:
    if requested():
        raise SolveAbandoned
