"""Converts dataclasses and arrays to and from plain data, which JSON and msgpack can hold. Nothing is pickled."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import msgspec
import numpy as np

Wanted = TypeVar("Wanted")
Hook = Callable[[object], object]


def added_later(default: Wanted) -> Wanted:
    """A dataclass field that is left out of plain data while it has its default.

    Digests of plain data tie checkpoints to their run, so a new field must not change what earlier files mean.
    """
    return dataclasses.field(default=default, metadata={"added_later": True})


def _is_left_out(item: object, field: "dataclasses.Field[object]") -> bool:
    return "added_later" in field.metadata and getattr(item, field.name) == field.default


def to_plain(value: object, prepare: Hook = lambda item: item) -> object:
    """Convert `value` to plain data. `prepare` may replace each dataclass before it is taken apart."""

    def convert(item: object) -> object:
        if isinstance(item, np.ndarray):
            return {"@": "array", "shape": list(item.shape), "values": item.ravel().tolist()}
        if isinstance(item, np.generic):
            return item.item()
        if isinstance(item, list | tuple):
            return [convert(part) for part in item]
        if isinstance(item, dict):
            return {"@": "map", "items": [[convert(key), convert(part)] for key, part in item.items()]}
        if isinstance(item, msgspec.Struct):
            names: Iterable[str] = item.__struct_fields__
        elif dataclasses.is_dataclass(item):
            names = [field.name for field in dataclasses.fields(item) if not _is_left_out(item, field)]
        else:
            return item
        item = prepare(item)
        return {"@": type(item).__name__, **{name: convert(getattr(item, name)) for name in names}}

    return convert(value)


def from_plain(
    data: object, wanted: type[Wanted], parts: Iterable[type] = (), finish: Hook = lambda item: item
) -> Wanted:
    """Rebuild an instance of `wanted` from the data that `to_plain` made.

    Only the classes `wanted` and `parts` are ever constructed, and each instance is then passed through `finish`.
    Sequences become tuples.
    """
    known: Mapping[str, type] = {cls.__name__: cls for cls in (wanted, *parts)}

    def build(item: object) -> object:
        if isinstance(item, list | tuple):
            return tuple(map(build, item))
        if not isinstance(item, dict):
            return item
        if item["@"] == "array":
            return np.array(item["values"], dtype=float).reshape(item["shape"])
        if item["@"] == "map":
            return {build(key): build(value) for key, value in item["items"]}
        return finish(known[item["@"]](**{key: build(value) for key, value in item.items() if key != "@"}))

    if not isinstance(built := build(data), wanted):
        raise TypeError(f"not a {wanted.__name__}")
    return built
