"""The rows of a run's trace, thinned so that a long run stays small."""

import math

import numpy as np

from saddlenet.agents.convex.arrays import Array

TraceRow = dict[str, float | list[float]]
_MAX_ROWS = 2000


class Trace:
    """Keeps every row at first, then ever fewer, and always the last."""

    def __init__(self) -> None:
        self._rows: list[TraceRow] = []
        self._last: TraceRow | None = None
        self._seen = 0
        self._stride = 1

    def add(self, row: TraceRow) -> None:
        if self._last is not None and self._seen % self._stride == 0:
            self._rows.append(self._last)
        self._last = row
        self._seen += 1
        if len(self._rows) >= _MAX_ROWS - 1:  # the early ones stay: that is where a log plot moves fastest
            self._rows = self._rows[:500] + self._rows[500::2]
            self._stride *= 2

    @property
    def rows(self) -> list[TraceRow]:
        return [*self._rows, *filter(None, [self._last])]

    def amend(self, steps: int, seconds: float, column: str, value: float) -> None:
        """Set one value of a row that was added earlier, if that row was kept."""
        for row in self.rows[::-1]:
            if (row["steps"], row["seconds"]) == (steps, seconds):
                row[column] = value
                return

    def rearrange(self, column: str, places: list[int | None]) -> None:
        """When agents or rows come and go. `places` says where each entry stood so far, if anywhere."""
        for row in self.rows:
            if isinstance(values := row[column], list):
                row[column] = [values[k] if k is not None and k < len(values) else math.nan for k in places]

    def columns(self) -> dict[str, Array]:
        if self._last is None:
            return {}
        return {key: _column([row[key] for row in (*self._rows, self._last)]) for key in self._last}


def _column(values: list[float | list[float]]) -> Array:
    """Every list is made as long as the last."""
    if isinstance(last := values[-1], list):
        values = [[*row, *[math.nan] * len(last)][: len(last)] for row in values if isinstance(row, list)]
    return np.array(values, dtype=float)
