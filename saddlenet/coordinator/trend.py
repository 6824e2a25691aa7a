"""Follows a run's residual and the size of its iterates, to tell growth and stagnation from slow progress."""

from dataclasses import dataclass
from itertools import pairwise

from saddlenet.verification.trace_point import TracePoint

_OSCILLATION_STEPS = 2000  # before this, a slow start can pass for a lack of progress
_SMALL_RESIDUAL = 1e-4  # below this residual, rounding can pass for a lack of progress
_LEAST_PROGRESS = 0.99  # the best residual must fall to this share of the earlier best to count as progress
_FEWEST_STALLED_STEPS = 200  # a shorter run is never said to have stalled
# Sizes are relative to the problem's natural size, and are compared between the last three quarters of the run.
# Growth in proportion to t² gives a factor of 16/9 for the last, so a doubling is faster than any drift of the prices.
_DOUBLING = 2.0
_LARGE = 10.0
# Growth in proportion to t gives 4/3. That is how prices drift to a far optimum too, so it counts only when huge.
_STEADY = 1.2
_HUGE = 1e4


@dataclass(frozen=True, slots=True)
class _Entry:
    steps: int
    residual: float
    size: float


class Trend:
    """Keeps the residual and the size of the iterates through one attempt, and judges how they develop."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []

    def add(self, point: TracePoint) -> None:
        if not self._entries or point.steps > self._entries[-1].steps:
            self._entries.append(_Entry(point.steps, point.residuals.largest, point.growth))

    def _between(self, start: float, end: float) -> list[_Entry]:
        """The entries in this part of the run, where 0 is its beginning and 1 is now."""
        first = self._entries[0].steps
        length = self._entries[-1].steps - first
        return [entry for entry in self._entries if start * length < entry.steps - first <= end * length]

    def _stalled_for(self, steps: int) -> bool:
        if not self._entries or self._entries[-1].steps - self._entries[0].steps < steps:
            return False
        earlier = [self._entries[0], *self._between(0.0, 0.5)]
        recent = self._between(0.5, 1.0)
        best_before = min(entry.residual for entry in earlier)
        best_since = min((entry.residual for entry in recent), default=0.0)
        return best_since > max(_LEAST_PROGRESS * best_before, _SMALL_RESIDUAL)

    @property
    def oscillates(self) -> bool:
        """Whether the run has gone so long without progress that too large a step size must be the cause."""
        return self._stalled_for(_OSCILLATION_STEPS)

    @property
    def has_stalled(self) -> bool:
        """Whether the second half of the run has brought no smaller residual than the first."""
        return self._stalled_for(_FEWEST_STALLED_STEPS)

    @property
    def grows(self) -> bool:
        """Whether the iterates are far beyond the problem's natural size, and still growing steadily."""
        if not self._entries:
            return False
        quarters = [self._between(start, start + 0.25) for start in (0.25, 0.5, 0.75)]
        if not all(len(quarter) > 1 for quarter in quarters):
            return False
        peaks = [max(entry.size for entry in quarter) for quarter in quarters]
        for factor, size in ((_DOUBLING, _LARGE), (_STEADY, _HUGE)):
            if peaks[-1] > size and all(later > factor * earlier for earlier, later in pairwise(peaks)):
                return True
        return False
