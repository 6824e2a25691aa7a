"""Splits a table of data over agents."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from saddlenet.broker.errors import InputError, suggest


def split_data(
    data: Mapping[str, ArrayLike], agents: int | Sequence[str], *, by: str | ArrayLike | None = None, seed: int = 0
) -> dict[str, dict[str, NDArray[Any]]]:
    """Each agent's rows of every array, by its name, ready to be its `data`. Sizes differ by one row at most.

    The rows are shuffled. With `by`, the name of an array or a label for each row, they are then sorted by label, so
    that each agent sees as few labels as it can.
    """
    names = [f"agent{k + 1}" for k in range(agents)] if isinstance(agents, int | np.integer) else list(map(str, agents))
    if not names or len(set(names)) < len(names):
        raise InputError("split_data: `agents` must be a number above 0, or a list of different names")
    if not isinstance(data, Mapping) or not data:
        raise InputError("split_data: give the arrays by name, as in {'A': features, 'y': labels}")
    arrays = {name: np.atleast_1d(values) for name, values in data.items()}
    lengths = {name: len(array) for name, array in arrays.items()}
    count = max(lengths.values())
    if min(lengths.values()) < count:
        raise InputError(f"split_data: every array needs the same number of rows, and they have {lengths}")
    if count < len(names):
        raise InputError(f"split_data: {count} rows are too few for {len(names)} agents")
    order = np.random.default_rng(seed).permutation(count)
    if by is not None:
        if isinstance(by, str) and by not in arrays:
            raise InputError(f"split_data: there is no array '{by}'; {suggest(by, arrays)}")
        labels = np.ravel(arrays[by] if isinstance(by, str) else by)
        if len(labels) != count:
            raise InputError(f"split_data: `by` needs one label for each of the {count} rows, not {len(labels)}")
        order = order[np.argsort(labels[order], kind="stable")]
    return {
        name: {key: array[rows] for key, array in arrays.items()}
        for name, rows in zip(names, np.array_split(order, len(names)), strict=True)
    }
