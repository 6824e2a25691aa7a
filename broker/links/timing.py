"""When agents make their steps, and what a step does about a message that is late."""

from dataclasses import dataclass
from enum import StrEnum


class Late(StrEnum):
    """What a step does if a neighbour's message has not arrived."""

    WAIT = "wait"
    STALE = "stale"
    SKIP = "skip"


class Pace(StrEnum):
    """What starts a step."""

    ADAPTIVE = "adaptive"
    PERIODIC = "periodic"
    POISSON = "poisson"


@dataclass(frozen=True)
class Timing:
    """The `timing` section of a scenario. None stands for the default of the method."""

    late: Late | None = None
    pace: Pace | None = None

    def resolved(self, method_waits: bool) -> "Timing":
        """Return this timing with its defaults filled in, for a method that waits or for one that never does."""
        late = Late.WAIT if method_waits else Late.SKIP
        if self.late is not None:
            late = Late(self.late)
        if self.pace is not None:
            return Timing(late, Pace(self.pace))
        if self.late in (Late.STALE, Late.SKIP):
            return Timing(late, Pace.PERIODIC)
        return Timing(late, Pace.ADAPTIVE)

    @property
    def follows_the_time(self) -> bool:
        """Whether agents step at their own times whatever arrives. Only a resolved timing can tell."""
        return self.late != Late.WAIT and self.pace != Pace.ADAPTIVE
