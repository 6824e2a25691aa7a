"""Carries a user's own class or cost object into the agent processes, without running their script again.

The bytes are a pickle, and so code. They go only from a launcher to the processes that it starts: never into a
file, and never from a peer or the broker.
"""

import functools
import io
import linecache
import marshal
import pickle
import sys
from collections.abc import Callable
from types import CodeType

import cloudpickle
import msgspec

from saddlenet.broker.errors import InputError

_ADVICE = "create it in start() or inside a method, move it to a module that can be imported, or use the sim engine"
_CACHED_FUNCTION = type(functools.cache(abs))


class _Parcel(msgspec.Struct, frozen=True):
    path: list[str]
    sources: dict[str, list[str]]
    """A notebook's cells are in no file, and a traceback should show them."""
    pickled: bytes


def ship(value: object) -> bytes:
    """Raises InputError, naming what cannot be copied."""
    buffer = io.BytesIO()
    pickler = _Pickler(buffer)
    try:
        pickler.dump(value)
    except Exception:
        raise InputError(
            f"your class uses {pickler.latest()}, which cannot go to an agent process; {_ADVICE}"
        ) from None
    return msgspec.msgpack.encode(_Parcel([str(entry) for entry in sys.path], pickler.sources, buffer.getvalue()))


def receive(data: bytes) -> object:
    parcel = msgspec.msgpack.decode(data, type=_Parcel)
    sys.path += [entry for entry in parcel.path if entry not in sys.path]
    for name, lines in parcel.sources.items():
        linecache.cache[name] = (sum(map(len, lines)), None, lines, name)
    return pickle.loads(parcel.pickled)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Adds what cloudpickle leaves out: source lines, and a script's use of the caches of `functools`."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.sources: dict[str, list[str]] = {}
        self._name = ""
        self._kind = ""

    def persistent_id(self, value: object) -> None:
        """Called for everything in turn, so the last text before a failure is the name that held its cause."""
        if isinstance(value, str):
            self._name = value
        self._kind = type(value).__name__

    def latest(self) -> str:
        return f"a {self._kind} (in '{self._name}')"

    def reducer_override(self, value: object) -> object:
        if isinstance(value, functools.cached_property):
            return functools.cached_property, (value.func,), {"attrname": value.attrname}
        if isinstance(value, _CACHED_FUNCTION) and value.__module__ == "__main__":
            return _cached, (value.__wrapped__, value.cache_parameters()["maxsize"])
        if isinstance(value, CodeType):  # cloudpickle would drop the file's name
            self.sources[value.co_filename] = linecache.getlines(value.co_filename)
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def _cached(function: Callable[..., object], size: int | None) -> object:
    return functools.lru_cache(size)(function)
