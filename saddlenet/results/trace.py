"""The rows of a run's trace, thinned so that a long run stays small."""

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

    def amend(self, steps: int, seconds: float, column: str, value: float) -> None:
        """Set one value of a row that was added earlier, if that row was kept."""
        for row in (*self._rows, *filter(None, [self._last]))[::-1]:
            if (row["steps"], row["seconds"]) == (steps, seconds):
                row[column] = value
                return

    def columns(self) -> dict[str, Array]:
        if self._last is None:
            return {}
        return {key: np.array([row[key] for row in (*self._rows, self._last)], dtype=float) for key in self._last}
