"""Keeps Python's cycle collector out of work that makes many objects and no cycles."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_RARELY = (100_000, 50, 50)


@contextmanager
def rare_collections() -> Iterator[None]:
    """Otherwise full collections make the cost grow faster than the number of agents."""
    before = gc.get_threshold()
    gc.set_threshold(*_RARELY)
    try:
        yield
    finally:
        if before != _RARELY:  # or a run in another thread set it, and will put it back
            gc.set_threshold(*before)
