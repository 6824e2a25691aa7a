"""Numbers, vectors, matrices and named data, as a scenario writes them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.scenarios.document import KeyPath, Mistake
from saddlenet.scenarios.formula.rules import FUNCTIONS


def number(value: Any, at: KeyPath, missing: float | None = None) -> float:
    """`missing` is what null, or an infinity of the same sign, stands for."""
    try:
        result = missing if value is None else math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = None
    if result is None or not (math.isfinite(result) or result == missing):
        raise Mistake(at, f"must be a finite number, not {value!r:.60}")
    return result


def vector(value: object, size: int, at: KeyPath, missing: float | None = None) -> Array:
    """A list of `size` numbers, or one number for all."""
    if not isinstance(value, list):
        return np.full(size, number(value, at, missing))
    if len(value) == 1 and isinstance(value[0], list):  # a file with one row
        value = value[0]
    if len(value) != size:
        raise Mistake(at, f"wrong shape: has {len(value)} entries where {size} are needed")
    entries = [entry[0] if isinstance(entry, list) and len(entry) == 1 else entry for entry in value]
    return np.array([number(entry, (*at, k), missing) for k, entry in enumerate(entries)])


def matrix(value: object, columns: int, at: KeyPath) -> Array:
    if not isinstance(value, list) or not value or not all(isinstance(row, list) for row in value):
        raise Mistake(at, f"wrong shape: must be a list of rows with {columns} numbers each")
    return np.array([vector(row, columns, (*at, k)) for k, row in enumerate(value)])


def read_data(section: Mapping[str, object], at: KeyPath) -> dict[str, Array]:
    data = {}
    for name, value in section.items():
        if not (name.isascii() and name.isidentifier()) or name in ("x", *FUNCTIONS):
            raise Mistake(
                (*at, name), "formulas cannot use this name; use letters, digits and _, and neither x nor a function's"
            )
        if isinstance(value, dict) or value == []:
            raise Mistake((*at, name), "must be a number, a list of numbers, a list of rows, or {file: NAME}")
        if not isinstance(value, list):
            data[name] = np.array(number(value, (*at, name)))
        elif isinstance(value[0], list):
            data[name] = matrix(value, max(len(value[0]), 1), (*at, name))
        else:
            data[name] = vector(value, len(value), (*at, name))
    return data


def with_data(value: object, data: Mapping[str, Array]) -> object:
    """Where numbers are expected, the name of some data stands for it."""
    if isinstance(value, str):
        return data[value].tolist() if value in data else value
    if isinstance(value, list) and data and any(isinstance(item, str) for item in value):
        return [with_data(item, data) for item in value]
    if isinstance(value, dict) and data:
        return {key: item if key == "kind" else with_data(item, data) for key, item in value.items()}
    return value
