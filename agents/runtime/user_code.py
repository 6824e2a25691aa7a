"""Carries a user's own class or cost object into the agent processes, without running their script again.

The bytes are a pickle, and so code. They go only from a launcher to the processes that it starts: never into a
file, and never from a peer or the broker.
"""

import functools
import importlib
import io
import linecache
import marshal
import os
import pickle
import sys
from collections.abc import Callable
from types import CodeType

import cloudpickle
import msgspec

from saddlenet.broker.errors import InputError

_ADVICE = "create it in start() or inside a method, move it to a module that can be imported, or use the sim engine"
_CACHED_FUNCTION = type(functools.cache(abs))


class _Precision(msgspec.Struct, frozen=True):
    """The settings by which a script has JAX and PyTorch compute in float64. None for a library it has not loaded."""

    jax_x64: bool | None
    torch_dtype: str | None

    @classmethod
    def here(cls) -> "_Precision":
        jax = sys.modules.get("jax")
        torch = sys.modules.get("torch")
        return cls(
            bool(jax.config.jax_enable_x64) if jax else None,
            str(torch.get_default_dtype()).removeprefix("torch.") if torch else None,
        )

    def apply(self) -> None:
        """Apply the settings in this process.

        Both libraries take seconds to import, so neither is imported needlessly.
        """
        if self.jax_x64 is not None and "jax" in sys.modules:
            sys.modules["jax"].config.update("jax_enable_x64", self.jax_x64)
        elif self.jax_x64 is not None:
            os.environ["JAX_ENABLE_X64"] = str(int(self.jax_x64))  # JAX reads this when it is imported
        if self.torch_dtype is not None and ("torch" in sys.modules or self.torch_dtype != "float32"):
            torch = importlib.import_module("torch")
            torch.set_default_dtype(getattr(torch, self.torch_dtype))


class _Parcel(msgspec.Struct, frozen=True):
    path: list[str]
    sources: dict[str, list[str]]
    """The source lines of each file.

    They are sent since a notebook's cells are in no file, and a traceback should show them.
    """
    precision: _Precision
    pickled: bytes


def ship(value: object) -> bytes:
    """Pickle a user's class or object for an agent process. Raises InputError, naming what cannot be copied."""
    buffer = io.BytesIO()
    pickler = _Pickler(buffer)
    try:
        pickler.dump(value)
    except Exception:
        raise InputError(
            f"your class uses {pickler.latest()}, which cannot go to an agent process; {_ADVICE}"
        ) from None
    path = [str(entry) for entry in sys.path]
    return msgspec.msgpack.encode(_Parcel(path, pickler.sources, _Precision.here(), buffer.getvalue()))


def receive(data: bytes) -> object:
    """Unpickle what `ship` made, after taking over the sender's import path, source lines and precision."""
    parcel = msgspec.msgpack.decode(data, type=_Parcel)
    sys.path += [entry for entry in parcel.path if entry not in sys.path]
    for name, lines in parcel.sources.items():
        linecache.cache[name] = (sum(map(len, lines)), None, lines, name)
    parcel.precision.apply()  # first, or JAX would round the object's own arrays as they are unpickled
    return pickle.loads(parcel.pickled)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Adds what cloudpickle leaves out: source lines, and a script's use of the caches of `functools`."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.sources: dict[str, list[str]] = {}
        self._name = ""
        self._kind = ""

    def persistent_id(self, value: object) -> None:
        """Note each value as it is pickled. The last string before a failure is then the name that held its cause."""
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
